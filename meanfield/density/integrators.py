"""Third-order strong-stability-preserving Runge–Kutta methods, which need two arrays.

From u, each stage makes v ← u + weight·(Euler step from v − u), starting with v = u. That is a
convex blend, so it is non-negative whenever the Euler step is.
"""

from typing import NamedTuple


class Integrator(NamedTuple):
    euler_fraction: float
    """The length of each Euler step, as a fraction of the whole step."""
    stages: tuple[tuple[float, float], ...]
    """Each stage's time, as a fraction of the step, and its weight."""


INTEGRATORS = {
    # Shu and Osher's, which the paper uses.
    "ssprk33": Integrator(1, ((0, 1), (1, 1 / 4), (1 / 2, 2 / 3))),
    # A fourth stage buys a step twice as long.
    "ssprk43": Integrator(1 / 2, ((0, 1), (1 / 2, 1), (1, 1 / 3), (1 / 2, 1))),
}
