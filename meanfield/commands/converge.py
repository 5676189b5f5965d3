"""The solver's error over a ladder of grids."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from meanfield.analysis.orders import observed_orders
from meanfield.analysis.remap import remap
from meanfield.commands.solve import run_quietly
from meanfield.core.refusals import require_kind
from meanfield.core.timeline import Schedule
from meanfield.density.choice import chosen_scheme
from meanfield.density.methods import Method
from meanfield.density.problem import Problem
from meanfield.errors import InputError
from meanfield.mesh.grid import MAX_WITH_REMAP, MIN_CELLS, Grid
from meanfield.models import Model
from meanfield.population import Diversity, Light, Population, Protocol
from meanfield.population.clock import by_the_clock
from meanfield.population.contents import Contents, summed
from meanfield.runs.command import command
from meanfield.runs.job import Output
from meanfield.runs.journal import Journal
from meanfield.runs.result import Result, load
from meanfield.validation import ladder
from meanfield.validation.exact import Density, linear_density


@command
def converge(
    model: Model,
    *,
    grids: Sequence[int] | None = None,
    exact: bool | Density | Mapping[str, Density] = False,
    end: float = 1.0,
    max_step: float | None = None,
    light: Light | None = None,
    protocols: Sequence[Protocol] = (),
    diversity: Mapping[str, Diversity] | None = None,
    grid: Grid = Grid(window="fixed"),
    scheme: Method | str = "paper",
    precision: str = "float32",
    output: Output = None,
    overwrite: bool = False,
    resume: bool = False,
    progress: bool = False,
) -> Result:
    """Measure the density's L¹ and L∞ errors at the time `end`, and the order at which they fall.

    Errors are relative to the same norm of the reference. Arguments that are not listed here are
    those of `solve`.

    Args:
        grids: The cells on the first axis, with the others in the proportions of `grid.cells`. By
            default ⅛, ⅙, ¼, ⅓ and all of `grid.cells`, or of 192.
        exact: `False` measures against the finest grid, restricted conservatively. `True` works out
            the exact solution of a linear model. A function `density(time, x, y, …)` is taken as
            the exact solution. Several populations take one each, by their names.

    Returns:
        The finest solve, with `error`, `order` and `slope` by `grid` and `norm`. Of several
        populations, the error is that of the worst.
    """
    population = Population(model, light, protocols, diversity)
    require_kind("grid", grid, Grid, 'mf.Grid(window="fixed")')
    schedule = Schedule(end, end, max_step=max_step, snapshots=[end])
    population = by_the_clock(population, schedule)
    model, method = population.model, chosen_scheme(scheme, [population], end)
    problem = Problem.of(population, grid.for_model(model, lambda _: 192, MAX_WITH_REMAP), method)
    if grids is None:
        most = problem.grid.shape[0]
        grids = [max(MIN_CELLS, round(most / part)) for part in (8, 6, 4, 3, 1)]
    grids = ladder.rising("grids", grids, at_least=MIN_CELLS, fewest=2 if exact else 3)
    rungs = ladder.scaled(problem, grids, precision)
    # One tail for all, so that the windows agree and only the cells' size changes.
    rungs = [rung.regridded(tail=rungs[-1].tail) for rung in rungs]
    if exact is True and (light or protocols or diversity):
        raise InputError("exact=true cannot follow light, protocols or diversity; use exact=false.")
    densities = _exact(model, end, exact)
    config = {"grids": grids, "exact": bool(densities)}
    settings = problem.describe() | config | {"time": schedule.describe(), "precision": precision}
    journal, inputs = Journal(output, overwrite, resume, progress), Contents()
    if densities and exact is not True:
        inputs["exact"] = []
        for member, density in zip(population.members, densities, strict=True):
            coarse = [np.linspace(low, high, MIN_CELLS + 1) for low, high in member.model.domain]
            inputs["exact"] += summed(_averages(density, end, coarse))  # type: ignore[operator]
    if journal.begin(converge, population, settings, inputs):
        return load(output or "")

    with journal:
        runs = [
            run_quietly(rung, schedule, journal.job(f"grid-{size}", precision))
            for rung, size in zip(rungs, grids, strict=True)
        ]
    parts = [[run.population(name) for name in model.populations] or [run] for run in runs]
    references = densities or parts.pop()
    errors = [np.max([*map(_errors, own, references)], axis=0) for own in parts]

    cells, by_norm = np.array(grids[: len(errors)]), np.transpose(errors)
    reference_cells = np.inf if densities else grids[-1]
    dims = ("norm", "grid")
    arrays = xr.Dataset(
        {
            "error": (dims, by_norm),
            "order": (dims, [observed_orders(cells, row, reference_cells) for row in by_norm]),
            "slope": (dims, [observed_orders(cells, row) for row in by_norm]),
        },
        {"grid": cells, "norm": ["L1", "Linf"]},
    )
    return ladder.gather(
        "converge",
        runs[-1],
        [run.summary for run in runs],
        arrays,
        config=config,
        findings=("norm", "grid", "error", "order", "slope"),
        journal=journal,
    )


def _exact(model: Model, end: float, exact: Any) -> list[Density]:
    """Return the exact density of each population; or none, if they are not known."""
    if exact is True:
        spans = itertools.pairwise(itertools.accumulate(model.sizes, initial=0))
        return [linear_density(model, end, slice(*span)) for span in spans]
    if not exact:
        return []
    if not model.populations:
        return [exact]
    if not isinstance(exact, Mapping) or exact.keys() != {*model.populations}:
        raise InputError(f"exact needs a function for each of {', '.join(model.populations)}.")
    return [exact[name] for name in model.populations]


def _errors(run: Result, reference: Density | Result) -> list[float]:
    """Return one population's relative L¹ and L∞ errors, against a function or a finer run."""
    edges = [ladder.edges(run.data, name) for name in run["variable"].values]
    if isinstance(reference, Result):
        right = _restricted(reference, edges)
    else:
        right = _averages(reference, run.config["time"]["end"], edges)
    difference = np.abs(run["density"].values[0] - right)
    return [difference.sum() / right.sum(), difference.max() / right.max()]


def _restricted(finest: Result, edges: Sequence[np.ndarray]) -> np.ndarray:
    """Return the finest density, averaged over the grid cells between `edges`."""
    values = finest["density"].values[0]
    for axis, name in enumerate(finest["variable"].values):
        fine = ladder.edges(finest.data, name)
        widening = (edges[axis][1] - edges[axis][0]) / (fine[1] - fine[0])
        values = remap(values, fine, edges[axis], axis) / widening
    return values


def _averages(density: Density, time: float, edges: Sequence[np.ndarray]) -> np.ndarray:
    """Return a density's cell averages by three-point Gauss quadrature, which is sixth order."""
    nodes, weights = np.polynomial.legendre.leggauss(3)
    total = np.zeros([len(axis) - 1 for axis in edges])
    for picks in itertools.product(range(3), repeat=len(edges)):
        points = [
            e[:-1] + np.diff(e) * (1 + nodes[i]) / 2 for e, i in zip(edges, picks, strict=True)
        ]
        total += np.prod(weights[list(picks)] / 2) * density(time, *np.ix_(*points))
    return total
