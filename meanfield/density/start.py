"""The density at time 0."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike

from meanfield.density import window
from meanfield.density.nodes import Nodes
from meanfield.mesh.grid import Density, Grid, Mesh
from meanfield.models import Model
from meanfield.models.initial import Law
from meanfield.models.table import joint_table

SUBCELLS = 128


def initial_density(
    model: Model,
    grid: Grid,
    dtype: DTypeLike,
    nodes: Nodes | None = None,
    sharding: Any = None,
    reading: Callable[[np.ndarray], np.ndarray] = np.asarray,
    centred: bool = False,
) -> Density:
    """Return the model's initial law as exact cell masses, cut to the window, in a method's
    `reading`.

    If it is `centred`, a law that is narrower than a grid cell keeps its mean too.
    """
    ends = window.initial_ends(model, grid)
    edges = [np.linspace(a, b, count + 1) for (a, b), count in zip(ends, grid.shape, strict=True)]
    if table := joint_table(model.initial, model.names):
        factors = [table.masses(edges)]
    else:
        laws = zip((model.initial[name] for name in model.names), edges, strict=True)
        factors = [_centred(law, own) if centred else law.masses(own) for law, own in laws]
    factors = [reading(factor) for factor in factors]
    if nodes is not None and nodes.shape:
        factors.append(nodes.weights)
    normalised = [(factor / factor.sum()).astype(dtype) for factor in factors]
    if sharding is None and math.prod(map(np.size, normalised)) <= 2**20:  # spares compiling
        masses = jax.device_put(_outer_product(normalised))
    else:
        masses = jax.jit(_outer_product, out_shardings=sharding)(normalised)
    return Density(masses, Mesh(jax.device_put(np.asarray(ends, dtype)), masses.shape))


def _centred(law: Law, edges: np.ndarray) -> np.ndarray:
    """Return the law's masses, with as much moved to the next cell as puts their mean right."""
    masses, parts = law.masses(edges), (np.arange(SUBCELLS) + 0.5) / SUBCELLS - 0.5
    fine = law.masses(np.linspace(edges[0], edges[-1], SUBCELLS * masses.size + 1))
    shift = (fine.reshape(-1, SUBCELLS) @ parts).sum() / fine.sum()
    if abs(shift) < 1 / SUBCELLS:
        return masses
    cells = np.clip(np.arange(masses.size) + int(np.sign(shift)), 0, masses.size - 1)
    return masses + abs(shift) * (np.bincount(cells, masses, masses.size) - masses)


def _outer_product(factors: list[Any]) -> Any:
    return functools.reduce(lambda product, factor: product[..., None] * factor, factors)
