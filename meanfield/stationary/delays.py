"""An equation with delays as an ordinary one, whose state holds each delayed quantity's past.

This is Breda, Maset and Vermiglio's pseudospectral method: the past over one lag is a polynomial
through Chebyshev's points, and moves by its own slope.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from meanfield.stationary.system import Earlier, Scales, VectorField

POINTS = (8, 16, 32, 64)
"""How many points the past may have."""

RESOLVED = 0.6
"""A mode is right if its eigenvalue times the lag is under this share of the number of points."""

INSTANT = 1e-5
"""A lag that is under this share of the equation's slow time counts as none."""


class Delayed(eqx.Module):
    """A `plain` equation whose state is followed by the past of some of its sources, by point."""

    plain: VectorField
    points: int = eqx.field(static=True)
    remembered: jax.Array
    """The numbers of those sources."""
    units: jax.Array
    """What each one's past is multiplied by in the state."""

    @classmethod
    def of(
        cls,
        plain: VectorField,
        state: np.ndarray,
        lags: np.ndarray,
        sources: np.ndarray,
        units: np.ndarray,
        points: int,
    ) -> tuple[Any, np.ndarray]:
        """Return the equation, and its state if the `plain` one has always been at `state`.

        It remembers the `sources` whose `lags` are not 0. If there are none, it is the plain one.
        """
        if not (points and (remembered := np.flatnonzero(lags)).size):
            return plain, state
        delayed = cls(
            plain, points, *jax.device_put((remembered.astype(np.int32), units[remembered]))
        )
        return delayed, np.concatenate([state, np.tile((units * sources)[remembered], points)])

    @property
    def crowded(self) -> bool:
        return self.plain.crowded

    def rate(self, state: jax.Array) -> jax.Array:
        size, (slopes, weights) = self.points * self.remembered.size, chebyshev(self.points)
        own, past, lags = state[:-size], state[-size:].reshape(self.points, -1), self.plain.lags()
        past /= self.units
        zeros, spans = jnp.zeros_like(lags), lags[self.remembered]
        parts = past[-1], spans * (weights.astype(past.dtype) @ past), 1
        earlier = Earlier(*(zeros.at[self.remembered].set(part) for part in parts))
        rate, sources = self.plain.rate_after(own, earlier)
        moving = slopes.astype(past.dtype) @ jnp.vstack([sources[self.remembered], past]) / spans
        return jnp.concatenate([rate, jnp.ravel(moving * self.units)])


def with_past(scales: Scales, lags: np.ndarray, points: int) -> Scales:
    """Return an equation's `scales`, once it remembers the sources whose `lags` are not 0."""
    if not (points and lags.any()):
        return scales
    own = np.abs(np.linalg.eigvals(chebyshev(points)[0][:, 1:])).max() / (2 * lags[lags > 0].min())
    return scales._replace(
        fastest=max(scales.fastest, own), fading=min(scales.fading, 1 / lags.max())
    )


@functools.cache
def chebyshev(points: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the slope at each past point, from the present and those; and a quadrature's weights.

    Both are for a lag of 1. The quadrature's sum grows by exactly what comes in at the present less
    what leaves at the far end, so mass that rests is conserved.
    """
    nodes = (np.cos(np.pi * np.arange(points + 1) / points) - 1) / 2
    signs = np.r_[2, np.ones(points - 1), 2] * (-1.0) ** np.arange(points + 1)
    slopes = np.outer(signs, 1 / signs) / (nodes[:, None] - nodes + np.eye(points + 1))
    slopes -= np.diag(slopes.sum(axis=1))
    return slopes[1:], -np.linalg.solve(slopes[1:, 1:].T, np.eye(points)[-1])
