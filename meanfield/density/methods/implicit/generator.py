"""The equation as a Markov chain: the rates at which mass hops between neighbouring grid cells."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from meanfield.core.shapes import Masses, OnFaces
from meanfield.density import chain
from meanfield.density.coefficients import on_axis, open_faces
from meanfield.density.fields import sampled
from meanfield.density.grid import Mesh
from meanfield.models.base import Field
from meanfield.population.equation import Instant


class Generator(NamedTuple):
    """Rates in the shape of the masses, which for `up` and `down` follows an axis of variables."""

    up: jax.Array
    down: jax.Array
    exits: Masses

    @classmethod
    def of(cls, now: Instant, field: Field, mesh: Mesh) -> "Generator":
        up, down, exits = [], [], jnp.zeros(mesh.shape, mesh.ends.dtype)
        for axis, multiplicative in enumerate(now.multiplicative()):
            form = _by_cells if multiplicative else scharfetter_gummel
            inner = open_faces(now.model.variables[axis], mesh, axis)
            forward, backward = (jnp.where(inner, r, 0) for r in form(now, field, mesh, axis))
            up.append(_sides(forward, mesh, axis)[1])
            down.append(_sides(backward, mesh, axis)[0])
            leaving = on_axis(now, field, mesh, axis, jnp.zeros_like(mesh.ends[axis])).exit_rate
            if leaving is not None:
                exits += sum(_sides(leaving, mesh, axis))
        return cls(jnp.stack(up), jnp.stack(down), exits)

    def __call__(self, masses: Masses) -> Masses:
        """The rate of change of the `masses`."""
        change = -self.exits * masses
        for axis, (up, down) in enumerate(zip(self.up, self.down, strict=True)):
            flux = up * masses - jnp.roll(down * masses, -1, axis)
            change += jnp.roll(flux, 1, axis) - flux
        return change


def scharfetter_gummel(now: Instant, field: Field, mesh: Mesh, axis: int) -> tuple[OnFaces, ...]:
    """The rates up and down through each face, whose ratio is exp ∫ f/D from centre to centre.

    So a density that is in detailed balance stays so, down to its smallest values.
    """
    wrap, spacing = now.model.variables[axis].periodic, mesh.spacing(axis)
    faces, on_faces = mesh.faces(axis, wrap=wrap), sampled(field, mesh, axis, wrap=wrap)
    ((drift, diffusion),) = now.terms(faces, on_faces, "ito", [axis])
    before, after = chain.beside_faces(now, field, mesh, axis, jnp.zeros_like(mesh.ends[axis]))
    simpson = (before.velocity + 4 * drift / spacing + after.velocity) / 6
    diffusivity = 0 * simpson + (0 if diffusion is None else diffusion / spacing**2)
    return fitted(simpson, diffusivity), fitted(-simpson, diffusivity)


def _by_cells(now: Instant, field: Field, mesh: Mesh, axis: int) -> tuple[OnFaces, ...]:
    """The same rates from each cell's own terms, which keeps the mean exact: see `chain`."""
    before, after = chain.beside_faces(now, field, mesh, axis, jnp.zeros_like(mesh.ends[axis]))
    return fitted(before.velocity, before.diffusivity), fitted(-after.velocity, after.diffusivity)


def fitted(velocity: OnFaces, diffusivity: OnFaces) -> OnFaces:
    """v/(1 − exp(−v/D)), which is D + v/2 for a slow drift and the upwind speed for a fast one."""
    speed = jnp.where(velocity > 0, velocity, -velocity)
    slow, fast = speed < 1e-2 * diffusivity, speed >= 60 * diffusivity
    peclet = jnp.where(fast, 1, speed) / jnp.where(fast, 1, diffusivity)
    safe = jnp.where(slow, 1, peclet)
    bernoulli = jnp.where(slow, 1 - peclet / 2 + peclet**2 / 12, safe / jnp.expm1(safe))
    return jnp.where(velocity > 0, velocity, 0) + diffusivity * jnp.where(fast, 0, bernoulli)


def _sides(faces: OnFaces, mesh: Mesh, axis: int) -> list[Masses]:
    """The values on each cell's lower face, and on its upper."""
    parts = (lax.slice_in_dim(faces, side, side + mesh.shape[axis], axis=axis) for side in (0, 1))
    return [jnp.broadcast_to(part, mesh.shape) for part in parts]
