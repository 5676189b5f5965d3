"""A term that the package knows nothing of. docs/extending.md shows it."""

import dataclasses

import jax
import jax.numpy as jnp

from meanfield.terms import Ability, Term, Transfer


@dataclasses.dataclass(frozen=True)
class Resetting(Term):
    """At a constant `rate`, a cell's first variable jumps back `to` one value."""

    rate: str
    to: str

    name, description = "resetting", "stochastic resetting"
    abilities = Ability.APPLY | Ability.SPARSE | Ability.MOVE
    measures = ("resets",)

    # In a density, its state is the mean number of resets so far.

    def operators(self, stage):
        model, pace = stage.now.model, stage.now.pace
        return [Transfer(stage, pace * model.value_of(self.rate), to={0: model.value_of(self.to)})]

    def start_density(self, model, masses):
        return jnp.zeros((), masses.dtype)

    def after_step(self, state, taken, step):
        return state + step.equation.at(step.time).surviving * taken[0].sum()

    def density_series(self, state, stage):
        return {} if state is None else {"resets": state}

    # Among particles, it is each cell's own number.

    def start_particles(self, start):
        return start.zeros

    def move(self, state, step):
        model, pace = step.now.model, step.now.pace
        chance = -jnp.expm1(-pace * model.value_of(self.rate) * step.dt)
        reset = jax.random.uniform(step.random_key(), state.shape) < chance
        cells = [jnp.where(reset, model.value_of(self.to), step.cells[0]), *step.cells[1:]]
        return jnp.where(reset, state + 1, state), step._replace(cells=cells)

    def cell_values(self, state, cells):
        return [state]
