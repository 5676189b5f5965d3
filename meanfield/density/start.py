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
from meanfield.models.faces import exit_faces
from meanfield.models.initial import Law
from meanfield.models.table import joint_table

SUBCELLS = 128
"""The parts of a grid cell by which the mean of its mass is found. A smaller offset is ignored."""

DISTANCES = np.append(0, np.geomspace(1e-6, 1, 2**13))
"""Finer parts for the cell beside an exit, as distances from that in grid cells."""

NEGLIGIBLE = 1e-9
"""A smaller mass than this in that cell is left where it is."""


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
        laws = zip(
            (model.initial[name] for name in model.names), edges, nearness(model, grid), strict=True
        )
        factors = [
            _centred(law, own, near) if centred else law.masses(own) for law, own, near in laws
        ]
    factors = [reading(factor) for factor in factors]
    if nodes is not None and nodes.shape:
        factors.append(nodes.weights)
    normalised = [(factor / factor.sum()).astype(dtype) for factor in factors]
    if sharding is None and math.prod(map(np.size, normalised)) <= 2**20:  # spares compiling
        masses = jax.device_put(_outer_product(normalised))
    else:
        masses = jax.jit(_outer_product, out_shardings=sharding)(normalised)
    return Density(masses, Mesh(jax.device_put(np.asarray(ends, dtype)), masses.shape))


def nearness(model: Model, grid: Grid) -> np.ndarray:
    """Return how far from each exit the start lies in the grid cell beside it, over half a cell.

    It is by axis and side, and is 1 unless the start is nearer than the cell's centre.
    """
    found = np.ones((len(model.names), 2))
    for axis, side, _, end in exit_faces(model.variables):
        order, width = -end.outward, end.length / grid.shape[axis]
        # The first part reaches past the wall, so that a start right on it counts.
        edges = end.position + order * width * np.append(-DISTANCES[1], DISTANCES[1:])
        masses = model.initial[model.names[axis]].masses(edges[::order])[::order]
        if masses.sum() > NEGLIGIBLE:
            share = (DISTANCES[1:] + DISTANCES[:-1]) @ masses / masses.sum()
            found[axis, side] = share if share < 1 - 2 / SUBCELLS else 1
    return found


def _centred(law: Law, edges: np.ndarray, near: np.ndarray) -> np.ndarray:
    """Return the law's masses, with as much moved to the next cell as puts their mean right.

    An exit that the law is `near` puts the mean of its own cell right.
    """
    masses, parts = law.masses(edges), (np.arange(SUBCELLS) + 0.5) / SUBCELLS - 0.5
    fine = law.masses(np.linspace(edges[0], edges[-1], SUBCELLS * masses.size + 1))
    offsets = fine.reshape(-1, SUBCELLS) @ parts
    offsets[[0, -1]] *= near == 1
    shift = offsets.sum() / fine.sum()
    if abs(shift) < 1 / SUBCELLS:
        return masses
    cells = np.clip(np.arange(masses.size) + int(np.sign(shift)), 0, masses.size - 1)
    return masses + abs(shift) * (np.bincount(cells, masses, masses.size) - masses)


def _outer_product(factors: list[Any]) -> Any:
    return functools.reduce(lambda product, factor: product[..., None] * factor, factors)
