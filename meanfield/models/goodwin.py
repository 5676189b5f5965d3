"""The Goodwin clock neuron of Abo, Carrillo and Layton."""

from collections.abc import Mapping
from dataclasses import KW_ONLY
from typing import Any, ClassVar

import jax

from meanfield.formulas.functions import power
from meanfield.models.base import Field, Model, Parameter, State, Variable, variables_field
from meanfield.models.initial import Normal, initial_field


class Goodwin(Model):
    """dx = [α/(1+zⁿ) − x + K(m − x) + L] ds + √(2D) dW,  dy = (x − y) ds,  dz = (y − z) ds.

    A clock gene's mRNA x makes a protein y, whose active form z represses the gene. Cells are
    pulled towards the population's mean mRNA, m, and light L adds to transcription. Time in hours
    is t = τs. The defaults are the paper's Table 1.
    """

    _: KW_ONLY
    alpha: Parameter = 1.8
    n: Parameter = 20.0
    K: Parameter = 0.5
    D: Parameter = 0.005
    L: Parameter = 0.0
    tau: Parameter = 6.4885
    variables: tuple[Variable, ...] = variables_field(
        Variable(name, 0.0, 2.0, unit="1") for name in "xyz"
    )
    initial: Mapping[str, Any] = initial_field(
        {
            "x": Normal(1.0, variance=0.05),
            "y": Normal(0.9, variance=0.02),
            "z": Normal(0.9, variance=0.01),
        }
    )

    time_unit: ClassVar[str] = "h"
    signal_names: ClassVar[tuple[str, ...]] = ("m",)
    nonnegative: ClassVar[tuple[str, ...]] = ("alpha", "n", "D")
    positive: ClassVar[tuple[str, ...]] = ("tau",)

    def signal(self, state: State) -> tuple[jax.Array]:
        return (state[0],)

    def drift(self, time: jax.Array, state: State, field: Field) -> tuple[jax.Array, ...]:
        x, y, z = state
        (m,) = field
        transcription = self.alpha / (1 + power(z, self.n))
        rates = (transcription - x + self.K * (m - x) + self.L, x - y, y - z)
        return tuple(rate * (1 / self.tau) for rate in rates)

    def diffusion(
        self, time: jax.Array, state: State, field: Field
    ) -> tuple[Parameter, None, None]:
        return self.D / self.tau, None, None
