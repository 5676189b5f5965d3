"""Mass that waits off the grid for a given time, as fired cells do until their reset."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from meanfield.core.shapes import OnCells, Scalar

SHORTEST_SPREAD = 1e-3
"""Masses that join a queue are due over at least this part of a bin."""


class Queue(NamedTuple):
    """Waiting mass, in a ring of equal bins by the time of its release. Times are in bins."""

    masses: jax.Array
    """By bin, and then by the grid cell that the mass left."""
    turn: Scalar
    """How far the present has gone round the ring."""

    @classmethod
    def empty(cls, bins: int, like: jax.Array) -> "Queue":
        return cls(jnp.zeros((bins, *like.shape), like.dtype), jnp.zeros((), like.dtype))

    def released(self, time: Scalar) -> tuple["Queue", jax.Array]:
        """Return the queue once some `time` has passed, and the masses that have left it."""
        start, stop = self._spans()
        leaving = self.masses * jnp.clip((time - start) / (stop - start), 0, 1)
        turn = (self.turn + time) % len(self.masses)
        return Queue(self.masses - leaving, turn), leaving.sum(0)

    def joined(self, masses: jax.Array, first: OnCells, last: OnCells) -> "Queue":
        """Return the queue with `masses` added, due evenly from the `first` to the `last` time."""
        start, stop = self._spans()
        last = jnp.maximum(last, first + SHORTEST_SPREAD)
        shares = jnp.maximum(jnp.minimum(stop, last) - jnp.maximum(start, first), 0)
        return self._replace(masses=self.masses + masses * (shares / shares.sum(0)))

    def _spans(self) -> tuple[jax.Array, jax.Array]:
        """Return when what is left of each bin begins and ends, counted from now."""
        count, whole = len(self.masses), jnp.floor(self.turn)
        ahead = (jnp.arange(count, dtype=whole.dtype) - whole) % count - (self.turn - whole)
        ahead = ahead.reshape(-1, *[1] * (self.masses.ndim - 1))
        return jnp.maximum(ahead, 0), ahead + 1
