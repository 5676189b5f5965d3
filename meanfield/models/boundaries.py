"""Boundary conditions: what happens at each end of a variable's range, in both solvers."""

import abc
import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from meanfield.core.shapes import OnFaces, PerCell


class End(NamedTuple):
    """One end of a range that is `length` long. `outward` is −1 at the lower and 1 at the upper."""

    position: float
    outward: int
    length: float

    def passed(self, x: PerCell, lengths: float = 0) -> PerCell:
        """Whether each cell is past this end by more than so many `lengths` of the range."""
        limit = self.position + self.outward * lengths * self.length
        return x > limit if self.outward > 0 else x < limit


@dataclasses.dataclass(frozen=True)
class Boundary(abc.ABC):
    """The condition at one end. Unless it says otherwise, no mass crosses it."""

    pins_window: ClassVar[bool] = False
    """Whether a moving window must cover this whole axis, as it must if mass crosses the end."""
    stops_window: ClassVar[bool] = True
    """Whether a moving window stays on this side of the end."""
    reach: ClassVar[float] = 1.0
    """A particle that is this many lengths of the range past the end has diverged."""

    @abc.abstractmethod
    def confine(self, x: PerCell, end: End) -> PerCell:
        """Where particles are after a step that has taken them to `x`, perhaps past the `end`."""

    def exit_rate(self, speed: OnFaces, diffusivity: OnFaces | float) -> OnFaces | None:
        """The fraction of the outermost grid cell's mass that leaves in unit time, if any does.

        The outward `speed` and the `diffusivity` are on the end's face, with lengths in grid cells.
        """
        return None


class Reflecting(Boundary):
    """A wall: no flux, and particles are mirrored in it."""

    def confine(self, x: PerCell, end: End) -> PerCell:
        return jnp.where(end.passed(x), 2 * end.position - x, x)


class Periodic(Boundary):
    """What leaves by one end comes in by the other. A variable has this at both or at neither."""

    pins_window = True

    def confine(self, x: PerCell, end: End) -> PerCell:
        if end.outward > 0:
            return x  # the lower end wraps for both
        return x - end.length * jnp.floor((x - end.position) / end.length)


class Open(Boundary):
    """Particles pass freely, and so does a density's moving window."""

    stops_window, reach = False, 1499.5

    def confine(self, x: PerCell, end: End) -> PerCell:
        return x
