"""Building blocks for models."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from meanfield.lowering import logarithm


def power(concentration: jax.Array, exponent: ArrayLike) -> jax.Array:
    """`concentration ** exponent`, with negative concentrations taken as zero.

    Unlike `**` it vectorises on a CPU, and its derivatives are finite at zero.
    """
    least = jnp.finfo(concentration.dtype).tiny
    positive = jnp.where(concentration < least, least, concentration)
    return jnp.exp(exponent * logarithm(positive))


def saturation(concentration: jax.Array, half: ArrayLike) -> jax.Array:
    """Michaelis and Menten's curve, which is ½ at `half` and tends to 1."""
    return concentration / (concentration + half)
