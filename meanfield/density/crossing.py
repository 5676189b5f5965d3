"""What crosses the ends of the axes: out through an exit, or round a circle."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from meanfield.core.shapes import Masses, OnCells
from meanfield.density import correlation
from meanfield.density.fluxes.chain import fitted
from meanfield.equation.equation import Instant
from meanfield.mesh.grid import Density, Mesh
from meanfield.mesh.integrals import marginal
from meanfield.mesh.sampling import interpolated, sampled
from meanfield.models import features
from meanfield.models.base import Field
from meanfield.models.features import ExitFace

Profile = jax.Array
"""Values on the plane of grid cells that lies beside an exit. Along its axis they have size 1."""

# A face's flux, from the three cells on each side of it.
CENTRAL = [w / 60 for w in (1, -8, 37, 37, -8, 1)]
GRADIENT = [w / 12 for w in (0, 1, -15, 15, -1, 0)]


def exit_rates(now: Instant, field: Field, mesh: Mesh) -> list[Profile]:
    """At each exit, the share of the outermost grid cells' mass that leaves in unit time.

    This is Scharfetter and Gummel's flux over the half cell to the wall, where the density is zero.
    """
    found = []
    for gate in features.exits(now.model.variables):
        axis, spacing = gate.axis, mesh.spacing(gate.axis)
        state, places = list(mesh.centres()), [mesh.index(i) + 0.5 for i in mesh.axes]
        state[axis], places[axis] = beside(state[axis], gate), beside(places[axis], gate)
        ((drift, diffusion),) = now.terms(state, interpolated(field, places), "ito", [axis])
        speed = gate.end.outward * drift / spacing + jnp.zeros_like(state[axis])
        found.append(fitted(speed, 0 * speed if diffusion is None else 2 * diffusion / spacing**2))
    return found


def beside(values: OnCells, gate: ExitFace) -> Profile:
    index = gate.side * (values.shape[gate.axis] - 1)
    return lax.slice_in_dim(values, index, index + 1, axis=gate.axis)


def on_grid(profile: Profile, gate: ExitFace, shape: tuple[int, ...]) -> Masses:
    """The `profile` in its place, with zeros elsewhere."""
    index = lax.broadcasted_iota(jnp.int32, shape, gate.axis)
    return jnp.where(index == gate.side * (shape[gate.axis] - 1), profile, 0)


def outflows(now: Instant, field: Field, density: Density) -> list[Profile]:
    rates = zip(
        exit_rates(now, field, density.mesh), features.exits(now.model.variables), strict=True
    )
    return [rate * beside(density.masses, gate) for rate, gate in rates]


def currents(now: Instant, field: Field, density: Density) -> list[jax.Array]:
    """The flux fρ − ∂(Dρ) through the seam of each circle, from point values, to fourth order."""
    (masses, mesh), found = density, []
    for axis in (axis for axis, v in enumerate(now.model.variables) if v.periodic):
        ((drift, diffusion),) = now.terms(mesh.centres(), sampled(field, mesh), "ito", [axis])
        near, spacing = np.arange(-3, 3) % mesh.shape[axis], mesh.spacing(axis)
        parts = [(CENTRAL, drift / spacing)]
        parts += [] if diffusion is None else [(GRADIENT, -diffusion / spacing**2)]
        lines = [(np.array(w, masses.dtype), marginal(v * masses, axis)) for w, v in parts]
        found.append(jnp.stack([(w * line.ravel()[near]).sum() for w, line in lines]).sum())
    return found


def fluxes(now: Instant, field: Field, density: Density, along: list | None = None) -> jax.Array:
    """By gate, as a share of the whole population. A method may give its own currents `along`."""
    along = currents(now, field, density) if along is None else along
    circles = [axis for axis, variable in enumerate(now.model.variables) if variable.periodic]
    across = correlation.linear_fluxes(now, field, density) if circles else {}
    along = [
        own + jnp.take(across[axis], -1, axis).sum() if axis in across else own
        for own, axis in zip(along, circles, strict=True)
    ]
    return now.surviving * jnp.stack([*map(jnp.sum, outflows(now, field, density)), *along])
