"""Loops that JAX can differentiate, in forward mode or in reverse."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox.internal as eqxi
from jax import lax

T = TypeVar("T")

MODES = ("reverse", "forward")

CHECKPOINTS = 24
"""The states that each loop keeps in reverse mode. It works the others out again from them."""


def repeat(unfinished: Callable[[T], Any], step: Callable[[T], T], state: T, mode: str) -> T:
    if mode == "forward":
        return lax.while_loop(unfinished, step, state)
    return eqxi.while_loop(unfinished, step, state, kind="checkpointed", checkpoints=CHECKPOINTS)


def collect(step: Callable[[T, Any], tuple[T, Any]], state: T, inputs: Any, mode: str) -> Any:
    """The stacked outputs of `lax.scan`."""
    if mode == "forward":
        return lax.scan(step, state, inputs)[1]
    return eqxi.scan(step, state, inputs, kind="checkpointed", checkpoints=CHECKPOINTS)[1]
