"""Boundary conditions: what happens at each end of a variable's range, in both solvers."""

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp

from meanfield.core.shapes import PerCell

Formula = float | str
"""A number, a parameter's name, or a formula of parameters such as "2*tau"."""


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

    def describe(self) -> Any:
        """As a model file has it."""
        return type(self).__name__.lower()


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


@dataclasses.dataclass(frozen=True)
class Exit(Boundary):
    """A wall on which the density is zero, because every cell that touches it is taken out."""

    pins_window, reach = True, float("inf")

    def confine(self, x: PerCell, end: End) -> PerCell:
        return jnp.where(end.passed(x), end.position, x)


class Absorbing(Exit):
    """Cells that reach it are gone for good."""


@dataclasses.dataclass(frozen=True)
class Reset(Exit):
    """A threshold. A cell that reaches it fires, rests, and starts again from the value `to`.

    Attributes:
        refractory: How long it rests. Its other variables stand still meanwhile.
        jump: What a firing adds to other variables, by their names, as in adaptation.
    """

    to: Formula
    refractory: Formula = 0.0
    jump: Mapping[str, Formula] | Sequence[tuple[str, Formula]] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "jump", tuple(dict(self.jump).items()))

    @property
    def rests(self) -> bool:
        """Whether any value of the parameters could give it a refractory time."""
        return self.refractory != 0

    def describe(self) -> Any:
        return {"reset": self.to, "refractory": self.refractory, "jump": dict(self.jump)}
