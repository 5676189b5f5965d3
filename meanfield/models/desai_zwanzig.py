"""Desai and Zwanzig's model: the simplest one with a phase transition."""

from collections.abc import Mapping
from dataclasses import KW_ONLY
from typing import Any, ClassVar

import jax

from meanfield.models.base import Field, Model, Parameter, State, Variable, variables_field
from meanfield.models.initial import Normal, initial_field


class DesaiZwanzig(Model):
    """dx = [x − x³ − θ(x − m) + L] dt + √(2D) dW,  m = E[x].

    Cells in a double well are pulled towards their mean. With θ = 1 the population chooses a well
    below D = 4(Γ(¾)/Γ(¼))² ≈ 0.457, in a pitchfork.
    """

    _: KW_ONLY
    D: Parameter = 0.3
    theta: Parameter = 1.0
    L: Parameter = 0.0
    variables: tuple[Variable, ...] = variables_field([Variable("x", -3.0, 3.0, unit="1")])
    initial: Mapping[str, Any] = initial_field({"x": Normal(0.5, variance=0.1)})

    signal_names: ClassVar[tuple[str, ...]] = ("m",)
    nonnegative: ClassVar[tuple[str, ...]] = ("D",)

    def signal(self, state: State) -> tuple[jax.Array]:
        return (state[0],)

    def drift(self, time: jax.Array, state: State, field: Field) -> tuple[jax.Array]:
        (x,), (m,) = state, field
        return (x - x**3 - self.theta * (x - m) + self.L,)

    def diffusion(self, time: jax.Array, state: State, field: Field) -> tuple[Parameter]:
        return (self.D,)
