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
from meanfield.models import Model, Populations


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
            require_choice("protocols.parameter", protocol.parameter, model.forceable)
            model.check_parameter("protocols.value", protocol.parameter, protocol.value)
        if light is not None:
            require_choice("light.parameter", light.parameter, model.forceable)
            level = _default_level(model, light)
            level = level if light.level is None else light.level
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
            for name in model.targets(protocol.parameter):
                usual = values.get(name, model.parameter(name))
                values[name] = jnp.where(active, protocol.value, usual)
        if self.light is not None:
            for name in model.targets(self.light.parameter, self.light.populations):
                usual = values.get(name, model.parameter(name))
                values[name] = usual + lit * self.light.value(time, during)
        return model.with_values(values)

    def within(self, model: Model, population: str) -> "Forcing":
        """Return what acts on one `population` of a `model`, by the names that it uses itself."""

        def own(name: str) -> list[str]:
            return [target.partition(".")[2] for target in model.targets(name, [population])]

        light, protocols = self.light, self.protocols
        names = (
            own(light.parameter)
            if light and population in (light.populations or [population])
            else []
        )
        if light and names:
            cells = "all" if light.populations else light.cells
            light = dataclasses.replace(light, parameter=names[0], cells=cells)
        return Forcing(
            light if names else None,
            tuple(dataclasses.replace(p, parameter=x) for p in protocols for x in own(p.parameter)),
        )

    @property
    def parameters(self) -> set[str]:
        """Those that it changes."""
        return {each.parameter for each in (self.light, *self.protocols) if each}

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


def _default_level(model: Model, light: Light) -> float | None:
    """Return the usual level of the `light` in the cells that get it, if they agree on one.

    A light that would reach no population is refused.
    """
    if not isinstance(model, Populations):
        if light.populations and light.cells != "core":
            require_choice("light.cells", light.cells, ("all", "core"))
        return model.light_level
    if isinstance(light.cells, tuple) and not light.populations:
        raise InputError("light.cells takes no cell numbers with populations; name a population.")
    for name in light.populations:
        require_choice("light.cells", name, ["all", *model.populations])
        if not model.targets(light.parameter, [name]):
            raise InputError(
                f"light.cells names {name}, which has no parameter {light.parameter} to receive "
                "it; set light.parameter."
            )
    lit = [name.partition(".")[0] for name in model.targets(light.parameter, light.populations)]
    levels = {model.members[name].light_level for name in lit}
    return levels.pop() if len(levels) == 1 else None
