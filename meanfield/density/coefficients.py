"""The model's drift and diffusion on the faces of a mesh."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from meanfield.core.lowering import stored
from meanfield.density.fields import sampled
from meanfield.density.grid import Mesh
from meanfield.models import Model
from meanfield.models.base import Field


class Coefficients(NamedTuple):
    """The flux vρ − D ∂ρ across one axis, with lengths measured in cells.

    Both arrays are in broadcast shape, hold every face along that axis, and are zero on a wall.
    """

    velocity: jax.Array
    diffusivity: jax.Array | None


def face_coefficients(
    model: Model, time: jax.Array, field: Field, mesh: Mesh, end_velocities: jax.Array
) -> list[Coefficients]:
    """The coefficients on each axis, as seen from a mesh whose ends move."""
    return stored(
        lambda: [_on_axis(model, time, field, mesh, i, end_velocities[i]) for i in mesh.axes]
    )


def _on_axis(
    model: Model, time: jax.Array, field: Field, mesh: Mesh, axis: int, end_velocity: jax.Array
) -> Coefficients:
    # A periodic axis's two ends are one face, which must not have two fluxes.
    periodic = model.variables[axis].periodic
    faces, field = mesh.faces(axis, wrap=periodic), sampled(field, mesh, axis, wrap=periodic)
    count, spacing, index = mesh.shape[axis], mesh.spacing(axis), mesh.index(axis, faces=True)

    def close_ends(values: ArrayLike) -> jax.Array:
        values = jnp.asarray(values, index.dtype) + jnp.zeros_like(index)
        return values if periodic else jnp.where((index > 0) & (index < count), values, 0)

    mesh_velocity = end_velocity[0] + (end_velocity[1] - end_velocity[0]) * index / count
    velocity = model.drift(time, faces, field)[axis] - mesh_velocity
    noise = model.diffusion_and_slope(time, faces, field, axis)
    if noise is None:
        return Coefficients(close_ends(velocity / spacing), None)

    # Itô's flux is −∂(Dρ) = −D ∂ρ − ρ ∂D. Stratonovich's has half of the last term.
    diffusion, slope = noise
    velocity -= slope if model.calculus == "ito" else slope / 2
    return Coefficients(close_ends(velocity / spacing), close_ends(diffusion / spacing**2))
