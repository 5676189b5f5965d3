"""One step of a network, given its random numbers: the terms, the integrator, and the walls."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax

from meanfield.core.shapes import Flag, PerCell, Scalar
from meanfield.particles.integrators import INTEGRATORS, Noise, apply_boundary
from meanfield.particles.network import Network
from meanfield.terms import Term, terms_of
from meanfield.terms.base import ParticleStep


class State(NamedTuple):
    """All that changes from one step to the next. A checkpoint stores it whole."""

    cells: Sequence[PerCell]
    """One array for each variable; or for a `Stacked` model, one for all."""
    fluctuations: dict[str, PerCell]
    terms: dict[str, Any]
    """The state of each term, by its name."""


def move(
    network: Network,
    integrator: str,
    state: State,
    time: Scalar,
    dt: Any,
    noise: Noise,
    key_of: Callable[[int], jax.Array],
    after_save: Flag,
) -> State:
    """Return the state after one step. `key_of` gives the random key of a term's `stream`.

    The terms enclose the integrator like brackets: the last to act before it is the first after.
    """
    terms, states, cells = terms_of(network.model), dict(state.terms), state.cells
    step = ParticleStep(
        network, time, dt, cells, cells, cells, noise, lambda: key_of(0), after_save
    )

    def through(hook: Callable, term: Term, step: ParticleStep) -> ParticleStep:
        own = step._replace(random_key=functools.partial(key_of, term.stream))
        states[term.name], step = hook(states[term.name], own)
        return step

    for term in reversed(terms):
        step = through(term.before_move, term, step)
    step = step._replace(
        cells=INTEGRATORS[integrator](step.network, time, step.start, dt, step.noise)
    )
    for term in terms:
        step = through(term.move, term, step)
    cells = apply_boundary(network.model, step.cells, laps=network.outliers)
    return state._replace(cells=cells, terms=states)
