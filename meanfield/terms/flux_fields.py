"""A flux as a field: cells that hear their population's firing rate, or its current."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from meanfield.core.refusals import require_choice
from meanfield.core.shapes import Flag, Scalar
from meanfield.errors import InputError
from meanfield.models.base import Model
from meanfield.models.fields import SIDES, Flux
from meanfield.terms.base import ON_A_GRID, Ability, FieldTerm, ParticleStart, ParticleStep
from meanfield.terms.crossings import Crossings
from meanfield.terms.operators import Stage

NEWTON_STEPS = 8
"""For a flux that acts on itself. The number is fixed, so that JAX can differentiate the loop."""

LEAST_SLOPE = 0.01
"""Newton's method divides by 1 − gain, but by no less than this."""

SOLVED, NEGLIGIBLE = 1e-3, 1e-6
"""The last correction must be under the first as a share of the flux, plus the second."""

RUNAWAY = 0.98
"""A flux that answers a rise in itself with so much of that rise again is about to be infinite."""

BLOW_UP = (
    "the firing rate blows up in finite time. Each firing sets off another at once, so a whole "
    "share of the cells fires together, and the equation has no solution beyond. Weaken the "
    "coupling, or give it a delay"
)


@dataclasses.dataclass(frozen=True)
class FluxFields(FieldTerm):
    """Supplies each `Flux` among a model's fields.

    In a density the flux may depend on itself through the drift, and is then solved for. Among
    particles it is the count of the step before, which is the term's state.
    """

    crossings: Crossings

    name, description = "flux_fields", "a flux as a field"
    abilities = ON_A_GRID | Ability.ORBIT | Ability.MOVE

    def check(self, model: Model) -> None:
        for flux in model.extra_fields_of(Flux).values():
            require_choice("model.fluxes", flux.variable, model.names)
            require_choice("model.fluxes", flux.end or SIDES[0], SIDES)
            if not self._counted(model, flux).size:
                end = f"the {flux.end} end" if flux.end else "an end"
                raise InputError(
                    f"model.fluxes: no cell crosses {end} of {flux.variable}; give it "
                    f"{flux.end or 'upper'}: absorbing or a reset, or name a periodic variable "
                    "alone."
                )

    def density_fields(self, stage: Stage) -> dict[str, jax.Array]:
        """Return each flux, or NaN if it has no finite value."""
        values, gain = self._solved(stage)
        names = stage.now.model.extra_fields_of(Flux)
        return dict(zip(names, jnp.where(gain < 1, values, jnp.nan), strict=True))

    def made(self, stage: Stage, values: jax.Array) -> jax.Array:
        """Return the fluxes that a density makes when its cells hear these `values` for them."""
        model = stage.now.model
        fluxes = model.extra_fields_of(Flux)
        fields = stage.fields.replaced(dict(zip(fluxes, values, strict=True)))
        crossed = self.crossings.fluxes(stage._replace(fields=fields))
        return jnp.stack([crossed[self._counted(model, each)].sum() for each in fluxes.values()])

    def blow_up(self, stage: Stage) -> tuple[Flag, str]:
        return self._solved(stage)[1] >= RUNAWAY, BLOW_UP

    def start_particles(self, start: ParticleStart) -> jax.Array:
        return self.crossings.start_particles(start)

    def before_move(self, state: jax.Array, step: ParticleStep) -> tuple[jax.Array, ParticleStep]:
        model, rates = step.network.model, state / step.dt
        fluxes = model.extra_fields_of(Flux).items()
        emitted = {name: rates[:, self._counted(model, flux)].sum(1) for name, flux in fluxes}
        return state, step.with_network(emitted=emitted)

    def move(self, state: jax.Array, step: ParticleStep) -> tuple[jax.Array, ParticleStep]:
        return jnp.stack(step.crossed, axis=1), step

    def _counted(self, model: Model, flux: Flux) -> np.ndarray:
        """Return the numbers of the faces whose crossings add up to a `flux`."""
        faces = self.crossings.faces
        return np.flatnonzero([flux.counts(model.names[face.axis], face.side) for face in faces])

    def _solved(self, stage: Stage) -> tuple[jax.Array, Scalar]:
        """Return the least solution of N = flux(N), and the gain d flux/dN there.

        If there is no solution, the gain is infinite.
        """
        fluxes, made = stage.now.model.extra_fields_of(Flux), functools.partial(self.made, stage)

        def newton(values: jax.Array, _: None) -> tuple[jax.Array, tuple]:
            found, gain = jax.jvp(made, (values,), (jnp.ones_like(values),))
            gap = found - values
            return values + gap / jnp.maximum(1 - gain, LEAST_SLOPE), (gap, gain)

        start = jnp.zeros(len(fluxes), stage.density.masses.dtype)
        values, (gaps, gains) = lax.scan(newton, start, length=NEWTON_STEPS)
        unsolved = jnp.abs(gaps[-1]).max() > SOLVED * jnp.abs(values).max() + NEGLIGIBLE
        return values, lax.stop_gradient(jnp.where(unsolved, jnp.inf, gains[-1].max()))
