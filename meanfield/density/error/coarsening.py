"""The coarser grid on which an answer is found again, to measure its error."""

import dataclasses

from meanfield.density.nodes import quadrature
from meanfield.mesh.grid import MAX_NODES, MIN_CELLS, Grid
from meanfield.numerics.accuracy import COARSER
from meanfield.population import Population

FEWER_NODES = 0.85
"""The share of the nodes that the coarser grid keeps, where their error falls faster than a power.

That of a Cauchy law does not, so its nodes are thinned as the cells are.
"""


def coarser_grid(population: Population, grid: Grid) -> Grid:
    """Return the grid with two thirds of the cells on each axis, and fewer nodes."""
    cells = [fewer(count, 1 / COARSER, MIN_CELLS) for count in grid.shape]
    return dataclasses.replace(grid, cells=cells, nodes=fewer_nodes(population, grid))


def fewer_nodes(population: Population, grid: Grid) -> int:
    """Return the number of nodes for the coarser grid.

    It is not lowered if the nodes already hold every value that the laws can take.
    """
    more = dataclasses.replace(grid, nodes=min(2 * grid.nodes, MAX_NODES))
    ours, theirs = (
        [quadrature(member.model, member.laws, each).shape for member in population.members]
        for each in (grid, more)
    )
    share = 1 / COARSER if population.has_outliers else FEWER_NODES
    return grid.nodes if ours == theirs and more != grid else fewer(grid.nodes, share, least=1)


def fewer(count: int, share: float, least: int) -> int:
    """Return a `share` of the `count`; or one more, if there cannot be fewer."""
    return max(least, min(round(share * count), count - 1)) if count > least else count + 1
