"""The density at time 0."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from meanfield.density import window
from meanfield.density.grid import Density, Grid, Mesh
from meanfield.density.nodes import Nodes
from meanfield.models import Model
from meanfield.models.table import joint_table


def initial_density(
    model: Model,
    grid: Grid,
    dtype: DTypeLike,
    nodes: Nodes | None = None,
    sharding: Any = None,
    reading: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> Density:
    """The model's initial law as exact cell masses, cut to the window, in a method's `reading`."""
    ends = window.initial_ends(model, grid)
    edges = [np.linspace(a, b, count + 1) for (a, b), count in zip(ends, grid.shape, strict=True)]
    if table := joint_table(model.initial, model.names):
        factors = [table.masses(edges)]
    else:
        factors = [model.initial[n].masses(e) for n, e in zip(model.names, edges, strict=True)]
    factors = [reading(factor) for factor in factors]
    if nodes is not None and nodes.shape:
        factors.append(nodes.weights)
    normalised = [(factor / factor.sum()).astype(dtype) for factor in factors]
    masses = jax.jit(_outer_product, out_shardings=sharding)(normalised)
    return Density(masses, Mesh(jnp.asarray(ends, dtype), masses.shape))


def _outer_product(factors: list[jax.Array]) -> jax.Array:
    return functools.reduce(lambda product, factor: product[..., None] * factor, factors)
