"""The equation's drift and diffusion on the faces of a mesh."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from meanfield.backend.lowering import materialise
from meanfield.core.shapes import Ends, OnFaces
from meanfield.density.fluxes import chain
from meanfield.equation.equation import Instant
from meanfield.mesh.grid import Mesh
from meanfield.mesh.sampling import sampled
from meanfield.models import Model, Variable
from meanfield.models.faces import exit_faces
from meanfield.models.fields import Fields
from meanfield.terms import terms_of

FITTED = 0.25
"""Up to this Péclet number of a grid cell, exponential fitting adds under 0.6% of diffusion."""


class Coefficients(NamedTuple):
    """The coefficients of the flux vρ − D ∂ρ on the faces across one axis.

    Lengths are in grid cells. They are zero on the axis's two ends, unless it is periodic.
    """

    velocity: OnFaces
    diffusivity: OnFaces | None
    hops: tuple[OnFaces, OnFaces] | None = None
    """In place of the `diffusivity`, a chain's rates up and down: its flux is aρ₋ − bρ₊."""


def face_coefficients(
    equation: Instant, field: Fields, mesh: Mesh, end_velocities: Ends, *, chains: bool = False
) -> list[Coefficients]:
    """Return the coefficients on each axis, as seen from a mesh whose ends move.

    With `chains`, an axis along which the diffusion varies has `hops`, as do the `linear_axes`.
    """
    model = equation.model
    forms = [as_chain if chains and varies else on_axis for varies in equation.multiplicative()]
    for axis in linear_axes(model):
        leaks = exit_faces([model.variables[axis]])
        forms[axis] = as_fitted if leaks and forms[axis] is on_axis else as_chain
    return materialise(
        lambda: [forms[i](equation, field, mesh, i, end_velocities[i]) for i in mesh.axes]
    )


def linear_axes(model: Model) -> set[int]:
    """Return the axes along which some term needs the diffusion to be linear in the masses."""
    return set().union(*(term.linear_axes(model) for term in terms_of(model)))


def on_axis(
    equation: Instant, field: Fields, mesh: Mesh, axis: int, end_velocities: jax.Array
) -> Coefficients:
    """Return the velocity and the diffusivity at the middle of each face across an `axis`."""
    variable, (lower, upper) = equation.model.variables[axis], end_velocities
    # A periodic axis's two ends are one face, which must not have two fluxes.
    wrap = variable.periodic
    faces, on_faces = mesh.faces(axis, wrap=wrap), sampled(field, mesh, axis, wrap=wrap)
    ((drift, diffusion),) = equation.drift_diffusion(faces, on_faces, "kinetic", [axis])
    count, spacing, index = mesh.shape[axis], mesh.spacing(axis), mesh.index(axis, faces=True)
    velocity = (drift - (lower + (upper - lower) * index / count)) / spacing
    diffusivity = None if diffusion is None else diffusion / spacing**2 + jnp.zeros_like(index)
    if wrap:
        return Coefficients(velocity, diffusivity)
    inner = open_faces(variable, mesh, axis)
    diffusivity = None if diffusivity is None else jnp.where(inner, diffusivity, 0)
    return Coefficients(jnp.where(inner, velocity, 0), diffusivity)


def as_fitted(
    equation: Instant, field: Fields, mesh: Mesh, axis: int, end_velocities: jax.Array
) -> Coefficients:
    """Return Scharfetter and Gummel's hops, which get the rate of climbing to an exit right.

    They carry only as much drift as they can without spreading a density that runs downhill.
    """
    velocity, diffusivity, _ = plain = on_axis(equation, field, mesh, axis, end_velocities)
    if diffusivity is None:
        return plain
    carried = jnp.clip(velocity, -FITTED * diffusivity, FITTED * diffusivity)
    # The series of `weights.fitted`, whose next term is under 1e-5.
    peclet = carried / jnp.where(diffusivity > 0, diffusivity, 1)
    even = diffusivity + carried * peclet / 12
    return Coefficients(velocity - carried, None, (even + carried / 2, even - carried / 2))


def as_chain(
    equation: Instant, field: Fields, mesh: Mesh, axis: int, end_velocities: jax.Array
) -> Coefficients:
    """Return hops by central differences, and a velocity for the drift that would make them
    negative.
    """
    before, after = chain.beside_faces(equation, field, mesh, axis, end_velocities)
    (up, _, behind), (_, down, ahead) = map(chain.hops, (before, after))
    rest = (behind + ahead) / 2
    inner = open_faces(equation.model.variables[axis], mesh, axis)
    rest, up, down = (jnp.where(inner, values, 0) for values in (rest, up, down))
    return Coefficients(rest, None, (up, down))


def open_faces(variable: Variable, mesh: Mesh, axis: int) -> OnFaces:
    """Whether each face lies between two grid cells."""
    index = mesh.index(axis, faces=True)
    return variable.periodic | ((index > 0) & (index < mesh.shape[axis]))
