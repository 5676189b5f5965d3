"""What is done to cells from outside, as changes to a model's parameters over time."""

import dataclasses
import numbers
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from meanfield.core.refusals import require_choice, require_kind, require_number
from meanfield.equation.light import Light
from meanfield.errors import InputError
from meanfield.models import Model, Populations


def _one_or_several(given: Any) -> Any:
    several = isinstance(given, list | tuple) and all(isinstance(x, numbers.Real) for x in given)
    return np.array(given, float) if several or np.ndim(getattr(given, "real", 0)) else given


class Protocol(eqx.Module):
    """A `parameter` held at `value` in every cell from `start` until `stop`, as by a drug.

    With lists of values and of starts it is a schedule, in which each value holds until the next.
    """

    parameter: str = eqx.field(static=True)
    value: Any = eqx.field(converter=_one_or_several)
    start: Any = eqx.field(converter=_one_or_several, default=0.0)
    stop: float | None = None

    def __check_init__(self) -> None:
        values, starts = self.values, self.starts
        for value in values:
            require_number("protocols.value", value)
        for start in starts:
            require_number("protocols.start", start, at_least=0)
        if not values or len(values) != len(starts) or (starts[1:] and min(np.diff(starts)) <= 0):
            raise InputError("protocols.start needs a time for each value, in rising order.")
        if self.stop is not None:
            require_number("protocols.stop", self.stop, above=starts[-1])

    @property
    def values(self) -> list[Any]:
        return _listed(self.value)

    @property
    def starts(self) -> list[Any]:
        return _listed(self.start)

    @property
    def switches(self) -> list[Any]:
        return self.starts + ([] if self.stop is None else [self.stop])

    def applied(self, usual: Any, time: ArrayLike) -> jax.Array:
        """Return the parameter at a `time`, where without the protocol it would be as `usual`."""
        begun, value = jnp.asarray(time) >= self.start, self.value
        if np.ndim(value):
            begun, value = begun.any(), jnp.asarray(value, float)[begun.sum() - 1]
        active = begun if self.stop is None else begun & (jnp.asarray(time) < self.stop)
        return jnp.where(active, value, usual)

    def describe(self) -> dict[str, Any]:
        fields = dataclasses.asdict(self).items()
        return {name: x.tolist() if isinstance(x, np.ndarray) else x for name, x in fields}


def _listed(given: Any) -> list[Any]:
    if isinstance(given, np.ndarray) and given.ndim:
        return given.tolist()
    return list(given) if getattr(given, "ndim", 0) else [given]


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
            for value in protocol.values:
                model.check_parameter("protocols.value", protocol.parameter, value)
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
            for name in model.targets(protocol.parameter):
                values[name] = protocol.applied(values.get(name, model.parameter(name)), during)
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
        times = [time for p in self.protocols for time in p.switches]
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
            "protocols": [protocol.describe() for protocol in self.protocols],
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
