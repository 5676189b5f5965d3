"""The work that a device does between two returns to the host: many steps, and their saves."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from meanfield.analysis.synchrony import History
from meanfield.backend import loops
from meanfield.backend.lowering import materialise
from meanfield.backend.programs import Program
from meanfield.core.shapes import Flag
from meanfield.particles import flow as flows
from meanfield.particles import statistics
from meanfield.particles.flow import Flow, Interval, State
from meanfield.particles.network import Draw
from meanfield.particles.plan import Sampling
from meanfield.particles.statistics import Observation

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
        equation = self.flow.network.equation.for_any_range_and_start()
        return eqx.tree_at(lambda batch: batch.flow.network.equation, self, equation)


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


def start(batch: Batch) -> tuple[State, History]:
    state = flows.start(batch.flow, batch.keys)
    empty = jax.eval_shape(
        lambda: History.empty((batch.replicas.size, batch.flow.count), state.cells[0].dtype)
    )
    return state, jax.tree.map(jnp.zeros_like, empty)


def _burst(
    batch: Batch, moving: tuple[State, History], course: ChunkSchedule, *, sampling: Sampling
) -> tuple[tuple[State, History], Observation, Flag]:
    """Step through a `course`.

    Return the state, a row of saves for each stop, and whether all stayed finite.
    """
    model, (state, history) = batch.flow.network.model, moving
    axis = model.readout_axis
    settings = (batch.replicas, batch.fresh, batch.flow.network.equation, sampling)

    def at_stop(kept: tuple, state: State, row: jax.Array) -> tuple[History, Observation]:
        (history, seen), cells = kept, batch.flow.by_variable(state)
        seen = loops.entered(
            seen,
            row,
            course.saved[row],
            lambda: statistics.observe(cells, state, history, *settings),
        )
        longer = history.extended(model.variables[axis].observed(cells[axis]).real)
        return jax.tree.map(
            lambda a, b: jnp.where(course.measured[row], a, b), longer, history
        ), seen

    shapes = statistics.observe.eval_shape(batch.flow.by_variable(state), state, history, *settings)
    kept = history, loops.blank_table(shapes, course.saved.size)
    state, (history, seen) = follow(batch, state, course, kept, at_stop)
    return (state, history), seen, jnp.isfinite(jnp.stack(state.cells)).all()


burst = Program(_burst, large=True)
