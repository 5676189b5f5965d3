"""What happens round the integrator in one step of a network: the terms, and the walls."""

import functools
import typing
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from meanfield.core.shapes import PerCell
from meanfield.models.faces import exit_faces, past_an_exit
from meanfield.particles.integrators import apply_boundary
from meanfield.terms import Term, terms_of
from meanfield.terms.base import Integrator, ParticleStep


class State(NamedTuple):
    """All that changes from one step to the next. A checkpoint stores it whole."""

    cells: Sequence[PerCell]
    """One array for each variable; or for a `Stacked` model, one for all."""
    fluctuations: dict[str, PerCell]
    terms: dict[str, Any]
    """The state of each term, by its name."""


KeyOf = Callable[[int], jax.Array]
"""Gives the random key of a term's `stream`."""


def first_move(state: State, network: Any) -> State:
    """Let the terms act on the cells as they were drawn."""
    cells, no_key = state.cells, typing.cast(Any, None)
    zero = jnp.zeros((), cells[0].dtype)
    step = ParticleStep(network, zero, zero, cells, cells, cells, (), no_key, zero > 0)
    hooks = [(term, term.first_move) for term in terms_of(network.model)]
    state, step = _through(hooks, state, step, lambda _: no_key)
    return state._replace(cells=step.cells)


def before_move(state: State, step: ParticleStep, key_of: KeyOf) -> tuple[State, ParticleStep]:
    """Let the terms act before the integrator.

    They enclose it like brackets: the last to act before it is the first after.
    """
    terms = reversed(terms_of(step.network.model))
    return _through([(term, term.before_move) for term in terms], state, step, key_of)


def half_step(state: State, step: ParticleStep, *, first: bool) -> tuple[State, ParticleStep]:
    """Let the terms act alone for the half step before the integrator, or for the one after it."""
    terms = [x for x in terms_of(step.network.model) if type(x).half_step is not Term.half_step]
    if not terms:
        return state, step
    if not first:  # a cell that has jumped past an exit stays there, to be counted
        past = past_an_exit(step.model_at(step.time).variables, step.start)
        step = step._replace(
            cells=[jnp.where(past, *x) for x in zip(step.start, step.cells, strict=True)]
        )
        step = step._replace(cells=_within_walls(step))
    hooks = [(term, term.half_step) for term in (terms if first else terms[::-1])]
    middle = step._replace(time=step.time + step.dt * (0.25 if first else 0.75))
    state, after = _through(hooks, state, middle, lambda _: step.random_key())
    return state, jumped(step, after) if first else after._replace(time=step.time)


def interrupted(
    state: State, step: ParticleStep, integrator: Integrator
) -> tuple[State, ParticleStep]:
    """Let the terms act within the `step` that the `integrator` has just taken."""
    states = dict(state.terms)
    for term in terms_of(step.network.model):
        states[term.name], step = term.interrupt(states[term.name], step, integrator)
    return state._replace(terms=states), step


def jumped(step: ParticleStep, after: ParticleStep) -> ParticleStep:
    """Return a `step` that starts from where the cells are `after` something has moved them."""
    parts = zip(step.start, after.cells, step.before, strict=True)
    before = [jnp.where(new == old, kept, new) for old, new, kept in parts]
    return after._replace(time=step.time, start=after.cells, before=before)


def _within_walls(step: ParticleStep) -> list[PerCell]:
    """Return the cells once all walls but the exits have brought them back."""
    model, cells = step.model_at(step.time + step.dt), step.cells
    confined = apply_boundary(model, cells, laps=step.network.outliers)
    past = past_an_exit(model.variables, cells)
    return [jnp.where(past, *pair) for pair in zip(cells, confined, strict=True)]


def after_move(state: State, step: ParticleStep, key_of: KeyOf) -> State:
    """Return the state after a `step` whose cells the integrator has moved."""
    model, laps = step.network.model, step.network.outliers
    state, step = _through([(term, term.move) for term in terms_of(model)], state, step, key_of)
    if model.parsed_processes.ranges:  # the absorbed stay where the walls were at the start
        cells = _within_walls(step)
        for face in exit_faces(model.variables):
            gone = step.cells[face.axis] == face.end.position
            cells[face.axis] = jnp.where(gone, face.end.position, cells[face.axis])
        return state._replace(cells=cells)
    return state._replace(cells=apply_boundary(model, step.cells, laps=laps))


def _through(
    hooks: Sequence[tuple[Term, Callable]], state: State, step: ParticleStep, key_of: KeyOf
) -> tuple[State, ParticleStep]:
    states = dict(state.terms)
    for term, hook in hooks:
        own = step._replace(random_key=functools.partial(key_of, term.stream))
        states[term.name], step = hook(states[term.name], own)
    return state._replace(terms=states), step._replace(random_key=None)  # type: ignore[arg-type]
