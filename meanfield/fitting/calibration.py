"""From a model's mean to what an instrument records: clock, scale, offset and trend."""

from typing import NamedTuple

import numpy as np

from meanfield.analysis.periodogram import baselines

FLAT = 1e-14
"""A mean whose rhythm has under this share of its power is not scaled up to meet the data."""


class Prediction(NamedTuple):
    rhythm: np.ndarray
    baseline: np.ndarray
    scale: float


class Calibration(NamedTuple):
    """How a model's mean maps to the data: data(t) ≈ scale · mean(shift + t/stretch) + baseline(t).

    A `clock` holds the shift, in `period`s of the model, and the logarithm of the stretch. The
    scale and the baseline are linear, and are solved for at every evaluation.
    """

    time: np.ndarray
    data: np.ndarray
    trends: np.ndarray | None
    """The baseline's orthonormal parts at the data's times. Without them the data are the mean."""
    save_every: float
    period: float

    @classmethod
    def of(
        cls,
        time: np.ndarray,
        data: np.ndarray,
        degree: int | None,
        save_every: float,
        period: float,
        slower_than: float | None = None,
    ) -> "Calibration":
        return cls(
            time,
            data,
            None if degree is None else baselines(time, degree, slower_than),
            save_every,
            period,
        )

    def predict(self, mean: np.ndarray, clock: np.ndarray) -> Prediction:
        moments = clock[0] * self.period + self.time * np.exp(-clock[1])
        curve = _cubic(mean, moments / self.save_every)
        if self.trends is None:
            return Prediction(curve, 0 * curve, 1.0)
        wiggle = curve - self.trends @ (self.trends.T @ curve)
        scale = wiggle @ self.data / (wiggle @ wiggle + FLAT * (curve @ curve) + 1e-300)
        return Prediction(
            scale * curve, self.trends @ (self.trends.T @ (self.data - scale * curve)), scale
        )

    def residuals(self, mean: np.ndarray, clock: np.ndarray) -> np.ndarray:
        rhythm, baseline, _ = self.predict(mean, clock)
        return self.data - rhythm - baseline

    def best_shift(self, mean: np.ndarray, stretch: float) -> float:
        """Return the best of many starting phases, of those that leave the signal upright."""

        def misfit(shift: float) -> float:
            rhythm, baseline, scale = self.predict(mean, np.array([shift, np.log(stretch)]))
            return ((self.data - rhythm - baseline) ** 2).sum() if scale > 0 else np.inf

        return min(np.linspace(0, 1.25, 61).tolist(), key=misfit)


def _cubic(values: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Interpolate evenly spaced `values` by Lagrange's cubic through the four nearest."""
    positions = np.clip(positions, 0, len(values) - 1)
    first = np.clip(np.floor(positions) - 1, 0, len(values) - 4)
    a, b, c, d = (values[first.astype(int) + i] for i in range(4))
    x = positions - first
    return (x - 2) * (x - 3) * (b * x / 2 - a * (x - 1) / 6) + x * (x - 1) * (
        d * (x - 2) / 6 - c * (x - 3) / 2
    )
