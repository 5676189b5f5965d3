"""A diffusion that varies along its own axis, as a Markov chain between the grid cells' centres.

Each cell's two rates of hopping differ by exactly its Itô drift. So the mean obeys its own equation
on any grid, even where the diffusion vanishes or jumps and the density is singular. A flux that is
built on the faces cannot do this, and refining the grid hardly helps it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from meanfield.core.shapes import OnFaces
from meanfield.equation.equation import Instant
from meanfield.mesh.grid import Mesh
from meanfield.mesh.sampling import interpolated
from meanfield.models.boundaries import Exit
from meanfield.models.fields import Fields

DEGENERATE = 0.1
"""A wall's diffusion vanishes if it is under this share of that half a grid cell away."""

SMOOTH_CHANGE, SMOOTH_FOLDS = 0.1, 12
"""A smooth diffusion changes by under this share in a cell, or under so many e-folds in the window.
"""


class FaceTerms(NamedTuple):
    """The Itô drift and diffusion in the grid cell on one side of each face.

    Lengths are in grid cells.
    """

    velocity: OnFaces
    diffusivity: OnFaces
    roughness: OnFaces


def beside_faces(
    equation: Instant, field: Fields, mesh: Mesh, axis: int, end_velocities: jax.Array
) -> tuple[FaceTerms, FaceTerms]:
    """Return the drift and diffusion in the cells before and after each face across an `axis`.

    The drift is relative to a mesh whose ends move at the `end_velocities`.
    """
    variable, count, spacing = equation.model.variables[axis], mesh.shape[axis], mesh.spacing(axis)
    faces, (lower, upper) = mesh.index(axis, faces=True), mesh.ends[axis]
    index = jnp.concatenate([lax.slice_in_dim(faces, 0, 1, axis=axis) - 1, faces], axis)
    index = index % count if variable.periodic else jnp.clip(index, 0, count - 1)

    def terms(cells: OnFaces) -> tuple[OnFaces, OnFaces]:
        state, places = list(mesh.centres()), [mesh.index(i) + 0.5 for i in mesh.axes]
        state[axis], places[axis] = jnp.minimum(lower + spacing * cells, upper), cells
        ((drift, diffusion),) = equation.drift_diffusion(
            state, interpolated(field, places), "ito", [axis]
        )
        return drift / spacing, 0 * cells if diffusion is None else diffusion / spacing**2

    (drift, diffusivity), sides = terms(index + 0.5), [terms(index + side)[1] for side in (0, 1)]
    rough = roughness(diffusivity, sides, count)
    for side, (boundary, end) in enumerate(() if variable.periodic else variable.ends()):
        # An end pushes the mean back if it has diffusion. Where it should not, drift alone frees
        # the outermost cell's mass. That suits a window's end only if the drift leads back in.
        wall = boundary.stops_window & (jnp.abs(mesh.ends[axis, side] - end.position) < spacing / 2)
        pushes = (wall | (end.outward * drift >= 0)) & (sides[side] > DEGENERATE * diffusivity)
        pushes |= isinstance(boundary, Exit)
        held = (index == side * (count - 1)) & ~pushes
        diffusivity, rough = jnp.where(held, 0, diffusivity), jnp.where(held, 1, rough)
    frame = end_velocities[0] + (end_velocities[1] - end_velocities[0]) * (index + 0.5) / count
    found = jnp.broadcast_arrays(drift - frame / spacing, diffusivity, rough)
    before, after = (
        FaceTerms(*(lax.slice_in_dim(x, start, start + faces.size, axis=axis) for x in found))
        for start in (0, 1)
    )
    return before, after


def roughness(diffusion: OnFaces, sides: list[OnFaces], count: int) -> OnFaces:
    """Return how abruptly a `diffusion` changes between the two `sides` of each cell, from 0 to 1.

    It is 0 where the change is slow against both the cell and the window of `count` cells.
    """
    change = jnp.abs(sides[1] - sides[0]) / jnp.maximum(diffusion, jnp.finfo(diffusion.dtype).tiny)
    return lax.stop_gradient(
        jnp.clip((change / max(SMOOTH_CHANGE, SMOOTH_FOLDS / count) - 1) / 2, 0, 1)
    )


def hops(cell: FaceTerms) -> tuple[OnFaces, OnFaces, OnFaces]:
    """Return a cell's rates up and down, by central differences, and the drift that they leave
    over.

    They carry no more drift than keeps them positive. But where the diffusion is rough they carry
    all of it, upwind, since a reconstruction would not keep the mean there.
    """
    diffusivity = jnp.maximum(cell.diffusivity, cell.roughness * jnp.abs(cell.velocity) / 2)
    carried = jnp.clip(cell.velocity, -2 * diffusivity, 2 * diffusivity)
    return diffusivity + carried / 2, diffusivity - carried / 2, cell.velocity - carried
