"""The density at a cell's own state, as a field: porous media, and crowding.

Particles have none.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from meanfield.backend import slabs
from meanfield.core.shapes import Masses, Scalar
from meanfield.mesh.integrals import marginal
from meanfield.mesh.sampling import sampled
from meanfield.models.fields import LocalDensity
from meanfield.terms.base import Ability, FieldTerm
from meanfield.terms.operators import Operator, Stage


@dataclasses.dataclass(frozen=True)
class Crowding(FieldTerm):
    """Supplies each `LocalDensity` among a model's fields."""

    name, description, makes_corners = "local_density", "a local density", True
    abilities = Ability.APPLY | Ability.SPARSE | Ability.SLABS | Ability.ORBIT

    def refusal(self, needs: Ability) -> str | None:
        if needs == Ability.MOVE:
            return (
                "Particles have no local density; use solve, or put a narrow kernel in its place."
            )
        return None

    def density_fields(self, stage: Stage) -> dict[str, jax.Array]:
        """Return the density at every half cell, like any field that varies over the grid."""
        (masses, mesh), model = stage.density, stage.now.model
        values = marginal(masses, *mesh.axes) * (stage.now.surviving / mesh.volume())
        values = jnp.where(values < 0, 0, values)  # as Newton's method may make it
        for axis, variable in enumerate(model.variables):
            halves, count = np.arange(2 * values.shape[axis] + 1), values.shape[axis]
            beside = np.array([(halves - 1) // 2, halves // 2])
            beside = beside % count if variable.periodic else beside.clip(0, count - 1)
            values = (jnp.take(values, beside[0], axis) + jnp.take(values, beside[1], axis)) / 2
        return dict.fromkeys(model.extra_fields_of(LocalDensity), values)

    def operators(self, stage: Stage) -> list[Operator]:
        return [Ripples(stage)]


class Ripples(Operator):
    """Moves no mass, but shortens explicit steps to keep them stable.

    Where the drift f and the diffusion D read the density, a ripple on it travels with ∂(fρ)/∂ρ and
    spreads with ∂(Dρ)/∂ρ. The method's own limit knows only f and D.
    """

    def apply(self, masses: Masses) -> float:
        return 0.0

    def sparse(self) -> None:
        return None

    def cfl_rate(self) -> Scalar:
        now, mesh = self.stage.now, self.stage.density.mesh
        rate, fields = jnp.zeros((), mesh.ends.dtype), sampled(self.stage.fields, mesh)

        def denser(factor: Scalar) -> list:
            local = {
                name: factor * fields[name] for name in now.model.extra_fields_of(LocalDensity)
            }
            return now.drift_diffusion(mesh.centres(), fields.replaced(local), "ito")

        for axis, (drift, diffusion) in enumerate(jax.jvp(denser, (rate + 1,), (rate + 1,))[1]):
            rate += slabs.peak(drift) / mesh.spacing(axis)
            rate += 0 if diffusion is None else 2 * slabs.peak(diffusion) / mesh.spacing(axis) ** 2
        return lax.stop_gradient(rate)
