"""One network's equations on the device: a model, its cells' own values, and their wiring."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from meanfield.models import Model
from meanfield.models.base import Field, State
from meanfield.models.diversity import TIME_SCALE
from meanfield.models.forcing import Forcing
from meanfield.particles.fluctuation import Fluctuation
from meanfield.particles.kernels import kernel_fields
from meanfield.particles.links import Links

LEAST_FACTOR = 0.05
"""The most that a fluctuation can shrink something that must stay positive."""


class Draw(NamedTuple):
    """What differs between replicas. In a batch, each array has a leading axis for them."""

    values: dict[str, jax.Array]
    """Each cell's own value of some parameters."""
    links: Links | None


class Network(eqx.Module):
    model: Model
    forcing: Forcing = eqx.field(default_factory=Forcing)
    lit: ArrayLike = 1.0
    links: Links | None = None
    """`None` is all-to-all."""
    fluctuations: Mapping[str, Fluctuation] = eqx.field(default_factory=dict)
    common_noise: bool = eqx.field(static=True, default=False)
    time_scale: jax.Array | None = None
    during: ArrayLike = 0.0
    """A time between the same two switches of the forcing as the present step."""
    etas: Mapping[str, jax.Array] = eqx.field(default_factory=dict)
    """The fluctuations' values over the present step."""

    def drawn(self, draw: Draw) -> "Network":
        """The network of one replica."""
        values = dict(draw.values)
        return dataclasses.replace(
            self,
            time_scale=values.pop(TIME_SCALE, None),
            model=self.model.with_values(values),
            links=self.links if draw.links is None else draw.links,
        )

    def over_step(self, during: ArrayLike, etas: Mapping[str, jax.Array]) -> "Network":
        return dataclasses.replace(self, during=during, etas=etas)

    def terms(
        self, time: jax.Array, cells: State
    ) -> tuple[list[jax.Array], list[tuple[jax.Array, jax.Array] | None]]:
        """Each variable's drift, and its diffusion with that diffusion's slope if it has one."""
        model = self.forcing.apply(self.model, time, self.during, self.lit)
        factors = {name: self._factor(name, eta) for name, eta in self.etas.items()}
        slowing = factors.pop(TIME_SCALE, 1.0) * (
            1.0 if self.time_scale is None else self.time_scale
        )
        model = model.with_values({name: model.parameters[name] * f for name, f in factors.items()})

        field = self._field(model, cells)
        drift = [jnp.asarray(rate, cells[0].dtype) for rate in model.drift(time, cells, field)]
        noise = [model.diffusion_and_slope(time, cells, field, i) for i in range(len(cells))]
        return jax.tree.map(lambda term: term * (1 / slowing), (drift, noise))

    def _factor(self, name: str, eta: jax.Array) -> jax.Array:
        if name == TIME_SCALE or name in self.model.positive:
            return jnp.maximum(1 + eta, LEAST_FACTOR)
        return jnp.maximum(1 + eta, 0) if name in self.model.nonnegative else 1 + eta

    def _field(self, model: Model, cells: State) -> Field:
        signals = [jnp.asarray(signal, cells[0].dtype) for signal in model.signal(cells)]
        if self.links is None:
            means = [signal.mean() for signal in signals]
        else:
            means = [self.links.heard(signal, cells[0].size) for signal in signals]
        return means + kernel_fields(model, cells, self.links)
