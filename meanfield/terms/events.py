"""Events: at given times, every cell's variables take new values.

Only particles can follow them, unless `population/clock.py` can turn them into protocols.
"""

import dataclasses

import jax.numpy as jnp

from meanfield.errors import InputError
from meanfield.models.base import Model
from meanfield.terms.base import Ability, ParticleStep, Term, known_values

ROUNDING_UNITS = 8
"""Steps land on the events' times, but may miss them by so many units of rounding."""

NO_DENSITY = (
    "A density cannot follow an event; use simulate, or a protocol. Events that only switch "
    "parameters by the clock are followed by solve, converge, compare and scan."
)


@dataclasses.dataclass(frozen=True)
class Events(Term):
    """A model's `event_times`, at each of which its `after_event` moves the cells."""

    name, description, abilities = "events", "an event", Ability.MOVE

    def check(self, model: Model) -> None:
        for time in model.event_times:
            if not (known_values(model, time) > 0).all():
                raise InputError(f"model.events: the time {time} must be after the start.")

    def refusal(self, needs: Ability) -> str | None:
        if needs == Ability.APPLY:
            return NO_DENSITY
        return None

    def move(self, state: None, step: ParticleStep) -> tuple[None, ParticleStep]:
        model, moved, end = step.now.model, list(step.cells), step.time + step.dt
        margin = 1 + ROUNDING_UNITS * jnp.finfo(step.time.dtype).eps.item()
        for number, formula in enumerate(model.event_times):
            time = model.value_of(formula)
            due = (time > margin * step.time) & (time <= margin * end)
            for name, value in model.after_event(number, end, step.cells).items():
                axis = model.names.index(name)
                moved[axis] = jnp.where(due, value, moved[axis])
        return state, step._replace(cells=moved)
