"""Warnings about a density's accuracy, which every driver gives from the same series."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from meanfield.density.methods.base import Adaptive, Method
from meanfield.density.stepping import Stepping
from meanfield.mesh.grid import Grid
from meanfield.numerics import accuracy

WATCHED = ("resolution", "swept_mass")
"""The series that the warnings are drawn from."""

SWEPT_MASS_LIMIT = 1e-3

REMEDY = "tolerance=0.01, which refines the run until it is under 1%"


def finer(method: Method) -> str:
    """Return the remedy that a warning names, for commands that take no `tolerance`."""
    steps = f" or scheme={method.name} with a smaller scheme.step_error"
    return (
        f"more grid.cells{steps if isinstance(method, Adaptive) else ''}, and with diversity more "
        "grid.nodes; solve with tolerance=0.01 names them"
    )


def warnings(
    flow: Stepping, series: Mapping[str, Any], error: float | None = None, remedy: str = REMEDY
) -> list[str]:
    """Return the warnings of a density's run, from its `WATCHED` series and its `error`.

    The rule of thumb for the grid is given only if the error is large, or was not measured.
    """
    names, (resolution, swept) = flow.equation.model.names, (np.asarray(series[k]) for k in WATCHED)
    coarse = _coarse_grid(names, flow.grid, flow.method.resolution, resolution)
    measured = accuracy.warnings(error, remedy, flow.equation.model.variables)
    return (
        measured + coarse * (error is None or bool(measured)) + _swept_mass(names, swept, flow.grid)
    )


def _coarse_grid(
    names: Sequence[str], grid: Grid, needed: float, resolution: np.ndarray
) -> list[str]:
    """Return a warning if, at most saves, some axis had too few cells across the density."""
    typical = np.median(resolution[1:], axis=0)  # the start is exact on any grid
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
        f"The grid is too coarse along {_listed(names, typical < needed)}: "
        f"{typical.min():.2f} cells per standard deviation of the density, where this scheme needs "
        f"{needed:g}. Numerical diffusion may damp or shift the result. Use {remedy}."
    ]


def _swept_mass(names: Sequence[str], swept: np.ndarray, grid: Grid) -> list[str]:
    """Return a warning if the window's ends held back noticeable mass."""
    most = swept.max(axis=0)
    if most.max() <= SWEPT_MASS_LIMIT:
        return []
    if grid.window == "fixed":
        return [
            f"As much as {most.max():.2%} of the mass lay against an end of the fixed box along "
            f"{_listed(names, most > SWEPT_MASS_LIMIT)}, where the model has no wall. Widen its "
            "range in model.variables, or use scheme=remap grid.window=moving."
        ]
    return [
        f"The moving window swept up as much as {most.max():.2%} of the mass along "
        f"{_listed(names, most > SWEPT_MASS_LIMIT)}, which narrows the density. "
        "Use a smaller grid.tail, more grid.cells, or grid.window=fixed."
    ]


def _listed(names: Sequence[str], chosen: np.ndarray) -> str:
    return ", ".join(name for name, wanted in zip(names, chosen, strict=True) if wanted)
