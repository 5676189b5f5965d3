"""The paper's Appendix C for the Goodwin model, one cell at a time and with no JAX."""

import itertools
import math

import numpy as np


def minmod(*values):
    if all(value > 0 for value in values):
        return min(values)
    return max(values) if all(value < 0 for value in values) else 0.0


def face_values(row, i, reconstruction):
    """The density on the lower and upper faces of cell i, with the row mirrored in its walls."""
    west, own, east = row[max(i - 1, 0)], row[i], row[min(i + 1, len(row) - 1)]
    slope = 0.0 if reconstruction == "constant" else (east - west) / 2
    negative = own + slope / 2 < 0 or own - slope / 2 < 0
    if reconstruction == "minmod" or (reconstruction == "centred" and negative):
        slope = minmod(2 * (east - own), slope, 2 * (own - west))
    return own - slope / 2, own + slope / 2


def right_side(model, masses, ends, end_velocities, scheme, vacuum):
    """The rate of change of each cell's mass, and the greatest speed on each axis in cells."""
    shape = masses.shape
    spacing = (ends[:, 1] - ends[:, 0]) / shape
    cells = list(itertools.product(*map(range, shape)))
    mean = sum(masses[cell] * (ends[0, 0] + (cell[0] + 0.5) * spacing[0]) for cell in cells)
    change, speeds = np.zeros(shape), np.zeros(3)
    for cell, axis in itertools.product(cells, range(3)):
        i = cell[axis]
        if i == shape[axis] - 1:
            continue
        point = ends[:, 0] + (np.array(cell) + 0.5) * spacing
        point[axis] += spacing[axis] / 2
        x, y, z = point
        drift = (model.alpha / (1 + z**model.n) - x + model.K * (mean - x), x - y, y - z)[axis]
        velocity = drift / model.tau - np.interp(point[axis], ends[axis], end_velocities[axis])
        diffusion = model.D / model.tau if axis == 0 else 0.0

        row = masses[(*cell[:axis], slice(None), *cell[axis + 1 :])]
        flux = 0.0
        if scheme.diffusion == "log":
            floor = vacuum / masses.size
            velocity -= diffusion * math.log((row[i + 1] + floor) / (row[i] + floor)) / spacing[0]
        else:
            flux -= diffusion * (row[i + 1] - row[i]) / spacing[0]
        flux += max(velocity, 0) * face_values(row, i, scheme.reconstruction)[1]
        flux += min(velocity, 0) * face_values(row, i + 1, scheme.reconstruction)[0]

        change[cell] -= flux / spacing[axis]
        change[(*cell[:axis], i + 1, *cell[axis + 1 :])] += flux / spacing[axis]
        speeds[axis] = max(speeds[axis], abs(velocity) / spacing[axis])
    return change, speeds


def step(model, masses, ends, end_velocities, duration, scheme, vacuum):
    """One SSP-RK3 step, and the largest value of the positivity condition in any stage."""
    conditions = []

    def euler(start, fraction):
        moved = ends + fraction * duration * end_velocities
        change, speeds = right_side(model, start, moved, end_velocities, scheme, vacuum)
        spacing = (moved[0, 1] - moved[0, 0]) / masses.shape[0]
        central = model.D / model.tau / spacing**2 if scheme.diffusion == "central" else 0
        conditions.append(2 * duration * (speeds.sum() + central))
        return start + duration * change

    first = euler(masses, 0)
    second = 3 / 4 * masses + 1 / 4 * euler(first, 1)
    return masses / 3 + 2 / 3 * euler(second, 1 / 2), max(conditions)
