"""Solving (1 − G)x = b for a chain's generator G, by SuperLU on the host.

The matrix is an M-matrix. Without pivoting its factors keep their signs, so the substitutions only
add non-negative terms: no mass comes out negative, and the smallest keep their relative accuracy.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax

from meanfield.core.shapes import Masses
from meanfield.density.methods.implicit.generator import Generator


def backward_euler(generator: Generator, masses: Masses) -> Masses:
    """The masses after one unit of the `generator`'s time."""

    def solver(transposed: bool) -> Callable[[Any, Masses], Masses]:
        def solve(_: Any, right: Masses) -> Masses:
            stacked = jnp.concatenate([*generator[:2], jnp.stack([generator.exits, right])])
            # As bits, since the thread of a callback would round float64 to JAX's default.
            bits, dtype = lax.bitcast_convert_type(stacked, jnp.uint32), stacked.dtype
            on_host = functools.partial(_solve, shape=stacked.shape, dtype=dtype, back=transposed)
            like = jax.ShapeDtypeStruct(bits.shape[1:], bits.dtype)
            found = jax.pure_callback(on_host, like, bits, vmap_method="sequential")
            return lax.bitcast_convert_type(found, dtype)

        return solve

    return lax.custom_linear_solve(lambda x: x - generator(x), masses, solver(False), solver(True))


def _solve(bits: Any, *, shape: tuple[int, ...], dtype: np.dtype, back: bool) -> np.ndarray:
    """In float64 whatever the `dtype`: the 1 on the diagonal must not be lost beside the rates."""
    bits = np.ascontiguousarray(bits)
    values = bits.view(dtype).reshape(shape[0], -1).astype(float)
    hops, (exits, right) = values[:-2], values[-2:]
    found = np.full_like(right, np.nan)
    if np.isfinite(values).all() and hops.max() < 1e14:
        order, rows, starts = _pattern(shape[1:], len(hops) // 2)
        entries = np.append(-hops, 1 + exits + hops.sum(axis=0))[order]
        matrix = scipy.sparse.csc_array((entries, rows, starts), (right.size,) * 2, copy=True)
        matrix.eliminate_zeros()  # hops through walls
        factors = scipy.sparse.linalg.splu(
            matrix,
            "MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            relax=1,
            panel_size=1,
            options={"SymmetricMode": True},
        )
        found = factors.solve(right, "T" if back else "N")
    return found.astype(dtype).view(np.uint32).reshape(bits.shape[1:])


@functools.lru_cache(8)
def _pattern(shape: tuple[int, ...], variables: int) -> tuple[np.ndarray, ...]:
    """The order of the hops and the diagonal in compressed columns, their rows, and the starts."""
    cells = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
    targets = [np.roll(cells, shift, axis) for shift in (-1, 1) for axis in range(variables)]
    rows, columns = np.ravel([*targets, cells]), np.tile(cells.ravel(), len(targets) + 1)
    order = np.lexsort((rows, columns))
    return order, rows[order], np.arange(cells.size + 1, dtype=np.int32) * (len(targets) + 1)
