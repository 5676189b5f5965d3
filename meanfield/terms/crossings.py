"""Counting what crosses the faces of the box: out through an exit, or round a circle."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from meanfield.core.shapes import PerCell, Scalar
from meanfield.mesh.integrals import marginal
from meanfield.mesh.sampling import sampled
from meanfield.mesh.weights import CENTRAL, GRADIENT
from meanfield.models.base import Model
from meanfield.models.boundaries import Periodic, Reset
from meanfield.models.faces import ExitFace, by_end
from meanfield.terms.base import Ability, FieldTerm, ParticleStart, ParticleStep, Term
from meanfield.terms.operators import Stage


@dataclasses.dataclass(frozen=True)
class Crossings(FieldTerm):
    """Saves the `flux` through each of the `faces`, and the `firing_rate`. It changes nothing.

    Among particles its state is each cell's net crossings of each face since the last save.
    """

    faces: Sequence[ExitFace]
    carriers: Sequence[Term]
    """The terms that may send mass through a face."""

    name, description, abilities = "crossings", "a flux", ~Ability(0)

    @property
    def measures(self) -> list[str]:  # type: ignore[override]
        return [f"crossed_{number}" for number in range(len(self.faces))]

    def fluxes(self, stage: Stage) -> jax.Array:
        """Return the share of the whole population that crosses each face in unit time."""
        currents = stage.currents or [_current(stage, face.axis) for face in self._seams]
        found = {face[:2]: current for face, current in zip(self._seams, currents, strict=True)}
        for term in self.carriers:
            for place, flux in term.face_fluxes(stage).items():
                found[place] = found[place] + flux if place in found else flux
        return stage.now.surviving * jnp.stack([found[face[:2]] for face in self.faces])

    def density_series(self, state: None, stage: Stage) -> dict[str, jax.Array]:
        return self._series(stage.now.model, self.fluxes(stage))

    def start_particles(self, start: ParticleStart) -> jax.Array:
        return jnp.stack([start.zeros] * len(self.faces), axis=1)

    def move(self, state: jax.Array, step: ParticleStep) -> tuple[jax.Array, ParticleStep]:
        """Add the laps round each circle to the exits' crossings, and count them all."""
        variables = step.network.model.variables
        cells = step.cells if len(step.cells) == len(variables) else step.cells[0]  # if stacked
        turns = ((cells[face.axis], variables[face.axis]) for face in self._seams)
        laps = lax.stop_gradient([jnp.floor((x - v.lower) / v.length) for x, v in turns])
        crossed = [count.astype(state.dtype) for count in (*step.crossed, *laps)]
        if step.network.size is not None:
            crossed = [step.network.size * count for count in crossed]
        total = jnp.where(step.after_save, 0, state) + jnp.stack(crossed, axis=1)
        return total, step._replace(crossed=crossed)

    def cell_values(self, state: jax.Array, cells: jax.Array) -> list[PerCell]:
        return list(jnp.moveaxis(state, -1, 0))

    def particle_series(self, model: Model, means: Any, lapse: Any) -> dict[str, Any]:
        lapse = means.__array_namespace__().where(lapse > 0, lapse, 1)
        return self._series(model, means / lapse[..., None])

    @property
    def _seams(self) -> list[ExitFace]:
        return [face for face in self.faces if isinstance(face.boundary, Periodic)]

    def _series(self, model: Model, fluxes: Any) -> dict[str, Any]:
        resets = [n for n, face in enumerate(self.faces) if isinstance(face.boundary, Reset)]
        firing = {"firing_rate": sum(fluxes[..., number] for number in resets)} if resets else {}
        return {"flux": by_end(model.variables, fluxes)} | firing


def _current(stage: Stage, axis: int) -> Scalar:
    """Return the flux fρ − ∂(Dρ) through the seam of a periodic axis, to fourth order."""
    masses, mesh = stage.density
    fields = sampled(stage.fields, mesh)
    ((drift, diffusion),) = stage.now.drift_diffusion(mesh.centres(), fields, "ito", [axis])
    near, spacing = np.arange(-3, 3) % mesh.shape[axis], mesh.spacing(axis)
    parts = [(CENTRAL, drift / spacing)]
    parts += [] if diffusion is None else [(GRADIENT, -diffusion / spacing**2)]
    lines = [(np.array(w, masses.dtype), marginal(v * masses, axis)) for w, v in parts]
    return jnp.stack([(w * line.ravel()[near]).sum() for w, line in lines]).sum()
