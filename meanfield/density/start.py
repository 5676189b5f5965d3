"""The density at time 0."""

import functools
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike

from meanfield.density import window
from meanfield.density.grid import Grid
from meanfield.density.nodes import Nodes
from meanfield.density.stepping import State, starting
from meanfield.models import Model
from meanfield.models.table import joint_table


def initial_state(
    model: Model,
    grid: Grid,
    dtype: DTypeLike,
    nodes: Nodes | None = None,
    sharding: Any = None,
) -> State:
    """The model's initial law as exact cell masses, cut to the window and normalised."""
    ends = window.initial_ends(model, grid)
    return starting(cell_masses(model, ends, grid.shape, dtype, nodes, sharding), ends)


def cell_masses(
    model: Model,
    ends: np.ndarray,
    shape: tuple[int, ...],
    dtype: DTypeLike,
    nodes: Nodes | None = None,
    sharding: Any = None,
) -> jax.Array:
    edges = [np.linspace(a, b, count + 1) for (a, b), count in zip(ends, shape, strict=True)]
    if table := joint_table(model.initial, model.names):
        factors = [table.masses(edges)]
    else:
        factors = [model.initial[n].masses(e) for n, e in zip(model.names, edges, strict=True)]
    if nodes is not None and nodes.shape:
        factors.append(nodes.weights)
    normalised = [(factor / factor.sum()).astype(dtype) for factor in factors]
    return jax.jit(_outer_product, out_shardings=sharding)(normalised)


def _outer_product(factors: list[jax.Array]) -> jax.Array:
    return functools.reduce(lambda product, factor: product[..., None] * factor, factors)
