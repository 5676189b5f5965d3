"""The step of several populations' densities, which hear each other's fields.

All take steps of one length. Within a step each follows a `Forecast` of the others' fields, and a
step is retaken shorter if that was too far out.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from meanfield.backend import runtime, tracing
from meanfield.core.shapes import Flag, Scalar
from meanfield.core.timeline import Interval
from meanfield.density import hearing
from meanfield.density.controller import LOAD_SAFETY, Attempt, Limits
from meanfield.density.flow import Flow
from meanfield.density.forecast import Forecast
from meanfield.density.hearing import Source
from meanfield.density.stepping import OWN, Prepared, State, Stepping
from meanfield.equation.equation import Equation
from meanfield.mesh.grid import Density, Grid
from meanfield.models.common_form import Restated
from meanfield.population import groups
from meanfield.population.groups import Group
from meanfield.terms.flux_fields import BLOW_UP


class Member(NamedTuple):
    """One population, ready to start."""

    flow: Flow
    state: State
    nearness: np.ndarray
    form: Restated


class CoupledFlow(Stepping):
    """The flow of a `Populations`. In its state, each of the `OWN` entries is a list by group."""

    groups: tuple[Group, ...] = ()

    @classmethod
    def of(
        cls, equation: Equation, grid: Grid, members: Sequence[Member], dtype: np.dtype
    ) -> tuple["CoupledFlow", State, list[np.ndarray]]:
        """Return the flow, its first state, and each group's `nearness` to the exits."""
        flows, _, _, forms = zip(*members, strict=True)
        model: Any = equation.model
        shapes = [
            (name in model.linked and name, *map(np.shape, jax.tree.leaves(member.state)))
            for name, member in zip(model.populations, members, strict=True)
        ]
        alike = groups.grouped(equation.model, flows, forms, shapes)  # type: ignore[arg-type]
        first, whole = members[0].flow, equation.for_any_range_and_start()
        flow = cls(whole, first.max_step, grid, first.scheme, numbers=first.numbers, groups=alike)
        states = [group.chosen([member.state for member in members]) for group in alike]
        floors = hearing.floors(equation.model).astype(dtype)
        forecast = Forecast.still(np.zeros_like(floors), floors)
        state = _gathered(members[0].state._replace(forecast=forecast), states)
        near = [group.chosen([member.nearness for member in members]) for group in alike]
        # Leaves that are one array could not all be donated.
        return runtime.on_device(flow, dtype), jax.device_put(jax.tree.map(np.array, state)), near

    def with_parameters(self, values: Mapping[str, Any]) -> "CoupledFlow":
        equation = self.equation.with_parameters(values)
        changed = groups.with_parameters(equation.model, self.groups, values)
        return dataclasses.replace(self, equation=equation, groups=changed)

    def restarted(self, first: State, densities: Sequence[Density]) -> State:
        """Return the `first` state with other `densities`, one for each population."""
        return _gathered(first, [x.mapped(Flow.start, x.chosen(densities)) for x in self.groups])

    def beside_exits(self, state: State, nearness: Sequence[jax.Array]) -> State:
        """Return the first `state` once the terms have seen how near to the exits it starts."""
        zero = jnp.zeros_like(self.max_step)
        heard = self._with_present(state, Interval(zero, zero), zero)[0]
        return _gathered(state, self._by_group(Flow.beside_exits, heard, nearness))

    def refitted(self, state: State) -> State:
        if not self.equation.model.parsed_processes.ranges:
            return state
        return _gathered(state, self._by_group(Flow.refitted, state))

    def by_group(self, function: Callable[..., Any], state: State, interval: Interval) -> list[Any]:
        time = jnp.add(interval.start, interval.length)
        return self._by_group(function, self._with_present(state, interval, time, at_stop=True)[0])

    def by_population(self, by_group: list[Any], axis: int = 0) -> list[Any]:
        return groups.by_population(self.groups, by_group, axis)

    def blow_ups(self, state: State, interval: Interval) -> dict[str, Flag]:
        state, runaway = self._with_present(state, interval, state.elapsed[0] + interval.start)
        found = {BLOW_UP: runaway}
        for causes in self._by_group(lambda flow, own: flow.blow_ups(own, interval), state):
            found |= {
                cause: flags.any() | found.get(cause, False) for cause, flags in causes.items()
            }
        return found

    def prepared(self, state: State, interval: Interval) -> Prepared:
        time = state.elapsed[0] + interval.start
        state, runaway = self._with_present(state, interval, time)
        steps = [self._prepared(index, state, interval) for index in range(len(self.groups))]
        begun = _gathered(state, [step.state for step in steps])

        def attempt(dt: Scalar) -> tuple[Attempt, State]:
            made, states = zip(*(step.attempt(dt) for step in steps), strict=True)
            cfl_rate, error, blend_rate = _greatest(
                [(x.cfl_rate, x.error, x.blend_rate) for x in made]
            )
            after, rate = self._reviewed(_gathered(begun, states), interval, dt)
            return Attempt(
                after.density, jnp.maximum(cfl_rate, rate), None, error, blend_rate
            ), after

        cfl_rate, rate = _greatest([step.limits for step in steps])
        limits = Limits(cfl_rate, jnp.maximum(rate, state.forecast.rate / LOAD_SAFETY))
        blow_ups = [runaway, *(flags.any() for step in steps for flags in step.blow_ups)]
        return Prepared(begun, limits, blow_ups, attempt)

    def _prepared(self, index: int, state: State, interval: Interval) -> Prepared:
        """Return the prepared step of the group with this `index`."""
        if not self.groups[index].is_stacked:
            return self._in_group(index, lambda flow, own: flow.prepared(own, interval), state)

        def prepare(flow: Flow, own: State) -> Prepared:
            step = flow.prepared(own, interval)
            return step._replace(attempt=tracing.as_data(step.attempt, self.max_step))

        group, step = self.groups[index], self._in_group(index, prepare, state)
        return step._replace(
            attempt=lambda dt: group.mapped(lambda _, attempt: attempt(dt), step.attempt)
        )

    def _reviewed(self, after: State, interval: Interval, dt: Scalar) -> tuple[State, Scalar]:
        """Return the state `after` a step with its new forecast, and a rate like a CFL rate.

        The step was short enough for the old forecast if dt times that rate is under 1.
        """
        if not self._is_coupled:
            return after, 0 * dt
        forecast, model = after.forecast, self.equation.model
        sources = self._sources(after, interval, forecast.time + dt)
        actual = self._solved(sources, forecast.after(dt))[0]
        both = lax.stop_gradient(jnp.stack([forecast.after(dt), actual], axis=1))
        pairs = [both[group.hears] for group in self.groups]
        effects = [
            group.mapped(lambda _, source, pair: source.effect(pair), source, pair)
            for group, source, pair in zip(self.groups, sources, pairs, strict=True)
        ]
        error = _greatest(effects) * dt / 3 / self.method.coupling_error(max(model.sizes))
        rate = lax.stop_gradient(jnp.cbrt(error) / dt)
        return after._replace(forecast=forecast.corrected(actual, dt, rate)), rate

    @property
    def _is_coupled(self) -> bool:
        return any(group.hears.size for group in self.groups)

    def _with_present(
        self, state: State, interval: Interval, time: Scalar, *, at_stop: bool = False
    ) -> tuple[State, Flag]:
        """Return the `state` with the fields that it makes at a `time` in its forecast, and whether
        its fluxes are running away.
        """
        values, runaway = state.forecast.values, jnp.zeros((), bool)
        state = state._replace(forecast=state.forecast._replace(time=time))
        if self._is_coupled:
            values, runaway = self._solved(self._sources(state, interval, time, at_stop), values)
        return state._replace(forecast=state.forecast._replace(values=values)), runaway

    def _sources(
        self, state: State, interval: Interval, time: Scalar, at_stop: bool = False
    ) -> list[Source]:
        """Return what each group's fields are made from, at a `time`."""

        def source(flow: Flow, own: State) -> Source:
            equation, method = flow.equation_for(own, interval), flow.method
            if at_stop:
                return Source.of(
                    equation, time, method.earlier(own.density, own.memory, own.elapsed[0])
                )
            return Source.of(equation, time, own.density, method.marginals(own.density, own.memory))

        return self._by_group(source, state)

    def _solved(self, sources: Sequence[Source], guess: jax.Array) -> tuple[jax.Array, Flag]:
        """Return all the fields, which the `sources` make together: see `hearing.solved`."""
        model: Any = self.equation.model

        def made(values: jax.Array) -> jax.Array:
            own = [
                group.mapped(
                    lambda _, s, *x: s.made(*x), source, values[group.hears], values[group.makes]
                )
                for group, source in zip(self.groups, sources, strict=True)
            ]
            return groups.whole_field(model, self.groups, own)

        return hearing.solved(groups.flux_places(model), made, guess)

    def _by_group(self, function: Callable[..., Any], state: State, *more: Sequence) -> list[Any]:
        """Return `function(flow, state, *more)` for each population, stacked within each group."""
        indices = range(len(self.groups))
        return [self._in_group(i, function, state, *(each[i] for each in more)) for i in indices]

    def _in_group(self, index: int, function: Callable[..., Any], state: State, *more: Any) -> Any:
        def alone(flow: Flow, own: dict[str, Any], hears: jax.Array, *more: Any) -> Any:
            equation = dataclasses.replace(flow.equation, heard=state.forecast.of_fields(hears))
            flow = dataclasses.replace(flow, equation=equation)
            return function(flow, state._replace(**own, forecast=None), *more)

        group, own = self.groups[index], {name: getattr(state, name)[index] for name in OWN}
        return group.mapped(alone, own, group.hears, *more)


def _gathered(state: State, by_group: Sequence[State]) -> State:
    """Return the `state` with the `OWN` entries of each group's."""
    lists: dict[str, Any] = {name: [getattr(own, name) for own in by_group] for name in OWN}
    return state._replace(**lists)


def _greatest(trees: Sequence[Any]) -> Any:
    """Return the greatest of each number over all populations, from a tree for each group."""
    return jax.tree.map(lambda *x: functools.reduce(jnp.maximum, map(jnp.max, x)), *trees)
