"""What is laid over the advective flux: a cap for longer steps, and damping for derivatives."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from meanfield.backend.lowering import larger, smaller
from meanfield.core.shapes import Masses, OnCells, Scalar
from meanfield.density.methods.explicit import fluxes
from meanfield.density.methods.explicit.reconstruction import Reconstruction

CAP = 1.25
"""A capped flux is at most the upwind mass times this multiple of its axis's greatest speed.

The fastest faces of a travelling window are in its corners, where there is next to no mass. The cap
keeps their steep tails from setting the step. Being above 1, it stops binding as a mesh is refined.
"""

EMPTY = 1e-20
"""A grid cell with less mass than this passes on no derivative."""


def flux_cap(
    speed: Scalar, log_diffusivity: Scalar | float, rule: Reconstruction, *, moving: bool
) -> Scalar:
    """Return the cap on the fluxes across one axis, as a multiple of the upwind mass.

    On an axis that is not `moving`, the bulk of the mass may travel at the full `speed`.
    """
    return (CAP if moving else rule.overshoot) * speed + CAP * log_diffusivity


def guarded(
    flux: Masses, velocity: OnCells, left: Masses, right: Masses, cap: Scalar | None
) -> Masses:
    """Return the `flux` within its `cap`, and with no derivative where it comes from an empty cell.

    There all of a limiter's branches tie, and some have unstable derivatives.
    """
    (donor,) = fluxes.upwind(velocity, (left, right))
    if cap is not None:
        flux = larger(smaller(flux, cap * donor), -(cap * donor))
    return scale_gradient(flux, (donor > EMPTY).astype(flux.dtype))


def damped_on_cliffs(
    velocity: Masses,
    line: Sequence[Masses],
    rule: Reconstruction,
    diffusivity: OnCells,
    most: Masses,
) -> Masses:
    """Return the log `velocity`, whose derivative is damped where its flux responds more than
    `most`.

    On a cliff the logarithm responds faster than a capped step can follow. The cap holds the masses
    there, but nothing would hold their derivatives.
    """
    response = diffusivity * rule.face_value(*fluxes.upwind(velocity, line))
    return scale_gradient(velocity, jnp.where(response > most, most / response, 1))


@jax.custom_jvp
def scale_gradient(values: Masses, share: Masses) -> Masses:
    """Return the `values`, with only a `share` of their derivative."""
    return values


@scale_gradient.defjvp
def _scale_gradient_jvp(
    primals: tuple[Masses, Masses], tangents: tuple[Masses, Masses]
) -> tuple[Masses, Masses]:
    return primals[0], primals[1] * tangents[0]
