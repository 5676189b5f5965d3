"""An equation with delays as an ordinary one, whose state holds each delayed quantity's past.

This is Breda, Maset and Vermiglio's pseudospectral method: the past over one lag is a polynomial
through Chebyshev's points, and moves by its own slope. With M points it is right for every mode
whose eigenvalue times the lag is well under M.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy

from meanfield.errors import NotConverged
from meanfield.stationary import algebra
from meanfield.stationary.algebra import Spectrum
from meanfield.stationary.system import Earlier, VectorField

POINTS = (8, 16, 32, 64)
INSTANT = 1e-5
"""A lag that is under this share of the equation's slow time counts as none."""


class Delayed(VectorField):
    plain: VectorField
    lagging: jax.Array
    """The numbers of the sources whose past is in the state, which ends with it."""
    points: int = eqx.field(static=True)

    @classmethod
    def of(cls, plain: VectorField, state: np.ndarray, points: int) -> tuple[VectorField, Any]:
        """The equation, and its state if the `plain` one has always been at `state`."""
        if not plain.has_delays:
            return plain, state
        lags, sources = map(np.asarray, _lags_and_sources(plain, state))
        lagging = np.flatnonzero(lags > INSTANT * float(algebra.scales(plain, state)[1]))
        if not lagging.size:
            return plain, state
        delayed = cls(plain, jnp.asarray(lagging, jnp.int32), points)
        return delayed, np.concatenate([state, np.tile(sources[lagging], points)])

    def rate(self, state: jax.Array) -> jax.Array:
        (own, past), (slopes, weights) = self._parts(state), _chebyshev(self.points)
        lags = self.plain.lags()
        zeros, spans = jnp.zeros_like(lags), lags[self.lagging]
        parts = past[-1], spans * (weights.astype(past.dtype) @ past), 1
        earlier = Earlier(*(zeros.at[self.lagging].set(part) for part in parts))
        rate, sources = self.plain.rate_after(own, earlier)
        moving = slopes.astype(past.dtype) @ jnp.vstack([sources[self.lagging], past]) / spans
        return jnp.concatenate([rate, moving.ravel()])

    def moments(self, state: jax.Array) -> jax.Array:
        return self.plain.moments(self._parts(state)[0])

    def scales(self, state: jax.Array) -> tuple[jax.Array, jax.Array]:
        (step, horizon), lags = self.plain.scales(self._parts(state)[0]), self._lags()
        fastest = np.abs(np.linalg.eigvals(_chebyshev(self.points)[0][:, 1:])).max()
        return jnp.minimum(step, 2 * lags.min() / fastest), jnp.maximum(horizon, lags.max())

    def local_part(self, state: jax.Array) -> "Blocks | None":
        own = self.plain.local_part(self._parts(state)[0])
        return own and Blocks(own, _chebyshev(self.points)[0][:, 1:], self._lags())

    def _lags(self) -> jax.Array:
        return self.plain.lags()[self.lagging]

    def _parts(self, state: jax.Array) -> tuple[jax.Array, jax.Array]:
        size = self.points * self.lagging.size
        return state[:-size], state[-size:].reshape(self.points, -1)


class Blocks(NamedTuple):
    """A Jacobian without what couples the state to its past."""

    own: Any
    slopes: Any
    lags: jax.Array

    def sparse(self) -> Any:
        rates = scipy.sparse.diags_array(1 / np.asarray(self.lags))
        blocks = self.own.sparse(), scipy.sparse.kron(np.asarray(self.slopes), rates)
        return scipy.sparse.csc_array(scipy.sparse.block_diag(blocks))


def spectrum(
    plain: VectorField, state: np.ndarray, count: int, hint: np.ndarray | None = None
) -> Spectrum:
    """The leading eigenvalues, with as many points as they need. Unresolved ones are left out."""
    small = state.size + 4 * POINTS[-1] <= algebra.DENSE_SIZE  # then only compiling costs
    for points in POINTS[2 * small :]:
        vector_field, whole = Delayed.of(plain, state, points)
        padded = None if hint is None else np.pad(hint, (0, whole.size - hint.size))
        jacobian = algebra.jacobian(vector_field, whole)
        if not isinstance(vector_field, Delayed):
            return jacobian.spectrum(count, padded)
        spare = whole.size if whole.size <= algebra.DENSE_SIZE else 2
        values, vectors = jacobian.spectrum(count + spare, padded)
        resolved = np.abs(values) * float(vector_field._lags().max()) <= 0.6 * points
        if resolved[:count].all():
            break
    if (values[~resolved].real > 0).any() or not resolved.any():
        raise NotConverged("a lag is too long, against the period of a mode, to be resolved")
    return Spectrum(values[resolved][:count], vectors[: state.size, resolved][:, :count])


@jax.jit
def _lags_and_sources(plain: VectorField, state: jax.Array) -> tuple[jax.Array, jax.Array]:
    return plain.lags(), plain.rate_after(state, None)[1]


@functools.cache
def _chebyshev(points: int) -> tuple[np.ndarray, np.ndarray]:
    """On a lag of 1: the slope at each past point, from the present and those; and a quadrature.

    The quadrature's sum grows by exactly what comes in at the present less what leaves at the far
    end, so mass that rests is conserved.
    """
    nodes = (np.cos(np.pi * np.arange(points + 1) / points) - 1) / 2
    signs = np.r_[2, np.ones(points - 1), 2] * (-1.0) ** np.arange(points + 1)
    slopes = np.outer(signs, 1 / signs) / (nodes[:, None] - nodes + np.eye(points + 1))
    slopes -= np.diag(slopes.sum(axis=1))
    return slopes[1:], -np.linalg.solve(slopes[1:, 1:].T, np.eye(points)[-1])
