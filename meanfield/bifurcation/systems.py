"""Choosing between the density and the particles, and refusing what has no stationary state."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from meanfield.backend import runtime
from meanfield.density.fluxes.coefficients import FITTED
from meanfield.errors import InputError
from meanfield.mesh.grid import MAX_VARIABLES, Grid
from meanfield.models import LocalDensity
from meanfield.numerics.accuracy import COARSER
from meanfield.numerics.krylov import RESTART
from meanfield.particles.network import Draw, require_particles
from meanfield.population import Population
from meanfield.population.choice import chosen_system, without_noise
from meanfield.population.probing import depends_on_time, has_noise, scattered_rates
from meanfield.population.variation import varied
from meanfield.stationary.densities import DensitySystem, Direct, is_rough, require_stationary
from meanfield.stationary.networks import NetworkSystem
from meanfield.stationary.system import System
from meanfield.stationary.tolerance import most_unknowns
from meanfield.terms import Ability, require

CELLS = {1: 96, 2: 30, 3: 20, 4: 14}
"""The default grid cells on each axis of a branch's mesh, by the number of variables."""

ROUGH_CELLS = 320


class Posed(NamedTuple):
    system: System
    span: tuple[float, float]
    name: str
    config: dict[str, Any]
    notes: list[str]


def pose(
    population: Population,
    key: str,
    span: tuple[float, float],
    kind: str,
    grid: Grid,
    direct: Direct,
    points: int,
) -> Posed:
    """Set up a `population`'s stationary problem along a `key`, as a density or as particles."""
    at = functools.partial(varied, population, key)
    models, network = [at(value).model for value in span], population.is_network
    if any(map(depends_on_time, models)):
        raise InputError("The model depends on time, and so has no stationary state; use scan.")
    noisy = [has_noise(model) for model in models]
    if chosen_system(kind, models, network=network, most_variables=MAX_VARIABLES) == "particles":
        return _particles(at, span, noisy=any(noisy) and kind == "auto")
    if not any(noisy):
        raise InputError("system=density needs noise; use system=particles.")
    require_stationary(population)
    direct.scheme.require_able(population.model)

    notes = []
    if not all(noisy):
        ends, quiet = list(span), noisy.index(False)
        ends[quiet] += (ends[1 - quiet] - ends[quiet]) / (2 * points)
        notes.append(
            f"Without noise the density is a point, so the range is cut at {ends[quiet]:.4g}."
        )
        span = (ends[0], ends[1])
    size = max(population.model.sizes)
    rough = size == 1 and is_rough(population.model)
    grid = grid.for_model(population.model, lambda n: ROUGH_CELLS if rough else CELLS.get(n, 0))
    # The chain's fluxes smear a density that runs downhill, unless the Péclet number is small.
    fitting = rough and scattered_rates(population.model)[1] < FITTED * min(grid.shape)
    chain = fitting or (rough and bool(population.model.extra_fields_of(LocalDensity)))
    shape, needed = grid.shape, 8 * (RESTART + 20) * COARSER**size * most_unknowns(population, grid)
    runtime.require_memory(f"grid.cells={list(shape)}", needed, "use fewer grid.cells")
    system = DensitySystem(at, grid, direct, span[0], chain=chain)
    laws = population.describe(network=False)["diversity"]
    config = {"system": "density", "grid": dataclasses.asdict(grid), "diversity": laws}
    cells = " + ".join(" × ".join(map(str, x.shape)) for x in grid.split(population.model.sizes))
    return Posed(system, span, f"the density on {cells} cells", config, notes)


def _particles(
    at: Callable[[float], Population], span: tuple[float, float], *, noisy: bool
) -> Posed:
    def population(value: float) -> Population:
        return without_noise(at(value))

    first = population(span[0])
    require_particles(first.model)
    refusal = "With {}, cells have no stationary state singly; use system=density, or use scan."
    require(first.model, Ability.SMOOTH_MOVE, refusal)
    Draw.of(population(span[1]), [0], np.dtype(float))  # refuses a law that the far end spoils
    config = {"system": "particles"} | first.describe(network=True)
    name = "one cell" if first.size == 1 else f"{first.size:,} cells"
    notes = ["A network's stability is that of its drift: the noise was dropped."] * noisy
    return Posed(NetworkSystem(population, span[0]), span, name, config, notes)
