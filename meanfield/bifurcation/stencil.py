"""A linear, high-order form of the density's equation, for stationary problems.

Newton's method needs smooth equations and has no use for what keeps a density positive in time. So
here the unknowns are point values, and fluxes are Shu and Osher's conservative differences: fifth
order for the drift and fourth for the diffusion, in any number of variables. Next to a wall they
are second order. Values in the far tails may be slightly negative.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from meanfield.core.lowering import materialise
from meanfield.density.fields import sampled
from meanfield.density.grid import Mesh
from meanfield.density.neighbours import Neighbours
from meanfield.models.base import Field
from meanfield.population.equation import Instant

REACH = 3
# A face's flux, from the three cells on each side of it.
CENTRAL = [w / 60 for w in (1, -8, 37, 37, -8, 1)]
UPWINDING = [w / 60 for w in (1, -5, 10, -10, 5, -1)]
GRADIENT = [w / 12 for w in (0, 1, -15, 15, -1, 0)]


class Terms(NamedTuple):
    """The flux vρ − ∂(Dρ) along one axis, at the cells' centres and with lengths in cells."""

    velocity: jax.Array
    diffusivity: jax.Array

    @property
    def fastest(self) -> jax.Array:
        """The inverse of the longest step at which RK4 is stable for this axis."""
        return jnp.abs(self.velocity).max() / 1.7 + self.diffusivity.max() * (16 / 3) / 2.7


def terms(equation: Instant, field: Field, mesh: Mesh) -> list[Terms]:
    centres, found = mesh.centres(), []
    for axis, (drift, diffusion) in enumerate(equation.terms(centres, sampled(field, mesh), "ito")):
        zero, spacing = jnp.zeros_like(centres[axis]), mesh.spacing(axis)
        spreading = zero if diffusion is None else zero + diffusion
        found.append(Terms((zero + drift) / spacing, spreading / spacing**2))
    return found


def outflow(masses: jax.Array, axes: list[Terms], periodic: tuple[bool, ...]) -> jax.Array:
    """The net rate at which each cell loses mass."""
    cells, total = Neighbours(masses, REACH, periodic), jnp.zeros_like(masses)
    for axis, along in enumerate(axes):
        weights = materialise(lambda axis=axis, along=along: _weights(along, axis, periodic[axis]))  # type: ignore[misc]
        for weight, shifted in zip(weights, cells.line(axis), strict=True):
            total += weight * shifted
    return total


def _weights(along: Terms, axis: int, periodic: bool) -> jax.Array:
    """The weight of each of a cell's neighbours in its outflow, in broadcast shape."""
    count = along.velocity.shape[axis]

    def beside_faces(values: jax.Array) -> jax.Array:
        index = jnp.arange(count + 1) + jnp.arange(-REACH, REACH)[:, None]
        mirrored = jnp.minimum(jnp.maximum(index, -1 - index), 2 * count - 1 - index)
        picked = jnp.take(values, index % count if periodic else mirrored, axis, mode="clip")
        return jnp.moveaxis(picked, axis, 0)

    def column(weights: list[float]) -> jax.Array:
        return jnp.array(weights, velocity.dtype).reshape(-1, *[1] * along.velocity.ndim)

    velocity, diffusivity = map(beside_faces, along)
    speed = jnp.abs(velocity[REACH - 1] + velocity[REACH]) / 2
    faces = column(CENTRAL) * velocity + column(UPWINDING) * speed - column(GRADIENT) * diffusivity
    if not periodic:
        index = lax.broadcasted_iota(jnp.int32, faces.shape, axis + 1)
        faces = jnp.where((index > 0) & (index < count), faces, 0)
    lower, upper = (lax.slice_in_dim(faces, side, side + count, axis=axis + 1) for side in (0, 1))
    none = jnp.zeros_like(faces[:1], shape=(1, *lower.shape[1:]))
    return jnp.concatenate([none, upper]) - jnp.concatenate([lower, none])
