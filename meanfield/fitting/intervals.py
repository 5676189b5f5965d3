"""The values of each parameter that the data allow at 95%, in the coordinates of the search."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy

from meanfield.fitting import plate, uncertainty
from meanfield.fitting.well import Search, Well

MOST_TRIES, CLOSE = 8, 0.02
"""An end of a profile is tried so often, until its rise is within this share of the right one."""


def of_all(
    wells: Sequence[Well],
    covariances: Sequence[np.ndarray],
    shared: Sequence[int],
    search: Search | None,
) -> np.ndarray:
    """Return the ends by well, side and parameter. A `search` makes them a `profile`'s."""
    ends = np.empty((len(wells), 2, wells[0].best.point.size - 2))
    for index in range(ends.shape[2]):
        everyone = [*range(len(wells))]
        for numbers in [everyone] if index in shared else ([i] for i in everyone):
            own, error = [wells[i] for i in numbers], covariances[numbers[0]][index, index] ** 0.5
            found = (
                profile(own, search, shared, index, error) if search else linear(own, index, error)
            )
            ends[numbers, :, index] = found
    return ends


def reach(wells: Sequence[Well]) -> float:
    """Return how many standard errors an interval reaches to each side, by Student's law."""
    counts = (uncertainty.independent(well.pulls) - well.movable.sum() for well in wells)
    return float(scipy.special.stdtrit(max(sum(counts), 2), 0.975))


def linear(wells: Sequence[Well], index: int, error: float) -> np.ndarray:
    """Return the interval of the coordinate with this `index` and standard `error`."""
    (lower, upper), point = wells[0].start.box, wells[0].best.point
    ends = point[index] + np.array([-1, 1]) * reach(wells) * error
    return np.clip(ends, lower[index], upper[index])


def profile(
    wells: Sequence[Well], search: Search, shared: Sequence[int], index: int, error: float
) -> np.ndarray:
    """Return where the misfit has risen enough, when all else is fitted again at each value.

    For a well's own parameter, the `shared` ones stay, and the interval is widened for their error.
    """
    point, held, goal = wells[0].best.point, {}, reach(wells)
    if shared and index not in shared:
        among = wells[0].movable.copy()
        among[shared] = False
        held = {i: point[i] for i in shared}
        goal *= error / np.sqrt(wells[0].covariance(among)[index, index])

    def end(side: int, bound: float) -> float:
        latest = list(wells)

        def errors(distance: float) -> float:
            value = {index: point[index] + side * distance}
            trial = plate.fitted(latest, search, shared, held | value)[0]
            if not np.isfinite(rise := plate.rise(wells, trial)):
                return np.inf
            latest[:] = trial
            return float(np.sqrt(max(rise, 0)))

        most = abs(bound - point[index])
        return point[index] + side * _crossing(errors, goal, min(reach(wells) * error, 0.5), most)

    return np.array(
        [end(side, x[index]) for side, x in zip((-1, 1), wells[0].start.box, strict=True)]
    )


def _crossing(rising: Callable[[float], float], goal: float, first: float, most: float) -> float:
    """Return where a nearly straight function from (0, 0) reaches a `goal`, or else the `most`."""
    inner, outer, distance = (0.0, 0.0), None, min(first, most)
    for _ in range(MOST_TRIES):
        value = rising(distance)
        if value < goal and distance == most:
            return most
        if abs(value / goal - 1) < CLOSE:
            return min(distance * goal / value, most)
        inner, outer = ((distance, value), outer) if value < goal else (inner, (distance, value))
        if outer is None:
            distance = min(distance * min(goal / max(value, 1e-9), 4) ** 1.2, most)
        else:
            share = np.clip((goal - inner[1]) / (outer[1] - inner[1]), 0.1, 0.95)
            distance = inner[0] + share * (outer[0] - inner[0])
    return most if outer is None else distance
