"""What populations expect of each other's fields within a step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from meanfield.core.shapes import Scalar

SHORTEST = 4
"""A step over this many times shorter than the last shows too little to be trusted whole."""


class Forecast(NamedTuple):
    """A parabola in time for each field, through its values at the starts of the last three steps.

    So each population takes its step alone, and the coupling is still of second order. The first
    step holds the fields still, and the second follows a line.
    """

    values: jax.Array
    """The fields at the `time`."""
    slopes: jax.Array
    bends: jax.Array
    """The coefficients of the time squared."""
    floors: jax.Array
    """The least that each can be: 0 for a flux through an exit."""
    time: Scalar
    lapse: Scalar
    """The length of the last step, or 0 before the first."""
    rate: Scalar
    """The inverse of the longest step for which the last forecast would have been good enough."""

    @classmethod
    def still(cls, values: Any, floors: Any = -jnp.inf) -> "Forecast":
        """Return the forecast that the fields will keep these `values`."""
        xp = values.__array_namespace__()
        zeros, zero = xp.zeros_like(values), xp.zeros((), values.dtype)
        return cls(values, zeros, zeros, zeros + floors, zero, zero, zero)

    def at(self, time: Scalar) -> jax.Array:
        return self.after(time - self.time)

    def after(self, dt: Scalar) -> jax.Array:
        values = self.values + dt * (self.slopes + dt * self.bends)
        return jnp.where(values < self.floors, self.floors, values)

    def of_fields(self, places: Any) -> "Forecast":
        """Return the forecast of the fields at some `places` alone."""
        return jax.tree.map(lambda x: x[places] if x.ndim else x, self)

    def rewound(self, lapse: Scalar) -> "Forecast":
        """Return the same parabolas from a `lapse` earlier, for a run that starts again there."""
        slopes = self.slopes - 2 * lapse * self.bends
        return self._replace(values=self.after(-lapse), slopes=slopes, rate=0 * self.rate)

    def corrected(self, actual: jax.Array, dt: Scalar, rate: Scalar) -> "Forecast":
        """Return the forecast from the end of a step, at which the `actual` fields were found."""
        gap = actual - self.values - dt * (self.slopes + dt * self.bends)
        lapse = jnp.maximum(dt, self.lapse / SHORTEST)
        # Newton's divided differences: add a parabola that vanishes at the last two starts.
        bend = jnp.where(self.lapse > 0, gap / lapse / (lapse + self.lapse), 0)
        return self._replace(
            values=actual,
            slopes=self.slopes + 2 * dt * self.bends + gap / lapse + bend * lapse,
            bends=self.bends + bend,
            lapse=lapse,
            rate=lax.stop_gradient(rate),
        )
