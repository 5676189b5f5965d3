"""Steps next to an interface: a place at which a diffusion jumps between two positive values.

A Gaussian step carries the noise of its own side across. That puts too few particles on the slow
side, by an amount that falls only as the square root of the step. With each side measured in its
own noise, the true path is a skew Brownian motion, whose law is known. The step is drawn from that.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from meanfield.backend.lowering import logarithm, materialise
from meanfield.core.shapes import PerCell, Scalar
from meanfield.equation.equation import DriftDiffusion
from meanfield.formulas.functions import root
from meanfield.models import Variable
from meanfield.particles.edges import VANISHED
from meanfield.population.roughness import ABRUPT, CLEARANCE

BISECTIONS, NEWTON_STEPS = 8, 4

BESIDE = 0.25
"""The two sides of an interface are read this many standard deviations of a step from it."""

ROOT_TWO_PI, LEAST_CHANCE = (2 * math.pi) ** 0.5, 1e-9

FURTHEST = 4.5
"""A normal number beyond this is corrected as this one is. Its odds would round to 1."""


def correction(
    x: PerCell,
    terms: DriftDiffusion,
    dt: Scalar,
    normal: PerCell,
    diffusion: Callable[[PerCell], PerCell],
    variable: Variable,
) -> PerCell:
    """Return what to add to the Gaussian steps of particles at `x`. Its mean is zero."""
    assert terms.diffusion is not None
    own, deviation = root(terms.diffusion), root(2 * terms.diffusion * dt)
    reach = lax.stop_gradient(CLEARANCE * deviation)

    def noise(share: PerCell | float) -> PerCell:
        """Return √D at a share of the step's reach."""
        place = x + share * reach
        if variable.periodic:
            return root(diffusion(variable.lower + (place - variable.lower) % variable.length))
        return root(diffusion(jnp.clip(place, *variable.limits)))

    above, below = noise(1.0) - own, noise(-1.0) - own
    side = jnp.where(jnp.abs(above) > jnp.abs(below), 1, -1).astype(x.dtype)
    change = jnp.where(side > 0, above, below)

    def halved(_: int, search: tuple[PerCell, Scalar]) -> tuple[PerCell, Scalar]:
        share, stride = search
        passed = jnp.abs(noise(side * share) - own) > jnp.abs(change) / 2
        return share + jnp.where(passed, -stride, stride), stride / 2

    start = jnp.full_like(x, 0.5), jnp.asarray(0.25, x.dtype)
    share = lax.stop_gradient(lax.fori_loop(0, BISECTIONS, halved, start)[0])
    near = noise(side * jnp.maximum(share - BESIDE / CLEARANCE, 0))
    far = noise(side * (share + BESIDE / CLEARANCE))
    found = (jnp.abs(far - near) > ABRUPT * jnp.abs(change)) & (change != 0)
    found &= (far**2 > VANISHED**2 * near**2) & (near > 0)
    ratio = jnp.where(found, far, 1) / jnp.where(found, near, 1)
    ahead = jnp.clip(side * normal, -FURTHEST, FURTHEST)
    moved = skew_step(ahead, CLEARANCE * share, materialise(lambda: ratio, on_gpu=False))
    return materialise(
        lambda: jnp.where(found, side * deviation * (moved - ahead), 0), on_gpu=False
    )


def skew_step(normal: PerCell, distance: PerCell, ratio: PerCell) -> PerCell:
    """Return the step with the same quantile as a `normal` number, with an interface ahead.

    Lengths are in standard deviations of the near side's noise, and the far side's is `ratio`
    times that. Paths get across q = 2/(1 + ratio) times as often as they would without a jump.
    Short of the interface, at a, the chance of a step under u is Φ(u) + (1 − q) Φ(u − 2a).
    """
    crossing = 2 / (1 + ratio)
    across = _below(-normal) < crossing * _below(-distance)
    # Beyond it, the chance of a step over u is q Φ(−u). So both are one equation, for ±u.
    sign = jnp.where(across, -1, 1).astype(normal.dtype)
    own, mirrored = jnp.where(across, crossing, 1), jnp.where(across, 0, 1 - crossing)
    wanted = _below(sign * normal)

    def newton(_: int, u: PerCell) -> PerCell:
        """Take a step on the logarithm of the chance, which is concave."""
        image = u - 2 * distance
        chance = jnp.maximum(own * _below(u) + mirrored * _below(image), LEAST_CHANCE)
        slope = (own * jnp.exp(-(u**2) / 2) + mirrored * jnp.exp(-(image**2) / 2)) / ROOT_TWO_PI
        moved = u - logarithm(chance / wanted) * chance / slope
        return jnp.clip(moved, -FURTHEST - 0.5, sign * distance)

    u = sign * lax.fori_loop(0, NEWTON_STEPS, newton, jnp.minimum(sign * normal, sign * distance))
    return jnp.where(across, distance + ratio * (u - distance), u)


def _below(z: PerCell) -> PerCell:
    """Return Φ(z). This form is four times as fast as one that keeps the far tail's digits."""
    return (1 + lax.erf(z * 0.5**0.5)) / 2
