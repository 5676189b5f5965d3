"""Third-order strong-stability-preserving (SSP) Runge–Kutta methods, in Shu and Osher's form.

Every stage is a convex blend of Euler steps, so it is non-negative whenever they are.
"""

from collections.abc import Callable
from typing import NamedTuple

from meanfield.core.shapes import Masses, Scalar
from meanfield.density.methods.explicit.transport import Transport

Stage = Callable[[float, Callable[[], Masses]], Transport]
"""Gives the right side at a fraction of the step, for the masses that a function gives."""


def ssprk33(u: Transport, stage: Stage, dt: Scalar) -> Masses:
    """Take one step by the paper's three-stage, third-order method, from the right side `u`."""
    u1 = stage(1, lambda: u.euler(dt))
    u2 = stage(1 / 2, lambda: blend(u.masses, u1.euler(dt), 1 / 4))
    return blend(u.masses, u2.euler(dt), 2 / 3)


def ssprk43(u: Transport, stage: Stage, dt: Scalar) -> Masses:
    """Take one step by the four-stage, third-order method, whose step may be twice as long."""
    u1 = stage(1 / 2, lambda: u.euler(dt / 2))
    u2 = stage(1, lambda: u1.euler(dt / 2))
    u3 = stage(1 / 2, lambda: blend(u.masses, u2.euler(dt / 2), 1 / 3))
    return u3.euler(dt / 2)


def blend(u: Masses, v: Masses, weight: float) -> Masses:
    """Return (1 − w)u + wv, as u + w(v − u).

    In the first form the rounded weights would not sum to 1, and the mass would drift.
    """
    return u + weight * (v - u)


class Integrator(NamedTuple):
    """A Runge–Kutta method, with what the CFL condition and the terms need to know of it."""

    step: Callable[[Transport, Stage, Scalar], Masses]
    ssp_coefficient: int
    """How many times as long as the longest Euler step its own may be."""
    weights: tuple[float, ...]
    """The weight of each stage's right side in the whole step."""


INTEGRATORS = {
    "ssprk33": Integrator(ssprk33, 1, (1 / 6, 1 / 6, 2 / 3)),
    "ssprk43": Integrator(ssprk43, 2, (1 / 6, 1 / 6, 1 / 6, 1 / 2)),
}
