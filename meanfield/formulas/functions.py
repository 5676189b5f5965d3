"""Building blocks for models."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from meanfield.backend.lowering import logarithm


def power(concentration: jax.Array, exponent: ArrayLike) -> jax.Array:
    """Return `concentration ** exponent`, with negative concentrations taken as zero.

    Unlike `**` it vectorises on a CPU, and its derivatives are finite at zero.
    """
    least = jnp.finfo(concentration.dtype).tiny
    positive = jnp.where(concentration < least, least, concentration)
    return jnp.exp(exponent * logarithm(positive))


def saturation(concentration: jax.Array, half: ArrayLike) -> jax.Array:
    """Return Michaelis and Menten's curve, which is ½ at `half` and tends to 1."""
    return concentration / (concentration + half)


def root(x: jax.Array) -> jax.Array:
    """Return √x, whose derivative at 0 is taken as 0. An infinite one would make gradients NaN."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))
