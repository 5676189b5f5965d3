"""A density that is cut into slabs along its first axis, one to a device.

Inside `jax.shard_map` over `AXIS` these functions reach the other slabs. Anywhere else there is one
slab and they cost nothing, so the same step serves one device and many.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from meanfield.backend import lowering
from meanfield.backend.parallel import AXIS


def count() -> int:
    mesh = jax.sharding.get_abstract_mesh()
    return mesh.shape[AXIS] if AXIS in mesh.manual_axes else 1


def rank() -> jax.Array | int:
    return lax.axis_index(AXIS) if count() > 1 else 0


def total(values: jax.Array) -> jax.Array:
    return lax.psum(values, AXIS) if count() > 1 else values


def peak(values: ArrayLike) -> jax.Array:
    """Return the largest magnitude in any slab.

    A collective might drop a NaN, so that is infinite.
    """
    own = lowering.peak(values)
    return own if count() == 1 else lax.pmax(jnp.where(jnp.isnan(own), jnp.inf, own), AXIS)


def joined(part: jax.Array) -> jax.Array:
    """Return every slab's `part` of a small array, end to end."""
    if count() == 1:
        return part
    whole = jnp.zeros((count(), *part.shape), part.dtype).at[rank()].set(part)
    return total(whole).reshape(-1, *part.shape[1:])


def halos(masses: jax.Array, reach: int, periodic: bool) -> tuple[jax.Array, jax.Array]:
    """Return the `reach` planes before this slab and after it: a neighbour's, or its own mirror
    image.
    """
    first, last = masses[:reach], masses[-reach:]
    ring = [(i, (i + 1) % count()) for i in range(count())]
    before = lax.ppermute(last, AXIS, ring)
    after = lax.ppermute(first, AXIS, [(j, i) for i, j in ring])
    if periodic:
        return before, after
    return (
        jnp.where(rank() == 0, first[::-1], before),
        jnp.where(rank() == count() - 1, last[::-1], after),
    )


def with_whole_lines(masses: jax.Array, across: int | None) -> jax.Array:
    """Return this device's part when the density is cut `across` another axis; with none, all of
    it.
    """
    if count() == 1 or across is None:
        return joined(masses)
    return lax.all_to_all(masses, AXIS, across, 0, tiled=True)


def as_slabs(masses: jax.Array, across: int | None) -> jax.Array:
    """Undo `with_whole_lines`."""
    if count() == 1:
        return masses
    if across is None:
        return masses.reshape(count(), -1, *masses.shape[1:])[rank()]
    return lax.all_to_all(masses, AXIS, 0, across, tiled=True)
