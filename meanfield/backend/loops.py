"""Loops that JAX can differentiate, and the table in which a loop gathers its saves."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from meanfield.backend import lowering

T = TypeVar("T")

MODES = ("reverse", "forward")

CHECKPOINTS = 24
"""The states that each loop keeps in reverse mode. It works the others out again from them."""

BLOCK, BLOCK_CELLS = 8, 2**20
"""A GPU's steps to a block, for up to so many cells. With more, a step far outlasts the wait."""

MOST_ROWS, TABLE_BYTES = 512, 2**22


def repeat(
    unfinished: Callable[[T], Any], step: Callable[[T], T], state: T, mode: str, block: int = 1
) -> T:
    """Apply `step` to a `state` for as long as it is `unfinished`.

    The loop suits the `mode` of differentiation. A GPU's host waits for the answer each time that
    it asks whether to go on. So there it asks once in a `block` of steps, of which the last few
    may be thrown away.
    """

    def step_if_unfinished(_: int, now: T) -> T:
        return jax.tree.map(functools.partial(jnp.where, unfinished(now)), step(now), now)

    if mode == "forward" and block > 1 and lowering.platform() != "cpu":
        return lax.while_loop(
            unfinished, functools.partial(lax.fori_loop, 0, block, step_if_unfinished), state
        )
    if mode == "forward":
        return lax.while_loop(unfinished, step, state)
    return eqxi.while_loop(
        unfinished, jax.jit(step), state, kind="checkpointed", checkpoints=CHECKPOINTS
    )


def block_for(cells: int, steps: float) -> int:
    """Return how many steps make a block, for intervals of about so many `steps`.

    At most a fifth of them are then thrown away.
    """
    return min(BLOCK, 1 + int(steps / 5)) if cells <= BLOCK_CELLS else 1


def collect(
    step: Callable[[T, Any], tuple[T, Any]], state: T, inputs: Any, mode: str, used: Any = None
) -> Any:
    """Return the stacked outputs of `lax.scan`.

    In forward mode it can stop after a traced number of inputs are `used`. The other rows are 0.
    """
    if used is not None:
        traced_once = jax.jit(lambda now, i: step(now, jax.tree.map(lambda x: x[i], inputs)))

        def filled(index: jax.Array, carried: tuple[T, Any]) -> tuple[T, Any]:
            after, row = traced_once(carried[0], index)
            return after, _with_row(carried[1], index, row)

        row, rows = traced_once.eval_shape(state, 0 * used)[1], len(jax.tree.leaves(inputs)[0])
        return lax.fori_loop(0 * used, used, filled, (state, blank_table(row, rows)))[1]
    if mode == "forward":
        return lax.scan(step, state, inputs)[1]
    return eqxi.scan(jax.jit(step), state, inputs, kind="checkpointed", checkpoints=CHECKPOINTS)[1]


def collect_in_one_loop(
    unfinished: Callable[[T, Any], Any],
    step: Callable[[T, Any], T],
    finish: Callable[[T, Any], tuple[T, Any]],
    state: T,
    inputs: Any,
) -> Any:
    """Step a `state` through some `inputs`, and return a table with one row for each.

    For each input it takes a `step` for as long as the state is `unfinished`, and then `finish`
    gives the next state and the row. That is `repeat` within `collect`, but as a single loop,
    whose derivative in reverse mode is traced sooner than that of two.
    """
    step, finish, count = jax.jit(step), jax.jit(finish), len(jax.tree.leaves(inputs)[0])
    inputs = jax.tree.map(jnp.asarray, inputs)
    table = blank_table(finish.eval_shape(state, jax.tree.map(lambda x: x[0], inputs))[1], count)
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape[1:], x.dtype), table)

    def turn(carried: tuple) -> tuple:
        index, now, rows = carried
        given = jax.tree.map(lambda x: x[index], inputs)
        now = lax.cond(unfinished(now, given), step, lambda now, _: now, now, given)
        done = ~unfinished(now, given)
        now, row = lax.cond(done, finish, lambda now, _: (now, blank), now, given)
        rows = jax.tree.map(lambda new, x: x.at[index].set(new, pred=done), row, rows)
        return index + done.astype(index.dtype), now, rows

    return eqxi.while_loop(
        lambda carried: carried[0] < count,
        turn,
        (jnp.int32(0), state, table),
        buffers=lambda carried: carried[2],
        kind="checkpointed",
        checkpoints=2 * CHECKPOINTS,
    )[2]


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
