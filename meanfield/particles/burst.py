"""The work that a device does between two returns to the host: many steps, and their saves."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from meanfield.backend import loops
from meanfield.backend.lowering import materialise
from meanfield.backend.programs import Program
from meanfield.core.shapes import Flag
from meanfield.equation.equation import Equation
from meanfield.particles import flow as flows
from meanfield.particles import measures
from meanfield.particles.flow import Flow, Interval, State
from meanfield.particles.network import Draw
from meanfield.particles.plan import Sampling
from meanfield.population.groups import with_equations

T = TypeVar("T")


class Batch(NamedTuple):
    """The replicas that run together, with all that stays the same while they do."""

    flow: Flow
    draws: Draw
    seed: Any
    replicas: Any
    """The numbers of the batch's replicas. The last may repeat, as padding."""

    @property
    def keys(self) -> jax.Array:
        def words() -> jax.Array:
            return jax.random.key_data(flows.replica_keys(self.seed, self.replicas))

        return jax.random.wrap_key_data(materialise(words, on_gpu=False), impl=flows.GENERATOR)

    @property
    def fresh(self) -> Any:
        xp = self.replicas.__array_namespace__()
        return xp.concat([xp.ones(1, bool), self.replicas[1:] > self.replicas[:-1]])

    def once_started(self) -> "Batch":
        """Return the batch in a form whose compiled steps serve any range and any start."""
        return with_equations(Equation.for_any_range_and_start, self)


class ChunkSchedule(NamedTuple):
    """The part of a run that one call to the device covers, with a row for each stop."""

    intervals: Interval
    """The interval that leads to each stop. The last one's steps may be cut short."""
    saved: Any
    measured: Any
    done: Any
    """The steps of the first interval that have been taken already."""
    count: Any
    """How many of the intervals are not padding."""


class RunSchedule(NamedTuple):
    """The steps of a whole run, with a row for each stop.

    It is dealt out in chunks of so many `rows`.
    """

    intervals: Interval
    saved: np.ndarray
    measured: np.ndarray
    rows: int

    def course(self, stop: int, done: int, steps: int) -> tuple[ChunkSchedule, int, int, int]:
        """Cut out the next `steps` or fewer, after those that are `done` towards a `stop`.

        Returns:
            The course, and then its steps, and the `stop` and `done` that it leads to.
        """
        part = slice(stop, stop + self.rows if stop else 1)  # the start is kept whatever follows
        intervals, saved, measured = jax.tree.map(lambda x: x[part].copy(), self[:3])
        ends = np.cumsum(intervals.steps, dtype=np.int64) - done
        steps = min(steps, int(ends[-1]))
        reached, last = np.searchsorted(ends, steps, "right"), np.searchsorted(ends, steps)
        intervals.steps[last] -= ends[last] - steps
        saved[reached:] = measured[reached:] = False
        columns = loops.padded((intervals, saved, measured), self.rows)
        course = ChunkSchedule(*columns, np.int32(done), np.int32(last + 1))
        return course, steps, stop + int(reached), int(intervals.steps[last]) * int(reached == last)


def follow(
    batch: Batch,
    state: State,
    course: ChunkSchedule,
    kept: T,
    at_stop: Callable[[T, State, Any], T],
) -> tuple[State, T]:
    """Step through a `course`.

    Return the last state, and what `at_stop` has `kept` from each row.
    """
    keys = batch.keys

    def to_stop(row: jax.Array, now: tuple[State, T]) -> tuple[State, T]:
        interval = jax.tree.map(lambda values: values[row], course.intervals)
        first = jnp.where(row == 0, course.done, 0)
        state = flows.advance(batch.flow, batch.draws, keys, now[0], interval, first)
        return state, at_stop(now[1], state, row)

    return jax.lax.fori_loop(0 * course.count, course.count, to_stop, (state, kept))


def start(batch: Batch) -> tuple[State, Any]:
    """Return the first state, and the empty history."""
    state = flows.start(batch.flow, batch.draws, batch.keys)
    return state, measures.empty_history(batch.flow, state, axis=1)


def _burst(
    batch: Batch, moving: tuple[State, Any], course: ChunkSchedule, *, sampling: Sampling
) -> tuple[tuple[State, Any], Any, Flag]:
    """Step through a `course`.

    Return the state, a row of saves for each stop, and whether all stayed finite.
    """
    flow, (state, history) = batch.flow, moving

    def observed(state: State, history: Any, row: Any) -> Any:
        interval = jax.tree.map(lambda values: values[row], course.intervals)
        return measures.observe(
            flow, batch.draws, state, history, interval, batch.replicas, batch.fresh, sampling
        )

    def at_stop(kept: tuple, state: State, row: jax.Array) -> tuple[Any, Any]:
        history, seen = kept
        longer = measures.extended(flow, state, history, axis=1)
        seen = loops.entered(seen, row, course.saved[row], lambda: observed(state, longer, row))
        return jax.tree.map(
            lambda a, b: jnp.where(course.measured[row], a, b), longer, history
        ), seen

    kept = (
        history,
        loops.blank_table(jax.eval_shape(observed, state, history, 0), course.saved.size),
    )
    state, (history, seen) = follow(batch, state, course, kept, at_stop)
    finite = flow.by_group(
        lambda _, own: jnp.isfinite(jnp.stack(own.cells)).all()[None], state, axis=1
    )
    return (state, history), seen, jnp.stack([x.all() for x in jax.tree.leaves(finite)]).all()


burst = Program(_burst, large=True)
