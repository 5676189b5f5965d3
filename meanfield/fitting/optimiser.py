"""Least squares in a trust region.

A run of the solver costs seconds and the calibration microseconds. So each iteration makes one run,
with its derivatives, and SciPy's `least_squares` then solves the whole problem with the model
linearised.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from meanfield.fitting import uncertainty
from meanfield.fitting.calibration import Calibration

FIRST_RADIUS = 0.4
LAST_STEP = 1e-4

LEAST_GAIN, NEAR_ENOUGH = 1e-3, 0.25
"""The fit has converged once a full step promises less than this share of the loss, and would be
shorter than so many standard errors.
"""

CLOCK_REACH = (0.25, 0.1)
"""How far one step may move the clock: its shift in periods, and the logarithm of its stretch."""

NUDGE = 1e-6
"""The step of a central difference, in coordinates whose unit is a large change."""


class Iterate(NamedTuple):
    point: np.ndarray
    """The free parameters' coordinates, and then the calibration's clock."""
    mean: np.ndarray
    slopes: np.ndarray
    """The mean's derivative in each free parameter."""
    loss: float


Run = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Runs the model at the free parameters' coordinates, and returns its mean and the slopes."""


def linearised(calibration: Calibration, at: Iterate, point: np.ndarray) -> np.ndarray:
    """Return the residuals at a `point`, with the model's mean extrapolated from `at`."""
    return calibration.residuals(at.mean + at.slopes @ (point - at.point)[:-2], point[-2:])


def jacobian(calibration: Calibration, at: Iterate, point: np.ndarray) -> np.ndarray:
    """Return the slopes of the `linearised` residuals, with a column for each coordinate."""
    residuals, nudges = functools.partial(linearised, calibration, at), NUDGE * np.eye(point.size)
    return np.transpose([residuals(point + h) - residuals(point - h) for h in nudges]) / (2 * NUDGE)


def _loss(calibration: Calibration, at: Iterate, point: np.ndarray) -> float:
    return float((linearised(calibration, at, point) ** 2).mean())


def _best_within(
    calibration: Calibration, at: Iterate, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Return the point in a box at which the linearised residuals are least, starting from `at`."""
    free, unit = lower < upper, np.sqrt(at.loss * calibration.data.size)
    if not (free.any() and unit):
        return at.point

    def moved(shares: np.ndarray) -> np.ndarray:
        point = lower.copy()
        point[free] += (shares - 1) * (upper - lower)[free]
        return point

    # SciPy's first step is as long as its start, so the box runs from 1 to 2 on every side.
    start = 1 + np.clip((at.point - lower)[free] / (upper - lower)[free], 0, 1)
    found = scipy.optimize.least_squares(
        lambda shares: linearised(calibration, at, moved(shares)) / unit,
        start,
        lambda shares: (jacobian(calibration, at, moved(shares)) * (upper - lower))[:, free] / unit,
        bounds=(1, 2),
    )
    return moved(found.x)


def evaluated(
    calibration: Calibration, point: np.ndarray, mean: np.ndarray, slopes: np.ndarray
) -> Iterate:
    trial = Iterate(point, mean, slopes, 0.0)
    return trial._replace(loss=_loss(calibration, trial, point))


def minimise(
    run: Run,
    calibration: Calibration,
    best: Iterate,
    bounds: tuple[np.ndarray, np.ndarray],
    iterations: int,
    report: Callable[[Iterate], None],
) -> tuple[Iterate, bool]:
    """Fit by a trust region. Return the best iterate, and whether it converged."""
    radius = FIRST_RADIUS

    def search(at: Iterate, radius: float) -> np.ndarray:
        reach = np.append(np.full(at.point.size - 2, radius), CLOCK_REACH)
        box = np.maximum(bounds[0], at.point - reach), np.minimum(bounds[1], at.point + reach)
        return _best_within(calibration, at, *box)

    def clocked(at: Iterate) -> Iterate:
        """Return the iterate with the clock that best suits its mean. That needs no new run."""
        if not (np.isfinite(at.loss) and np.isfinite(at.slopes).all()):
            return at
        return min(
            at, evaluated(calibration, search(at, 0), at.mean, at.slopes), key=lambda i: i.loss
        )

    best = clocked(best)
    if (bounds[0] == bounds[1])[:-2].all():  # only the clock may move
        return clocked(best), True
    for _ in range(iterations):
        report(best)
        # In a wide box the linearised model has false minima, which a narrow one keeps out.
        candidates = (search(best, share * radius) for share in (1, 0.25))
        point = min(candidates, key=functools.partial(_loss, calibration, best))
        step = np.abs(point - best.point)[:-2].max()
        promised = best.loss - _loss(calibration, best, point)
        samples = uncertainty.independent(linearised(calibration, best, best.point))
        least = min(LEAST_GAIN, NEAR_ENOUGH**2 / samples) * min(1, radius / FIRST_RADIUS)
        if step < LAST_STEP or promised < least * best.loss:
            return best, True
        trial = clocked(evaluated(calibration, point, *run(point[:-2])))
        gain = (best.loss - trial.loss) / promised
        if gain > 0 and np.isfinite(trial.slopes).all():
            best = trial
        radius = next_radius(radius, step, gain)
    return best, False


def next_radius(radius: float, step: float, gain: float) -> float:
    """Return the radius after a `step` that won this share of its promised `gain`."""
    return min(1.0, max(radius, 2 * step)) if gain > 0.7 else step if gain > 0.25 else step / 3


def least_of_quadratic(
    information: np.ndarray, pull: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Return the x in a box at which xᵀ·information·x − 2 pullᵀx is least."""
    sizes, directions = np.linalg.eigh(information)
    roots = np.sqrt(np.maximum(sizes, 1e-16 * sizes.max() + 1e-200))
    rows, goals = (directions * roots).T, directions.T @ pull / roots
    return scipy.optimize.lsq_linear(rows, goals, (lower, upper), "bvls").x
