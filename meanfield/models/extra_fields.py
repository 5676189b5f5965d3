"""What a model can read of its population, besides the means of signals and of kernels."""

import dataclasses

from meanfield.formulas.expressions import Expression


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


ExtraField = Flux | LocalDensity | Delay

SIDES = ("lower", "upper")
