"""The terms of the right side that most models lack, and what they add to the CFL condition."""

import jax
import jax.numpy as jnp
from jax import lax

from meanfield.backend import slabs
from meanfield.core.shapes import Scalar
from meanfield.density import correlation, crossing
from meanfield.density.fluxes.coefficients import linear_axes, open_faces
from meanfield.density.methods.explicit.transport import AxisTransport, Extras
from meanfield.equation.equation import Instant
from meanfield.mesh.grid import Density, Mesh
from meanfield.mesh.sampling import sampled
from meanfield.models import features
from meanfield.models.base import Field
from meanfield.models.extra_fields import LocalDensity


def extras(
    now: Instant, field: Field, density: Density, axes: list[AxisTransport]
) -> Extras | None:
    (masses, mesh), model = density, now.model
    if not linear_axes(model) and not features.extras(model, LocalDensity):
        return None
    outflow, exits, rate = jnp.zeros_like(masses), [], _response_rate(now, field, mesh)
    rates = crossing.exit_rates(now, field, mesh)
    for gate, leaving in zip(features.exits(model.variables), rates, strict=True):
        exits.append(leaving * crossing.beside(masses, gate))
        outflow += crossing.on_grid(exits[-1], gate, masses.shape)
        rate += axes[gate.axis].exit_cfl_rate(gate, leaving)
    if model.noise_correlations:
        hops = [axes[i].least_hops(open_faces(v, mesh, i)) for i, v in enumerate(model.variables)]
        mixed = correlation.limited(now, field, density, hops)
        outflow, rate = outflow + mixed.outflow, rate + mixed.cfl_rate
    return Extras(outflow, exits, rate, bool(model.noise_correlations))


def _response_rate(now: Instant, field: Field, mesh: Mesh) -> Scalar:
    """A ripple spreads with ∂(Dρ)/∂ρ and travels with ∂(fρ)/∂ρ, not with D and f."""
    rate = jnp.zeros((), mesh.ends.dtype)
    if not (places := features.extras(now.model, LocalDensity)):
        return rate

    def terms(factor: Scalar) -> list:
        scaled = list(sampled(field, mesh))
        for place in places:
            scaled[place] = factor * scaled[place]
        return now.terms(mesh.centres(), scaled, "ito")

    for axis, (drift, diffusion) in enumerate(jax.jvp(terms, (rate + 1,), (rate + 1,))[1]):
        rate += slabs.peak(drift) / mesh.spacing(axis)
        rate += 0 if diffusion is None else 2 * slabs.peak(diffusion) / mesh.spacing(axis) ** 2
    return lax.stop_gradient(rate)
