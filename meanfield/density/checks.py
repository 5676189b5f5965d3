"""Refusals before a solve, and warnings about its accuracy after."""

import math
from collections.abc import Sequence

import jax
import numpy as np

from meanfield.core import runtime
from meanfield.density.grid import MIN_CELLS, Grid
from meanfield.density.reconstruction import RECONSTRUCTIONS
from meanfield.density.scheme import Scheme
from meanfield.models import Model
from meanfield.storage import layout

WORKING_ARRAYS = 7
"""How many density-sized arrays a solve holds at its peak, rounded up."""

SWEPT_MASS_LIMIT = 1e-3


def require_room(
    shape: tuple[int, ...],
    dtype: np.dtype,
    *,
    nodes: int = 1,
    devices: int = 1,
    saves: int = 1,
    snapshots: int = 0,
) -> None:
    """Refuse a grid or a result that will not fit in memory. `snapshots` are those kept there."""
    cell_bytes = WORKING_ARRAYS * dtype.itemsize * nodes
    # The CPU devices of one host share its memory.
    free = runtime.device_memory() * (
        jax.process_count() if runtime.device().platform == "cpu" else devices
    )
    largest = max(MIN_CELLS, int((0.9 * free / cell_bytes) ** (1 / len(shape))))
    runtime.require_memory(
        f"grid.cells={list(shape)}" + (f" at {nodes} nodes" if nodes > 1 else ""),
        math.prod(shape) * cell_bytes,
        free,
        f"use grid.cells={largest} or fewer",
    )
    per_save = 2 * sum(shape) + sum(shape[i] * shape[j] for i, j in layout.pairs(len(shape)))
    # Saves that stay in memory are copied once when they are joined.
    runtime.require_memory(
        f"A result of {saves:,} saves",
        2 * (saves * per_save + snapshots * math.prod(shape)) * dtype.itemsize,
        runtime.host_memory(),
        "raise time.save_every, or ask for fewer time.snapshots or grid.cells",
    )


def coarse_grid(model: Model, grid: Grid, scheme: Scheme, resolution: np.ndarray) -> list[str]:
    """A warning if, at most saves, some axis had too few cells across the density."""
    typical = np.median(resolution[1:], axis=0)  # the start is exact on any grid
    needed = RECONSTRUCTIONS[scheme.reconstruction].resolution
    if typical.min() >= needed:
        return []
    # A coarse grid smears the density and so flatters itself; hence the margin.
    cells = [
        count if found >= needed else 8 * math.ceil(count * (needed / found) ** 1.5 / 8)
        for count, found in zip(grid.shape, typical, strict=True)
    ]
    remedy = f"grid.cells=[{','.join(map(str, cells))}] or more"
    if grid.window == "fixed":
        remedy = f"grid.window=moving, or {remedy}"
    return [
        f"The grid is too coarse along {_listed(model.names, typical < needed)}: "
        f"{typical.min():.2f} cells per standard deviation of the density, where this scheme needs "
        f"{needed:g}. Numerical diffusion may damp or shift the result. Use {remedy}."
    ]


def swept_mass(model: Model, swept: np.ndarray) -> list[str]:
    """A warning if the window's ends held back noticeable mass."""
    most = swept.max(axis=0)
    if most.max() <= SWEPT_MASS_LIMIT:
        return []
    return [
        f"The moving window swept up as much as {most.max():.2%} of the mass along "
        f"{_listed(model.names, most > SWEPT_MASS_LIMIT)}, which narrows the density. "
        "Use a smaller grid.tail, more grid.cells, or grid.window=fixed."
    ]


def _listed(names: Sequence[str], chosen: np.ndarray) -> str:
    return ", ".join(name for name, wanted in zip(names, chosen, strict=True) if wanted)
