"""The earlier values of whatever a model delays, in a ring of samples at the steps' own times."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from meanfield.core.shapes import Scalar

SPARE = 6
"""The slots of a ring that lie beyond its span, for the interpolation."""


class Recalled(NamedTuple):
    """A delayed value is `known` + `weight` × the present one. A lag within a step needs both."""

    known: jax.Array
    weight: ArrayLike


class Past(NamedTuple):
    """The latest sample is always kept. Of the others, as many as the ring has room for."""

    times: jax.Array
    values: list[jax.Array]
    """By source, and then by slot."""
    samples: jax.Array
    """How many there have been. Each lies in the slot of its number, taken round the ring."""
    staleness: Scalar
    """How long before its time a flux was measured."""

    @classmethod
    def empty(cls, slots: int, sources: Sequence[Any]) -> "Past":
        dtype = sources[0].dtype
        values = [jnp.zeros((slots, *source.shape), dtype) for source in sources]
        return cls(jnp.full(slots, -1, dtype), values, jnp.int32(0), jnp.zeros((), dtype))

    def extended(
        self, time: Scalar, values: Sequence[jax.Array], span: Scalar, staleness: ArrayLike = 0
    ) -> "Past":
        """With a sample at `time`, in a ring that must reach back over a `span`."""
        slots = self.times.size
        gap = self._time(self.samples - 1) - self._time(self.samples - 2)
        # A little less, so that equal steps which just fill the ring are all kept.
        crowded = (self.samples > 1) & (gap <= 0.999 * span / (slots - SPARE))
        number = self.samples - jnp.where(crowded | (time <= self._time(self.samples - 1)), 1, 0)

        def entered(ring: jax.Array, value: ArrayLike) -> jax.Array:
            row = jnp.broadcast_to(jnp.asarray(value, ring.dtype), ring.shape[1:])
            return lax.dynamic_update_index_in_dim(ring, row, number % slots, 0)

        rings = list(map(entered, self.values, values))
        return Past(entered(self.times, time), rings, number + 1, 0 * self.staleness + staleness)

    def recalled(self, source: int, time: Scalar, lag: ArrayLike, *, flux: bool) -> Recalled:
        """A cubic through the four nearest samples; for a `flux`, which is rough, a line."""
        lag = jnp.where(jnp.asarray(lag) >= 0, lag, jnp.nan)
        wanted = time - (jnp.where(lag > self.staleness, lag - self.staleness, 0) if flux else lag)
        then, last = jnp.where(wanted < 0, 0, wanted), self.samples - 1
        latest, points = self._time(last), 2 if flux else 4
        rising = jnp.roll(self.times, -self.samples)
        method = "scan" if then.ndim else "compare_all"
        before = last - rising.size + jnp.searchsorted(rising, then, "right", method=method)
        # A sample that has just left the one before it would magnify rounding.
        apart = latest - self._time(last - 1) > (0 if flux else lag / (4 * rising.size))
        usable = jnp.where(apart | (last < 1), last, last - 1)
        first = jnp.maximum(jnp.minimum(before + 1 - points // 2, usable + 1 - points), 0)
        numbers = [first + i for i in range(points)]
        known = sum(
            self._weight(then, i, numbers, usable) * self._value(source, number)
            for i, number in enumerate(numbers)
        )
        recent = (then > latest) & (time > latest)
        weight = jnp.where(recent, (then - latest) / jnp.where(recent, time - latest, 1), 0)
        weight = jnp.where(self.samples > 0, weight, 1) + 0 * lag
        known = jnp.where(recent | (last < 0), (1 - weight) * self._value(source, last), known)
        begun = jnp.where(wanted < 0, 0.0, 1.0) if flux else 1.0
        return Recalled(known * begun, weight * begun)

    def _weight(self, time: jax.Array, own: int, numbers: list[jax.Array], last: jax.Array) -> Any:
        """Lagrange's, for one of the samples with these `numbers`. None past the `last` counts."""
        times = [self._time(number) for number in numbers]
        weight = jnp.where(numbers[own] <= last, 1.0, 0.0)
        for other in (other for other in range(len(numbers)) if other != own):
            both = (numbers[own] <= last) & (numbers[other] <= last)
            gap = jnp.where(both, times[own] - times[other], 1)
            weight = weight * jnp.where(both, (time - times[other]) / gap, 1)
        return weight

    def _time(self, number: jax.Array) -> jax.Array:
        return self.times[number % self.times.size]

    def _value(self, source: int, number: jax.Array) -> jax.Array:
        ring, slot = self.values[source], number % self.times.size
        return ring[slot, jnp.arange(ring.shape[1])] if slot.ndim and ring.ndim > 1 else ring[slot]
