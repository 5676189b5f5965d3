"""The fields that cells share, by name, and the kinds that are not plain means."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax

from meanfield.formulas.expressions import Expression


@jax.tree_util.register_pytree_with_keys_class
class Fields(dict[str, jax.Array]):
    """The value of each field by its name, in the order in which the model's functions take them.

    Unlike a plain dictionary, it keeps that order when JAX takes it apart, so that a checkpoint
    can store the fields by number.
    """

    def map(self, function: Callable[[jax.Array], jax.Array]) -> "Fields":
        """Return the fields with `function` applied to each value."""
        return Fields({name: function(value) for name, value in self.items()})

    def replaced(self, values: Mapping[str, Any]) -> "Fields":
        """Return the fields with new `values` under some of the names."""
        return Fields({**self, **values})

    def tree_flatten_with_keys(self) -> tuple[list, tuple[str, ...]]:
        keys = map(jax.tree_util.SequenceKey, range(len(self)))
        return list(zip(keys, self.values(), strict=True)), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: Iterable[Any]) -> "Fields":
        return cls(zip(names, values, strict=True))


@dataclasses.dataclass(frozen=True)
class Flux:
    """The share of all cells that cross an end of a `variable` in unit time: a firing rate.

    The `end` is `"lower"` or `"upper"`; by default both count. On a circle it is the net current.
    """

    variable: str
    end: str | None = None

    def counts(self, variable: str, side: int) -> bool:
        return variable == self.variable and self.end in (None, SIDES[side])


@dataclasses.dataclass(frozen=True)
class LocalDensity:
    """The density ρ at the cell's own state. Particles have none."""


@dataclasses.dataclass(frozen=True)
class Delay:
    """An earlier value. Before the start, everything holds its initial value, and a flux is 0.

    Attributes:
        source: The place in `field` of a signal's mean or of a flux; or for particles, the name of
            one of the cell's own variables.
        lag: A number, a parameter's name, or a formula of parameters.
    """

    source: int | str
    lag: Expression


@dataclasses.dataclass(frozen=True)
class Heard:
    """The field of this `name` that another population makes: a mean, or else a `flux`."""

    name: str
    flux: bool = False


ExtraField = Flux | LocalDensity | Delay | Heard

SIDES = ("lower", "upper")
