"""Random paths that are functions of the time alone, so that any steps follow the same ones.

Both are built as Lévy built Brownian motion: from values at coarse times, by ever finer bridges.
All the levels are summed at once, each with a random number that belongs to its own piece of time.
"""

import zlib

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from meanfield.core.shapes import Scalar

GENERATOR = "philox4x32"
"""The random generator. On a CPU it makes normal numbers in 60% of the time of JAX's default."""

LEVELS = 20
"""How often a stretch is halved. Within the finest pieces a path is smooth."""

OCTAVES = np.arange(-60, 60)
"""Brownian motion is pinned at these powers of two, so it suits any unit of time."""

MEMORY = 20
"""An Ornstein–Uhlenbeck process has forgotten all that lies so many correlation times back."""


def split_seed(seed: int) -> np.ndarray:
    """Return a seed as two halves, which a float32 holds exactly."""
    return np.array(divmod(seed, 2**16), float)


def first_key(halves: ArrayLike) -> jax.Array:
    """Return the random key of the first replica, whose paths a density follows too."""
    high, low = jax.lax.stop_gradient(jnp.asarray(halves)).astype(jnp.uint32)
    return jax.random.fold_in(jax.random.key(high << 16 | low, impl=GENERATOR), 0)


def named(key: jax.Array, name: str) -> jax.Array:
    """Return the key of the path that belongs to a `name`."""
    return jax.random.fold_in(key, zlib.crc32(name.encode()) | 2**31)


def _normals(key: jax.Array, levels: ArrayLike, pieces: jax.Array) -> jax.Array:
    """Return a number for each pair of a level and a piece. It is the same in any precision."""

    def one(level: jax.Array, piece: jax.Array) -> jax.Array:
        own = jax.random.fold_in(jax.random.fold_in(key, level), piece)
        return jax.random.normal(own, dtype=jnp.float32)

    labels = (jnp.asarray(x).astype(jnp.int32).astype(jnp.uint32) for x in (levels, pieces))
    return jax.vmap(one)(*labels).astype(pieces.dtype)


def _pieces(share: Scalar) -> tuple[jax.Array, jax.Array, np.ndarray]:
    """Return by level the piece that holds a `share` of a stretch, the distance to its nearer end,
    and half of its length.
    """
    lengths = (0.5 ** np.arange(LEVELS)).astype(share.dtype)
    pieces = jnp.floor(share / lengths)
    within = share - pieces * lengths
    return pieces, jnp.minimum(within, lengths - within), lengths / 2


@jax.jit
def brownian(key: jax.Array, time: Scalar) -> Scalar:
    """Return a standard Brownian motion W at a `time`. It is resolved to a millionth of that."""
    mantissa, exponent = jnp.frexp(time := jax.lax.stop_gradient(time))
    starts = (2.0**OCTAVES).astype(time.dtype)
    pieces, distances, halves = _pieces(2 * mantissa - 1)
    # The first levels are the octaves' own increments, and the rest belong to the present octave.
    levels = jnp.append(
        np.zeros(OCTAVES.size, np.int32),
        (exponent + 256) * 32 + jnp.arange(LEVELS, dtype=jnp.int32),
    )
    normals = _normals(key, levels, jnp.append(OCTAVES.astype(time.dtype), pieces))
    coarse = jnp.sqrt(starts) * jnp.clip(time / starts - 1, 0, 1)
    fine = jnp.sqrt(jnp.ldexp(jnp.ones_like(time), exponent - 1) / 2 / halves) * distances
    return jnp.where(time > 0, (normals * jnp.append(coarse, fine)).sum(), 0)


@jax.jit
def ornstein_uhlenbeck(key: jax.Array, time: Scalar) -> Scalar:
    """Return a stationary process of variance 1 at a `time`, which is in correlation times."""
    whole = jnp.floor(time := jax.lax.stop_gradient(time))
    (pieces, distances, halves), share = _pieces(time - whole), time - whole
    back = np.arange(MEMORY).astype(time.dtype)
    levels = jnp.append(
        np.zeros(MEMORY + 1, np.int32),
        (whole.astype(jnp.int32) + 1) * 32 + jnp.arange(LEVELS, dtype=jnp.int32),
    )
    normals = _normals(key, levels, jnp.concatenate([whole[None] + 1, whole - back, pieces]))
    kick = float(np.sqrt(-np.expm1(-2)))
    first = kick * (np.exp(-back) * normals[1 : MEMORY + 1]).sum()
    last = first / np.e + kick * normals[0]
    coarse = (jnp.sinh(1 - share) * first + jnp.sinh(share) * last) / float(np.sinh(1))
    fine = np.sqrt(np.tanh(halves)) / np.sinh(halves) * jnp.sinh(distances)
    return coarse + (normals[MEMORY + 1 :] * fine).sum()
