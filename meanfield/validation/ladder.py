"""What the two checks share: solves on a ladder of grids, and a result that gathers them."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from meanfield.backend import runtime
from meanfield.core.refusals import require_count
from meanfield.density.problem import Problem
from meanfield.errors import InputError
from meanfield.mesh.grid import MIN_CELLS
from meanfield.runs.journal import Journal
from meanfield.runs.result import Result


def rising(key: str, values: Sequence[int], *, at_least: int, fewest: int = 1) -> list[int]:
    """Check a list of sizes, and return it in rising order."""
    for value in values:
        require_count(key, value, at_least=at_least)
    if len(set(values)) < fewest:
        raise InputError(f"{key}={list(values)} is too short; give {fewest} or more sizes.")
    return sorted(set(map(int, values)))


def scaled(problem: Problem, grids: Sequence[int], precision: str) -> list[Problem]:
    """Return the `problem` with each of the `grids` on its first axis, and the rest in scale."""
    shape = np.array(problem.grid.shape)
    shapes = [np.maximum(MIN_CELLS, np.round(shape * n / shape[0]).astype(int)) for n in grids]
    rungs = [problem.regridded(cells=cells.tolist()) for cells in shapes]
    with runtime.working_precision(precision) as dtype:
        # The finest comes last, and must not be refused only then.
        rungs[-1].require_runnable(dtype, saves=2, snapshots=1)
    return rungs


def edges(data: xr.Dataset, name: str) -> np.ndarray:
    """Return the edges of a variable's grid cells or bins at the last save."""
    lower, upper = data["window"].sel(variable=name).values[-1].astype(float)
    return np.linspace(lower, upper, data.sizes[f"cell_{name}"] + 1)


def gather(
    command: str,
    finest: Result,
    runs: Sequence[Mapping[str, Any]],
    arrays: xr.Dataset,
    *,
    config: Mapping[str, Any],
    findings: Sequence[str],
    journal: Journal,
) -> Result:
    """Return a check's result: the `finest` solve, with the check's `arrays` and `findings`.

    `runs` holds the summary of each run that went into it.
    """
    data = finest.data.drop_dims("snapshot", errors="ignore").merge(
        arrays, join="exact", compat="no_conflicts"
    )
    return journal.finish(
        data.assign_attrs(command=command, config=json.dumps({**finest.config, **config})),
        {name: data[name].values.tolist() for name in findings},
        finest.warnings,
        sum(run["steps"] for run in runs),
        sum(run["step_seconds"] for run in runs),
    )
