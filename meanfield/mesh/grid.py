"""The grid that a user asks for, the mesh that it is at one moment, and a density on that."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from meanfield.backend import slabs
from meanfield.core.refusals import require_choice, require_count, require_keys, require_number
from meanfield.core.shapes import Ends, Masses, OnCells, OnFaces, PerVariable, Scalar
from meanfield.errors import InputError

MIN_CELLS = 4
MAX_NODES = 2000

MAX_VARIABLES, MAX_WITH_REMAP = 4, 6
"""The most variables that a density can have: in every command, and in a run of `scheme=remap`."""

LEAST_TAIL, MOST_TAIL = 1e-15, 0.01
"""The range of `Grid.tail`."""

USUAL_TAIL, USUAL_CELLS, DEFAULT_TAILS = 3e-5, 32, (1e-9, 5e-5)
"""The default tail with so many cells to an axis, and the range that it keeps to."""

TAIL_IN_MANY = 1e-5
"""The largest default tail with five or six variables, whose outermost cells are wide."""

NARROWEST = 1e-9
"""The least `Grid.min_width`."""


@dataclasses.dataclass(frozen=True)
class Grid:
    """How a density is cut into cells.

    Attributes:
        cells: The count on every axis, or one per axis. By default, the scheme's choice. Several
            populations may each have their own, as in `{"core": 32, "shell": [24, 24, 32]}`.
        window: `"moving"` follows the density; `"fixed"` covers the model's domain.
        tail: About how much mass the moving window leaves out at each end. By default it
            is 3e-5 with 32 cells to an axis, and falls with the fourth power of their number.
        min_width: The moving window's least width, as a fraction of the domain's. It keeps the
            step from vanishing when a density collapses to a point.
        nodes: How many values stand for the law of each diverse parameter.
        rule: `"gauss"` or `"even"` nodes. `"auto"` takes even ones for a Cauchy law, or if there
            are over 16. A law that has no even rule always takes Gauss's.
    """

    cells: int | Sequence[int] | Mapping[str, int | Sequence[int]] | None = None
    window: Literal["moving", "fixed"] = "moving"
    _: dataclasses.KW_ONLY
    tail: float | None = None
    min_width: float = 0.01
    nodes: int = 8
    rule: Literal["auto", "gauss", "even"] = "auto"

    def __post_init__(self) -> None:
        if isinstance(self.cells, Mapping):
            object.__setattr__(self, "cells", {k: Grid(x).cells for k, x in self.cells.items()})
        elif self.cells is not None:
            if isinstance(self.cells, Iterable) and not isinstance(self.cells, str):
                object.__setattr__(self, "cells", tuple(self.cells))
            for count in self.cells if isinstance(self.cells, tuple) else (self.cells,):
                require_count("grid.cells", count, at_least=MIN_CELLS)
        require_choice("grid.window", self.window, ("moving", "fixed"))
        if self.tail is not None:
            require_number("grid.tail", self.tail, at_least=LEAST_TAIL, at_most=MOST_TAIL)
        require_number("grid.min_width", self.min_width, at_least=NARROWEST, at_most=1)
        require_count("grid.nodes", self.nodes, at_most=MAX_NODES)
        require_choice("grid.rule", self.rule, ("auto", "gauss", "even"))

    def filled(self, dimensions: int, default: int, most: int = MAX_VARIABLES) -> "Grid":
        """Return the grid with a count on each of `dimensions` axes, which is `default` if it has
        none. More dimensions than the `most` are refused.
        """
        if dimensions > most:
            raise InputError(
                f"model.variables has {dimensions} variables; a density can have "
                f"{MAX_VARIABLES} at most, or {MAX_WITH_REMAP} in a run of scheme=remap."
            )
        if isinstance(self.cells, Mapping):
            raise InputError(
                "grid.cells has names, but the model has no populations; give numbers."
            )
        given: Any = default if self.cells is None else self.cells
        cells = given if isinstance(given, tuple) else (given,) * dimensions
        if len(cells) != dimensions:
            raise InputError(
                f"grid.cells={list(cells)} has {len(cells)} entries; "
                f"give one number, or {dimensions}: one for each variable."
            )
        return dataclasses.replace(self, cells=tuple(map(int, cells)))

    def for_model(
        self, model: Any, default: Callable[[int], int], most: int = MAX_VARIABLES
    ) -> "Grid":
        """Return the grid `filled` for a `model`: with the axes of each population in turn.

        `default` gives the cells on an axis, from a population's number of variables.
        """
        sizes, names = model.sizes, model.populations
        own: list[Any] = [self] * len(sizes)
        if isinstance(self.cells, Mapping) and names:
            require_keys("grid.cells.", self.cells, names, "population")
            own = [dataclasses.replace(self, cells=self.cells.get(name)) for name in names]
        elif isinstance(self.cells, tuple) and names:
            own = self.filled(sum(sizes), 0, sum(sizes)).split(sizes)
        filled = [grid.filled(n, default(n), most) for grid, n in zip(own, sizes, strict=True)]
        whole = dataclasses.replace(self, cells=[x for grid in filled for x in grid.shape])
        if not (linked := model.linked if names else []):
            return whole
        if len({filled[names.index(name)].shape for name in linked}) > 1:
            raise InputError(
                f"Cells switch between {', '.join(linked)}; give them the same grid.cells."
            )
        return dataclasses.replace(whole, window="fixed")

    def split(self, sizes: Sequence[int]) -> list["Grid"]:
        """Return the grid of each population, from their numbers of variables."""
        spans = itertools.pairwise(itertools.accumulate(sizes, initial=0))
        return [dataclasses.replace(self, cells=self.shape[a:b]) for a, b in spans]

    @property
    def shape(self) -> tuple[int, ...]:
        """The cells on each axis of a grid that is `filled`."""
        assert isinstance(self.cells, tuple)
        return self.cells

    def tail_for(self, shape: Sequence[int]) -> float:
        """Return the mass to leave out with these cells on the axes: a little less than their
        error.
        """
        if self.tail is not None:
            return self.tail
        cells = math.prod(shape) ** (1 / len(shape))
        tail, (least, most) = USUAL_TAIL * (USUAL_CELLS / cells) ** 4, DEFAULT_TAILS
        most = most if len(shape) <= MAX_VARIABLES else TAIL_IN_MANY
        return float(f"{min(max(tail, least), most):.1e}")


class Mesh(eqx.Module):
    """Equal cells between two ends on each axis. `ends[axis]` holds the lower and the upper.

    The `shape` is that of all the masses, so with diversity it ends in the number of nodes.
    Coordinates are those of this device's slab.
    """

    ends: Ends
    shape: tuple[int, ...] = eqx.field(static=True)
    split: int | None = eqx.field(static=True, default=0)
    """The axis along which it is cut into slabs, if there are several devices."""

    @property
    def axes(self) -> range:
        return range(len(self.ends))

    def spacing(self, axis: int) -> Scalar:
        return (self.ends[axis, 1] - self.ends[axis, 0]) / self.shape[axis]

    @property
    def spacings(self) -> PerVariable:
        counts = jnp.array(self.shape[: len(self.ends)], self.ends.dtype)
        return (self.ends[:, 1] - self.ends[:, 0]) / counts

    def volume(self) -> Scalar:
        """Return the volume of one grid cell."""
        return jnp.stack([self.spacing(axis) for axis in self.axes]).prod()

    def along(self, axis: int, values: jax.Array) -> jax.Array:
        """Return flat `values` laid along an `axis`, so that they broadcast against the masses."""
        return values.reshape([-1 if other == axis else 1 for other in range(len(self.shape))])

    def index(self, axis: int, *, faces: bool = False, wrap: bool = False) -> jax.Array:
        """Return the numbers of the cells or the faces along `axis`.

        With `wrap`, the last face is 0.
        """
        parts, rank = (slabs.count(), slabs.rank()) if axis == self.split else (1, 0)
        count = self.shape[axis] // parts
        index = jnp.arange(count + faces, dtype=jnp.int32) + rank * count
        return self.along(axis, index % self.shape[axis] if wrap else index).astype(self.ends.dtype)

    def centres(self) -> tuple[OnCells, ...]:
        """Return the cells' centres, each coordinate in its broadcast shape."""
        return tuple(self.ends[i, 0] + self.spacing(i) * (self.index(i) + 0.5) for i in self.axes)

    def faces(self, axis: int, *, wrap: bool = False) -> tuple[OnFaces, ...]:
        """Return the centres of the faces across `axis`, walls included, in broadcast shape."""
        edges = self.ends[axis, 0] + self.spacing(axis) * self.index(axis, faces=True, wrap=wrap)
        return tuple(edges if i == axis else centres for i, centres in enumerate(self.centres()))

    def moved(self, displacement: Ends) -> "Mesh":
        return Mesh(self.ends + displacement, self.shape)


class Density(NamedTuple):
    """The mass in each grid cell, and the mesh that those cells make."""

    masses: Masses
    mesh: Mesh
