"""The equation's drift and diffusion on the faces of a mesh, with its boundary conditions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from meanfield.core.lowering import materialise
from meanfield.core.shapes import Ends, OnFaces
from meanfield.density import chain
from meanfield.density.fields import sampled
from meanfield.density.grid import Mesh
from meanfield.models import Variable
from meanfield.models.base import Field
from meanfield.population.equation import Instant


class Coefficients(NamedTuple):
    """The flux vρ − D ∂ρ across one axis, with lengths in grid cells. It is zero on a wall."""

    velocity: OnFaces
    diffusivity: OnFaces | None
    exit_rate: OnFaces | None = None
    """On an end that lets mass out, the fraction of its grid cell's that leaves in unit time."""
    hops: tuple[OnFaces, OnFaces] | None = None
    """In place of the `diffusivity`, a chain's rates up and down: its flux is aρ₋ − bρ₊."""


def face_coefficients(
    equation: Instant, field: Field, mesh: Mesh, end_velocities: Ends, *, chains: bool = False
) -> list[Coefficients]:
    """The coefficients on each axis, as seen from a mesh whose ends move.

    With `chains`, an axis along which the diffusion varies has `hops`.
    """
    forms = [as_chain if chains and varies else on_axis for varies in equation.multiplicative()]
    return materialise(
        lambda: [forms[i](equation, field, mesh, i, end_velocities[i]) for i in mesh.axes]
    )


def on_axis(
    equation: Instant, field: Field, mesh: Mesh, axis: int, end_velocities: jax.Array
) -> Coefficients:
    variable, (lower, upper) = equation.model.variables[axis], end_velocities
    # A periodic axis's two ends are one face, which must not have two fluxes.
    wrap = variable.periodic
    faces, on_faces = mesh.faces(axis, wrap=wrap), sampled(field, mesh, axis, wrap=wrap)
    ((drift, diffusion),) = equation.terms(faces, on_faces, "kinetic", [axis])
    count, spacing, index = mesh.shape[axis], mesh.spacing(axis), mesh.index(axis, faces=True)
    velocity = (drift - (lower + (upper - lower) * index / count)) / spacing
    diffusivity = None if diffusion is None else diffusion / spacing**2 + jnp.zeros_like(index)
    return apply_boundary(Coefficients(velocity, diffusivity), variable, index, count)


def as_chain(
    equation: Instant, field: Field, mesh: Mesh, axis: int, end_velocities: jax.Array
) -> Coefficients:
    """Hops by central differences, and a velocity for the drift that would make them negative."""
    before, after = chain.beside_faces(equation, field, mesh, axis, end_velocities)
    (up, _, behind), (_, down, ahead) = map(chain.hops, (before, after))
    rest = (behind + ahead) / 2
    inner = open_faces(equation.model.variables[axis], mesh, axis)
    rest, up, down = (jnp.where(inner, values, 0) for values in (rest, up, down))
    exit_rate = on_axis(equation, field, mesh, axis, end_velocities).exit_rate
    return Coefficients(rest, None, exit_rate, (up, down))


def open_faces(variable: Variable, mesh: Mesh, axis: int) -> OnFaces:
    """Whether each face lies between two grid cells."""
    index = mesh.index(axis, faces=True)
    return variable.periodic | ((index > 0) & (index < mesh.shape[axis]))


def apply_boundary(
    free: Coefficients, variable: Variable, index: OnFaces, count: int
) -> Coefficients:
    """Close the faces numbered 0 and `count`, but for what their boundaries let out."""
    if variable.periodic:
        return free
    exit_rate, spreading = None, 0.0 if free.diffusivity is None else free.diffusivity
    for (boundary, end), face in zip(variable.ends(), (0, count), strict=True):
        if (rate := boundary.exit_rate(end.outward * free.velocity, spreading)) is not None:
            exit_rate = jnp.where(index == face, rate, 0 if exit_rate is None else exit_rate)
    inner = (index > 0) & (index < count)
    diffusivity = None if free.diffusivity is None else jnp.where(inner, free.diffusivity, 0)
    return Coefficients(jnp.where(inner, free.velocity, 0), diffusivity, exit_rate)
