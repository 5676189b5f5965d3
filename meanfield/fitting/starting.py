"""Where a fit starts. A rhythm's misfit has a minimum for every cycle that it slips, so the search
begins at the recording's own period and phase."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from meanfield.analysis.periodogram import Found, dominant_period, rhythm_near, rhythm_within
from meanfield.errors import ConvergenceError
from meanfield.fitting import optimiser
from meanfield.fitting.calibration import Calibration
from meanfield.fitting.optimiser import Iterate
from meanfield.fitting.solver import Solver
from meanfield.readers.tables import Recording

SAVES = 32
"""Saves in each cycle. Cubics between them are good to about 1e-4 of the swing."""

STRETCH = 1.2
"""How far the clock's rate may move from the one that matches the two periods at the start."""

MOST_SHIFT = 1.5
"""How far the model's clock may be shifted against the data's, in periods."""

DAY = 24.0
"""The period to look near if no rhythm is near the model's own, whose unit may not be hours."""

Box = tuple[np.ndarray, np.ndarray]

PARALLEL = 0.999
"""A parameter only stretches time if its slope has this cosine with that of a stretch."""


class Start(NamedTuple):
    calibration: Calibration
    first: Iterate
    box: Box
    rhythm: Found
    """The rhythm that was found in the data."""
    own_period: float | None


def start(
    solver: Solver,
    recording: Recording,
    trend: int,
    period_range: Sequence[float] | None,
    *,
    calibrate: bool,
    timed: bool,
) -> Start:
    """Return where a fit starts. If it is `timed`, the model keeps the data's clock."""
    unknowns, time = solver.unknowns, recording.time - (0 if timed else recording.time[0])
    point, span = unknowns.start, time[-1]

    def rhythm(own: float | None) -> Found:
        if period_range is not None:
            return rhythm_within(time, recording.values, trend, *period_range)
        return rhythm_near(time, recording.values, trend, *filter(None, (own, DAY)))

    def own_period(mean: np.ndarray) -> float | None:
        return dominant_period(solver.save_every * np.arange(mean.size), mean)

    found, own, stretch, leeway = rhythm(None), None, 1.0, 0.0
    period = found.period or span / 4
    if not timed:
        solver.cover(2 * span, period / SAVES / 2)
        found = rhythm(own := own_period(_finite(solver.mean(point))))
        period = own or period
        if own and found.period:
            stretch, leeway = found.period / own, np.log(STRETCH)
    end = span if timed else MOST_SHIFT * period + STRETCH * span / stretch
    solver.cover(end, float(np.clip(period / SAVES, end / 20_000, end / 100)))
    mean, slopes = map(_finite, solver(point))

    if timed:
        found = rhythm(own := own_period(mean))
    if leeway and (pace := _pace_setter(mean, slopes)):
        # A free parameter does the stretch's work, so it takes the stretch's place.
        index, elasticity = pace
        point = point + np.eye(point.size)[index] * np.log(stretch) / elasticity
        point = np.clip(point, unknowns.lower, unknowns.upper)
        period, stretch, leeway = period * stretch, 1.0, 0.0
        solver.cover(MOST_SHIFT * period + span, period / SAVES)
        mean, slopes = map(_finite, solver(point))
    degree = trend if calibrate else None
    calibration = Calibration.of(
        time, recording.values, degree, solver.save_every, period, found.slower_than
    )
    clock = [0.0 if timed else calibration.best_shift(mean, stretch), np.log(stretch)]
    lower = np.append(unknowns.lower, [0, clock[1] - leeway])
    upper = np.append(unknowns.upper, [0 if timed else MOST_SHIFT, clock[1] + leeway])
    first = optimiser.evaluated(calibration, np.append(point, clock), mean, slopes)
    return Start(calibration, first, (lower, upper), found, own)


def _pace_setter(mean: np.ndarray, slopes: np.ndarray) -> tuple[int, float] | None:
    """Find a parameter that only stretches time, if there is one.

    Return its place, and the logarithm of the stretch for each unit of it.
    """
    stretching = -np.arange(mean.size) * np.gradient(mean, edge_order=2)
    for index, slope in enumerate(slopes.T):
        if abs(slope @ stretching) > PARALLEL * np.linalg.norm(slope) * np.linalg.norm(stretching):
            return index, float(slope @ stretching / (stretching @ stretching))
    return None


def _finite(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise ConvergenceError(
            "The model diverges at its starting values; start the fit elsewhere."
        )
    return values
