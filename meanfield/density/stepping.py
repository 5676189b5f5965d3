"""The flow from state to state, which every driver of a density runs."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec
from jax.typing import ArrayLike

from meanfield.backend import loops
from meanfield.backend.lowering import kahan_sum
from meanfield.backend.parallel import AXIS
from meanfield.backend.tracing import with_fields
from meanfield.core.shapes import Flag, Masses, PerVariable, Scalar
from meanfield.core.timeline import Interval
from meanfield.density.controller import Attempt, Controller, Limits
from meanfield.density.methods import Method
from meanfield.equation.equation import Equation
from meanfield.mesh.grid import Density, Grid

HOPELESS = 1e-12
"""A run has failed once its step must be under this share of what the method would allow."""

LANDING = 1e-5
"""A step that passes over several saves lands within this share of its length of a firm stop."""


OWN = ("density", "swept", "terms", "memory", "survival")
"""The entries of a `State` of which each population has its own."""


class State(NamedTuple):
    """All that is carried from one step to the next. A checkpoint stores it whole.

    With several populations, each of the entries in `OWN` is a list: see `CoupledFlow`.
    """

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

    It is halved, which is exact, and the masses are doubled whenever they sum to under ½; and the
    other way round if they grow. So they keep their digits however few or many the cells are.
    """
    forecast: Any = None
    """What several populations expect of each other's fields."""

    @property
    def masses(self) -> list[Masses]:
        """Every array of masses."""
        several: Any = self.density if isinstance(self.density, list) else [self.density]
        return [density.masses for density in several]

    @property
    def size(self) -> int:
        return sum(masses.size for masses in self.masses)

    @property
    def failed(self) -> Flag:
        return jnp.isnan(self.controller.dt_max)

    def once_saved(self, saved: Flag) -> "State":
        """Return the state after a stop. If that is `saved`, `swept` begins again."""
        return self._replace(swept=jax.tree.map(lambda x: jnp.where(saved, 0, x), self.swept))

    def places(self, split: Any, whole: Any) -> "State":
        """Return a tree with `split` for each array of masses, and `whole` for the rest."""
        grid = self.density.masses.shape
        return jax.tree.map(lambda leaf: split if leaf.shape == grid else whole, self)


class Prepared(NamedTuple):
    """A step that lacks only its length."""

    state: State
    """The state from which it starts, which stands if the step does not."""
    limits: Limits
    blow_ups: list[Flag]
    """Whether the solution is ceasing to exist, for each cause."""
    attempt: Callable[[Scalar], tuple[Attempt, State]]
    """Attempts a step of a given length, and gives the state after it, apart from the time."""


class Stepping(eqx.Module):
    """What the flows of one population and of several share: step control, and the loop."""

    equation: Equation
    max_step: Scalar
    grid: Grid = eqx.field(static=True)
    scheme: Method = eqx.field(static=True)
    """The static part of the `method`. Each setting that is in `numbers` is `None` here."""
    block: int = eqx.field(static=True, default=1)
    """How many steps a GPU takes before it asks whether to go on: see `loops.repeat`."""
    numbers: Mapping[str, Any] = eqx.field(default_factory=dict)
    """The method's settings that are traced, such as `step_error`."""

    @property
    def method(self) -> Method:
        return with_fields(self.scheme, **self.numbers)

    @abc.abstractmethod
    def prepared(self, state: State, interval: Interval) -> Prepared:
        """Do all of the next step that does not depend on its length."""

    @abc.abstractmethod
    def blow_ups(self, state: State, interval: Interval) -> dict[str, Flag]:
        """Return whether the solution is ceasing to exist, for each cause that is known."""

    @abc.abstractmethod
    def with_parameters(self, values: Mapping[str, Any]) -> Self:
        """Return the flow with a caller's `values`, which may be traced."""

    @abc.abstractmethod
    def refitted(self, state: State) -> State:
        """Return the first `state` on the ranges that the present parameters give."""

    def by_group(self, function: Callable[..., Any], state: State, interval: Interval) -> list[Any]:
        """Return `function(flow, state)` at the end of an `interval`, for each group.

        The populations in one group are stacked.
        """
        return [function(self, state)]

    def by_population(self, by_group: list[Any], axis: int = 0) -> list[Any]:
        """Return each population's part of what was found `by_group`, along an `axis`."""
        return by_group

    def each(self, function: Callable[..., Any], state: State, interval: Interval) -> list[Any]:
        """Return `function(flow, state)` for each population, at the end of an `interval`."""
        return self.by_population(self.by_group(function, state, interval))

    def first_dt(self, state: State) -> Scalar:
        """Return the length of the run's first step, as far as the method can foresee it."""
        zero = jnp.zeros_like(self.max_step)
        limits = self.prepared(state, Interval(zero, zero)).limits
        return state.controller.allowed(limits, self.max_step)

    def step(self, state: State, interval: Interval) -> State:
        """Attempt one step. If the controller rejects it, the density stays as it was."""
        remaining = (interval.length - state.elapsed[0]) - state.elapsed[1]
        state, limits, blow_ups, attempted = self.prepared(state, interval)
        allowed = state.controller.allowed(limits, jnp.minimum(self.max_step, interval.longest))
        wanted = jnp.minimum(allowed, state.controller.dt_max)
        dt = state.controller.choose(wanted, remaining, interval)
        attempt, after = attempted(dt)
        accepted, controller = state.controller.review(attempt, dt, dt > remaining)

        hopeless = ~accepted & ~((allowed > 0) & (controller.dt_max > HOPELESS * allowed))
        for happening in blow_ups:
            accepted, hopeless = accepted & ~happening, hopeless | happening
        arrival = jnp.stack([jnp.asarray(interval.length), jnp.zeros_like(dt)])
        elapsed = jnp.where(dt == remaining, arrival, kahan_sum(state.elapsed, dt))

        def chosen(new: jax.Array, old: jax.Array) -> jax.Array:
            # Masses that are remembered from before a step are read only after one that stands.
            settled = any(new is known for known in (old, *state.masses))
            return new if settled else jnp.where(accepted, new, old)

        dt_max = jnp.where(hopeless, jnp.nan, controller.dt_max)
        return jax.tree.map(chosen, after._replace(elapsed=elapsed), state)._replace(
            controller=dataclasses.replace(controller, dt=wanted, dt_max=dt_max),
            steps=state.steps + 1,
        )

    def advance(self, state: State, interval: Interval, max_steps: ArrayLike | None) -> State:
        """Step until the interval ends, `max_steps` are taken, or no step can work.

        The result does not depend on how an interval is split into calls.
        """

        def unfinished(now: State) -> Flag:
            going = self.unfinished(now, interval)
            return going if max_steps is None else going & (now.steps < max_steps)

        step = functools.partial(self.step, interval=interval)
        none: Any = np.zeros((), state.steps.dtype)
        return loops.repeat(unfinished, step, state._replace(steps=none), self.block)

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
    flow: Stepping,
    state: State,
    interval: Interval,
    max_steps: ArrayLike,
    *,
    devices: jax.sharding.Mesh | None = None,
) -> State:
    """Run `Stepping.advance`, with each of several `devices` stepping its own slab."""
    loop: Any = Stepping.advance
    if devices is not None:
        whole = PartitionSpec()
        parts = state.places(PartitionSpec(AXIS), whole)
        specs = (whole, parts, whole, whole)
        loop = jax.shard_map(loop, mesh=devices, in_specs=specs, out_specs=parts, check_vma=False)
    return loop(flow, state, interval, max_steps)
