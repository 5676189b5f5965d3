"""The flow from state to state, which every driver of a density runs."""

import dataclasses
import functools
from collections.abc import Mapping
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
from meanfield.backend.tracing import is_ours, with_fields
from meanfield.core.shapes import Flag, PerVariable, Scalar
from meanfield.core.timeline import Interval
from meanfield.density import fields
from meanfield.density.controller import Controller
from meanfield.density.methods import Method
from meanfield.density.term_step import TermStep, first_states
from meanfield.equation.equation import Equation
from meanfield.mesh.grid import Density, Grid
from meanfield.terms import terms_of
from meanfield.terms.base import DensityStep

HOPELESS = 1e-12
"""A run has failed once its step must be under this share of what the method would allow."""

LANDING = 1e-5
"""A step that passes over several saves lands within this share of its length of a firm stop."""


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
    terms: dict[str, Any]
    """The state of each term, by its name."""
    memory: Any = None
    """Whatever the method keeps from its last step."""
    survival: Scalar | None = None
    """The share of the population that a mass of 1 stands for, if some cells may be off the grid.

    It is halved, which is exact, and the masses are doubled whenever they sum to under ½. So the
    survivors keep their digits however few they are.
    """

    @property
    def failed(self) -> Flag:
        return jnp.isnan(self.controller.dt_max)

    def cleared(self, name: str) -> "State":
        """Return the same state with the counter of this `name`, `swept` or `steps`, at zero."""
        old = getattr(self, name)
        zeros: Any = np.zeros(old.shape, old.dtype)
        return self._replace(**{name: zeros})

    def places(self, split: Any, whole: Any) -> "State":
        """Return a tree with `split` for each array of masses, and `whole` for the rest."""
        grid = self.density.masses.shape
        return jax.tree.map(lambda leaf: split if leaf.shape == grid else whole, self)


class Flow(eqx.Module):
    """A density's equation with the method that solves it: all that is needed to take a step."""

    equation: Equation
    max_step: Scalar
    grid: Grid = eqx.field(static=True)
    scheme: Method = eqx.field(static=True)
    """The static part of the `method`. Each setting that is in `numbers` is `None` here."""
    block: int = eqx.field(static=True, default=1)
    """How many steps a GPU takes before it asks whether to go on: see `loops.repeat`."""
    numbers: Mapping[str, Any] = eqx.field(default_factory=dict)
    """The method's settings that are traced, such as `step_error`."""

    @classmethod
    def of(cls, equation: Equation, max_step: Any, grid: Grid, method: Method) -> "Flow":
        """Return the flow in a form whose compiled code serves any range, start or step error."""
        numbers = method.numbers(len(equation.model.names)) if is_ours(method) else {}
        scheme = with_fields(method, **dict.fromkeys(numbers))
        return cls(equation.for_any_range_and_start(), max_step, grid, scheme, numbers=numbers)

    @property
    def method(self) -> Method:
        return with_fields(self.scheme, **self.numbers)

    def start(self, density: Density) -> State:
        """Return the state at time 0."""
        model, dtype = self.equation.model, density.masses.dtype
        counted = any(term.sets_cells_aside or not term.conserves_cells for term in terms_of(model))
        return State(
            density=density,
            controller=self.method.controller.start(dtype),
            elapsed=jnp.zeros(2, dtype),
            swept=jnp.zeros(len(density.mesh.ends), dtype),
            steps=jnp.zeros((), jnp.int32),
            terms=first_states(model, density.masses),
            memory=self.method.remember(self.equation, density),
            survival=jnp.ones((), dtype) if counted else None,
        )

    def beside_exits(self, state: State, nearness: jax.Array) -> State:
        """Return the first `state` once the terms have seen how near to the exits it starts."""
        zero, states = jnp.zeros_like(self.max_step), dict(state.terms)
        equation, density = self.equation_for(state, Interval(zero, zero)), state.density
        step = DensityStep(equation, density.mesh, zero, zero)
        for term in terms_of(equation.model):
            stage = fields.stage_of(equation.at(zero), density)
            states[term.name], masses = term.at_start(states[term.name], stage, step, nearness)
            density = density._replace(masses=masses)
        return state._replace(density=density, terms=states)

    def equation_for(self, state: State, interval: Interval) -> Equation:
        """Return the equation within an `interval`, with what the `state` knows of the past."""
        equation = self.equation.over_step(interval.middle, reach=interval.length / 2)
        equation = dataclasses.replace(equation, survival=state.survival)
        for term in terms_of(equation.model):
            equation = term.informed(state.terms[term.name], equation)
        return equation

    def blow_ups(self, state: State, interval: Interval) -> dict[str, Flag]:
        """Return whether the solution is ceasing to exist, for each cause that a term knows of."""
        if not (terms := terms_of(self.equation.model)):
            return {}
        now = self.equation_for(state, interval).at(state.elapsed[0] + interval.start)
        stage = fields.stage_of(now, state.density)
        found = (term.blow_up(stage) for term in terms)
        return {cause: happening for happening, cause in filter(None, found)}

    def first_dt(self, state: State) -> Scalar:
        """Return the length of the run's first step, as far as the method can foresee it."""
        time = jnp.zeros_like(self.max_step)
        step = self.method.prepare(self.equation, state.density, state.memory, time, self.grid)
        return state.controller.allowed(step.limits, self.max_step)

    def step(self, state: State, interval: Interval) -> State:
        """Attempt one step. If the controller rejects it, the density stays as it was."""
        time = state.elapsed[0] + interval.start
        remaining = (interval.length - state.elapsed[0]) - state.elapsed[1]
        blow_ups, state = self.blow_ups(state, interval), self._shown_to_terms(state, interval)
        equation = self.equation_for(state, interval)

        step = self.method.prepare(equation, state.density, state.memory, time, self.grid)
        longest = jnp.minimum(self.max_step, interval.longest)
        allowed = state.controller.allowed(step.limits, longest)
        wanted = jnp.minimum(allowed, state.controller.dt_max)
        dt = state.controller.choose(wanted, remaining, interval)
        terms = TermStep(DensityStep(equation, state.density.mesh, time, dt), state.terms)
        attempt = step.attempt(dt, terms)
        accepted, controller = state.controller.review(attempt, dt, dt > remaining)

        hopeless = ~accepted & ~((allowed > 0) & (controller.dt_max > HOPELESS * allowed))
        for happening in blow_ups.values():
            accepted, hopeless = accepted & ~happening, hopeless | happening
        arrival = jnp.stack([jnp.asarray(interval.length), jnp.zeros_like(dt)])
        after = state._replace(
            density=attempt.density,
            elapsed=jnp.where(dt == remaining, arrival, kahan_sum(state.elapsed, dt)),
            terms=terms.finished(attempt.taken),
            memory=attempt.memory,
        )

        def chosen(new: jax.Array, old: jax.Array) -> jax.Array:
            # Masses that are remembered from before a step are read only after one that stands.
            settled = new is old or new is state.density.masses
            return new if settled else jnp.where(accepted, new, old)

        dt_max = jnp.where(hopeless, jnp.nan, controller.dt_max)
        return jax.tree.map(chosen, self._rescaled(after), state)._replace(
            controller=dataclasses.replace(controller, dt=wanted, dt_max=dt_max),
            swept=jnp.maximum(state.swept, step.swept),
            steps=state.steps + 1,
        )

    def _shown_to_terms(self, state: State, interval: Interval) -> State:
        """Return the `state` once each term has seen the fields at the start of a step."""
        equation, time = self.equation_for(state, interval), state.elapsed[0] + interval.start
        present = functools.cache(lambda: fields.mean_field(equation.at(time), *state.density))
        terms = {
            term.name: term.before_step(state.terms[term.name], equation, time, present)
            for term in terms_of(equation.model)
        }
        return state._replace(terms=terms)

    def _rescaled(self, state: State) -> State:
        """Return the same `state`, in the power of two that keeps the masses' sum above ½."""
        terms = terms_of(self.equation.model)
        if state.survival is None or all(term.conserves_cells for term in terms):
            return state
        masses, held = state.density.masses, sum(t.held_mass(state.terms[t.name]) for t in terms)
        total = jax.lax.stop_gradient(masses.sum() + held)
        factor = jnp.ldexp(jnp.ones_like(total), -jnp.minimum(jnp.frexp(total)[1], 0))
        return state._replace(
            density=state.density._replace(masses=factor * masses),
            terms={term.name: term.rescaled(state.terms[term.name], factor) for term in terms},
            memory=self.method.rescaled(state.memory, factor),
            survival=state.survival / factor,
        )

    def advance(self, state: State, interval: Interval, max_steps: ArrayLike | None) -> State:
        """Step until the interval ends, `max_steps` are taken, or no step can work.

        The result does not depend on how an interval is split into calls.
        """

        def unfinished(now: State) -> Flag:
            going = self.unfinished(now, interval)
            return going if max_steps is None else going & (now.steps < max_steps)

        step = functools.partial(self.step, interval=interval)
        return loops.repeat(unfinished, step, state.cleared("steps"), self.block)

    def unfinished(self, state: State, interval: Interval) -> Flag:
        return ~self.arrived(state, interval) & ~state.failed

    def arrived(self, state: State, interval: Interval) -> Flag:
        """Whether the `state` is at the end of the `interval`, or has passed over it."""
        return state.elapsed[0] + self._rounding(state) >= interval.length

    def lag(self, state: State, interval: Interval) -> jax.Array:
        """Return the `elapsed` time of a `state` that has `arrived`, counted from there."""
        lag = (state.elapsed[0] - interval.length) + state.elapsed[1]
        passed = self.method.interpolates & (lag > self._rounding(state))
        return jnp.stack([jnp.where(passed, lag, 0), jnp.zeros_like(lag)])

    def _rounding(self, state: State) -> Scalar | float:
        """Return how far short of a stop a state may be, and still count as having arrived."""
        return LANDING * state.controller.dt if self.method.interpolates else 0.0


def advance(
    flow: Flow,
    state: State,
    interval: Interval,
    max_steps: ArrayLike,
    *,
    devices: jax.sharding.Mesh | None = None,
) -> State:
    """Run `Flow.advance`, with each of several `devices` stepping its own slab of the density."""
    loop: Any = Flow.advance
    if devices is not None:
        whole = PartitionSpec()
        parts = state.places(PartitionSpec(AXIS), whole)
        specs = (whole, parts, whole, whole)
        loop = jax.shard_map(loop, mesh=devices, in_specs=specs, out_specs=parts, check_vma=False)
    return loop(flow, state, interval, max_steps)
