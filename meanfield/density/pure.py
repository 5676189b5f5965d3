"""The density solver as a pure function of the model's parameters."""

import dataclasses
import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from meanfield.backend import loops, reversal, runtime
from meanfield.core.refusals import require_choice
from meanfield.core.timeline import Interval, Schedule
from meanfield.density import observation
from meanfield.density.choice import chosen_scheme
from meanfield.density.error import checks
from meanfield.density.flow import Flow
from meanfield.density.methods import Method
from meanfield.density.problem import Problem
from meanfield.density.stepping import State, Stepping
from meanfield.mesh import integrals
from meanfield.mesh.grid import Grid
from meanfield.models import Model
from meanfield.population import Diversity, Fluctuation, Light, Population, Protocol
from meanfield.population.clock import by_the_clock
from meanfield.population.moving_switches import Refined
from meanfield.runs.command import command
from meanfield.runs.pure import Cells, PureRun
from meanfield.storage import pooling

Stop = tuple[Interval, jax.Array]
"""The interval that leads to a stop, and whether that is saved."""


class PureSolve(PureRun):
    """A density's whole run as a function of some parameters, which JAX can transform.

    `pure_solve` makes one, and says how to call it. The flag of a stop says whether it is saved.
    """

    flow: Stepping
    start: State
    detailed: bool = eqx.field(static=True)
    """Whether the series include what an estimate of the error needs."""

    @classmethod
    def of(
        cls, problem: Problem, schedule: Schedule, mode: str, detailed: bool = False
    ) -> "PureSolve":
        """Set up the run of a `problem`, with loops that suit this `mode` of differentiation."""
        dtype = runtime.default_dtype()
        problem.require_runnable(dtype)
        stops = problem.stops(schedule)
        flow, start = problem.start(problem.with_longest_step(schedule).dt_max, dtype)
        intervals, saves = stops.intervals(dtype), np.flatnonzero(stops.saved)
        return cls(flow, (intervals, stops.saved), saves, mode, start, detailed)

    @property
    def size(self) -> int:
        return self.start.size

    def padded(self, rows: int) -> "PureSolve":
        """Return the same run with so many `rows` in each series. The extra ones mean nothing."""
        stops, saves = loops.padded((self.stops, self.saves), rows)
        span = np.array([0, self.stops[1].size], np.int32)
        return dataclasses.replace(self, stops=stops, saves=saves, span=span)

    def cut(self, intervals: Interval, new: Refined) -> Interval:
        slack, longest = (jnp.asarray(x)[new.source] for x in (intervals.slack, intervals.longest))
        firm = jnp.where((slack == 0) | ~new.is_old, new.ends, jnp.inf)
        slack = jax.lax.cummin(firm, reverse=True) - new.ends
        return Interval(new.starts, new.ends - new.starts, slack, longest, new.switch)

    def first(self) -> State:
        return self.flow.refitted(self.start)

    def through(self, state: State, span: Any) -> tuple[State | None, dict[str, jax.Array]]:
        def at_stop(state: State, stop: Stop) -> tuple[State, dict]:
            (interval, saved), flow = stop, self.flow_in(stop[0])
            state = state._replace(elapsed=flow.lag(state, interval))
            own = flow.each(
                functools.partial(observation.series, interval=interval), state, interval
            )
            seen = pooling.series(flow.equation.model, own)
            if self.steering:
                now = flow.equation.over_step(interval.middle).at(interval.end)
                cells = flow.each(_cells, state, interval)
                seen = self.steering.row(now.model, interval.end, cells, seen)
            if self.detailed:
                ends, lines = zip(*flow.each(_outline, state, interval), strict=True)
                seen |= {f"line_{i}": line for i, line in enumerate(itertools.chain(*lines))}
                seen |= {
                    "window": jnp.concatenate(ends),
                    "steps": state.steps.astype(ends[0].dtype),
                }
            seen = jax.tree.map(lambda x: jnp.where(state.failed, jnp.nan, x), seen)
            state = state.once_saved(saved)._replace(steps=0 * state.steps)
            return state, seen | {"time": interval.end}

        def to_stop(state: State, stop: Stop) -> tuple[State, dict]:
            return at_stop(self.flow_in(stop[0]).advance(state, stop[0], None), stop)

        if self.mode == "forward":
            return loops.collect(to_stop, state, self.stops, span)
        return None, reversal.collect(
            lambda state, stop: self.flow.unfinished(state, stop[0]),
            lambda state, stop: self.flow_in(stop[0]).step(state, stop[0]),
            at_stop,
            state,
            self.stops,
        )

    def series(self, rows: Mapping[str, jax.Array]) -> dict[str, jax.Array]:
        return {name: values[self.saves] for name, values in rows.items()}

    def warnings(self, series: Mapping[str, Any], error: float | None = None) -> list[str]:
        """Return the warnings that `solve` would give, from the `series` that a call returned."""
        return checks.warnings(self.flow, series, error, checks.finer(self.flow.method))


def _cells(flow: Flow, state: State) -> Cells:
    masses, mesh = observation.at_stop(state, flow.method)
    return Cells(mesh.centres(), masses)


def _outline(flow: Flow, state: State) -> tuple[jax.Array, list[jax.Array]]:
    """Return one population's window and marginals, at the stop that a `state` has reached."""
    masses, mesh = observation.at_stop(state, flow.method)
    return mesh.ends, integrals.marginals(jax.lax.stop_gradient(masses))[: len(mesh.axes)]


@command
def pure_solve(
    model: Model,
    *,
    end: float = 96.0,
    save_every: float = 1.0,
    max_step: float | None = None,
    light: Light | None = None,
    protocols: Sequence[Protocol] = (),
    diversity: Mapping[str, Diversity] | None = None,
    grid: Grid = Grid(),
    fluctuations: Mapping[str, Fluctuation] | None = None,
    seed: int = 0,
    scheme: Method | str = "paper",
    mode: str = "reverse",
) -> PureSolve:
    """`solve` as a function that `jax.jit`, `jax.grad` and `jax.vmap` can transform.

    The function takes new values for some parameters, as in `run({"K": 0.4})`. It returns a
    dictionary of `time`, `mean`, `variance`, `readout`, `fields` and the other small series of a
    result, which are NaN from where a run diverges. It works in JAX's default precision.

    Args:
        mode: `"reverse"` for `jax.grad`, which keeps a fixed number of densities however long the
            run; or `"forward"` for `jax.jvp` and `jax.jacfwd`, which suit a few parameters.
    """
    require_choice("mode", mode, loops.MODES)
    population = Population(
        model, light, protocols, diversity, seed=seed, fluctuations=fluctuations
    )
    schedule = Schedule(end, save_every, max_step=max_step)
    population = by_the_clock(population, schedule)
    problem = Problem.of(population, grid, chosen_scheme(scheme, [population], end))
    schedule = problem.with_longest_step(schedule)
    return PureSolve.of(problem, schedule, mode).guarded(problem.population, schedule)
