"""The weights by which a flux through a face is formed from the grid cells beside it."""

import jax.numpy as jnp

from meanfield.core.shapes import OnFaces

CENTRAL = [w / 60 for w in (1, -8, 37, 37, -8, 1)]
"""A face's value to sixth order, from the point values in the three cells on each side of it."""

GRADIENT = [w / 12 for w in (0, 1, -15, 15, -1, 0)]
"""A face's slope to fourth order, from the same six cells."""

SLOW_PECLET, FAST_PECLET = 1e-2, 60
"""Below the first, Bernoulli's function comes from its series. Above the second it is 0."""


def fitted(velocity: OnFaces, diffusivity: OnFaces) -> OnFaces:
    """Return Scharfetter and Gummel's rate of hopping upwards, v/(1 − exp(−v/D)).

    Lengths are in grid cells. The rate is D + v/2 for a slow drift, and the upwind speed for a
    fast one. The rate downwards is that for −v.
    """
    speed = jnp.where(velocity > 0, velocity, -velocity)
    slow, fast = speed < SLOW_PECLET * diffusivity, speed >= FAST_PECLET * diffusivity
    peclet = jnp.where(fast, 1, speed) / jnp.where(fast, 1, diffusivity)
    safe = jnp.where(slow, 1, peclet)
    bernoulli = jnp.where(slow, 1 - peclet / 2 + peclet**2 / 12, safe / jnp.expm1(safe))
    return jnp.where(velocity > 0, velocity, 0) + diffusivity * jnp.where(fast, 0, bernoulli)
