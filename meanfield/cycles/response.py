"""The phase response curve, from the adjoint of the flow round an orbit."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from meanfield.backend.programs import Program
from meanfield.cycles.orbits import Closed
from meanfield.cycles.shooters import Shooter
from meanfield.cycles.steppers import Stepper, shoot
from meanfield.numerics import krylov
from meanfield.runs.parts import QUICK, Part

ADJOINT_SLACK = 1e3
"""The adjoint's relative tolerance, in units of the gap at which an orbit is closed."""

PERIODS = 8
"""A response takes four times the work of so many periods, and four times as long to compile."""

MOST_KEPT = 2**24
"""The pass backwards keeps the state before every step, if those hold up to so many numbers."""


class Response(NamedTuple):
    parameter: str
    phase: np.ndarray
    """The middle of each span, in periods."""
    curve: np.ndarray
    """The time gained, per unit of the parameter's integral."""
    converged: bool


def phase_response(shooter: Shooter, found: Closed, parameter: str) -> Response:
    """Return the response to a `parameter` in every span at once, by one pass backwards.

    That starts from the gradient of the phase: the left eigenvector of the multiplier 1, scaled to
    grow at the rate of time.
    """
    (state, period, value), velocity = found.orbit, found.velocity
    starts, lengths = shooter.spans.T
    # Spans of one step each need no inner loop, which compiles far sooner.
    parts = shooter.steps if shooter.steps * starts.size * state.size <= MOST_KEPT else 1
    shorter = np.repeat(lengths / parts, parts)
    spans = np.column_stack([shorter.cumsum() - shorter, shorter])
    given = shooter.stepper(value), state, period * spans, state
    program = Program(_pulled_back, effort=shooter.effort_for(PERIODS), large=True)
    static = {"steps": shooter.steps // parts, "parameter": parameter}
    backwards = functools.cache(lambda: program.compiled(*given, **static))  # type: ignore[arg-type]

    def pulled(weights: np.ndarray) -> Part:
        def compute() -> Part:
            return jax.device_get(backwards()(*given[:3], weights))

        return shooter.parts.kept("adjoint", (*given[1:3], weights), compute, QUICK)

    guess = velocity / (velocity @ velocity)
    gradient, converged = krylov.gmres(
        lambda w: w - pulled(w)["state"] + guess * (velocity @ w),
        guess,
        ADJOINT_SLACK * shooter.tolerance,
    )
    by_span = pulled(gradient)["pushes"].reshape(-1, parts).sum(axis=1)
    curve = by_span / (gradient @ velocity) / (period * lengths)
    return Response(parameter, starts + lengths / 2, curve, converged)


def _pulled_back(
    stepper: Stepper,
    state: jax.Array,
    spans: jax.Array,
    weights: jax.Array,
    *,
    steps: int,
    parameter: str,
) -> dict[str, jax.Array]:
    def end(state: jax.Array, pushes: jax.Array) -> jax.Array:
        return shoot(stepper, state, spans, steps, {parameter: pushes})[0]

    of_state, of_pushes = jax.vjp(end, state, 0 * spans[:, 0])[1](weights)
    return {"state": of_state, "pushes": of_pushes}
