"""Newton's method, for stationary states and for periodic orbits alike.

It stops on either of two signs, and neither depends on the units of time or of the unknowns.
One is a correction that is short against the unknowns' own sizes. The other is a residual that
rounding explains, equation by equation: then no correction can be trusted, and none is needed.
The residual's size alone says nothing, since a stiff equation makes it large at a good answer and
a slow one makes it small at a bad one.
"""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from meanfield.errors import NotConverged

X = TypeVar("X")

HOPPING = 0.1
"""Two residuals are opposite if their sum is under this share of the later one."""


class Correction(NamedTuple, Generic[X]):
    """The solution of one linearised problem."""

    length: float
    """Its size against that of the unknowns. One that is longer than 1 is cut to that."""
    applied: Callable[[float], X]
    """Gives the next iterate, for the share of the correction that is taken."""
    tolerance: float = 0.0
    """If its length is under this, it is the last. It then leaves an error of about its square."""


class Residual(NamedTuple, Generic[X]):
    """How far an iterate is from solving the equations."""

    values: np.ndarray
    """In units of their own noise: a norm of 1 or less cannot be told from zero."""
    correction: Callable[[], Correction[X]]


def newton(
    residual_at: Callable[[X], Residual[X]],
    guess: X,
    *,
    steps: int,
    jump: float = 1.0,
    worst: float = math.inf,
) -> X:
    """Return the solution that Newton's method reaches from a `guess`.

    Args:
        residual_at: Evaluates the equations at an iterate.
        steps: The most iterations.
        jump: For equations with small jumps, the largest residual that one may explain. If the
            solution falls within a jump, the iterates hop from side to side and none is nearer.
        worst: It gives up on a residual that is so many times the least so far.

    Raises:
        NotConverged: No solution was reached.
    """
    point, before, least = guess, np.zeros(1), math.inf
    for _ in range(steps):
        values, corrected = residual_at(point)
        size = float(np.linalg.norm(values))
        hopping = np.linalg.norm(values + before) < HOPPING * size
        if size <= (jump if hopping else 1):
            return point
        if math.isnan(size) or size > worst * least:
            break
        length, applied, tolerance = corrected()
        if not math.isfinite(length):
            break
        point, before, least = applied(1 / max(1, length)), values, min(least, size)
        if length < tolerance:
            return point
    raise NotConverged("Newton's iteration did not converge")
