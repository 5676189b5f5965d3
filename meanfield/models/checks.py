"""Refusing a model that a solver cannot run."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from meanfield.errors import InputError
from meanfield.models.base import Model
from meanfield.models.fields import Delay, Flux, Heard, LocalDensity


def check_functions(model: Model) -> None:
    """Refuse a model whose functions do not return one entry per variable, or make no sense."""
    for part in model.nested()[1:] if model.populations else ():
        check_functions(part)

    def evaluate(time: jax.Array) -> None:
        state = (time,) * len(model.variables)
        signals = entries("signal", model.signal(state))
        kernels = entries("kernel", model.kernel(state))
        _check_sources(model, len(signals), len(kernels))
        field = [time] * (len(signals) + len(kernels) + len(model.extra_fields))
        for name in ("drift", "diffusion"):
            count = len(entries(name, getattr(model, name)(time, state, field)))
            if count != len(state):
                raise InputError(
                    f"{type(model).__name__}.{name} returns {count} entries; "
                    f"return one for each of {', '.join(model.names)}."
                )
        noise = dict(zip(model.names, model.diffusion(time, state, field), strict=True))
        for name in (name for entry in model.noise_correlations for name in entry[:2]):
            if noise[name] is None:
                raise InputError(f"model.correlations names {name}, which has no diffusion.")

    def entries(name: str, values: Any) -> Sequence[Any]:
        if not isinstance(values, tuple | list):
            raise InputError(f"{type(model).__name__}.{name} must return a tuple, such as (x,).")
        return values

    jax.eval_shape(evaluate, 0.0)
    if model.calculus == "stratonovich" and any(reading_local_fields(model, "diffusion")):
        raise InputError(
            "calculus=stratonovich cannot take a diffusion that reads a kernel's field, the local "
            "density or a delayed variable; write the model in Itô's form."
        )


def _check_sources(model: Model, signals: int, kernels: int) -> None:
    extras = dict(enumerate(model.extra_fields, signals + kernels))
    fluxes = [place for place, extra in extras.items() if isinstance(extra, Flux | Heard)]
    for place, delay in extras.items():
        if not isinstance(delay, Delay):
            continue
        if delay.source not in (*model.names, *range(signals), *fluxes):
            raise InputError(
                "A delay takes a signal's mean, a flux or a variable. A kernel's field and the "
                "local density cannot be delayed."
            )
        if delay.source in fluxes and delay.source > place:  # type: ignore[operator]
            raise InputError("In extra_fields, a Flux must come before its Delay.")


def mean_counts(model: Model) -> tuple[int, int]:
    """Return how many signals a model has, and how many kernels."""
    found = jax.eval_shape(
        lambda x: (model.signal([x] * len(model.names)), model.kernel([x] * len(model.names))), 0.0
    )
    return len(found[0]), len(found[1])


def reading_local_fields(model: Model, term: str, kind: type = object) -> tuple[bool, ...]:
    """Whether each variable's `term` reads a field that differs from cell to cell.

    A `kind` of extra field narrows that down.
    """

    def shapes(point: jax.Array, line: jax.Array) -> Any:
        state = [point] * len(model.names)
        field, signals = model.lone_field(state), len(model.signal(state))
        kinds = [None] * (len(field) - signals - len(model.extra_fields)) + [*model.extra_fields]
        for place, extra in enumerate(kinds, signals):
            own = isinstance(extra, Delay) and isinstance(extra.source, str)
            if isinstance(extra, kind) and (own or isinstance(extra, LocalDensity | None)):
                field[place] = line
        return getattr(model, term)(point, state, field)

    if not model.extra_fields and not mean_counts(model)[1]:
        return (False,) * len(model.names)
    given = (jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in ((), (2, 1)))
    return tuple(np.ndim(found) == 2 for found in jax.eval_shape(shapes, *given))
