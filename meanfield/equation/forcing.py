"""What is done to cells from outside, as changes to a model's parameters over time."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from meanfield.core.refusals import require_choice, require_kind, require_number
from meanfield.equation.light import Light
from meanfield.errors import InputError
from meanfield.models.base import Model


class Protocol(eqx.Module):
    """A `parameter` held at `value` in every cell from `start` until `stop`, as by a drug."""

    parameter: str = eqx.field(static=True)
    value: float
    start: float = 0.0
    stop: float | None = None

    def __check_init__(self) -> None:
        require_number("protocols.value", self.value)
        require_number("protocols.start", self.start, at_least=0)
        if self.stop is not None:
            require_number("protocols.stop", self.stop, above=self.start)


class Forcing(eqx.Module):
    """Light and protocols together. Solvers stop at each of their `switches`."""

    light: Light | None = None
    protocols: tuple[Protocol, ...] = ()

    @classmethod
    def on(cls, model: Model, light: Light | None, protocols: Sequence[Protocol]) -> Self:
        """Return the forcing, checked against `model`, whose own light level is the default."""
        require_kind("light", light, Light | None, 'mf.Light("square", level=0.1)')
        require_kind("protocols", protocols, Sequence, '[mf.Protocol("K", 0.3)]')
        for protocol in protocols:
            require_kind("protocols", protocol, Protocol, '[mf.Protocol("K", 0.3)]')
            require_choice("protocols.parameter", protocol.parameter, model.parameters)
            model.check_parameter("protocols.value", protocol.parameter, protocol.value)
        if light is not None:
            require_choice("light.parameter", light.parameter, model.parameters)
            level = model.light_level if light.level is None else light.level
            if level is None:
                raise InputError("light.level has no default for this model; give a number.")
            light = dataclasses.replace(light, level=level, day=light.day_length)
        return cls(light, tuple(protocols))

    def apply(self, model: Model, time: ArrayLike, during: ArrayLike, lit: ArrayLike = 1) -> Model:
        """Return the model at `time`, which is in the same stretch between switches as `during`.

        At a switch itself, `during` says which side is meant. A later protocol wins over an earlier
        one, and light is added last, to the cells that are `lit`.
        """
        values: dict[str, Any] = {}
        for protocol in self.protocols:
            active = jnp.asarray(during) >= protocol.start
            if protocol.stop is not None:
                active &= jnp.asarray(during) < protocol.stop
            usual = values.get(protocol.parameter, model.parameters[protocol.parameter])
            values[protocol.parameter] = jnp.where(active, protocol.value, usual)
        if self.light is not None:
            name = self.light.parameter
            usual = values.get(name, model.parameters[name])
            values[name] = usual + lit * self.light.value(time, during)
        return model.with_values(values)

    def switches(self, end: float) -> np.ndarray:
        """Return the times at which the forcing is not smooth."""
        times = [time for p in self.protocols for time in (p.start, p.stop) if time is not None]
        return np.concatenate([times, [] if self.light is None else self.light.switches(end)])

    def series(self, times: np.ndarray) -> dict[str, np.ndarray]:
        """Return what a result saves of the forcing at the `times`: the light, if there is any."""
        if self.light is None:
            return {}
        return {"light": np.asarray(self.light.value(times, times))}

    def describe(self) -> dict[str, Any]:
        """Return the forcing as plain data, in the shape of its configuration."""
        return {
            "light": None if self.light is None else dataclasses.asdict(self.light),
            "protocols": [dataclasses.asdict(protocol) for protocol in self.protocols],
        }
