"""What an estimate of the error reads of a density's run, and how two runs are compared."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from meanfield.analysis.remap import remap
from meanfield.density.observation import OUTLINE
from meanfield.models import Model
from meanfield.numerics import accuracy
from meanfield.numerics.accuracy import Moments

LEAST_FLUX = 1e-30
"""Added to the flux that a gap is measured against, which may be 0."""

SPIKE = 4
"""A cell holds a spike if it has so many times the mass of those two cells away, together."""


class Gaps(NamedTuple):
    """The largest gaps between two runs. Divided by `accuracy.gap_at`, they are errors."""

    moments: float
    """In a mean or a standard deviation over its spread, in a harmonic, or in the survival."""
    flux: float
    """In the flux through an exit, over its peak."""
    density: float
    """In any marginal at the end, in the L¹ norm."""
    current: float
    """In the flux round a circle over the second half of the run, over its peak there."""

    @property
    def largest(self) -> float:
        """The larger of those that `error` covers."""
        return max(self.moments, self.flux)


class RunMoments(NamedTuple):
    """The series of a density's run that its error is measured on, by save and variable."""

    mean: np.ndarray
    variance: np.ndarray
    swept: np.ndarray
    resolution: np.ndarray
    mass: np.ndarray
    """The share of all cells that is on the grid, and then that of each population's own."""
    flux: np.ndarray
    window: np.ndarray
    lines: list[np.ndarray]
    """For each variable its marginal's masses by save, which sum to 1."""

    @classmethod
    def of(cls, series: Mapping[str, Any], lines: Sequence[Any]) -> "RunMoments":
        """Gather them from a run's `series`, and its marginal `lines`, which may have any scale."""
        mean, variance, swept = (np.asarray(series[k], float) for k in OUTLINE)
        resolution, mass = (
            np.asarray(series.get(name, np.inf if name == "resolution" else 1), float)
            for name in ("resolution", "mass")
        )
        flux = np.asarray(series.get("flux", 0.0), float) + np.zeros((*mean.shape, 2))
        totals = [np.sum(line, axis=1, dtype=float, keepdims=True) for line in lines]
        lines = [x / np.where(total == 0, 1, total) for x, total in zip(lines, totals, strict=True)]
        held = np.asarray(series.get("population_mass", np.ones((len(mean), 0))), float)
        resolution = resolution + np.zeros(mean.shape)
        mass = np.column_stack([mass + np.zeros(len(mean)), held / held[:1]])
        window = np.asarray(series["window"], float)
        return cls(mean, variance, swept, resolution, mass, flux, window, lines)

    @classmethod
    def of_result(cls, data: Any, names: Sequence[str]) -> "RunMoments":
        return cls.of(data, [data[f"marginal_{name}"].values for name in names])

    @classmethod
    def of_series(cls, series: Mapping[str, Any]) -> "RunMoments":
        """Gather them from the series of a `PureSolve` that is `detailed`."""
        lines = [series[f"line_{axis}"] for axis in range(np.shape(series["mean"])[1])]
        return cls.of(series, jax.device_get(lines))

    def at(self, saves: Any) -> "RunMoments":
        """Return them at some of the `saves`."""
        return jax.tree.map(lambda values: values[saves], self)

    @property
    def moments(self) -> Moments:
        return Moments(self.mean, np.sqrt(np.maximum(self.variance, 0)))

    @property
    def later(self) -> slice:
        """The saves that count. No grid can show the spread of a start at a point."""
        return slice(int(len(self.mean) > 1), None)

    def gaps(self, other: "RunMoments", model: Model, spread: np.ndarray) -> Gaps:
        """Return the gaps to an `other`, coarser run with the same saves."""
        ours, theirs, periodic = self.at(self.later), other.at(other.later), circles(model)
        moments = np.abs(np.subtract(ours.moments, theirs.moments)) * ~periodic / spread
        found = [moments.max(), (np.abs(ours.mass - theirs.mass) / np.maximum(ours.mass, 1)).max()]
        found += [_harmonic_gap(ours.lines[i], theirs.lines[i]) for i in np.flatnonzero(periodic)]
        late = slice(len(ours.mean) // 2, None)
        # Under a common noise the flux of one instant is as rough as that, and has no limit.
        exits = ~periodic & (not model.parsed_processes.common)
        return Gaps(
            float(np.max(found)),
            _flux_gap(ours.flux[:, exits], theirs.flux[:, exits]),
            max(self._marginal_gap(other, axis) for axis in range(periodic.size)),
            _flux_gap(ours.flux[late, periodic], theirs.flux[late, periodic]),
        )

    def blur(self, model: Model, spread: np.ndarray) -> float:
        """Return by how much a mean may be off because of spikes, over its `spread`.

        Their place within a grid cell is unknown, and two grids may misplace them alike.
        """
        found = [0.0]
        for axis in np.flatnonzero(~circles(model)):
            masses, widths = self.lines[axis], np.ptp(self.window[:, axis], axis=1)
            beside = np.pad(masses, ((0, 0), (2, 2)), "reflect")
            spikes = np.maximum(masses - SPIKE * (beside[:, 4:] + beside[:, :-4]), 0)
            # Mass stops at the first centre past an edge: up to a cell away, or half at a wall.
            cells = spikes.sum(axis=1) - (spikes[:, 0] + spikes[:, -1]) / 2
            found.append((cells * widths)[self.later].max() / masses.shape[1] / spread[axis])
        return float(np.max(found))

    def _last_edges(self, axis: int) -> np.ndarray:
        lower, upper = self.window[-1, axis]
        return np.linspace(lower, upper, self.lines[axis].shape[1] + 1)

    def _marginal_gap(self, other: "RunMoments", axis: int) -> float:
        """Return the L¹ gap between the last marginals along an `axis`, on the `other`'s cells."""
        size = max(self.mass[-1, 0], 1)
        ours, theirs = (run.mass[-1, 0] / size * run.lines[axis][-1] for run in (self, other))
        own, wanted = self._last_edges(axis), other._last_edges(axis)
        if not np.isfinite([*ours, *own, *wanted]).all():
            return np.nan
        return float(np.abs(remap(ours, own, wanted) - theirs).sum())


def _harmonic_gap(ours: np.ndarray, theirs: np.ndarray) -> float:
    """Return the largest gap in any E exp(ikθ), between masses by save and cell round a circle."""

    def harmonics(masses: np.ndarray) -> np.ndarray:
        found, count = np.fft.rfft(masses), masses.shape[1]
        found *= np.exp(-1j * np.pi * np.arange(found.shape[1]) / count)  # from the cells' centres
        return np.pad(found, ((0, 0), (0, max(ours.shape[1], theirs.shape[1]) - found.shape[1])))

    return accuracy.estimate(harmonics(ours), harmonics(theirs))


def _flux_gap(ours: np.ndarray, theirs: np.ndarray) -> float:
    if not ours.size:
        return 0.0
    return accuracy.estimate(ours, theirs, scale=np.abs(ours).max() + LEAST_FLUX)


def circles(model: Model) -> np.ndarray:
    return np.array([variable.periodic for variable in model.variables])
