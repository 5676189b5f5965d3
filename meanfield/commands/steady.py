"""`steady`: one stationary density and its slowest eigenvalues, with no run in time."""

import dataclasses
import math
import time
from collections.abc import Mapping

import numpy as np

from meanfield.backend import runtime
from meanfield.core.refusals import require_count, require_kind
from meanfield.density.error import checks
from meanfield.density.error.tolerance import ADVECTIVE
from meanfield.density.requirements import walled_where_undefined
from meanfield.errors import ConvergenceError, InputError, NotConverged
from meanfield.mesh.grid import Grid
from meanfield.models import Model, features
from meanfield.numerics import accuracy
from meanfield.population import Diversity, Population
from meanfield.population.probing import depends_on_time, has_noise, scattered_rates
from meanfield.runs.job import Output
from meanfield.runs.progress import speaker
from meanfield.runs.result import Result
from meanfield.runs.run import finish, reserve
from meanfield.stationary.densities import require_stationary
from meanfield.stationary.equilibrium import Found, checked
from meanfield.storage import layout

CELLS = {1: 512, 2: 96, 3: 30, 4: 18}

ENOUGH = 0.002
"""An error at which no other form is tried. An eigenvalue may have five times as much."""


def steady(
    model: Model,
    *,
    eigenvalues: int = 4,
    grid: Grid = Grid(),
    diversity: Mapping[str, Diversity] | None = None,
    output: Output = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Result:
    """Find a stationary density by Newton's method, in float64, with its slowest eigenvalues.

    It need not be stable. Where there are several, the model's start decides which is found.
    Arguments that are not listed here are those of `solve`.

    Args:
        eigenvalues: How many to find, apart from the zero that conservation of mass gives.
        grid: With up to two variables the whole range is tried first. Unless the window is
            `"fixed"`, it is fitted to the density if that is more accurate.

    Returns:
        A result with one save, whose summary has `eigenvalues`, `stable`, and their errors.

    Raises:
        ConvergenceError: No stationary state was found.
    """
    population = Population(model, diversity=diversity)
    require_kind("grid", grid, Grid, "mf.Grid(96)")
    require_count("eigenvalues", eigenvalues, at_most=40)
    if depends_on_time(model):
        raise InputError("The model depends on time, and so has no stationary state; use solve.")
    require_stationary(population)
    if not has_noise(model):
        raise InputError("Without noise the stationary density is a point; use bifurcate.")
    size, say, started = len(model.names), speaker(progress), time.perf_counter()
    grid = grid.filled(size, CELLS.get(size, 0))
    needed = 8 * 400 * math.prod(grid.shape) * grid.nodes ** len(population.laws)
    runtime.require_memory(f"grid.cells={list(grid.shape)}", needed, "use fewer grid.cells")
    reserve(output, overwrite=overwrite)

    forms = [("fixed", True), (grid.window, True), (grid.window, False)]
    if size == 2 and scattered_rates(model)[1] > ADVECTIVE:
        forms.reverse()
    hops = size <= 2 and not model.noise_correlations
    forms = [
        form for form in forms if (hops if form[1] else size > 1 or features.exits(model.variables))
    ]
    tried, cause = [], None
    with runtime.working_precision("float64"):
        walled = dataclasses.replace(population, model=walled_where_undefined(model))
        for window, chain in dict.fromkeys(forms):
            say(f"Trying {_name(chain)} fluxes with grid.window={window}")
            own = dataclasses.replace(
                grid, window=window, tail=grid.tail or (1e-9 if chain else 1e-6)
            )  # type: ignore[arg-type]
            try:
                tried.append(checked(walled, own, chain, eigenvalues))
            except NotConverged as failure:
                cause = failure
            if tried and tried[-1].doubt < ENOUGH:
                break
        if not tried:
            raise ConvergenceError(
                f"No stationary state was found: {cause}. Try more grid.cells, or a model.initial "
                "that is nearer to it, such as the end of a solve given by start=."
            )
        best = min(tried, key=lambda found: found.doubt)
        notes = _notes(best)
    values, measures = best.state.spectrum.values, {}
    stable = bool(values[0].real <= best.rounding)
    if features.ABSORPTION in features.features(model):
        # Those of the survivors' shape, which fades as a whole besides.
        flux = best.record["flux"][1][0]
        decay = float(sum(flux[gate.axis, gate.side] for gate in features.exits(model.variables)))
        values, measures = np.append(0, values)[:eigenvalues] - decay, {"decay_rate": decay}
    config = {
        "eigenvalues": eigenvalues,
        "grid": dataclasses.asdict(best.system.grid),
        "fluxes": _name(best.system.chain),
        "time": {"discard": 0},
        "precision": "float64",
        **population.describe(network=False),
    }
    findings = {
        "eigenvalues": [[float(value.real), float(value.imag)] for value in values],
        "stable": stable,
        **measures,
        "error": best.error,
        "eigenvalue_error": best.eigenvalue_error,
    }
    data = layout.header(model, "steady", config).assign(best.record)
    data = data.assign(
        growth_rate=("eigenvalue", values.real), frequency=("eigenvalue", values.imag)
    )
    return finish(data, findings, notes, len(tried), time.perf_counter() - started, output)


def _name(chain: bool) -> str:
    return "Scharfetter–Gummel" if chain else "high-order"


def _notes(found: Found) -> list[str]:
    if found.record["swept_mass"][1].max() > checks.SWEPT_MASS_LIMIT:
        return [
            "The density lies against an end of its range that is no wall, so there may be no "
            "stationary state. If there is one, widen model.variables."
        ]
    notes = accuracy.warnings(found.error, "more grid.cells, and with diversity more grid.nodes")
    if np.abs(found.state.spectrum.values).min() < 10 * found.rounding:
        notes.append(
            "An eigenvalue is zero to rounding. Either this state is one of a family, or it has "
            "wells that exchange mass too slowly to resolve, and their shares may be wrong."
        )
    elif found.eigenvalue_error > 0.05:
        notes.append(
            f"The slowest eigenvalue is uncertain by about {found.eigenvalue_error:.0%}; use more "
            "grid.cells. If it then falls towards zero, this state is one of a family."
        )
    return notes
