"""From the gaps between a density's runs to its errors, by the order at which they converge."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from meanfield.density.error.moments import Gaps, RunMoments, circles
from meanfield.models import Model
from meanfield.numerics import accuracy
from meanfield.population import Population

FAR = 0.1
"""Runs with a larger gap than this are too far from the truth to converge at their full order."""

UNOBSERVED = 2.0
"""The margin on an order that is presumed. The gap may be small because two errors cancel in it."""

MOST_DENSITY_ERROR = 2.0
"""The L¹ distance between two densities that do not overlap."""


class Errors(NamedTuple):
    """A density's errors, under the summary's names."""

    error: float
    density_error: float
    current_error: float | None = None
    """The relative error of the flux round a circle. That may well be 0, so this is no alarm."""

    def at_least(self, other: "Errors") -> "Errors":
        return jax.tree.map(max, self, other)

    def findings(self) -> dict[str, float]:
        return {name: value for name, value in self._asdict().items() if value is not None}


UNKNOWN = Errors(accuracy.MOST, MOST_DENSITY_ERROR)
"""The errors of a run whose check has diverged."""


@dataclasses.dataclass(frozen=True)
class Judge:
    """What is known of one run of a `model`, by which its gaps to coarser runs are weighed."""

    model: Model
    spread: np.ndarray
    least: float
    """The error that two grids may share: that of spikes, and of rounding."""
    resolved: bool
    """Whether the grid has enough cells across the density."""
    smooth: bool
    """Whether the model has nothing that is known to lower a scheme's order."""
    orders: tuple[int, int]
    """The order that the scheme then has at least, and the highest that it may be seen to have."""

    @classmethod
    def of(
        cls,
        run: RunMoments,
        population: Population,
        dtype: np.dtype,
        needed: float,
        orders: tuple[int, int],
    ) -> "Judge":
        """Return the judge of a finished `run` of a `population`.

        Its scheme has these `orders`, and resolves a density if there are at least `needed` grid
        cells to each standard deviation.
        """
        model, rounding = population.model, float(np.finfo(dtype).eps)
        spread = run.moments.spread(rounding)
        last_digit = np.spacing(np.abs(run.mean).max(axis=0).astype(dtype)) * ~circles(model)
        digits = rounding + (last_digit / 2 / spread).max()
        resolved = np.median(run.resolution[run.later], axis=0).min() >= needed
        smooth = not population.has_outliers and not any(population.rough_noise[0])
        return cls(
            model,
            spread,
            accuracy.SAFETY * max(run.blur(model, spread), digits),
            bool(resolved),
            smooth,
            orders,
        )

    def gaps(self, finer: RunMoments, coarser: RunMoments) -> Gaps:
        return finer.gaps(coarser, self.model, self.spread)

    def from_two(self, gaps: Gaps, *, alike: bool = True) -> Errors:
        """Return the errors from one coarser run, at the order that can be counted on.

        Unless that run is `alike` in its method, no more than second order is counted on.
        """
        order = self.orders[0] if alike else min(self.orders[0], 2)
        presumed = accuracy.gap_at(order, safety=UNOBSERVED) if self._trusts(gaps) else 0
        return self._errors(gaps, max(presumed, accuracy.gap_at(1)))

    def at_first_order(self, gaps: Gaps) -> Errors:
        """Return the errors from one coarser run, when a third has failed."""
        return self._errors(gaps, accuracy.gap_at(1))

    def from_unlike(self, gaps: Gaps) -> Errors:
        """Return the least errors that a gap to another method's answer leaves room for."""
        return self._errors(gaps, 1 / accuracy.SAFETY)

    def from_three(self, gaps: Gaps, coarser: Gaps) -> Errors:
        """Return the errors at the order that is seen from the first `gaps` to the `coarser`."""
        most = self.orders[1] if self._trusts(gaps) else 2 if self.resolved else 1
        order = accuracy.observed_order(gaps.largest, coarser.largest, most)
        return self._errors(gaps, accuracy.gap_at(order))

    def _trusts(self, gaps: Gaps) -> bool:
        return self.resolved and self.smooth and gaps.largest < FAR

    def _errors(self, gaps: Gaps, gap: float) -> Errors:
        moments, flux, density, current = (each / gap for each in gaps)
        return Errors(
            accuracy.rounded(np.max([moments, accuracy.of_the_truth(flux), self.least])),
            accuracy.rounded(density, MOST_DENSITY_ERROR),
            accuracy.rounded(current) if circles(self.model).any() else None,
        )
