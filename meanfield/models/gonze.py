"""Gonze's clock neuron, as Komin and colleagues use it (2011)."""

from collections.abc import Mapping
from dataclasses import KW_ONLY
from typing import Any, ClassVar

import jax

from meanfield.formulas.functions import power, saturation
from meanfield.models.base import Field, Model, Parameter, State, Variable, variables_field
from meanfield.models.initial import Uniform, initial_field

RANGES = {"X": 3.0, "Y": 12.0, "Z": 300.0, "V": 2.0}
"""Wide enough for the start, from which Z overshoots its cycle a hundredfold."""


class Gonze(Model):
    """X′ = ν₁K₁ⁿ/(K₁ⁿ+Zⁿ) − ν₂X/(K₂+X) + ν_c KF/(K_c+KF) + L + √(2D) ζ,  F = mean V,
    Y′ = k₃X − ν₄Y/(K₄+Y),  Z′ = k₅Y − ν₆Z/(K₆+Z),  V′ = k₇X − ν₈V/(K₈+V).

    The paper has no noise. Its τᵢ divides the whole right side, which is the diversity of
    `time_scale`. One cell is barely past its Hopf point, and transients last thousands of hours.
    """

    _: KW_ONLY
    K: Parameter = 0.5
    D: Parameter = 0.0
    L: Parameter = 0.0
    n: Parameter = 4.0
    nu1: Parameter = 0.7
    K1: Parameter = 1.0
    nu2: Parameter = 0.35
    K2: Parameter = 1.0
    k3: Parameter = 0.7
    nu4: Parameter = 0.35
    K4: Parameter = 1.0
    k5: Parameter = 0.7
    nu6: Parameter = 0.35
    K6: Parameter = 1.0
    k7: Parameter = 0.35
    nu8: Parameter = 1.0
    K8: Parameter = 1.0
    nuc: Parameter = 0.4
    Kc: Parameter = 1.0
    variables: tuple[Variable, ...] = variables_field(
        Variable(name, 0.0, upper, walls=False, unit="nM") for name, upper in RANGES.items()
    )
    initial: Mapping[str, Any] = initial_field(dict.fromkeys(RANGES, Uniform(0.0, 1.0)))

    time_unit: ClassVar[str] = "h"
    readout: ClassVar[str] = "V"
    max_step: ClassVar[float | None] = 0.25
    light_level: ClassVar[float | None] = 0.005
    positive: ClassVar[tuple[str, ...]] = ("K1", "K2", "K4", "K6", "K8", "Kc")
    signal_names: ClassVar[tuple[str, ...]] = ("F",)
    nonnegative: ClassVar[tuple[str, ...]] = (
        *("K", "D", "n", "k3", "k5", "k7"),
        *("nu1", "nu2", "nu4", "nu6", "nu8", "nuc"),
    )

    def signal(self, state: State) -> tuple[jax.Array]:
        return (state[3],)

    def drift(self, time: jax.Array, state: State, field: Field) -> tuple[jax.Array, ...]:
        X, Y, Z, V = state
        (F,) = field
        transcription = self.nu1 / (1 + power(Z / self.K1, self.n))
        received = self.nuc * saturation(self.K * F, self.Kc) + self.L
        return (
            transcription - self.nu2 * saturation(X, self.K2) + received,
            self.k3 * X - self.nu4 * saturation(Y, self.K4),
            self.k5 * Y - self.nu6 * saturation(Z, self.K6),
            self.k7 * X - self.nu8 * saturation(V, self.K8),
        )

    def diffusion(
        self, time: jax.Array, state: State, field: Field
    ) -> tuple[Parameter | None, ...]:
        return self.D, None, None, None
