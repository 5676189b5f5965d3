"""What happens round the integrator in one step of a network: the terms, and the walls."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax

from meanfield.core.shapes import PerCell
from meanfield.particles.integrators import apply_boundary
from meanfield.terms import Term, terms_of
from meanfield.terms.base import ParticleStep


class State(NamedTuple):
    """All that changes from one step to the next. A checkpoint stores it whole."""

    cells: Sequence[PerCell]
    """One array for each variable; or for a `Stacked` model, one for all."""
    fluctuations: dict[str, PerCell]
    terms: dict[str, Any]
    """The state of each term, by its name."""


KeyOf = Callable[[int], jax.Array]
"""Gives the random key of a term's `stream`."""


def before_move(state: State, step: ParticleStep, key_of: KeyOf) -> tuple[State, ParticleStep]:
    """Let the terms act before the integrator.

    They enclose it like brackets: the last to act before it is the first after.
    """
    terms = reversed(terms_of(step.network.model))
    return _through([(term, term.before_move) for term in terms], state, step, key_of)


def after_move(state: State, step: ParticleStep, key_of: KeyOf) -> State:
    """Return the state after a `step` whose cells the integrator has moved."""
    model, laps = step.network.model, step.network.outliers
    state, step = _through([(term, term.move) for term in terms_of(model)], state, step, key_of)
    return state._replace(cells=apply_boundary(model, step.cells, laps=laps))


def _through(
    hooks: Sequence[tuple[Term, Callable]], state: State, step: ParticleStep, key_of: KeyOf
) -> tuple[State, ParticleStep]:
    states = dict(state.terms)
    for term, hook in hooks:
        own = step._replace(random_key=functools.partial(key_of, term.stream))
        states[term.name], step = hook(states[term.name], own)
    return state._replace(terms=states), step._replace(random_key=None)  # type: ignore[arg-type]
