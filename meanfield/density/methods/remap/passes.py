"""The work of a step that touches every grid cell, which a CPU does by native kernels.

The functions here are their JAX form: the reference for the C++ in `backend/native/`, and what a
GPU runs.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from meanfield.backend.native.primitives import Kernel, linear, with_derivatives
from meanfield.core.shapes import Marginal, Masses, OnFaces
from meanfield.density.methods.remap import diffusion, sweep
from meanfield.mesh import integrals


def reference(
    masses: Masses,
    shifts: OnFaces,
    variances: jax.Array,
    *,
    axis: int,
    periodic: bool,
    before: bool,
    after: bool,
) -> tuple[Masses, jax.Array, jax.Array]:
    """Make one pass along an `axis`: a sweep, with a diffusion `before` it, `after` it, or both.

    All the arrays have the rank of the masses. The two `variances`, in cells², lie along the axis.
    So do the sweep's two `strains` and four `piles`, which are returned after the new masses.
    """
    first, second = jnp.split(variances, 2, axis)
    old = diffusion.convolved(masses, first, axis, periodic) if before else masses
    new = sweep.remap(old, shifts, axis, periodic)
    limits = sweep.strains(shifts, axis, periodic), sweep.piles(old, new, shifts, axis)
    strains, piles = (x.reshape(_along(axis, x.size, masses.ndim)) for x in limits)
    new = diffusion.convolved(new, second, axis, periodic) if after else new
    return new, lax.stop_gradient(strains), lax.stop_gradient(piles)


def _along(axis: int, count: int, rank: int) -> tuple[int, ...]:
    return tuple(count if other == axis else 1 for other in range(rank))


def _shapes(masses: tuple[int, ...], *_: Any, axis: int, **__: Any) -> list[tuple[int, ...]]:
    return [masses, _along(axis, 2, len(masses)), _along(axis, 4, len(masses))]


one_pass = with_derivatives(Kernel("forward", reference, _shapes, reuses=0))

first_pass = with_derivatives(Kernel("forward", reference, _shapes))
"""The same, for masses that are needed again. XLA would copy those before a pass in place."""

_own_marginals = linear(
    Kernel("marginals", integrals.own_marginals, lambda shape: [(count,) for count in shape])
)


def marginals(masses: Masses) -> list[Marginal]:
    """Return the marginal on each axis, as `integrals.marginals` does."""
    return integrals.across_slabs(_own_marginals(masses) if masses.ndim > 1 else [masses])
