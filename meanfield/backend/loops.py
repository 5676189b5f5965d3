"""Loops that JAX can differentiate in forward mode, and the table in which they gather saves."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from meanfield.backend import lowering

T = TypeVar("T")

MODES = ("reverse", "forward")

BLOCK, BLOCK_CELLS = 8, 2**20
"""A GPU's steps to a block, for up to so many cells. With more, a step far outlasts the wait."""

MOST_ROWS, TABLE_BYTES = 512, 2**22


def repeat(unfinished: Callable[[T], Any], step: Callable[[T], T], state: T, block: int = 1) -> T:
    """Apply `step` to a `state` for as long as it is `unfinished`.

    A GPU's host waits for the answer each time that it asks whether to go on. So there it asks
    once in a `block` of steps, of which the last few may be thrown away.
    """

    def step_if_unfinished(_: int, now: T) -> T:
        return jax.tree.map(functools.partial(jnp.where, unfinished(now)), step(now), now)

    if block > 1 and lowering.platform() != "cpu":
        return lax.while_loop(
            unfinished, functools.partial(lax.fori_loop, 0, block, step_if_unfinished), state
        )
    return lax.while_loop(unfinished, step, state)


def block_for(cells: int, steps: float) -> int:
    """Return how many steps make a block, for intervals of about so many `steps`.

    At most a fifth of them are then thrown away.
    """
    return min(BLOCK, 1 + int(steps / 5)) if cells <= BLOCK_CELLS else 1


def collect(
    step: Callable[[T, Any], tuple[T, Any]], state: T, inputs: Any, span: Any
) -> tuple[T, Any]:
    """Return what `lax.scan` does: the last state, and a table with a row for each input.

    A `span` of two traced numbers says where to begin and stop. The other rows are then 0.
    """
    if span is None:
        return lax.scan(step, state, inputs)
    inputs = jax.tree.map(jnp.asarray, inputs)
    traced_once = jax.jit(lambda now, i: step(now, jax.tree.map(lambda x: x[i], inputs)))

    def filled(index: jax.Array, carried: tuple[T, Any]) -> tuple[T, Any]:
        after, row = traced_once(carried[0], index)
        return after, _with_row(carried[1], index, row)

    row, rows = traced_once.eval_shape(state, span[0])[1], len(jax.tree.leaves(inputs)[0])
    return lax.fori_loop(span[0], span[1], filled, (state, blank_table(row, rows)))


def rows_for(row_bytes: int) -> int:
    """Return how many saves of this size the device gathers before it returns."""
    return min(max(TABLE_BYTES // row_bytes, 1), MOST_ROWS)


def room_for(rows: int) -> int:
    """Return a round number of rows, so that runs of a like length can share one program."""
    return max(2 * MOST_ROWS, 4 ** math.ceil(math.log2(rows) / 2))


def padded(columns: T, rows: int) -> T:
    """Pad arrays with zeros to so many `rows`, so that one program serves any number up to that."""
    return jax.tree.map(lambda x: np.concatenate([x, np.zeros(rows - len(x), x.dtype)]), columns)


def blank_table(row: T, rows: int) -> T:
    """Return zeros with room for so many `rows`, each with the shapes of the arrays in `row`."""
    return jax.tree.map(lambda x: jnp.zeros((rows, *x.shape), x.dtype), row)


def entered(table: T, index: jax.Array, wanted: jax.Array, row: Callable[[], T]) -> T:
    """Return the `table` with a new `row`, which is worked out only if it is `wanted`."""
    found = lax.cond(
        wanted, row, lambda: jax.tree.map(lambda x: jnp.zeros(x.shape[1:], x.dtype), table)
    )
    return _with_row(table, index, found)


def _with_row(table: T, index: jax.Array, row: T) -> T:
    return jax.tree.map(
        lambda x, new: lax.dynamic_update_index_in_dim(x, new, index, 0), table, row
    )
