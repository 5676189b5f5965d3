"""From a model's mean to what an instrument records: clock, scale, offset and trend."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from meanfield.analysis.periodogram import baselines

FLAT = 1e-14
"""A mean whose rhythm has under this share of its power is not scaled up to meet the data."""


class Prediction(NamedTuple):
    rhythm: jax.Array
    baseline: jax.Array
    scale: jax.Array


class Calibration(eqx.Module):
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

    def predict(self, mean: jax.Array, clock: jax.Array) -> Prediction:
        moments = clock[0] * self.period + self.time * jnp.exp(-clock[1])
        curve = _cubic(mean, moments / self.save_every)
        if self.trends is None:
            return Prediction(curve, 0 * curve, jnp.ones(()))
        wiggle = curve - self.trends @ (self.trends.T @ curve)
        scale = wiggle @ self.data / (wiggle @ wiggle + FLAT * (curve @ curve) + 1e-300)
        return Prediction(
            scale * curve, self.trends @ (self.trends.T @ (self.data - scale * curve)), scale
        )

    def residuals(self, mean: jax.Array, clock: jax.Array) -> jax.Array:
        rhythm, baseline, _ = self.predict(mean, clock)
        return self.data - rhythm - baseline

    def best_shift(self, mean: np.ndarray, stretch: float) -> float:
        """Return the best of many starting phases, of those that leave the signal upright."""

        def misfit(shift: jax.Array) -> jax.Array:
            clock = jnp.stack([shift, jnp.log(stretch)])
            upright = self.predict(jnp.asarray(mean), clock).scale > 0
            return jnp.where(
                upright, (self.residuals(jnp.asarray(mean), clock) ** 2).sum(), jnp.inf
            )

        shifts = np.linspace(0, 1.25, 61)
        return float(shifts[np.argmin(jax.jit(jax.vmap(misfit))(shifts))])


def _cubic(values: jax.Array, positions: jax.Array) -> jax.Array:
    """Interpolate evenly spaced `values` by Lagrange's cubic through the four nearest."""
    positions = jnp.clip(positions, 0, len(values) - 1)
    first = jnp.clip(jnp.floor(positions) - 1, 0, len(values) - 4)
    a, b, c, d = (values[first.astype(int) + i] for i in range(4))
    x = positions - first
    return (x - 2) * (x - 3) * (b * x / 2 - a * (x - 1) / 6) + x * (x - 1) * (
        d * (x - 2) / 6 - c * (x - 3) / 2
    )
