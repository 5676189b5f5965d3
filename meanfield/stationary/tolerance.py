"""`tolerance=` for a stationary density: refining its grid until the error is small enough."""

import dataclasses
import math

from meanfield.backend import runtime
from meanfield.density.error.tolerance import AIM, MOST_ATTEMPTS, STRIDES
from meanfield.errors import InputError, NotConverged
from meanfield.mesh.grid import LEAST_TAIL, MAX_NODES, Grid
from meanfield.numerics import accuracy
from meanfield.population import Population
from meanfield.runs.journal import Journal
from meanfield.stationary.equilibrium import Equilibrium

BYTES_PER_CELL = 3200
"""About what the factors or the Krylov vectors take, for each unknown."""

COST_POWER = 1.5
"""The time of a solution grows about as this power of its unknowns."""


def most_unknowns(population: Population, grid: Grid) -> int:
    """Return how many masses there are if each law takes all the nodes that it may."""
    own = zip(population.members, grid.split(population.model.sizes), strict=True)
    return sum(math.prod(x.shape) * grid.nodes ** len(member.laws) for member, x in own)


def require_room(population: Population, grid: Grid) -> None:
    """Refuse a grid on which a stationary density cannot be found within the memory."""
    needed = BYTES_PER_CELL * most_unknowns(population, grid)
    runtime.require_memory(f"grid.cells={list(grid.shape)}", needed, "use fewer grid.cells")


def refined(
    found: Equilibrium, tolerance: float, started: float, budget: float, journal: Journal
) -> tuple[Equilibrium, list[str]]:
    """Return a state whose error is under the `tolerance`; or else the best one, and a warning.

    The `budget` is in seconds since the `journal`'s clock read `started`.
    """
    best, population, latest = found, found.population, journal.clock() - started
    cause = "finer grids do no better; check the answer with simulate"
    for _ in range(MOST_ATTEMPTS):
        if best.error <= tolerance:
            return best, []
        grid, size = found.system.grid, max(population.model.sizes)
        stride = min(
            max(math.sqrt(found.error / (AIM * tolerance)), accuracy.COARSER), STRIDES[size]
        )
        clock, growth = (
            journal.clock(),
            stride ** (size + max(len(x.laws) for x in population.members)),
        )
        if clock - started + latest * growth ** (COST_POWER if size > 1 else 1) > budget:
            cause = f"a finer grid would take longer than budget={budget:g} s; raise that"
            break
        finer = dataclasses.replace(
            grid,
            cells=[math.ceil(stride * count) for count in grid.shape],
            tail=max(grid.tail_for(grid.shape) / stride**4, LEAST_TAIL),
            nodes=min(math.ceil(stride * grid.nodes), MAX_NODES) if population.laws else grid.nodes,
        )
        try:
            require_room(population, finer)
            found = Equilibrium(population, finer, found.count, journal, chain=found.system.chain)
            found.observe_order()
        except InputError:
            cause = "a finer grid would not fit in memory; use more of that, or simulate"
            break
        except NotConverged:
            break
        journal.say(f"On {list(finer.shape)} cells: error {found.error:.2g}")
        best, latest = min(best, found, key=lambda each: each.error), journal.clock() - clock
    return best, [accuracy.shortfall(best.error, tolerance, cause)] * (best.error > tolerance)
