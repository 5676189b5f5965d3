"""Solving (1 − G)x = b for a chain's generator G, by LAPACK or SuperLU, always in float64.

The matrix is an M-matrix whose diagonal leads every column, so no rows are exchanged, and its
factors keep their signs. The substitutions then only add non-negative terms: no mass comes out
negative, and the smallest keep their relative accuracy.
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
from meanfield.density.fluxes.generator import Generator
from meanfield.terms.operators import beside

FASTEST = 1e14
"""Beside a greater rate the 1 on the diagonal would be lost, so the step must be shorter."""


def backward_euler(generator: Generator, masses: Masses, periodic: bool) -> Masses:
    """Return the masses after one unit of the `generator`'s time.

    `periodic` is whether any axis is.

    One variable between walls has a tridiagonal matrix, which is solved on the device. So is one
    whose terms take mass from its ends alone. Any other matrix is factored on the host.
    """
    local = all(part.face or not len(part.targets) for part in generator.terms)
    if len(generator.up) > 1 or periodic or not local:
        return _differentiable(_on_host, generator, masses)
    return _with_returns(generator, masses)


def _differentiable(solve: Callable[..., Masses], generator: Generator, masses: Masses) -> Masses:
    """Call a solver that JAX cannot see into, with derivatives from the equation that it solves."""
    return lax.custom_linear_solve(
        lambda x: x - generator(x),
        masses,
        lambda _, right: _balanced(generator, right, solve(generator, right, back=False)),
        lambda _, right: solve(generator, right, back=True),
    )


def _with_returns(generator: Generator, masses: Masses) -> Masses:
    """Solve for one variable, where the mass that leaves by an end may land again within the step.

    Each such end adds a matrix of rank one for each node, which Sherman and Morrison's formula
    takes in: the solution without it, plus the echo of the mass that returns.
    """
    cells = np.arange(masses.size, dtype=np.int32).reshape(masses.shape)
    returns: dict[Any, jax.Array] = {}
    for part in (part for part in generator.terms if len(part.targets)):
        landing = jnp.where(part.targets == cells, part.hop_rates, 0).sum(0)
        returns[part.face] = returns.get(part.face, 0) + landing
    losing = generator._replace(terms=[part.without_returns() for part in generator.terms])
    found = _differentiable(_tridiagonal, losing, masses)
    echoes = {face: _differentiable(_tridiagonal, losing, each) for face, each in returns.items()}
    while echoes:
        face, echo = echoes.popitem()
        echo /= jnp.maximum(1 - beside(echo, face), jnp.finfo(echo.dtype).eps)
        found += echo * beside(found, face)
        echoes = {key: other + echo * beside(other, face) for key, other in echoes.items()}
    return found


def _balanced(generator: Generator, right: Masses, found: Masses) -> Masses:
    """Correct a solution for the rounding of the diagonal, which grows with the rates and would
    change the mass.

    That error lies along the slowest mode, so it is taken off in proportion to the masses.
    """
    axes, kept = tuple(range(len(generator.up))), 1 + generator.leak()
    missing, total = (right - kept * found).sum(axes), (kept * jnp.abs(found)).sum(axes)
    return found + jnp.abs(found) * (missing / jnp.where(total > 0, total, 1))


def _tridiagonal(generator: Generator, right: Masses, *, back: bool) -> Masses:
    """Solve for one variable, on the device. Any nodes lie along the last axis.

    With `back` the matrix is transposed, as a gradient needs.
    """
    with jax.enable_x64(True):
        given = (generator.up[0], generator.down[0], generator.leak(), right)
        up, down, exits, wide = (lax.convert_element_type(x.T, np.float64) for x in given)
        sides = (down, up) if back else (jnp.roll(up, 1, -1), jnp.roll(down, -1, -1))
        diagonal = 1 + exits + up + down
        found = lax.linalg.tridiagonal_solve(-sides[0], diagonal, -sides[1], wide[..., None])
        found = jnp.where(diagonal.max() < FASTEST, found[..., 0].T, jnp.nan)
        return lax.convert_element_type(found, right.dtype)


def _on_host(generator: Generator, right: Masses, *, back: bool) -> Masses:
    """Solve by a sparse factorisation, in a call back to Python."""
    parts, shape = generator.terms, right.shape
    rates = [generator.up, generator.down, *(part.hop_rates for part in parts)]
    values = jnp.concatenate([jnp.ravel(each) for each in (right, generator.leak(), *rates)])
    ends = [np.broadcast_to(part.sources(shape), part.targets.shape) for part in parts]
    sources = np.concatenate([np.zeros(0, np.int32), *map(np.ravel, ends)])
    targets = jnp.concatenate([np.zeros(0, np.int32), *(part.targets.ravel() for part in parts)])
    solve = functools.partial(
        _solve, sources=sources, shape=shape, axes=len(generator.up), dtype=right.dtype, back=back
    )
    # As bits, since the thread of a callback would round float64 to JAX's default.
    bits = lax.bitcast_convert_type(values, jnp.uint32)
    like = jax.ShapeDtypeStruct((right.size, *bits.shape[1:]), bits.dtype)
    found = jax.pure_callback(solve, like, bits, targets, vmap_method="sequential")
    return lax.bitcast_convert_type(found, right.dtype).reshape(shape)


def _solve(
    bits: Any,
    targets: Any,
    *,
    sources: np.ndarray,
    shape: tuple[int, ...],
    axes: int,
    dtype: np.dtype,
    back: bool,
) -> np.ndarray:
    """Factor and solve, on the host, the system that `_on_host` has packed into `bits`.

    The terms' hops lead from the `sources` to the `targets`.
    """
    bits, size = np.ascontiguousarray(bits), math.prod(shape)
    values = bits.view(dtype).ravel().astype(float)
    on_cells, extra = np.split(values, [(2 + 2 * axes) * size])
    right, leak, *hops = on_cells.reshape(-1, size)
    found = np.full_like(right, np.nan)
    if np.isfinite(values).all() and values[2 * size :].max() < FASTEST:
        diagonal = 1 + leak + sum(hops) + np.bincount(sources, extra, size)
        order, rows, starts = _pattern(shape, axes)
        entries = np.append(np.negative(hops), diagonal)[order]
        matrix = scipy.sparse.csc_array((entries, rows, starts), (size, size), copy=True)
        if extra.size:
            matrix -= scipy.sparse.csc_array((extra, (np.asarray(targets), sources)), matrix.shape)
        matrix.eliminate_zeros()  # hops through walls
        options = {"diag_pivot_thresh": 0, "panel_size": 1, "options": {"SymmetricMode": True}}
        factors = scipy.sparse.linalg.splu(matrix, "MMD_AT_PLUS_A", relax=1, **options)
        found = factors.solve(right, "T" if back else "N")
    return found.astype(dtype).view(np.uint32).reshape(size, *bits.shape[1:])


@functools.lru_cache(8)
def _pattern(shape: tuple[int, ...], variables: int) -> tuple[np.ndarray, ...]:
    """Return the layout of a grid's matrix in compressed columns.

    That is the order of the hops and the diagonal, their rows, and where each column starts.
    """
    cells = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
    targets = [np.roll(cells, shift, axis) for shift in (-1, 1) for axis in range(variables)]
    rows, columns = np.ravel([*targets, cells]), np.tile(cells.ravel(), len(targets) + 1)
    order = np.lexsort((rows, columns))
    return order, rows[order], np.arange(cells.size + 1, dtype=np.int32) * (len(targets) + 1)
