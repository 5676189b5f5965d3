"""The damped ten-variable clock neuron of Bernard and colleagues (2007)."""

from collections.abc import Mapping
from dataclasses import KW_ONLY
from typing import Any, ClassVar

import jax

from meanfield.formulas.functions import power, saturation
from meanfield.models.base import Field, Model, Parameter, State, Variable, variables_field
from meanfield.models.initial import Uniform, initial_field

MEANS = {
    "Y1": 1.1856,  # Per/Cry mRNA
    "Y2": 1.1368,  # cytosolic PER/CRY
    "Y3": 2.0464,  # nuclear PER/CRY
    "Y4": 0.3962,  # Bmal1 mRNA
    "Y5": 0.2077,  # cytosolic BMAL1
    "Y6": 0.2850,  # nuclear BMAL1
    "Y7": 0.1929,  # active BMAL1
    "V": 0.2842,  # transmitter
    "X1": 2.3146,  # PKA
    "X2": 0.8109,  # CREB
}
"""Each variable's mean over the cycle of one cell that hears itself, at K = 0.9."""


class Bernard(Model):
    """A PER/CRY and BMAL1 loop that is damped unless the transmitter V, through CREB, drives it.

    Cells start anywhere from 0 to twice their mean on the cycle. There is no basal transcription,
    so the state of all zeros is stable: a cell that goes too long without input never recovers.
    The paper's rate eᵢ is 1/`time_scale`. It has no white noise.
    """

    _: KW_ONLY
    K: Parameter = 0.9
    L: Parameter = 0.0
    v1b: Parameter = 9.0
    k1b: Parameter = 1.0
    k1i: Parameter = 0.56
    p: Parameter = 3.0
    h: Parameter = 2.0
    k1d: Parameter = 0.18
    k2b: Parameter = 0.3
    q: Parameter = 2.0
    k2d: Parameter = 0.1
    k2t: Parameter = 0.36
    k3t: Parameter = 0.02
    k3d: Parameter = 0.18
    v4b: Parameter = 1.0
    k4b: Parameter = 2.16
    r: Parameter = 3.0
    k4d: Parameter = 1.1
    k5b: Parameter = 0.24
    k5d: Parameter = 0.09
    k5t: Parameter = 0.45
    k6t: Parameter = 0.06
    k6d: Parameter = 0.18
    k6a: Parameter = 0.09
    k7a: Parameter = 0.003
    k7d: Parameter = 0.13
    k8: Parameter = 1.0
    k8d: Parameter = 4.0
    kx1: Parameter = 3.0
    X1T: Parameter = 15.0
    kdx1: Parameter = 4.0
    kx2: Parameter = 0.25
    X2T: Parameter = 15.0
    kdx2: Parameter = 10.0
    variables: tuple[Variable, ...] = variables_field(
        Variable(name, 0.0, float(round(14 * mean)), walls=False, unit="nM")
        for name, mean in MEANS.items()
    )
    initial: Mapping[str, Any] = initial_field(
        {name: Uniform(0.0, 2 * m) for name, m in MEANS.items()}
    )

    time_unit: ClassVar[str] = "h"
    max_step: ClassVar[float | None] = 0.1
    light_level: ClassVar[float | None] = 0.22
    positive: ClassVar[tuple[str, ...]] = ("k1b", "k1i", "k4b")
    signal_names: ClassVar[tuple[str, ...]] = ("F",)
    nonnegative: ClassVar[tuple[str, ...]] = (
        *("K", "v1b", "p", "h", "k1d", "k2b", "q", "k2d", "k2t", "k3t", "k3d", "v4b", "r", "k4d"),
        *("k5b", "k5d", "k5t", "k6t", "k6d", "k6a", "k7a", "k7d", "k8", "k8d"),
        *("kx1", "X1T", "kdx1", "kx2", "X2T", "kdx2"),
    )

    def signal(self, state: State) -> tuple[jax.Array]:
        return (state[7],)

    def drift(self, time: jax.Array, state: State, field: Field) -> tuple[jax.Array, ...]:
        Y1, Y2, Y3, Y4, Y5, Y6, Y7, V, X1, X2 = state
        (F,) = field
        activation = Y7 + power(X2, self.h)
        repression = self.k1b * (1 + power(Y3 / self.k1i, self.p))
        return (
            self.v1b * saturation(activation, repression) - self.k1d * Y1 + self.L,
            self.k2b * power(Y1, self.q) - (self.k2d + self.k2t) * Y2 + self.k3t * Y3,
            self.k2t * Y2 - (self.k3t + self.k3d) * Y3,
            self.v4b * saturation(power(Y3 / self.k4b, self.r), 1) - self.k4d * Y4,
            self.k5b * Y4 - (self.k5d + self.k5t) * Y5 + self.k6t * Y6,
            self.k5t * Y5 - (self.k6t + self.k6d + self.k6a) * Y6 + self.k7a * Y7,
            self.k6a * Y6 - (self.k7a + self.k7d) * Y7,
            self.k8 * Y2 - self.k8d * V,
            self.kx1 * self.K * F * (self.X1T - X1) - self.kdx1 * X1,
            self.kx2 * X1 * (self.X2T - X2) - self.kdx2 * X2,
        )
