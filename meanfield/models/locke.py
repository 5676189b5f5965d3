"""Locke's clock neuron, as Gu and colleagues use it (2009 and 2015)."""

from collections.abc import Mapping
from dataclasses import KW_ONLY
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax

from meanfield.core.refusals import require_choice
from meanfield.formulas.functions import power, saturation
from meanfield.models.base import Field, Model, Parameter, State, Variable, variables_field
from meanfield.models.initial import Uniform, initial_field

RANGES = {"X": 16.0, "Y": 16.0, "Z": 16.0, "V": 10.0}


class Locke(Model):
    """τX′ = α₁k₁ⁿ/(k₁ⁿ+Zⁿ) − α₂X/(k₂+X) + τ[α_c gF/(k_c+gF) + L + noise],  F = mean V,
    τY′ = k₃X − α₄Y/(k₄+Y),  τZ′ = k₅Y − α₆Z/(k₆+Z),  τV′ = k₇X − α₈V/(k₈+V).

    X is a clock gene's mRNA, Y its protein, Z the inhibitor and V the transmitter. The noise is
    D·X·ζ (`"multiplicative"`) or D·ζ (`"additive"`), with ζ white and of unit strength, read as
    `calculus` says. `tau` is Gu 2009's rule for diverse periods, which leaves the coupling alone.

    Degradation saturates while multiplicative noise does not, so from about D = 0.3 some cell
    sooner or later runs away.
    """

    _: KW_ONLY
    g: Parameter = 1.0
    D: Parameter = 0.0
    L: Parameter = 0.0
    tau: Parameter = 1.0
    n: Parameter = 5.6645
    alpha1: Parameter = 6.8355
    k1: Parameter = 2.7266
    alpha2: Parameter = 8.4297
    k2: Parameter = 0.2910
    k3: Parameter = 0.1177
    alpha4: Parameter = 1.0841
    k4: Parameter = 8.1343
    k5: Parameter = 0.3352
    alpha6: Parameter = 4.6645
    k6: Parameter = 9.9849
    k7: Parameter = 0.2282
    alpha8: Parameter = 3.5216
    k8: Parameter = 7.4519
    alphac: Parameter = 6.7924
    kc: Parameter = 4.8283
    noise: Literal["multiplicative", "additive"] = eqx.field(static=True, default="multiplicative")
    calculus: Literal["ito", "stratonovich"] = eqx.field(static=True, default="stratonovich")  # type: ignore[misc]
    variables: tuple[Variable, ...] = variables_field(
        Variable(name, 0.0, upper, walls=False, unit="nM") for name, upper in RANGES.items()
    )
    initial: Mapping[str, Any] = initial_field(dict.fromkeys(RANGES, Uniform(0.0, 1.0)))

    time_unit: ClassVar[str] = "h"
    readout: ClassVar[str] = "V"
    max_step: ClassVar[float | None] = 0.02
    positive: ClassVar[tuple[str, ...]] = ("tau", "k1", "k2", "k4", "k6", "k8", "kc")
    signal_names: ClassVar[tuple[str, ...]] = ("F",)
    nonnegative: ClassVar[tuple[str, ...]] = (
        *("g", "D", "n", "k3", "k5", "k7"),
        *("alpha1", "alpha2", "alpha4", "alpha6", "alpha8", "alphac"),
    )

    def __check_init__(self) -> None:
        require_choice("model.noise", self.noise, ("multiplicative", "additive"))

    def signal(self, state: State) -> tuple[jax.Array]:
        return (state[3],)

    def drift(self, time: jax.Array, state: State, field: Field) -> tuple[jax.Array, ...]:
        X, Y, Z, V = state
        (F,) = field
        transcription = self.alpha1 / (1 + power(Z / self.k1, self.n))
        received = self.alphac * saturation(self.g * F, self.kc) + self.L
        return (
            (transcription - self.alpha2 * saturation(X, self.k2)) / self.tau + received,
            (self.k3 * X - self.alpha4 * saturation(Y, self.k4)) / self.tau,
            (self.k5 * Y - self.alpha6 * saturation(Z, self.k6)) / self.tau,
            (self.k7 * X - self.alpha8 * saturation(V, self.k8)) / self.tau,
        )

    def diffusion(
        self, time: jax.Array, state: State, field: Field
    ) -> tuple[Parameter | None, ...]:
        amplitude = self.D * state[0] if self.noise == "multiplicative" else self.D
        return amplitude**2 / 2, None, None, None
