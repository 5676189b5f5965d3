"""Where a fit starts. A rhythm's misfit has a minimum for every cycle that it slips, so the search
begins at the recording's own period and phase."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from meanfield.analysis.periodogram import Found, dominant_period, rhythm_near, rhythm_within
from meanfield.errors import ConvergenceError
from meanfield.fitting import dropouts, optimiser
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
    bridged: np.ndarray
    """The data, with a straight line in place of each dropout."""


def starts(
    solver: Solver,
    recordings: Sequence[Recording],
    trend: int,
    period_range: Sequence[float] | None,
    shared: Sequence[int],
    *,
    calibrate: bool,
    timed: bool,
) -> list[Start]:
    """Return where the fit of each recording starts, and make the `solver`'s runs suit them all.

    If it is `timed`, the model keeps the data's clock. The `shared` parameters start alike.
    """
    unknowns, times = solver.unknowns, [x.time - (0 if timed else x.time[0]) for x in recordings]
    point, spans = unknowns.start, np.array([time[-1] for time in times])
    span, values = spans.max(), [each.values for each in recordings]
    bridged = [dropouts.bridged(*each, trend) for each in zip(times, values, strict=True)]

    def rhythm(number: int, own: float | None) -> Found:
        for signal in [bridged[number], values[number]][
            : 1 + (bridged[number] != values[number]).any()
        ]:
            if period_range is not None:
                found = rhythm_within(times[number], signal, trend, *period_range)
            else:
                found = rhythm_near(times[number], signal, trend, *filter(None, (own, DAY)))
            if found.period:
                break
        return found

    def own_period(mean: np.ndarray) -> float | None:
        return dominant_period(solver.save_every * np.arange(mean.size), mean)

    numbers, own, stretches = range(len(times)), None, np.ones(len(times))
    period = next(filter(None, (rhythm(i, None).period for i in numbers)), span / 4)
    stretched = np.zeros(len(times), bool)
    if not timed:
        solver.cover(2 * span, period / SAVES / 2)
        own = own_period(_finite(solver.mean(point)))
        found, period = [rhythm(i, own) for i in numbers], own or period
        stretched = np.array([bool(own and each.period) for each in found])
        stretches = np.array([(each.period or 0) / period for each in found])
        stretches[~stretched] = np.median(stretches[stretched]) if stretched.any() else 1
    end = span if timed else MOST_SHIFT * period + STRETCH * (spans / stretches).max()
    solver.cover(end, float(np.clip(period / SAVES, end / 20_000, end / 100)))
    mean, slopes = map(_finite, solver(point))

    points, periods = [point] * len(times), np.full(len(times), period)
    if timed:
        own = own_period(mean)
        found = [rhythm(i, own) for i in numbers]
    if stretched.any() and (pace := _pace_setter(mean, slopes)):
        # A free parameter does the stretch's work, so it takes the stretch's place.
        index, elasticity = pace
        stretches[:] = np.median(stretches) if index in shared else stretches
        moves = np.outer(np.log(stretches) / elasticity, np.eye(point.size)[index])
        points = list(np.clip(point + moves, unknowns.lower, unknowns.upper))
        periods, stretches, stretched = period * stretches, np.ones(len(times)), stretched & False
        solver.cover(MOST_SHIFT * periods.max() + span, periods.min() / SAVES)

    def start(i: int) -> Start:
        mean, slopes = map(_finite, solver(points[i]))
        degree, leeway = trend if calibrate else None, np.log(STRETCH) * stretched[i]
        calibration = Calibration.of(
            times[i], values[i], degree, solver.save_every, periods[i], found[i].slower_than
        )
        sound = calibration._replace(data=bridged[i])
        clock = [0.0 if timed else sound.best_shift(mean, stretches[i]), np.log(stretches[i])]
        lower = np.append(unknowns.lower, [0, clock[1] - leeway])
        upper = np.append(unknowns.upper, [0 if timed else MOST_SHIFT, clock[1] + leeway])
        first = optimiser.evaluated(calibration, np.append(points[i], clock), mean, slopes)
        return Start(calibration, first, (lower, upper), found[i], own, bridged[i])

    return [*map(start, numbers)]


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
