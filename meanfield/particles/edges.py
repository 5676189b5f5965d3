"""Steps next to an edge: a place, on a wall or within the range, at which a diffusion vanishes.

A Gaussian step would overshoot it, which a true path never does. To mirror or to stop the particle
then pushes the mean, by an amount that a shorter step hardly reduces. So within reach of an edge a
particle either lands on it or moves away, with the odds that keep its mean exact.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from meanfield.core.shapes import TINY, PerCell, Scalar
from meanfield.equation.equation import DriftDiffusion
from meanfield.formulas.functions import root
from meanfield.models import Variable

REACH = 3.0
"""How far a step is taken to reach, in standard deviations of its noise."""

VANISHED = 1e-3
"""A diffusion has vanished where it is under this share of that at the particle."""

BISECTIONS = 8
"""Of the way to an edge that lies inside the range."""

NEAREST = 1e-6
"""An edge counts as at least this share of a step's deviation away."""


def stepped(
    x: PerCell,
    free: PerCell,
    terms: DriftDiffusion,
    dt: Scalar,
    normal: PerCell,
    diffusion: Callable[[PerCell], PerCell],
    variable: Variable,
    *,
    inside: bool,
) -> PerCell:
    """Return where the particles at `x` go, if a step without edges takes them to `free`.

    Edges are looked for on the ends of the range, and if asked `inside` it too.
    """
    assert terms.diffusion is not None
    least = VANISHED * terms.diffusion
    mean, deviation = x + dt * terms.drift, root(2 * terms.diffusion * dt)

    def dead(place: PerCell) -> PerCell:
        return ~(diffusion(place) > least)

    def halved(_: int, ends: tuple[PerCell, PerCell]) -> tuple[PerCell, PerCell]:
        middle = (ends[0] + ends[1]) / 2
        beyond = dead(middle)
        return jnp.where(beyond, ends[0], middle), jnp.where(beyond, middle, ends[1])

    for side, end in ((1, variable.upper), (-1, variable.lower)):
        edge = lax.stop_gradient(mean + side * REACH * deviation)
        if not variable.periodic:
            edge = jnp.where((side * (edge - end) > 0) & (side * (x - end) <= 0), end, edge)
        near = dead(edge) & (deviation > 0)
        if inside:
            edge = lax.fori_loop(0, BISECTIONS, halved, (lax.stop_gradient(x), edge))[1]
        gap = jnp.maximum(side * (edge - mean), NEAREST * deviation + TINY)
        # This has the step's variance too, unless it would be a leap.
        away = jnp.minimum(deviation**2 / gap, REACH * deviation)
        lands = jax.scipy.special.ndtr(side * normal) * (away + gap) > gap
        free = jnp.where(near, jnp.where(lands, edge, mean - side * away), free)
    return free
