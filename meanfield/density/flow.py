"""The flow from state to state, which every driver of a density runs."""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec
from jax.typing import ArrayLike

from meanfield.backend import loops
from meanfield.backend.lowering import kahan_sum
from meanfield.backend.parallel import AXIS
from meanfield.core.shapes import Flag, PerVariable, Scalar
from meanfield.core.timeline import Interval
from meanfield.density import fields
from meanfield.density.controller import Controller
from meanfield.density.methods import Method
from meanfield.density.outside import Outside, Returns
from meanfield.equation.equation import Equation
from meanfield.mesh.grid import Density, Grid
from meanfield.models import features
from meanfield.population.past import Past

SLOTS = 4
"""Samples of the past to a lag, for each grid cell on an axis, so both are refined together."""


class State(NamedTuple):
    """All that is carried from one step to the next. A checkpoint stores it whole."""

    density: Density
    controller: Controller
    elapsed: jax.Array
    """Time since the last stop, as a sum and its rounding error, so that short steps add up."""
    swept: PerVariable
    """For each axis, the most mass that lay against the window's free ends since the last save."""
    steps: jax.Array
    """Steps in the latest call of `advance`, rejected ones included."""
    memory: Any = None
    """Whatever the method keeps from its last step."""
    past: Past | None = None
    outside: Outside | None = None

    @property
    def failed(self) -> Flag:
        return jnp.isnan(self.controller.dt_max)

    def cleared(self, name: str) -> "State":
        """The same state, with `swept` or `steps` back at zero."""
        old = getattr(self, name)
        zeros: Any = np.zeros(old.shape, old.dtype)
        return self._replace(**{name: zeros})

    def places(self, split: Any, whole: Any) -> "State":
        """A tree with `split` for each array of masses, and `whole` for the rest."""
        grid = self.density.masses.shape
        return jax.tree.map(lambda leaf: split if leaf.shape == grid else whole, self)


class Flow(eqx.Module):
    """An equation with the method that solves it."""

    equation: Equation
    max_step: Scalar
    grid: Grid = eqx.field(static=True)
    method: Method = eqx.field(static=True)
    block: int = eqx.field(static=True, default=1)
    """See `loops.repeat`."""

    def start(self, density: Density) -> State:
        dtype = density.masses.dtype
        elapsed, swept = jnp.zeros(2, dtype), jnp.zeros(len(density.mesh.ends), dtype)
        controller = self.method.controller.start(dtype)
        memory = self.method.remember(self.equation, density)
        model, steps = self.equation.model, jnp.zeros((), jnp.int32)
        sources = [elapsed[0]] * len(features.delayed_sources(model))
        past = Past.empty(SLOTS * max(density.masses.shape), sources) if sources else None
        outside = Outside.start(model, density.masses)
        return State(density, controller, elapsed, swept, steps, memory, past, outside)

    def equation_for(self, state: State, interval: Interval) -> Equation:
        """Within an `interval`, with what the `state` knows of earlier times."""
        survival = None if state.outside is None else state.outside.survival
        equation = self.equation.over_step(interval.middle)
        return dataclasses.replace(equation, past=state.past, survival=survival)

    def runs_away(self, state: State, interval: Interval) -> Flag | bool:
        now = self.equation_for(state, interval).at(state.elapsed[0] + interval.start)
        return fields.runs_away(now, state.density)

    def first_dt(self, state: State) -> Scalar:
        time = jnp.zeros_like(self.max_step)
        step = self.method.prepare(self.equation, state.density, state.memory, time, self.grid)
        return state.controller.allowed(step.limits, self.max_step)

    def step(self, state: State, interval: Interval) -> State:
        """Attempt one step. If the controller rejects it, the density stays as it was."""
        time = state.elapsed[0] + interval.start
        remaining = (interval.length - state.elapsed[0]) - state.elapsed[1]
        equation, past = self.equation_for(state, interval), state.past
        if past is not None:
            field = fields.mean_field(equation.at(time), *state.density)
            past = equation.remembering(past, time, (), field)
            equation = dataclasses.replace(equation, past=past)

        step = self.method.prepare(equation, state.density, state.memory, time, self.grid)
        allowed = state.controller.allowed(step.limits, self.max_step)
        wanted = jnp.minimum(allowed, state.controller.dt_max)
        dt = state.controller.choose(wanted, remaining, interval)
        returns = Returns(equation, state.outside, state.density.mesh, time, dt)
        attempt = step.attempt(dt, returns)
        density, outside = returns.settled(attempt.density, attempt.left)
        accepted, controller = state.controller.review(attempt, dt, dt > remaining)

        hopeless = ~accepted & ~((allowed > 0) & (controller.dt_max > 1e-12 * allowed))
        if (blown := self.runs_away(state, interval)) is not False:
            accepted, hopeless = accepted & ~blown, hopeless | blown
        dt_max = jnp.where(hopeless, jnp.nan, controller.dt_max)
        arrival = jnp.stack([jnp.asarray(interval.length), jnp.zeros_like(dt)])
        elapsed = jnp.where(dt == remaining, arrival, kahan_sum(state.elapsed, dt))
        kept = functools.partial(jax.tree.map, functools.partial(jnp.where, accepted))
        return State(
            density=kept(density, state.density),
            controller=dataclasses.replace(controller, dt=wanted, dt_max=dt_max),
            elapsed=kept(elapsed, state.elapsed),
            swept=jnp.maximum(state.swept, step.swept),
            steps=state.steps + 1,
            memory=kept(attempt.memory, state.memory),
            past=past,
            outside=kept(outside, state.outside),
        )

    def advance(
        self, state: State, interval: Interval, max_steps: ArrayLike | None, mode: str = "forward"
    ) -> State:
        """Step until the interval ends, `max_steps` are taken, or no step can work.

        The result does not depend on how an interval is split into calls.
        """

        def unfinished(now: State) -> Flag:
            going = ~self.arrived(now, interval) & ~now.failed
            return going if max_steps is None else going & (now.steps < max_steps)

        step = functools.partial(self.step, interval=interval)
        return loops.repeat(unfinished, step, state.cleared("steps"), mode, self.block)

    def arrived(self, state: State, interval: Interval) -> Flag:
        """Whether the `state` is at the end of the `interval`, or has passed over it."""
        return state.elapsed[0] + self._rounding(state) >= interval.length

    def lag(self, state: State, interval: Interval) -> jax.Array:
        """The `elapsed` time of a `state` that has `arrived`, counted from there."""
        lag = (state.elapsed[0] - interval.length) + state.elapsed[1]
        passed = self.method.interpolates & (lag > self._rounding(state))
        return jnp.stack([jnp.where(passed, lag, 0), jnp.zeros_like(lag)])

    def _rounding(self, state: State) -> Scalar | float:
        """A step that passes over several saves lands only this near to the next firm stop."""
        return 1e-5 * state.controller.dt if self.method.interpolates else 0.0


def advance(
    flow: Flow,
    state: State,
    interval: Interval,
    max_steps: ArrayLike,
    *,
    devices: jax.sharding.Mesh | None = None,
) -> State:
    """`Flow.advance`, in which each of several `devices` steps its own slab."""
    loop: Any = Flow.advance
    if devices is not None:
        whole = PartitionSpec()
        parts = state.places(PartitionSpec(AXIS), whole)
        specs = (whole, parts, whole, whole)
        loop = jax.shard_map(loop, mesh=devices, in_specs=specs, out_specs=parts, check_vma=False)
    return loop(flow, state, interval, max_steps)
