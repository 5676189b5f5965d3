"""How a method meets the terms: their operators at each stage, and their states over a step."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax

from meanfield.core.shapes import Masses
from meanfield.models import Model
from meanfield.terms import Operator, Stage, terms_of
from meanfield.terms.base import DensityStep

Operators = dict[str, list[Operator]]
"""By the name of each term that has any."""

Taken = dict[str, list[jax.Array]]
"""The masses that each of the `Operators` has taken over a step."""


def operators_at(stage: Stage) -> Operators:
    """Return every term's operators at one instant."""
    found = {term.name: term.operators(stage) for term in terms_of(stage.now.model)}
    return {name: operators for name, operators in found.items() if operators}


def each_of(operators: Operators) -> list[Operator]:
    return [operator for own in operators.values() for operator in own]


def departures(operators: Operators, masses: Masses) -> Taken:
    """Return the mass that each operator takes in unit time."""
    return {name: [each.departures(masses) for each in own] for name, own in operators.items()}


def first_states(model: Model, masses: Masses) -> dict[str, Any]:
    """Return the state of each term at time 0, by its name."""
    return {term.name: term.start_density(model, masses) for term in terms_of(model)}


class TermStep(NamedTuple):
    """The terms over one `step` whose length is known, with the `states` in which they begin it."""

    step: DensityStep
    states: Mapping[str, Any]

    def adjusted(self, operators: Operators) -> Operators:
        """Return a stage's `operators` as they act within this step."""
        return {
            term.name: term.during_step(self.states[term.name], operators[term.name], self.step)
            for term in terms_of(self.step.equation.model)
            if term.name in operators
        }

    def finished(self, taken: Taken) -> dict[str, Any]:
        """Return the terms' states at the end of the step."""
        return {
            term.name: term.after_step(self.states[term.name], taken.get(term.name, []), self.step)
            for term in terms_of(self.step.equation.model)
        }
