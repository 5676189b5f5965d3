"""Finding the times at which a model's own formulas jump or bend, so that steps can land there.

The model is traced, which serves formulas and Python alike. Each comparison, `floor`, `mod` and so
on that reads only the time and the parameters has a branch, and the branches change at those times.
"""

import functools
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

TABLES = ("gather", "dynamic_slice")
"""Operations that look a value up, as `jnp.interp` does. Their branch is the index."""

SPARSE, MOST_SAMPLES = 8, 2**23
"""Samples are made so many times as dense until switches are that many apart, up to this number."""


def switch_times(model: Model, end: float, samples: np.ndarray | None = None) -> np.ndarray:
    """Return the times up to `end` at which the drift or the diffusion changes its branch.

    The search begins with the times of the `samples`, and covers only their span. Without any it
    is that of release 0.2, which a run stored by that release must keep.
    """
    with jax.enable_x64(True), tracing.eagerly():
        tables = samples is not None
        branching = functools.partial(_branches, tables=tables)
        if not reads_time(model) or not jax.eval_shape(branching, model, np.zeros(1)).size:
            return np.empty(0)
        times = np.linspace(0, end, SAMPLES) if samples is None else samples
        while tables and SPARSE * times.size < MOST_SAMPLES:
            if SPARSE * _changes(model, times, tables).sum() < times.size:
                break
            times = np.append(np.linspace(times[:-1], times[1:], SPARSE, False, axis=1), times[-1])
        # Bisection. As samples close in on one change, another beside it may come to light.
        while True:
            changes = _changes(model, times, tables)
            wide = changes & (np.diff(times) > 2 * np.spacing(times[1:] + EARLIEST * end))
            if changes.sum() > MAX_SAVES:
                raise InputError(
                    f"The model jumps over {MAX_SAVES:,} times before time.end={end:g}; shorten it."
                )
            if not wide.any():
                return times[1:][changes]
            lower, upper = times[:-1], times[1:]
            times = np.unique([*lower[changes], *upper[changes], *(lower + upper)[wide] / 2])


def levels(model: Model, time: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return for each branch a smooth function of the time and the parameters, and its kind.

    The branch changes where that is 0; or if its flag is set, where it is any whole number.
    """
    found, whole = [jnp.zeros(0)], [np.zeros(0, bool)]

    def visit(operation: str, arguments: list[Any], _: list[int]) -> None:
        if operation in tracing.BRANCHES:
            a, b = (jnp.asarray(x).astype(float) for x in [*arguments, 0][:2])
            found.append(jnp.ravel(a / b if operation == "rem" else a - b))
            found[-1] += 0.5 * (operation == "round")
            whole.append(np.full(found[-1].size, operation in ("floor", "ceil", "round", "rem")))

    tracing.partly_evaluated(_traced(model, time), [(time, 1), None], visit)
    return jnp.concatenate(found), jnp.concatenate(whole)


def reads_time(model: Model) -> bool:
    """Whether the drift or the diffusion uses the time at all."""
    if type(model) is Equations and not model.mentions_time:
        return False
    return tracing.reads_first_input(_traced(model, 0.0))


def _traced(model: Model, time: ArrayLike) -> Any:
    def terms(time: jax.Array, x: jax.Array) -> Any:
        state = [x] * len(model.variables)
        field = model.lone_field(state)
        functions = model.drift, model.diffusion, model.process_values
        return [function(time, state, field) for function in functions]

    return jax.make_jaxpr(terms)(time, time)


def _changes(model: Model, times: np.ndarray, tables: bool) -> np.ndarray:
    """Return whether any branch changes from each of the `times` to the next.

    They are taken in pieces of one size, to compile only once.
    """
    pieces = np.resize(times, (-(-times.size // SAMPLES), SAMPLES))
    found = np.concatenate([_branches(model, piece, tables=tables) for piece in pieces])
    branches = np.nan_to_num(found[: times.size])
    return (branches[1:] != branches[:-1]).any(axis=1)


@functools.partial(jax.jit, static_argnames="tables")
def _branches(model: Model, times: jax.Array, *, tables: bool) -> jax.Array:
    def at(time: jax.Array) -> jax.Array:
        found: list[jax.Array] = []

        def visit(operation: str, arguments: list[Any], _: list[int]) -> None:
            if operation in tracing.BRANCHES:
                found.append(tracing.BRANCHES[operation](*arguments))
            elif tables and operation in TABLES:
                found.extend(arguments[1:])

        tracing.partly_evaluated(_traced(model, time), [(time, 1), None], visit)
        return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(part).astype(float) for part in found)])

    return jax.vmap(at)(times)
