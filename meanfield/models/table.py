"""A start that is given as numbers on a grid, in which the variables may depend on each other."""

import dataclasses
import hashlib
import math
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from meanfield.errors import InputError
from meanfield.models.initial import Law

SAMPLED_CELLS = 2**21
"""A finer table is coarsened to about this many cells before particles are drawn from it."""


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """A density that is constant in each of the equal cells between `ends` (variable × end)."""

    values: np.ndarray
    ends: np.ndarray

    def masses(self, edges: Sequence[np.ndarray]) -> np.ndarray:
        """The mass between the given `edges` on each axis."""
        masses = self.values / self.values.sum()
        for axis, new in enumerate(edges):
            shares = np.diff(
                np.clip(self.position(axis, new)[:, None] - self.index(axis), 0, 1), axis=0
            )
            masses = np.moveaxis(np.tensordot(shares, masses, (1, axis)), 0, axis)
        return masses

    def index(self, axis: int) -> np.ndarray:
        return np.arange(self.values.shape[axis])

    def position(self, axis: int, points: np.ndarray) -> np.ndarray:
        """`points`, measured in cells from the lower end."""
        return (points - self.ends[axis, 0]) / np.ptp(self.ends[axis]) * self.values.shape[axis]

    def draw(self, key: jax.Array, count: int, walls: np.ndarray) -> list[jax.Array]:
        """Each variable of `count` independent cells between the `walls`."""
        ends = np.clip(self.ends, walls[:, :1], walls[:, 1:])
        thinning = min(1, (SAMPLED_CELLS / self.values.size) ** (1 / self.values.ndim))
        shape = [math.ceil(thinning * size) for size in self.values.shape]
        edges = [np.linspace(a, b, n + 1) for (a, b), n in zip(ends, shape, strict=True)]
        cumulative = self.masses(edges).cumsum()
        pick, *within = jax.random.uniform(key, (1 + len(shape), count))
        flat = jnp.searchsorted(jnp.array(cumulative / cumulative[-1], pick.dtype), pick, "right")
        return [
            float(e[0]) + float(e[1] - e[0]) * (index.astype(pick.dtype) + offset)
            for e, index, offset in zip(edges, jnp.unravel_index(flat, shape), within, strict=True)
        ]


class Tabulated(Law):
    """One variable's part in a `Table`."""

    table: Table = eqx.field(static=True)
    axis: int = eqx.field(static=True)

    def masses(self, edges: np.ndarray) -> np.ndarray:
        return self._alone().masses([edges])

    def draw(self, levels: jax.Array, lower: float, upper: float) -> jax.Array:
        edges = np.linspace(lower, upper, 2**12 + 1)
        cumulative = np.append(0, self.masses(edges).cumsum())
        return jnp.interp(levels, *jnp.array([cumulative / cumulative[-1], edges], levels.dtype))

    def span(self, tail: float) -> tuple[float, float]:
        alone = self._alone()
        cumulative = alone.values.cumsum() / alone.values.sum()
        first, last = np.searchsorted(cumulative, [tail, 1 - tail]) + np.array([0, 1])
        # Whole cells of margin, so that a table from a moving window keeps that window.
        margin, count = math.ceil((last - first) / 2), alone.values.size
        cells = [max(0, first - margin), min(count, last + margin)]
        lower, upper = np.interp(cells, [0, count], alone.ends[0])
        return lower, upper

    def check(self, key: str, lower: float, upper: float) -> None:
        if self.masses(np.array([lower, upper]))[0] < 0.5:
            raise InputError(f"{key} starts mostly outside the domain; widen model.variables.")

    def describe(self) -> dict[str, Any]:
        values = np.ascontiguousarray(self.table.values)
        digest = hashlib.sha256(values.data).hexdigest()[:16]
        return {"table": digest, "ends": self.table.ends[self.axis].tolist()}

    def _alone(self) -> Table:
        others = tuple(i for i in range(self.table.values.ndim) if i != self.axis)
        return Table(self.table.values.sum(others), self.table.ends[self.axis, None])


def joint_table(initial: Mapping[str, Law], names: Sequence[str]) -> Table | None:
    """The table from which all of the variables start together, if there is one."""
    first = initial[names[0]]
    if not isinstance(first, Tabulated) or first.table.values.ndim != len(names):
        return None
    joint = all(initial[name] == Tabulated(first.table, i) for i, name in enumerate(names))
    return first.table if joint else None
