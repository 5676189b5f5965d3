"""The gradient of a long loop, in reverse mode and in bounded memory.

JAX differentiates one step here, and never the loop, since each loop round a step has it traced
several more times. The way back needs the state before every step. Some of those are kept on a
`Tape`, and the others are worked out again from the nearest one before them.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import lax

from meanfield.backend.loops import blank_table

T = TypeVar("T")

BASE, LEVELS = 8, 7
"""A tape keeps 50 states. For n steps, each is then worked out again about log₈ n − 1 times."""


class Tape(eqx.Module):
    """Some of the states of a loop, which lie ever more densely towards the latest.

    With a `base` of 10 it would keep the start, the last nine thousandth steps, the last nine
    other hundredth steps, and so on. That needs no knowledge of how long the loop will be.
    """

    states: Any
    numbers: jax.Array
    """After how many steps each of the `states` was reached; or −1 for an empty place."""
    base: int = eqx.field(static=True)

    @classmethod
    def starting(cls, state: Any, base: int = BASE, levels: int = LEVELS) -> Self:
        size = 1 + levels * (base - 1)
        states = jax.tree.map(lambda x: jnp.broadcast_to(x, (size, *x.shape)), state)
        return cls(states, jnp.full(size, -1, jnp.int32).at[0].set(0), base)

    def with_state(self, number: jax.Array, state: Any) -> Self:
        """Keep the `state` after a `number` of steps, in the place of its last non-zero digit."""
        levels = (self.numbers.size - 1) // (self.base - 1)
        digits = number // self.base ** np.arange(levels, dtype=np.int32) % self.base
        level = (digits > 0).argmax().astype(number.dtype)
        place = level * (self.base - 1) + jnp.maximum(digits[level], 1)
        kept = self.states, self.numbers
        put = functools.partial(lax.dynamic_update_index_in_dim, index=place, axis=0)
        states, numbers = jax.tree.map(put, kept, (state, number))
        return type(self)(states, numbers, self.base)

    def latest(self, number: jax.Array) -> tuple[jax.Array, Any]:
        """Return the last state that is kept of those up to a `number`, after its own number."""
        place = jnp.where(self.numbers <= number, self.numbers, -1).argmax()
        take = functools.partial(lax.dynamic_index_in_dim, index=place, keepdims=False)
        return jax.tree.map(take, (self.numbers, self.states))

    def rewound(self, step: Callable, pull: Callable[..., T], count: Any, weights: T) -> T:
        """Pull some `weights` back through a loop of `count` steps, from the last to the first.

        `step(number, state)` returns the next state. `pull(number, state, weights)` returns the
        weights before that step, from those after it.
        """

        def ahead(number: jax.Array, now: tuple[Tape, Any]) -> tuple[Tape, Any]:
            after = step(number, now[1])
            return now[0].with_state(number + 1, after), after

        def back(done: jax.Array, now: tuple[Tape, T]) -> tuple[Tape, T]:
            (tape, weights), wanted = now, count - 1 - done
            number, state = tape.latest(wanted)
            tape, state = lax.fori_loop(number, wanted, ahead, (tape, state))
            return tape, pull(wanted, state, weights)

        return lax.fori_loop(jnp.int32(0), jnp.int32(count), back, (self, weights))[1]


class Loop(NamedTuple):
    """A loop whose functions hold what they read as leaves, so that it has a gradient.

    What it carries is the number of the row that it is working on, and a state.
    """

    start: tuple[jax.Array, Any]
    choice: Callable
    """Says which of the `moves` comes next."""
    moves: list[Callable]
    """Each returns what is carried on, and what is to be added to the row."""
    table: Any

    def moved(self, now: tuple) -> tuple[tuple, Any]:
        return lax.switch(self.choice(now), [*map(functools.partial, self.moves)], now)


def collect(
    unfinished: Callable[[T, Any], Any],
    step: Callable[[T, Any], T],
    finish: Callable[[T, Any], tuple[T, Any]],
    state: T,
    inputs: Any,
) -> Any:
    """Step a `state` through some `inputs`, and return a table with one row for each.

    For each input it takes a `step` for as long as the state is `unfinished`, and then `finish`
    gives the next state and the row. The table can be differentiated only in reverse mode.
    """
    step, finish, count = jax.jit(step), jax.jit(finish), len(jax.tree.leaves(inputs)[0])
    start, inputs = jax.tree.map(jnp.asarray, ((np.int32(0), state), inputs))

    def given(now: tuple) -> tuple[T, Any]:
        return now[1], jax.tree.map(lambda values: values[now[0]], inputs)

    table = blank_table(finish.eval_shape(*given(start))[1], count)
    blank = jax.tree.map(lambda x: np.zeros(x.shape[1:], x.dtype), table)

    def choice(now: tuple) -> jax.Array:
        return jnp.where(now[0] < count, jnp.where(unfinished(*given(now)), 0, 1), 2)

    def finished(now: tuple) -> tuple[tuple, Any]:
        after, row = finish(*given(now))
        return (now[0] + 1, after), row

    # Under `vmap`, the last move is that of a run which waits for the others.
    moves = [lambda now: ((now[0], step(*given(now))), blank), finished, lambda now: (now, blank)]
    chosen, *closed = (eqx.filter_closure_convert(each, start) for each in (choice, *moves))
    return _table_of(Loop(start, chosen, closed, table))


def _forwards(loop: Loop, tape: Tape | None) -> tuple[Any, tuple[Tape | None, jax.Array]]:
    """Return the loop's table, with the `tape` and the number of moves that were made."""
    rows = len(jax.tree.leaves(loop.table)[0])

    def once(carried: tuple) -> tuple:
        now, table, (tape, count) = carried
        after, row = loop.moved(now)
        table = jax.tree.map(lambda x, new: x.at[now[0]].add(new, mode="drop"), table, row)
        return after, table, (tape and tape.with_state(count + 1, after), count + 1)

    first = loop.start, loop.table, (tape, jnp.int32(0))
    return lax.while_loop(lambda carried: unvmap_any(carried[0][0] < rows), once, first)[1:]


@eqx.filter_custom_vjp
def _table_of(loop: Loop) -> Any:
    return _forwards(loop, None)[0]


@_table_of.def_fwd
def _taped(perturbed: Loop, loop: Loop) -> tuple[Any, tuple]:
    return _forwards(loop, Tape.starting(loop.start))


@_table_of.def_bwd
def _backwards(taped: tuple, by_row: Any, perturbed: Loop, loop: Loop) -> Loop:
    """Return the gradient of a `loop`, from that of its table, with `None` for unread columns."""
    (tape, count), changing = taped, eqx.filter(loop.moves, perturbed.moves)
    floats = functools.partial(eqx.filter, filter_spec=eqx.is_inexact_array)
    read = jax.tree.map(lambda _, weights: weights is not None, loop.table, by_row)

    def through(which: int, now: tuple, weights: tuple) -> tuple:
        def moved(own: tuple, changing: list) -> tuple:
            after, row = eqx.combine(changing, loop.moves)[which](eqx.combine(own, now))
            return floats(after), eqx.filter(row, read)

        of_row = jax.tree.map(lambda column: column[now[0]], by_row)
        of_state, of_moves = jax.vjp(moved, floats(now), changing)[1]((weights[0], of_row))
        return of_state, jax.tree.map(jnp.add, weights[1], of_moves)

    pulls = [functools.partial(through, which) for which in range(len(loop.moves))]
    start, moves = tape.rewound(
        lambda _, now: loop.moved(now)[0],
        lambda _, now, weights: lax.switch(loop.choice(now), pulls, now, weights),
        count,
        jax.tree.map(jnp.zeros_like, (floats(loop.start), changing)),
    )
    return jax.tree.map(lambda _: None, loop)._replace(start=start, moves=moves)
