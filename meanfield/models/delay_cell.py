"""The one-variable cell with delayed repression, from the supplement of Bernard and colleagues."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY
from typing import Any, ClassVar

import jax

from meanfield.formulas.functions import power, saturation
from meanfield.models.base import Field, Model, Parameter, State, Variable, variables_field
from meanfield.models.fields import Delay, ExtraField
from meanfield.models.initial import Uniform, initial_field


class DelayCell(Model):
    """x′ = s[1/(1 + x(t − lag)ⁿ) − x/(1 + x)] + K·mean(x) + L.

    Alone it is damped, and coupled cells keep a rhythm. It has no white noise, and no density.
    """

    _: KW_ONLY
    K: Parameter = 0.1
    L: Parameter = 0.0
    s: Parameter = 1.0
    n: Parameter = 1.5
    lag: Parameter = 7.0
    variables: tuple[Variable, ...] = variables_field(
        [Variable("x", 0.0, 4.0, walls=False, unit="1")]
    )
    initial: Mapping[str, Any] = initial_field({"x": Uniform(0.0, 1.0)})

    time_unit: ClassVar[str] = "h"
    max_step: ClassVar[float | None] = 0.1
    light_level: ClassVar[float | None] = 0.1
    signal_names: ClassVar[tuple[str, ...]] = ("m",)
    nonnegative: ClassVar[tuple[str, ...]] = ("K", "s", "n", "lag")
    extra_fields: ClassVar[Sequence[ExtraField]] = (Delay("x", "lag"),)

    def signal(self, state: State) -> State:
        return state

    def drift(self, time: jax.Array, state: State, field: Field) -> tuple[jax.Array]:
        (x,), (mean, earlier) = state, field
        own = 1 / (1 + power(earlier, self.n)) - saturation(x, 1)
        return (self.s * own + self.K * mean + self.L,)
