"""What an estimate of the error reads of a density's run, and how two runs are compared."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from meanfield.density.observation import OUTLINE
from meanfield.models import Model
from meanfield.models.faces import exit_faces
from meanfield.numerics import accuracy
from meanfield.numerics.accuracy import Moments

LEAST_FLUX = 1e-20


class RunMoments(NamedTuple):
    """The series of a density's run that its error is measured on, by save and variable."""

    mean: np.ndarray
    variance: np.ndarray
    coherence: np.ndarray
    """The order parameter of a phase."""
    blur: np.ndarray
    """By how much the mean may be off because of spikes, whose place in a grid cell is unknown."""
    swept: np.ndarray
    mass: np.ndarray
    lower_flux: np.ndarray
    upper_flux: np.ndarray

    @classmethod
    def of(cls, series: Mapping[str, Any], lines: Sequence[Any], ends: Any) -> "RunMoments":
        """Gather them from a run's `series`, and its marginal `lines` between the window's `ends`.

        The lines may have any scale.
        """
        coherence, blur = [], []
        for axis, line in enumerate(lines):
            total, count = np.sum(line, axis=1, keepdims=True), np.shape(line)[1]
            masses = line / np.where(total == 0, 1, total)
            coherence.append(np.abs(masses @ np.exp(2j * np.pi * np.arange(count) / count)))
            beside = np.pad(masses, ((0, 0), (2, 2)), "reflect")
            spikes = np.maximum(masses - 4 * (beside[:, 4:] + beside[:, :-4]), 0)
            # Mass stops at the first centre past an edge: up to a cell away, or half at a wall.
            cells = spikes.sum(axis=1) - (spikes[:, 0] + spikes[:, -1]) / 2
            blur.append(cells * np.ptp(ends[:, axis], axis=1) / count)
        mean, variance, swept = (np.asarray(series[k], float) for k in OUTLINE)
        mass = np.asarray(series.get("mass", 1.0), float)[..., None] + np.zeros(mean.shape)
        flux = np.asarray(series.get("flux", 0.0), float) + np.zeros((*mean.shape, 2))
        shapes = np.transpose(coherence), np.transpose(blur)
        return cls(mean, variance, *shapes, swept, mass, flux[..., 0], flux[..., 1])

    @classmethod
    def of_result(cls, data: Any, names: Sequence[str]) -> "RunMoments":
        return cls.of(data, [data[f"marginal_{n}"].values for n in names], data["window"].values)

    @classmethod
    def of_series(cls, series: Mapping[str, Any]) -> "RunMoments":
        """Gather them from the series of a `PureSolve` that is `detailed`."""
        lines = [series[f"line_{axis}"] for axis in range(np.shape(series["mean"])[1])]
        return cls.of(series, jax.device_get(lines), np.asarray(series["window"]))

    def error(
        self, second: "RunMoments", model: Model, saves: Any, gap: float, dtype: np.dtype
    ) -> float:
        """Return this run's error, given a `second` run that was saved at these of its `saves`.

        The two are taken to differ by `gap` times that error.
        """
        periodic = circles(model)
        ours, theirs = self.moments(periodic), second.moments(periodic)
        # The start counts by what it leads to. No grid can show the spread of a point.
        later = slice(int(len(self.mean) > 1), None)
        spread = ours.spread(periodic, float(np.finfo(dtype).eps))
        both = np.array(ours)[:, saves][:, later], np.array(theirs)[:, later]
        errors = [accuracy.estimate(*both, scale=spread, gap=gap)]
        errors.append((self.blur[later] * ~periodic / spread).max())
        if exit_faces(model.variables):
            errors.append(accuracy.estimate(self.mass[saves], second.mass, gap=gap))
            errors.append(self.flux_error(second, ~periodic, saves, later, gap))
        return accuracy.rounded(np.max(errors))

    def flux_error(
        self, second: "RunMoments", axes: np.ndarray, saves: Any, part: slice, gap: float
    ) -> float:
        """Return the fluxes' error over their peak, on some `axes` and in a `part` of the saves."""
        ours, theirs = (np.stack([o.lower_flux, o.upper_flux])[..., axes] for o in (self, second))
        ours, theirs = ours[:, saves][:, part], theirs[:, part]
        return accuracy.estimate(ours, theirs, scale=np.abs(ours).max() + LEAST_FLUX, gap=gap)

    def moments(self, periodic: np.ndarray) -> Moments:
        deviation = np.sqrt(np.maximum(self.variance, 0))
        return Moments(np.where(periodic, self.coherence, self.mean), deviation * ~periodic)


def circles(model: Model) -> np.ndarray:
    return np.array([variable.periodic for variable in model.variables])
