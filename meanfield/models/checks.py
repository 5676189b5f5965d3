"""Refusing a model that a solver cannot run."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from meanfield.errors import InputError
from meanfield.models.base import Model


def check_functions(model: Model) -> None:
    """Refuse a model whose functions do not return one entry per variable."""

    def evaluate(time: jax.Array) -> None:
        state = (time,) * len(model.variables)
        signals = entries("signal", model.signal(state))
        kernels = entries("kernel", model.kernel(state))
        field = [*[time] * len(signals), *[jnp.full(2, time)] * len(kernels)]
        for name in ("drift", "diffusion"):
            count = len(entries(name, getattr(model, name)(time, state, field)))
            if count != len(state):
                raise InputError(
                    f"{type(model).__name__}.{name} returns {count} entries; "
                    f"return one for each of {', '.join(model.names)}."
                )
        if any(jnp.shape(d) == (2,) for d in model.diffusion(time, state, field) if d is not None):
            raise InputError("A diffusion cannot depend on a kernel's field; use it in the drift.")

    def entries(name: str, values: Any) -> Sequence[Any]:
        if not isinstance(values, tuple | list):
            raise InputError(f"{type(model).__name__}.{name} must return a tuple, such as (x,).")
        return values

    jax.eval_shape(evaluate, 0.0)


def check_digits(model: Model, dtype: np.dtype) -> None:
    """Refuse a domain so far from zero that `dtype` cannot tell its points apart."""
    for variable in model.variables:
        size = max(abs(variable.lower), abs(variable.upper))
        if variable.length < 1e4 * np.finfo(dtype).eps * size:
            raise InputError(
                f"model.variables.{variable.name} is too narrow for its distance from 0 in "
                f"{dtype}; shift the variable, or use precision=float64."
            )
