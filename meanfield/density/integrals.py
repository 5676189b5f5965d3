"""Sums over a density that is stored as cell masses."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from meanfield.density.grid import Mesh
from meanfield.lowering import stored
from meanfield.models import Model


def marginal(masses: jax.Array, *keep: int) -> jax.Array:
    """The masses summed over every axis but those to `keep`, in broadcast shape."""
    others = [axis for axis in range(masses.ndim) if axis not in keep]
    if not others:
        return masses
    # Stored, or XLA would compute each later sum of it from the masses again.
    return stored(lambda: masses.sum(others, keepdims=True))


def marginals(masses: jax.Array) -> list[jax.Array]:
    """The marginal on each axis, as a flat array, from two passes over the masses."""
    if masses.ndim == 1:
        return [masses]
    return [marginal(masses, 0).ravel(), *marginals(marginal(masses, *range(1, masses.ndim))[0])]


def expectation(masses: jax.Array, values: ArrayLike) -> jax.Array:
    """The population's mean of `values`, given at the cell centres in broadcast shape."""
    values = jnp.array(values, masses.dtype, ndmin=masses.ndim)
    weights = marginal(masses, *(axis for axis, size in enumerate(values.shape) if size > 1))
    return (weights * values).sum() / weights.sum()


def mean_field(model: Model, masses: jax.Array, mesh: Mesh) -> list[jax.Array]:
    """The population's mean of each of the model's signals."""
    return [expectation(masses, signal) for signal in model.signal(mesh.centres())]


def moments(weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Mean and variance of a flat marginal, measured in cells from the mesh's lower end."""
    centres = jnp.arange(weights.size, dtype=weights.dtype) + 0.5
    mean = expectation(weights, centres)
    return mean, expectation(weights, (centres - mean) ** 2)
