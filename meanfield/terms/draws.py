"""The random numbers in a jump: as a rule of quadrature for a density, and as samples for cells."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from meanfield.core.shapes import Flag, PerCell
from meanfield.equation.paths import GENERATOR
from meanfield.models.processes import Draw, Jump, Written

Reader = Callable[..., jax.Array]
"""Gives the value of a formula, and takes the random numbers that it may read."""

CELLS_PER_NODE, FEWEST_NODES, MOST_NODES = 8, 16, 64
"""A rule has a node for so many grid cells, within these limits, so it is refined with the grid."""

FEWEST_OF_SEVERAL = 10
"""The fewest nodes for each of several random numbers in one jump."""

EXPONENTIAL_REACH, NORMAL_REACH = 16, 5.5
"""How far the nodes go, in means and in standard deviations. Under 2e-7 lies beyond."""


def standard_nodes(draw: Draw, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return about `count` values and their chances, for the standard form of a law."""
    if draw.law == "values":
        return np.arange(len(draw.chances)), np.array(draw.chances)
    points, weights = np.polynomial.legendre.leggauss(count)
    nodes = (points + 1) / 2
    if draw.law == "exponential":
        weights, nodes = weights * nodes, EXPONENTIAL_REACH * nodes**2
        weights = weights * np.exp(-nodes)
    elif draw.law == "normal":
        nodes = np.linspace(-1, 1, count) * min(NORMAL_REACH, np.sqrt(np.pi * count / 2))
        weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()


def standard_sample(draw: Draw, levels: PerCell) -> PerCell:
    """Return samples of the standard form of a law, from uniform `levels` above 0."""
    if draw.law == "values":
        bounds = np.cumsum(draw.chances[:-1]).astype(levels.dtype)
        return jnp.searchsorted(bounds, levels).astype(levels.dtype)
    if draw.law == "exponential":
        return -jnp.log(levels)
    return jax.scipy.special.ndtri(levels) if draw.law == "normal" else levels


def scaled(draw: Draw, standard: jax.Array, read: Callable[[Written], jax.Array]) -> jax.Array:
    """Return a random number, from its `standard` form and its settings."""
    settings = [*map(read, draw.settings)]
    if draw.law == "values":
        return sum((jnp.where(standard == i, x, 0) for i, x in enumerate(settings)), 0 * standard)
    given = dict(zip(draw.keys, settings, strict=True))
    if draw.law == "exponential":
        return given["mean"] * standard
    if draw.law == "uniform":
        return given["lower"] + (given["upper"] - given["lower"]) * standard
    deviation = given["sd"] if "sd" in given else jnp.sqrt(given["variance"])
    return given.get("mean", 0) + deviation * standard


def rule(jump: Jump, cells: int) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the standard form of each of a jump's random numbers at some nodes, and their chances.

    It suits a grid with so many `cells` along an axis.
    """
    count = int(np.clip(cells // CELLS_PER_NODE, FEWEST_NODES, MOST_NODES))
    if (continuous := sum(draw.law != "values" for draw in jump.draws)) > 1:
        count = max(FEWEST_OF_SEVERAL, count // continuous)
    own = [standard_nodes(draw, count) for draw in jump.draws]
    nodes = [x.ravel() for x in np.meshgrid(*(x for x, _ in own), indexing="ij")]
    return nodes, functools.reduce(np.kron, (x for _, x in own), np.ones(1))


def landing(jump: Jump, standard: Sequence[Any], read: Reader) -> dict[int, jax.Array]:
    """Return the new value on each axis that a `jump` sets, given its `standard` random numbers."""
    pairs = zip(jump.draws, standard, strict=True)
    drawn = {draw.name: scaled(draw, values, read) for draw, values in pairs}
    return {
        axis: read(formula, drawn) for axis, formula in zip(jump.axes, jump.values, strict=True)
    }


class Clocks(NamedTuple):
    """For each cell, a Poisson process of rate 1 with its own random numbers at each ring.

    Those depend on how often it has rung, and not on the steps. So two runs with different steps
    make the same jumps, and their gap shows the error of the step.
    """

    key: jax.Array
    rings: jax.Array
    left: PerCell
    """The hazard that is left until the next ring."""

    @classmethod
    def started(cls, key: jax.Array, zeros: PerCell) -> Self:
        clocks = cls(jax.random.key_data(key), jnp.zeros(zeros.shape, jnp.uint32), zeros)
        return clocks.rung(zeros == 0, clocks.levels(0))

    def levels(self, count: int) -> jax.Array:
        """Return `count` uniform numbers for each cell's next ring, and last one for `rung`."""

        def own(cell: jax.Array, rings: jax.Array) -> jax.Array:
            words = self.key ^ jnp.pad(jnp.stack([cell, rings]), (0, self.key.size - 2))
            key = jax.random.wrap_key_data(words, impl=GENERATOR)
            return jax.random.uniform(key, (count + 1,), self.left.dtype, minval=2**-25)

        cells = jnp.arange(self.rings.size, dtype=jnp.uint32)
        return jax.vmap(own, out_axes=1)(cells, self.rings)

    def rung(self, which: Flag, levels: jax.Array) -> Self:
        """Return the clocks once some have rung, and have used these `levels`."""
        left = jnp.where(which, -jnp.log(levels[-1]), self.left)
        return self._replace(rings=self.rings + which.astype(jnp.uint32), left=left)
