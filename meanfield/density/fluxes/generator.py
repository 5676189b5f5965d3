"""The equation as a Markov chain: the rates at which mass hops between neighbouring grid cells."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from meanfield.core.shapes import Masses, OnFaces
from meanfield.density.fluxes import chain
from meanfield.density.fluxes.coefficients import open_faces
from meanfield.equation.equation import Instant
from meanfield.mesh.grid import Mesh
from meanfield.mesh.sampling import sampled
from meanfield.mesh.weights import fitted
from meanfield.models import Variable
from meanfield.models.fields import Fields
from meanfield.terms.operators import Sparse


class Generator(NamedTuple):
    """The matrix G of dρ/dt = Gρ, for given fields: the rates of all hops between grid cells.

    `up` and `down` are the rates to the two neighbours, by axis and then in the masses' shape.
    """

    up: jax.Array
    down: jax.Array
    terms: Sequence[Sparse] = ()
    """The hops that the terms add."""

    @classmethod
    def of(cls, now: Instant, field: Fields, mesh: Mesh) -> "Generator":
        """Return the generator of the drift and the diffusion alone."""
        up, down = [], []
        for axis, multiplicative in enumerate(now.multiplicative()):
            form = _by_cells if multiplicative else scharfetter_gummel
            inner = open_faces(now.model.variables[axis], mesh, axis)
            forward, backward = (jnp.where(inner, r, 0) for r in form(now, field, mesh, axis))
            up.append(_sides(forward, mesh, axis)[1])
            down.append(_sides(backward, mesh, axis)[0])
        return cls(jnp.stack(up), jnp.stack(down))

    def weighted(self, weight: jax.Array) -> "Generator":
        """Return it with the rates out of each grid cell multiplied by that cell's `weight`."""
        terms = [part.weighted(weight) for part in self.terms]
        return Generator(weight * self.up, weight * self.down, terms)

    def plus(self, other: "Generator") -> "Generator":
        return Generator(self.up + other.up, self.down + other.down, [*self.terms, *other.terms])

    def leak(self) -> Masses:
        """Return the rate at which each cell's mass leaves the grid."""
        shape = self.up.shape[1:]
        return sum((part.leak(shape) for part in self.terms), jnp.zeros_like(self.up[0]))

    def __call__(self, masses: Masses) -> Masses:
        """Return the rate of change of the `masses`."""
        change = sum((part(masses) for part in self.terms), jnp.zeros_like(masses))
        for axis in range(len(self.up)):
            flux = self._flux(masses, axis)
            change += jnp.roll(flux, 1, axis) - flux
        return change

    def currents(self, masses: Masses, variables: Sequence[Variable]) -> list[jax.Array]:
        """Return the flux through the seam of each periodic axis."""
        circles = (axis for axis, variable in enumerate(variables) if variable.periodic)
        return [jnp.take(self._flux(masses, axis), -1, axis).sum() for axis in circles]

    def _flux(self, masses: Masses, axis: int) -> Masses:
        return self.up[axis] * masses - jnp.roll(self.down[axis] * masses, -1, axis)


def scharfetter_gummel(now: Instant, field: Fields, mesh: Mesh, axis: int) -> tuple[OnFaces, ...]:
    """Return the rates up and down through each face, whose ratio is exp ∫ f/D from centre to
    centre.

    So a density that is in detailed balance stays so, down to its smallest values.
    """
    wrap, spacing = now.model.variables[axis].periodic, mesh.spacing(axis)
    faces, on_faces = mesh.faces(axis, wrap=wrap), sampled(field, mesh, axis, wrap=wrap)
    ((drift, diffusion),) = now.drift_diffusion(faces, on_faces, "ito", [axis])
    before, after = chain.beside_faces(now, field, mesh, axis, jnp.zeros_like(mesh.ends[axis]))
    simpson = (before.velocity + 4 * drift / spacing + after.velocity) / 6
    diffusivity = 0 * simpson + (0 if diffusion is None else diffusion / spacing**2)
    return fitted(simpson, diffusivity), fitted(-simpson, diffusivity)


def _by_cells(now: Instant, field: Fields, mesh: Mesh, axis: int) -> tuple[OnFaces, ...]:
    """Return the rates up and down through each face from the drift and diffusion of the cell that
    the mass leaves.

    That keeps the mean exact where the diffusion varies, as `chain` explains.
    """
    before, after = chain.beside_faces(now, field, mesh, axis, jnp.zeros_like(mesh.ends[axis]))
    return fitted(before.velocity, before.diffusivity), fitted(-after.velocity, after.diffusivity)


def _sides(faces: OnFaces, mesh: Mesh, axis: int) -> list[Masses]:
    """Return the values on each cell's lower face, and on its upper."""
    parts = (lax.slice_in_dim(faces, side, side + mesh.shape[axis], axis=axis) for side in (0, 1))
    return [jnp.broadcast_to(part, mesh.shape) for part in parts]
