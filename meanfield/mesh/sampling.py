"""Reading a field that varies over the grid. It is given every half cell, on faces and centres."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jax.scipy.ndimage import map_coordinates

from meanfield.mesh.grid import Mesh
from meanfield.models.fields import Fields


def sampled(fields: Fields, mesh: Mesh, across: int | None = None, *, wrap: bool = False) -> Fields:
    """Return the fields at the cells' centres, or at the faces `across` an axis, as `Mesh.faces`
    has them.
    """

    def pick(values: jax.Array) -> jax.Array:
        for axis in (axis for axis, size in enumerate(values.shape) if size > 1):
            faces = axis == across
            index = mesh.index(axis, faces=faces, wrap=wrap and faces).ravel().astype(jnp.int32)
            values = jnp.take(values, 2 * index + (0 if faces else 1), axis, mode="clip")
        return values

    return fields.map(pick)


def interpolated(fields: Fields, cells: Iterable[jax.Array]) -> Fields:
    """Return the fields at any points, whose coordinates are given in grid `cells`.

    Those are read only if some field varies over the grid.
    """
    known = list(cells) if any(values.size > 1 for values in fields.values()) else []

    def one(values: jax.Array) -> jax.Array:
        axes = [axis for axis, size in enumerate(values.shape) if size > 1]
        if not axes:
            return values.reshape(())
        places = jnp.broadcast_arrays(*(2 * known[axis] for axis in axes))
        return map_coordinates(values.squeeze(), places, order=1, mode="nearest")

    return fields.map(one)
