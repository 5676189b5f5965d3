"""The density on a face, from cell averages along the flow: MUSCL's slopes, or a quartic.

Each function takes the upwind cell in the middle, with the face between it and the next argument.
All give a non-negative value for non-negative cells.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from meanfield.backend.lowering import larger, smaller
from meanfield.core.shapes import Masses


def constant(cell: Masses) -> Masses:
    """First order: the cell's own average (the paper's Remark C.1)."""
    return cell


def minmod(behind: Masses, cell: Masses, ahead: Masses) -> Masses:
    """Generalised minmod with θ = 2 in every cell. Second order, except at peaks."""
    back, centre, front = cell - behind, (ahead - behind) / 4, ahead - cell
    rise = larger(smaller(smaller(back, front), centre), 0)
    fall = smaller(larger(larger(back, front), centre), 0)
    return cell + rise + fall


def centred(behind: Masses, cell: Masses, ahead: Masses) -> Masses:
    """Second order: centred slopes, and minmod only where a face would be negative (C.5, C.6).

    A slope that steep tells which of minmod's three arguments is the least: the one that takes the
    difference to the lower neighbour.
    """
    rise = (ahead - behind) / 4
    return jnp.where(
        rise > cell,
        cell + larger(cell - behind, 0),
        jnp.where(rise < -cell, smaller(ahead, cell), cell + rise),
    )


def fifth(
    far_behind: Masses, behind: Masses, cell: Masses, ahead: Masses, far_ahead: Masses
) -> Masses:
    """Fifth order: the upwind-biased quartic through five cells, kept within 0 and 3 × the cell."""
    value = (2 * far_behind - 13 * behind + 47 * cell + 27 * ahead - 3 * far_ahead) * (1 / 60)
    return smaller(larger(value, 0), 3 * cell)


class Reconstruction(NamedTuple):
    """A rule for the density on a face, with what the CFL condition needs to know of it."""

    face_value: Callable[..., Masses]
    radius: int
    """The number of cells that it reads on each side of the upwind one."""
    resolution: float
    """The fewest cells per standard deviation at which it holds errors to a few percent."""
    overshoot: float = 2.0
    """The most that a face value can be, over its cell's average."""
    linear: bool = True
    """Whether a cell's two face values sum to twice its average."""


RECONSTRUCTIONS = {
    "constant": Reconstruction(constant, 0, 20.0),
    "minmod": Reconstruction(minmod, 1, 2.5),
    "centred": Reconstruction(centred, 1, 1.8),
    "fifth": Reconstruction(fifth, 2, 1.3, overshoot=3.0, linear=False),
}
