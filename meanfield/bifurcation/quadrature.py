"""Enough nodes for a diverse density's stability, which may need far more than its moments do.

Phases with little noise are the hard case. Each node acts as a sharp resonance, so the nodes must
lie closer together than the rate at which noise damps one.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from meanfield.errors import NotConverged
from meanfield.mesh.grid import MAX_NODES
from meanfield.stationary.continuation import Continuation
from meanfield.stationary.densities import DensitySystem

AGREEMENT = 0.1
"""How closely the leading growth rates with two counts of nodes must agree, at the range's ends."""

MOST_UNKNOWNS = 30_000
"""The most unknowns of a branch that has more nodes than were asked for."""

CIRCLE_CELLS = 24
"""The grid cells for one phase on many nodes, unless their number was given."""

NEAR_ZERO = 0.02
"""A growth rate counts as at least this share of the greater one, at the range's other end."""


def with_enough_nodes(
    continuation: Continuation, say: Callable, *, free_cells: bool
) -> tuple[Continuation, list[str]]:
    """Return a continuation whose growth rates hardly change with more nodes, and any warning.

    That is the given one, if twice the nodes agree with it.
    """
    system = continuation.system
    if not isinstance(system, DensitySystem):
        return continuation, []
    grid = system.grid
    if free_cells and [v.periodic for v in system.model.variables] == [True]:
        grid = dataclasses.replace(grid, cells=(CIRCLE_CELLS,))
    # An odd count has a node at the law's peak, where the first mode grows.
    counts = [2 * grid.nodes, 8 * grid.nodes + 1, 32 * grid.nodes + 1]
    grids = [dataclasses.replace(grid, nodes=min(count, MAX_NODES)) for count in counts]
    if system.unknowns(grids[0]) == system.unknowns(grid):
        return continuation, []
    ours = _growth(continuation if grid == system.grid else continuation.on(system.on(grid), "few"))
    for more in grids:
        affordable = system.unknowns(more) <= MOST_UNKNOWNS
        if not affordable and more is not grids[0]:
            break
        other = continuation.on(system.on(more), f"nodes-{more.nodes}")
        theirs = _growth(other)
        room = AGREEMENT * (np.abs(theirs) + NEAR_ZERO * np.nanmax(np.abs([*theirs, 0])))
        if not (np.abs(ours - theirs) > room).any():
            return continuation, []
        if not affordable:
            break
        say(f"The growth rates change with the nodes, so it takes {more.nodes}")
        continuation, ours = other, theirs
    if continuation.system.grid.nodes > 16 * grid.nodes:  # type: ignore[attr-defined]
        return continuation, []  # the finer grid, which has more still, tells the error
    return continuation, [
        "The growth rates change by over 10% with the nodes; use more grid.nodes."
    ]


def _growth(continuation: Continuation) -> np.ndarray:
    rates = np.full(2, np.nan)
    for end, value in enumerate(continuation.span):
        try:
            rates[end] = continuation.start(value).growth[0]
        except NotConverged:
            continue
    return rates
