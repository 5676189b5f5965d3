"""The noisy Kuramoto model, with Gu, Wang and Liu's coupling-dependent frequency."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from meanfield.models.base import Field, Model, Parameter, State, Variable, variables_field
from meanfield.models.initial import Normal, initial_field


class Kuramoto(Model):
    """dθ = [ω − bK + K·mean sin(θⱼ − θ) − L sin θ] dt + √(2D) dW.

    Identical cells synchronise above K = 2D. Light L pulls the phase towards 0. Gu 2009 has
    ω = 0.35, b = 0.1 and D = 0, and writes g for K.
    """

    _: KW_ONLY
    K: Parameter = 0.4
    D: Parameter = 0.1
    L: Parameter = 0.0
    omega: Parameter = 2 * math.pi / 24
    b: Parameter = 0.0
    variables: tuple[Variable, ...] = variables_field(
        [Variable("theta", -math.pi, math.pi, periodic=True, unit="rad")]
    )
    initial: Mapping[str, Any] = initial_field({"theta": Normal(0.0, variance=1.0)})

    time_unit: ClassVar[str] = "h"
    signal_names: ClassVar[tuple[str, ...]] = ("cos", "sin")
    nonnegative: ClassVar[tuple[str, ...]] = ("D",)

    def signal(self, state: State) -> tuple[jax.Array, jax.Array]:
        return jnp.cos(state[0]), jnp.sin(state[0])

    def drift(self, time: jax.Array, state: State, field: Field) -> tuple[jax.Array]:
        cos, sin = self.signal(state)
        pull = field[1] * cos - field[0] * sin
        return (self.omega + self.K * (pull - self.b) - self.L * sin,)

    def diffusion(self, time: jax.Array, state: State, field: Field) -> tuple[Parameter]:
        return (self.D,)
