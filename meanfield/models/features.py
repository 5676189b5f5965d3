"""Which of the less common parts of an equation a model has, and where they are."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from meanfield.formulas.expressions import Expression
from meanfield.models.base import Model, Variable
from meanfield.models.boundaries import Absorbing, Boundary, End, Exit, Reset
from meanfield.models.extra_fields import Delay, Flux, LocalDensity

T = TypeVar("T")

ABSORPTION, RESET = "an absorbing wall", "a reset"
CORRELATION, LOCAL_DENSITY = "correlated noise", "a local density"
FLUX, DELAY, OWN_DELAY = "a flux as a field", "a delay", "a delayed variable"
EVENT = "an event"


class ExitFace(NamedTuple):
    """An end that cells can cross. A circle has one, which is its upper end."""

    axis: int
    side: int
    boundary: Boundary
    end: End


def features(model: Model) -> list[str]:
    """Those that it has, in the words of a refusal."""
    walls = [gate.boundary for gate in exits(model.variables)]
    has = {
        ABSORPTION: any(isinstance(wall, Absorbing) for wall in walls),
        RESET: any(isinstance(wall, Reset) for wall in walls),
        CORRELATION: len(model.noise_correlations) > 0,
        LOCAL_DENSITY: extras(model, LocalDensity),
        EVENT: len(model.event_times) > 0,
        FLUX: extras(model, Flux),
        DELAY: extras(model, Delay),
        OWN_DELAY: any(isinstance(source, str) for source in delayed_sources(model)),
    }
    return [name for name, present in has.items() if present]


def exits(variables: Sequence[Variable]) -> list[ExitFace]:
    """The ends at which cells are taken out."""
    ends = ((i, side, *each) for i, v in enumerate(variables) for side, each in enumerate(v.ends()))
    return [gate for gate in map(ExitFace._make, ends) if isinstance(gate.boundary, Exit)]


def gates(variables: Sequence[Variable]) -> list[ExitFace]:
    """The `exits`, and then the circles."""
    circles = [ExitFace(i, 1, *[*v.ends()][1]) for i, v in enumerate(variables) if v.periodic]
    return exits(variables) + circles


def by_end(variables: Sequence[Variable], values: Any, fill: float = 0.0) -> Any:
    """`values` for the first few `gates`, along a last axis, as a table by variable and end."""
    xp, count = values.__array_namespace__(), values.shape[-1]
    numbers = [[count, count] for _ in variables]
    for number, gate in enumerate(gates(variables)[:count]):
        for side in (0, 1) if variables[gate.axis].periodic else (gate.side,):
            numbers[gate.axis][side] = number
    rest = xp.full((*values.shape[:-1], 1), fill, values.dtype)
    return xp.concat([values, rest], axis=-1)[..., xp.asarray(numbers)]


def counted(model: Model, flux: Flux) -> list[int]:
    """The numbers of the `gates` that add up to a `flux`."""
    found = enumerate(gates(model.variables))
    return [number for number, gate in found if flux.counts(model.names[gate.axis], gate.side)]


def extras(model: Model, kind: type[T]) -> dict[int, T]:
    """The `extra_fields` of one `kind`, by their places in a field, counted from its end."""
    found = enumerate(model.extra_fields, -len(model.extra_fields))
    return {place: each for place, each in found if isinstance(each, kind)}


def delayed_sources(model: Model) -> list[int | str]:
    """Those whose past must be kept."""
    return list(dict.fromkeys(delay.source for delay in extras(model, Delay).values()))


def durations(model: Model) -> list[Expression]:
    """The formulas of its lags and refractory times."""
    resets = [gate.boundary for gate in exits(model.variables) if isinstance(gate.boundary, Reset)]
    return [d.lag for d in extras(model, Delay).values()] + [r.refractory for r in resets]


def correlations(model: Model) -> dict[tuple[int, int], jax.Array]:
    """By pair of axes, the lower first."""
    found = {}
    for *names, formula in model.noise_correlations:
        first, second = sorted(map(model.names.index, names))
        found[first, second] = jnp.asarray(model.value_of(formula), float)
    return found


def plain_fields(model: Model) -> tuple[int, int]:
    """How many signals it has, and how many kernels."""
    found = jax.eval_shape(
        lambda x: (model.signal([x] * len(model.names)), model.kernel([x] * len(model.names))), 0.0
    )
    return len(found[0]), len(found[1])


def absorption(variables: Sequence[Variable], gone: Any, times: Any) -> dict[str, Any]:
    """The series of absorbing walls, from the mass `gone` by each exit and its summed `times`."""
    if not any(isinstance(gate.boundary, Absorbing) for gate in exits(variables)):
        return {}
    passage = times / gone.__array_namespace__().where(gone > 0, gone, 1)
    return {"absorbed": by_end(variables, gone), "passage_time": by_end(variables, passage)}


def firing_rate(variables: Sequence[Variable], flux: Any) -> Any:
    """The sum over the resets of a `flux`, whose last axes are by variable and end."""
    resets = (gate for gate in exits(variables) if isinstance(gate.boundary, Reset))
    return sum(flux[..., gate.axis, gate.side] for gate in resets)
