"""The schemes for the Goodwin model, one cell at a time and with no JAX."""

import itertools
import math

import numpy as np

from meanfield.density.methods.explicit.fluxes import VACUUM
from meanfield.density.methods.explicit.safeguards import CAP


def minmod(*values):
    if all(value > 0 for value in values):
        return min(values)
    return max(values) if all(value < 0 for value in values) else 0.0


def face_values(row, i, reconstruction):
    """The density on the lower and upper faces of cell i, with the row mirrored in its walls."""
    if reconstruction == "fifth":
        five = np.pad(row, 2, "symmetric")[i : i + 5]
        weights = np.array([2, -13, 47, 27, -3]) / 60
        return np.clip([weights @ five[::-1], weights @ five], 0, 3 * row[i])
    west, own, east = row[max(i - 1, 0)], row[i], row[min(i + 1, len(row) - 1)]
    slope = 0.0 if reconstruction == "constant" else (east - west) / 2
    negative = own + slope / 2 < 0 or own - slope / 2 < 0
    if reconstruction == "minmod" or (reconstruction == "centred" and negative):
        slope = minmod(2 * (east - own), slope, 2 * (own - west))
    return own - slope / 2, own + slope / 2


def right_side(model, masses, ends, end_velocities, scheme):
    """The rate of change of each cell's mass, and the least rate that the step bound must cover."""
    shape = masses.shape
    spacing = (ends[:, 1] - ends[:, 0]) / shape
    cells = list(itertools.product(*map(range, shape)))
    mean = sum(masses[cell] * (ends[0, 0] + (cell[0] + 0.5) * spacing[0]) for cell in cells)
    spreading = np.array([model.D / model.tau / spacing[0] ** 2, 0, 0])
    log, central = (spreading, 0 * spreading)[:: 1 if scheme.diffusion == "log" else -1]

    drifts = {}  # in cells per hour, on the upper face of each cell that has a neighbour there
    for cell, axis in itertools.product(cells, range(3)):
        if cell[axis] < shape[axis] - 1:
            point = ends[:, 0] + (np.array(cell) + 0.5) * spacing
            point[axis] += spacing[axis] / 2
            x, y, z = point
            drift = (model.alpha / (1 + z**model.n) - x + model.K * (mean - x), x - y, y - z)[axis]
            mesh_velocity = np.interp(point[axis], ends[axis], end_velocities[axis])
            drifts[cell, axis] = (drift / model.tau - mesh_velocity) / spacing[axis]
    fastest = [max(abs(v) for (_, a), v in drifts.items() if a == axis) for axis in range(3)]
    caps = (CAP if end_velocities.any() else 3) * np.array(fastest) + CAP * log

    change, loss, speeds = np.zeros(shape), np.zeros(shape), np.zeros(3)
    for (cell, axis), drift in drifts.items():
        i, floor = cell[axis], VACUUM / masses.size
        above = (*cell[:axis], i + 1, *cell[axis + 1 :])
        row = masses[(*cell[:axis], slice(None), *cell[axis + 1 :])]
        velocity = drift - log[axis] * math.log((row[i + 1] + floor) / (row[i] + floor))
        flux = max(velocity, 0) * face_values(row, i, scheme.reconstruction)[1]
        flux += min(velocity, 0) * face_values(row, i + 1, scheme.reconstruction)[0]
        if scheme.cap_fluxes:
            flux = min(max(flux, -caps[axis] * row[i + 1]), caps[axis] * row[i])
        loss[cell if flux > 0 else above] += abs(flux)
        flux -= central[axis] * (row[i + 1] - row[i])
        change[cell] -= flux
        change[above] += flux
        speeds[axis] = max(speeds[axis], abs(velocity))
    if scheme.reconstruction == "fifth":
        return change, (loss[masses > 0] / masses[masses > 0]).max() + 2 * central.sum()
    return change, 2 * (speeds + central).sum()


def step(model, masses, ends, end_velocities, dt, scheme):
    """One step, and the largest value of the positivity condition in any stage."""
    conditions = []

    def euler(start, fraction, length):
        moved = ends + fraction * dt * end_velocities
        change, rate = right_side(model, start, moved, end_velocities, scheme)
        conditions.append(length * rate)
        return start + length * change

    if scheme.integrator == "ssprk33":
        second = 3 / 4 * masses + 1 / 4 * euler(euler(masses, 0, dt), 1, dt)
        return masses / 3 + 2 / 3 * euler(second, 1 / 2, dt), max(conditions)
    half = dt / 2
    third = 2 / 3 * masses + 1 / 3 * euler(euler(euler(masses, 0, half), 1 / 2, half), 1, half)
    return euler(third, 1 / 2, half), max(conditions)
