"""The fit of one recording, such as one well of a plate."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple, Self

import numpy as np

from meanfield.fitting import optimiser, uncertainty
from meanfield.fitting.calibration import Calibration
from meanfield.fitting.dropouts import deviation
from meanfield.fitting.optimiser import Iterate, Run
from meanfield.fitting.starting import Start

CAUCHY = 2.385
"""The scale of Cauchy's loss, in deviations of the noise. On normal noise it is 95% efficient."""

ROUNDS, SETTLED = 30, 0.01
"""A robust fit is repeated up to so often, until no sample's pull changes by this share of that."""

AT_BOUND = 5e-3
"""A coordinate that is this near to a bound is on it."""


class Search(NamedTuple):
    """What the fits of all recordings share."""

    run: Run
    iterations: int
    robust: bool
    report: Callable[[Iterate], None] = lambda _: None


@dataclasses.dataclass(frozen=True)
class Well:
    """A recording, and the best fit to it so far."""

    start: Start
    calibration: Calibration
    """Under a robust loss its data are not the recording's: outliers are drawn towards the fit."""
    best: Iterate
    scale: float | None = None
    """That of Cauchy's loss, if the fit is robust."""
    converged: bool = False

    @classmethod
    def of(cls, start: Start, *, robust: bool) -> Self:
        calibration = (
            start.calibration._replace(data=start.bridged) if robust else start.calibration
        )
        return cls(start, calibration, optimiser.evaluated(calibration, *start.first[:3]))

    def fitted(self, search: Search, held: Mapping[int, float], *, rescale: bool = True) -> Self:
        """Return the well with a better fit. `held` fixes some coordinates, by their indices.

        A robust fit repeats least squares, each time with the outliers moved towards the last fit.
        With `rescale`, the scale of its loss follows the residuals; without, it stays as it was.
        """
        lower, upper, point = (x.copy() for x in (*self.start.box, self.best.point))
        for x in (lower, upper, point):
            x[[*held]] = [*held.values()]
        well = self
        if (point != self.best.point).any():
            moved = optimiser.evaluated(self.calibration, point, *search.run(point[:-2]))
            well = dataclasses.replace(self, best=moved, converged=False)
        for _ in range(ROUNDS if np.isfinite(well.best.loss) else 0):
            best, converged = optimiser.minimise(
                search.run,
                well.calibration,
                well.best,
                (lower, upper),
                search.iterations,
                search.report,
            )
            well = dataclasses.replace(well, best=best, converged=converged)
            if not (search.robust and converged):
                break
            scale = CAUCHY * deviation(well.residuals) + 1e-100 if rescale else well.scale or 1e-100
            data = well.data - well.residuals + well.residuals / (1 + (well.residuals / scale) ** 2)
            change = np.abs(data - well.calibration.data).max()
            calibration = well.calibration._replace(data=data)
            well = type(self)(
                self.start, calibration, optimiser.evaluated(calibration, *best[:3]), scale, True
            )
            if change < SETTLED * scale:
                break
        return well

    @property
    def data(self) -> np.ndarray:
        return self.start.calibration.data

    @functools.cached_property
    def pulls(self) -> np.ndarray:
        """The residuals of the calibration's data. Under a robust loss an outlier's is small."""
        return self.calibration.residuals(self.best.mean, self.best.point[-2:])

    @property
    def residuals(self) -> np.ndarray:
        return self.pulls + (self.data - self.calibration.data)

    @property
    def misfit(self) -> float:
        """The sum of the squared residuals, or of their robust loss."""
        if self.scale is None:
            return float(self.residuals @ self.residuals)
        return float(self.scale**2 * np.log1p((self.residuals / self.scale) ** 2).sum())

    @property
    def _firmness(self) -> float:
        """The mean of the pulls' slopes in the residuals."""
        squares = 0 if self.scale is None else (self.residuals / self.scale) ** 2
        return float(np.mean((1 - squares) / (1 + squares) ** 2))

    @functools.cached_property
    def unit(self) -> float:
        """The rise in the `misfit` that one standard error makes."""
        trends = self.calibration.trends
        unknowns = self.movable.sum() + (0 if trends is None else trends.shape[1] + 1)
        return uncertainty.variance(self.pulls, unknowns) / self._firmness

    @property
    def movable(self) -> np.ndarray:
        return self.start.box[1] > self.start.box[0]

    @property
    def at_bound(self) -> np.ndarray:
        (lower, upper), point = self.start.box, self.best.point
        return np.minimum(point - lower, upper - point) < AT_BOUND

    @functools.cached_property
    def jacobian(self) -> np.ndarray:
        return optimiser.jacobian(self.calibration, self.best, self.best.point)

    def covariance(self, among: np.ndarray | None = None) -> np.ndarray:
        """Return the covariance of the coordinates. The mask `among` says which may move."""
        among = self.movable if among is None else among
        found = np.zeros((among.size, among.size))
        inverse = uncertainty.inverse_information(self.jacobian[:, among])
        found[np.ix_(among, among)] = self.unit / self._firmness * inverse
        return found

    def step(self, among: np.ndarray) -> np.ndarray:
        """Return the Gauss–Newton step. The mask `among` says which coordinates may move."""
        return -self.covariance(among) @ self.jacobian.T @ self.pulls / self.unit
