"""Where a fit starts. A rhythm's misfit has a minimum for every cycle that it slips, so the search
begins at the recording's own period and phase."""

import numpy as np

from meanfield.analysis.periodogram import dominant_period
from meanfield.errors import ConvergenceError
from meanfield.fitting import optimiser
from meanfield.fitting.calibration import Calibration
from meanfield.fitting.optimiser import Iterate
from meanfield.fitting.solver import Solver
from meanfield.readers.tables import Recording

SAVES = 32
"""To a cycle. Cubics between them are good to about 1e-4 of the swing."""

STRETCH = 1.2
"""How far the clock's rate may move from the one that matches the two periods at the start."""

MOST_SHIFT = 1.5
"""In periods."""

Box = tuple[np.ndarray, np.ndarray]


def start(
    solver: Solver, recording: Recording, degree: int | None, data_period: float | None, timed: bool
) -> tuple[Calibration, Iterate, Box]:
    """The calibration, the first iterate and the bounds. If `timed`, the clock is the data's."""
    unknowns, time = solver.unknowns, recording.time - (0 if timed else recording.time[0])
    point, span = unknowns.start, time[-1]
    period, stretch, leeway = data_period or span / 4, 1.0, 0.0
    if not timed:
        solver.cover(2 * span, period / SAVES / 2)
        mean = _finite(solver.mean(point))
        own = dominant_period(solver.save_every * np.arange(mean.size), mean)
        if own and data_period:
            period, stretch, leeway = own, data_period / own, np.log(STRETCH)
    end = span if timed else MOST_SHIFT * period + STRETCH * span / stretch
    solver.cover(end, float(np.clip(period / SAVES, end / 20_000, end / 100)))
    mean, slopes = map(_finite, solver(point))

    if leeway and (pace := _pace_setter(mean, slopes)):
        # A free parameter does the stretch's work, so it takes the stretch's place.
        index, elasticity = pace
        point = point + np.eye(point.size)[index] * np.log(stretch) / elasticity
        point = np.clip(point, unknowns.lower, unknowns.upper)
        period, stretch, leeway = period * stretch, 1.0, 0.0
        solver.cover(MOST_SHIFT * period + span, period / SAVES)
        mean, slopes = map(_finite, solver(point))
    calibration = Calibration.of(time, recording.values, degree, solver.save_every, period)
    clock = [0.0 if timed else calibration.best_shift(mean, stretch), np.log(stretch)]
    lower = np.append(unknowns.lower, [0, clock[1] - leeway])
    upper = np.append(unknowns.upper, [0 if timed else MOST_SHIFT, clock[1] + leeway])
    first = optimiser.evaluated(calibration, np.append(point, clock), mean, slopes)
    return calibration, first, (lower, upper)


def _pace_setter(mean: np.ndarray, slopes: np.ndarray) -> tuple[int, float] | None:
    """A parameter that only stretches time, and the logarithm of the stretch per unit of it."""
    stretching = -np.arange(mean.size) * np.gradient(mean, edge_order=2)
    for index, slope in enumerate(slopes.T):
        if abs(slope @ stretching) > 0.999 * np.linalg.norm(slope) * np.linalg.norm(stretching):
            return index, float(slope @ stretching / (stretching @ stretching))
    return None


def _finite(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise ConvergenceError(
            "The model diverges at its starting values; start the fit elsewhere."
        )
    return values
