"""The fit of several recordings that have some parameters in common.

With those held still the recordings are independent. So each is fitted alone, and then the shared
parameters take a step that suits them all. Each recording counts by its own noise.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from meanfield.fitting import optimiser
from meanfield.fitting.well import Search, Well

LEAST_GAIN = 0.05
"""The search has converged once a step promises under so many squared standard errors."""


def fitted(
    wells: Sequence[Well],
    search: Search,
    shared: Sequence[int],
    held: Mapping[int, float] | None = None,
) -> tuple[list[Well], bool]:
    """Return the fitted `wells`, and whether the search converged.

    `shared` lists the indices of the coordinates that all wells have in common. `held` fixes some
    coordinates at given values, as a profile does; a robust loss then keeps its scale too.
    """
    free, radius = [i for i in shared if i not in (held or {})], optimiser.FIRST_RADIUS

    def each_at(wells: Sequence[Well], point: np.ndarray, rescale: bool) -> list[Well]:
        pinned = dict(zip(free, point, strict=True)) | dict(held or {})
        return [well.fitted(search, pinned, rescale=rescale) for well in wells]

    point, (lower, upper) = wells[0].best.point[free], (x[free] for x in wells[0].start.box)
    wells = each_at(wells, point, not held)
    for _ in range(search.iterations):
        if not free or not np.isfinite(sum(well.best.loss for well in wells)):
            break
        information, pull = _pooled(wells, free)
        goal = optimiser.least_of_quadratic(
            information, pull, np.maximum(lower - point, -radius), np.minimum(upper - point, radius)
        )
        promised, length = goal @ (2 * pull - information @ goal), np.abs(goal).max()
        if promised < LEAST_GAIN or length < optimiser.LAST_STEP:
            break
        trial = each_at(wells, point + goal, False)
        if (gain := -rise(wells, trial) / promised) > 0:
            wells, point = trial if held else each_at(trial, point + goal, True), point + goal
        radius = optimiser.next_radius(radius, length, gain)
    else:
        return list(wells), False
    return list(wells), all(well.converged for well in wells)


def rise(wells: Sequence[Well], others: Sequence[Well]) -> float:
    """Return by how many squared standard errors some `others` fit worse than the `wells`."""
    pairs = zip(wells, others, strict=True)
    return sum((other.misfit - well.misfit) / well.unit for well, other in pairs)


def _pooled(wells: Sequence[Well], shared: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return the information on the `shared` coordinates, and that times the best step in them."""
    information, pull = np.zeros((len(shared),) * 2), np.zeros(len(shared))
    for well in wells:
        among = well.movable & ~well.at_bound
        among[shared] = True
        own = np.linalg.pinv(well.covariance(among)[np.ix_(shared, shared)])
        information, pull = information + own, pull + own @ well.step(among)[shared]
    return information, pull


def covariances(wells: Sequence[Well], shared: Sequence[int]) -> list[np.ndarray]:
    """Return each well's covariance, given what the rest know of the `shared` coordinates."""
    alone, block = [well.covariance() for well in wells], np.ix_(shared, shared)
    if not shared:
        return alone
    inverses = [np.linalg.pinv(each[block]) for each in alone]
    joint, found = np.linalg.pinv(np.sum(inverses, axis=0)), []
    for well, own, inverse in zip(wells, alone, inverses, strict=True):
        following, rest = own[:, shared] @ inverse, well.movable.copy()
        rest[shared] = False
        found.append(well.covariance(rest) + following @ joint @ following.T)
    return found
