"""`steady`: one stationary density and its rightmost eigenvalues, with no run in time."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from meanfield.backend import runtime
from meanfield.core.refusals import require_count, require_kind
from meanfield.density.error import checks
from meanfield.density.requirements import walled_where_undefined
from meanfield.errors import ConvergenceError, InputError, NotConverged
from meanfield.mesh.grid import Grid
from meanfield.models import Model
from meanfield.numerics import accuracy
from meanfield.population import Diversity, Population
from meanfield.population.probing import depends_on_time, has_noise
from meanfield.runs.command import command
from meanfield.runs.job import Output
from meanfield.runs.journal import Journal
from meanfield.runs.result import Result, load
from meanfield.stationary.densities import fades, require_stationary
from meanfield.stationary.equilibrium import Equilibrium, best_equilibrium
from meanfield.stationary.stability import limit_of, partial_search
from meanfield.stationary.tolerance import refined, require_room
from meanfield.storage import layout

CELLS = {1: 512, 2: 96, 3: 30, 4: 18}

DOUBTFUL, ZERO = 0.05, 10
"""An eigenvalue is warned of if its error is over the first, or it is so few units of rounding."""


@command
def steady(
    model: Model,
    *,
    eigenvalues: int = 4,
    grid: Grid = Grid(),
    diversity: Mapping[str, Diversity] | None = None,
    tolerance: float | None = None,
    budget: float = 600.0,
    output: Output = None,
    overwrite: bool = False,
    resume: bool = False,
    progress: bool = False,
) -> Result:
    """Find a stationary density by Newton's method, in float64, with its rightmost eigenvalues.

    It need not be stable. Where there are several, the model's start decides which is found.
    Arguments that are not listed here are those of `solve`.

    Args:
        eigenvalues: How many to find, apart from the zero that conservation of mass gives.
        grid: With up to two variables the whole range is tried first. Unless the window is
            `"fixed"`, it is fitted to the density if that is more accurate.
        tolerance: The `error` to get below, by finer and finer grids.

    Returns:
        A result with one save, whose summary has `eigenvalues`, `stable`, and their errors. If
        only a part of the spectrum could be searched, `stable_up_to` is the modulus of that part.

    Raises:
        ConvergenceError: No stationary state was found.
    """
    population = Population(model, diversity=diversity)
    require_kind("grid", grid, Grid, "mf.Grid(96)")
    require_count("eigenvalues", eigenvalues, at_most=40)
    accuracy.require_tolerance(tolerance, budget, estimated=True)
    if depends_on_time(model):
        raise InputError("The model depends on time, and so has no stationary state; use solve.")
    require_stationary(population)
    if not has_noise(model):
        raise InputError("Without noise the stationary density is a point; use bifurcate.")
    journal = Journal(output, overwrite, resume, progress)
    grid = grid.for_model(model, lambda size: CELLS.get(size, 0))
    require_room(population, grid)
    config = {"eigenvalues": eigenvalues, "grid": dataclasses.asdict(grid)}
    described, started = population.describe(network=False), journal.clock()
    if journal.begin(
        steady, population, config | described | {"tolerance": tolerance, "budget": budget}
    ):
        return load(output or "")

    with journal, runtime.working_precision("float64"):
        walled = dataclasses.replace(population, model=walled_where_undefined(model))
        try:
            best, tried = best_equilibrium(walled, grid, eigenvalues, journal)
        except NotConverged as cause:
            raise ConvergenceError(
                f"No stationary state was found: {cause}. Try more grid.cells, or a model.initial "
                "that is nearer to it, such as the end of a solve given by start=."
            ) from None
        notes = accuracy.warnings(best.error, checks.REMEDY, model.variables)
        if tolerance is not None:
            best, notes = refined(best, tolerance, started, budget, journal)
        values, measures = best.spectrum.values, {}
        if fades(model):
            # Those of the survivors' shape, which fades as a whole besides.
            values = np.append(0, values)[:eigenvalues] - best.loss_rate
            measures = {"decay_rate": best.loss_rate}
    config |= {
        "grid": dataclasses.asdict(best.system.grid),
        "fluxes": best.fluxes,
        "time": {"discard": 0},
        "precision": "float64",
        **described,
    }
    findings: dict[str, Any] = {
        "eigenvalues": [[float(value.real), float(value.imag)] for value in values],
        "stable": best.spectrum.stable,
        "stable_up_to": limit_of([best.spectrum]),
        **measures,
        **best.errors.findings(),
        "eigenvalue_error": best.eigenvalue_error,
    }
    if tolerance is not None:
        findings["chosen"] = {"tolerance": tolerance, "cells": list(best.system.shape)}
    data = layout.header(model, "steady", config).assign(best.record)
    data = data.assign(
        growth_rate=("eigenvalue", values.real), frequency=("eigenvalue", values.imag)
    )
    return journal.finish(data, findings, _notes(best, notes), tried)


def _notes(found: Equilibrium, notes: list[str]) -> list[str]:
    if found.record["swept_mass"][1].max() > checks.SWEPT_MASS_LIMIT:
        return [
            "The density lies against an end of its range that is no wall, so there may be no "
            "stationary state. If there is one, widen model.variables."
        ]
    if np.abs(found.spectrum.values).min() < ZERO * found.spectrum.noise:
        notes.append(
            "An eigenvalue is zero to rounding. Either this state is one of a family, or it has "
            "wells that exchange mass too slowly to resolve, and their shares may be wrong. "
            "To find the state that your start leads to, use solve with scheme=implicit."
        )
    elif found.eigenvalue_error > DOUBTFUL:
        notes.append(
            f"The slowest eigenvalue is uncertain by about {found.eigenvalue_error:.0%}; use more "
            "grid.cells. If it then falls towards zero, this state is one of a family."
        )
    return notes + partial_search([found.spectrum])
