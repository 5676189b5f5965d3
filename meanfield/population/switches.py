"""Finding the times at which a model's own formulas jump or bend, so that steps can land there.

The model is traced, which serves formulas and Python alike. Each comparison, `floor`, `mod` and so
on that reads only the time and the parameters has a branch, and the branches change at those times.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from meanfield.backend import tracing
from meanfield.core.timeline import MAX_SAVES
from meanfield.errors import InputError
from meanfield.models import Equations, Model

SAMPLES = 2**14

EARLIEST = 1e-9
"""A switch nearer to the start than this share of the run is located no better than one there."""

BRANCHES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("lt", "ge", "min", "max"), jnp.less),
    **dict.fromkeys(("gt", "le"), jnp.greater),
    **dict.fromkeys(("sign", "abs"), lambda x: x < 0),
    **dict.fromkeys(("floor", "ceil"), jnp.floor),
    "round": jnp.round,
    "rem": lambda a, b: jnp.floor(a / b),
}


def switch_times(model: Model, end: float) -> np.ndarray:
    """Return the times up to `end` at which the drift or the diffusion changes its branch."""
    with jax.enable_x64(True), tracing.eagerly():
        if not reads_time(model) or not jax.eval_shape(_branches, model, np.zeros(1)).size:
            return np.empty(0)
        times = np.linspace(0, end, SAMPLES)
        # Bisection. As samples close in on one change, another beside it may come to light.
        while True:
            branches = _sampled(model, times)
            changes = (branches[1:] != branches[:-1]).any(axis=1)
            wide = changes & (np.diff(times) > 2 * np.spacing(times[1:] + EARLIEST * end))
            if changes.sum() > MAX_SAVES:
                raise InputError(
                    f"The model jumps over {MAX_SAVES:,} times before time.end={end:g}; shorten it."
                )
            if not wide.any():
                return times[1:][changes]
            lower, upper = times[:-1], times[1:]
            times = np.unique([*lower[changes], *upper[changes], *(lower + upper)[wide] / 2])


def reads_time(model: Model) -> bool:
    """Whether the drift or the diffusion uses the time at all."""
    if type(model) is Equations and not model.mentions_time:
        return False
    return tracing.reads_first_input(_traced(model, 0.0))


def _traced(model: Model, time: ArrayLike) -> Any:
    def terms(time: jax.Array, x: jax.Array) -> Any:
        state = [x] * len(model.variables)
        field = model.lone_field(state)
        return model.drift(time, state, field), model.diffusion(time, state, field)

    return jax.make_jaxpr(terms)(time, time)


def _sampled(model: Model, times: np.ndarray) -> np.ndarray:
    """Return the branches at the `times`, taken in pieces of one size to compile only once."""
    pieces = np.resize(times, (-(-times.size // SAMPLES), SAMPLES))
    return np.nan_to_num(
        np.concatenate([_branches(model, piece) for piece in pieces])[: times.size]
    )


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, 0))
def _branches(model: Model, time: jax.Array) -> jax.Array:
    found: list[jax.Array] = []

    def visit(operation: str, arguments: list[Any]) -> None:
        if operation in BRANCHES:
            found.append(BRANCHES[operation](*arguments))

    tracing.partly_evaluated(_traced(model, time), [(time, True), None], visit)
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(part).astype(float) for part in found)])
