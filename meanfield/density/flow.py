"""The step of one population's density, with its terms."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp

from meanfield.backend.tracing import is_ours, with_fields
from meanfield.core.shapes import Flag, Scalar
from meanfield.core.timeline import Interval
from meanfield.density import fields
from meanfield.density.controller import Attempt
from meanfield.density.methods import Method
from meanfield.density.stepping import Prepared, State, Stepping
from meanfield.density.term_step import TermStep, first_states
from meanfield.equation.equation import Equation
from meanfield.mesh.grid import Density, Grid
from meanfield.terms import moving_walls, terms_of
from meanfield.terms.base import DensityStep


class Flow(Stepping):
    """One population's equation with the method that solves it: all that a step needs."""

    @classmethod
    def of(
        cls, equation: Equation, max_step: Any, grid: Grid, method: Method, size: int = 0
    ) -> "Flow":
        """Return the flow in a form whose compiled code serves any range, start or step error.

        The method takes its defaults for a `size` of so many variables, or else for the model's.
        """
        numbers = method.numbers(size or len(equation.model.names)) if is_ours(method) else {}
        scheme = with_fields(method, **dict.fromkeys(numbers))
        return cls(equation.for_any_range_and_start(), max_step, grid, scheme, numbers=numbers)

    def with_parameters(self, values: Mapping[str, Any]) -> "Flow":
        return dataclasses.replace(self, equation=self.equation.with_parameters(values))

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

    def refitted(self, state: State) -> State:
        if not self.equation.model.parsed_processes.ranges:
            return state
        density = moving_walls.refitted(self.equation, state.density)
        return state._replace(density=density, memory=self.method.remember(self.equation, density))

    def equation_for(self, state: State, interval: Interval) -> Equation:
        """Return the equation within an `interval`, with what the `state` knows of the past."""
        equation = self.equation.over_step(
            interval.middle, None, interval.length / 2, interval.switch
        )
        equation = dataclasses.replace(equation, survival=state.survival)
        equation = equation.along_paths(interval.start, interval.length)
        for term in terms_of(equation.model):
            equation = term.informed(state.terms[term.name], equation)
        return equation

    def blow_ups(self, state: State, interval: Interval) -> dict[str, Flag]:
        """Return whether the solution is ceasing to exist, for each cause that a term knows of."""
        if not (terms := terms_of(self.equation.model)):
            return {}
        now = self.equation_for(state, interval).at(state.elapsed[0] + interval.start)
        stage = fields.stage_of(now, state.density)
        return {cause: flag for term in terms for cause, flag in term.faults(stage).items()}

    def prepared(self, state: State, interval: Interval) -> Prepared:
        time = state.elapsed[0] + interval.start
        blow_ups, state = self.blow_ups(state, interval), self._shown_to_terms(state, interval)
        equation = self.equation_for(state, interval)
        step = self.method.prepare(equation, state.density, state.memory, time, self.grid)
        state = state._replace(swept=jnp.maximum(state.swept, step.swept))

        def attempt(dt: Scalar) -> tuple[Attempt, State]:
            terms = TermStep(DensityStep(equation, state.density.mesh, time, dt), state.terms)
            made = step.attempt(dt, terms)
            after = state._replace(
                density=made.density, terms=terms.finished(made.taken), memory=made.memory
            )
            return made, self._rescaled(after)

        return Prepared(state, step.limits, [*blow_ups.values()], attempt)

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
        """Return the same `state`, in the power of two that keeps the masses' sum from ½ to 2."""
        terms = terms_of(self.equation.model)
        if state.survival is None or all(term.conserves_cells for term in terms):
            return state
        masses, held = state.density.masses, sum(t.held_mass(state.terms[t.name]) for t in terms)
        total = jax.lax.stop_gradient(masses.sum() + held)
        exponent = jnp.frexp(total)[1]
        exponent -= jnp.clip(exponent, 0, 1)
        factor = jnp.ldexp(jnp.ones_like(total), -exponent)
        return state._replace(
            density=state.density._replace(masses=factor * masses),
            terms={term.name: term.rescaled(state.terms[term.name], factor) for term in terms},
            memory=self.method.rescaled(state.memory, factor),
            survival=state.survival / factor,
        )
