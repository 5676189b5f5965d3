"""The numerical flux through a face, and the CFL condition that keeps masses non-negative under it.

Lengths are in grid cells. A `line` is the masses on both sides of a face, which is in its middle.
"""

from collections.abc import Sequence

import jax.numpy as jnp

from meanfield.backend.lowering import log_ratio
from meanfield.core.shapes import Masses, OnCells, Scalar
from meanfield.density.methods.explicit.reconstruction import Reconstruction

VACUUM = 1e-5
"""The ε in the logarithm, as a fraction of the mean mass of a grid cell."""


def log_velocity(
    drift: OnCells, diffusivity: OnCells, left: Masses, right: Masses, epsilon: float
) -> Masses:
    """Return u = f − D Δlog(ρ + ε), a velocity that carries the diffusion too (C.8)."""
    return drift - diffusivity * log_ratio(right + epsilon, left + epsilon)


def upwind(velocity: OnCells, line: Sequence[Masses]) -> list[Masses]:
    """Return the upwind cell with its neighbours, in the direction of the flow."""
    return [jnp.where(velocity > 0, line[i], line[-1 - i]) for i in range(len(line) - 1)]


def advective_flux(velocity: OnCells, line: Sequence[Masses], rule: Reconstruction) -> Masses:
    """Return F = u⁺ρᴱ + u⁻ρᵂ: the velocity times the upwind value on the face (C.7)."""
    return velocity * rule.face_value(*upwind(velocity, line))


def diffusive_flux(diffusivity: OnCells, left: Masses, right: Masses) -> Masses:
    """Return F = −D Δρ, for diffusion that is not in the velocity."""
    return -diffusivity * (right - left)


def cfl_rate(advective: Scalar, diffusivity: Scalar | float, *, log: bool) -> Scalar:
    """Return one axis's term in the CFL condition Δt Σ rates ≤ 1, which is sharper than (C.11).

    `advective` is the greatest fraction of its mass that the velocity takes from a cell in unit
    time. Near equilibrium the log velocity vanishes, and positivity alone would allow steps at
    which diffusion is unstable.
    """
    if log:
        return jnp.maximum(advective, advective / 2 + 2 * diffusivity)
    return advective + 2 * diffusivity
