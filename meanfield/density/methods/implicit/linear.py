"""Solving (1 − G)x = b for a chain's generator G, by LAPACK or SuperLU, always in float64.

The matrix is an M-matrix whose diagonal leads every column, so no rows are exchanged, and its
factors keep their signs. The substitutions then only add non-negative terms: no mass comes out
negative, and the smallest keep their relative accuracy.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax

from meanfield.core.shapes import Masses
from meanfield.density.fluxes.generator import Generator

FASTEST = 1e14
"""Beside a greater rate the 1 on the diagonal would be lost, so the step must be shorter."""


def backward_euler(generator: Generator, masses: Masses, periodic: bool) -> Masses:
    """The masses after one unit of the `generator`'s time. `periodic` is whether any axis is."""
    line = len(generator.up) == 1 and not periodic
    solve = _tridiagonal if line else _on_host
    return lax.custom_linear_solve(
        lambda x: x - generator(x),
        masses,
        lambda _, right: _balanced(generator, right, solve(generator, right, back=False)),
        lambda _, right: solve(generator, right, back=True),
    )


def _balanced(generator: Generator, right: Masses, found: Masses) -> Masses:
    """Without the rounding of the diagonal, which grows with the rates and would change the mass.

    That error lies along the slowest mode, so it is taken off in proportion to the masses.
    """
    axes, kept = tuple(range(len(generator.up))), 1 + generator.leaving
    missing, total = (right - kept * found).sum(axes), (kept * jnp.abs(found)).sum(axes)
    return found + jnp.abs(found) * (missing / jnp.where(total > 0, total, 1))


def _tridiagonal(generator: Generator, right: Masses, *, back: bool) -> Masses:
    """On the device. Any nodes lie along the last axis."""
    with jax.enable_x64(True):
        given = (generator.up[0], generator.down[0], generator.leaving, right)
        up, down, exits, wide = (lax.convert_element_type(x.T, np.float64) for x in given)
        sides = (down, up) if back else (jnp.roll(up, 1, -1), jnp.roll(down, -1, -1))
        diagonal = 1 + exits + up + down
        found = lax.linalg.tridiagonal_solve(-sides[0], diagonal, -sides[1], wide[..., None])
        found = jnp.where(diagonal.max() < FASTEST, found[..., 0].T, jnp.nan)
        return lax.convert_element_type(found, right.dtype)


def _on_host(generator: Generator, right: Masses, *, back: bool) -> Masses:
    stacked = jnp.concatenate([*generator[:2], jnp.stack([generator.leaving, right])])
    # As bits, since the thread of a callback would round float64 to JAX's default.
    bits, dtype = lax.bitcast_convert_type(stacked, jnp.uint32), stacked.dtype
    solve = functools.partial(_solve, shape=stacked.shape, dtype=dtype, back=back)
    like = jax.ShapeDtypeStruct(bits.shape[1:], bits.dtype)
    found = jax.pure_callback(solve, like, bits, vmap_method="sequential")
    return lax.bitcast_convert_type(found, dtype)


def _solve(bits: Any, *, shape: tuple[int, ...], dtype: np.dtype, back: bool) -> np.ndarray:
    bits = np.ascontiguousarray(bits)
    values = bits.view(dtype).reshape(shape[0], -1).astype(float)
    hops, (exits, right) = values[:-2], values[-2:]
    found = np.full_like(right, np.nan)
    if np.isfinite(values).all() and hops.max() < FASTEST:
        diagonal = 1 + exits + hops.sum(axis=0)
        found = _sparse(hops, diagonal, right, shape[1:], back)
    return found.astype(dtype).view(np.uint32).reshape(bits.shape[1:])


def _sparse(
    hops: np.ndarray, diagonal: np.ndarray, right: np.ndarray, shape: tuple[int, ...], back: bool
) -> np.ndarray:
    order, rows, starts = _pattern(shape, len(hops) // 2)
    entries = np.append(-hops, diagonal)[order]
    matrix = scipy.sparse.csc_array((entries, rows, starts), (right.size,) * 2, copy=True)
    matrix.eliminate_zeros()  # hops through walls
    options = {"diag_pivot_thresh": 0, "panel_size": 1, "options": {"SymmetricMode": True}}
    factors = scipy.sparse.linalg.splu(matrix, "MMD_AT_PLUS_A", relax=1, **options)
    return factors.solve(right, "T" if back else "N")


@functools.lru_cache(8)
def _pattern(shape: tuple[int, ...], variables: int) -> tuple[np.ndarray, ...]:
    """The order of the hops and the diagonal in compressed columns, their rows, and the starts."""
    cells = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
    targets = [np.roll(cells, shift, axis) for shift in (-1, 1) for axis in range(variables)]
    rows, columns = np.ravel([*targets, cells]), np.tile(cells.ravel(), len(targets) + 1)
    order = np.lexsort((rows, columns))
    return order, rows[order], np.arange(cells.size + 1, dtype=np.int32) * (len(targets) + 1)
