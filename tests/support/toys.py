"""A method and a controller that the package knows nothing of."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax

from meanfield.density import window
from meanfield.density.controller import Attempt, Controller, Limits
from meanfield.density.fields import mean_field
from meanfield.density.fluxes.coefficients import face_coefficients
from meanfield.density.methods.base import Method, Step
from meanfield.mesh.grid import Density


class Stuttering(Controller):
    """Rejects every seventh attempt. A resumed run must therefore know how many there have been."""

    attempts: jax.Array

    @classmethod
    def start(cls, dtype):
        return cls(jnp.zeros((), dtype), jnp.full((), jnp.inf, dtype), jnp.zeros((), jnp.int32))

    def review(self, attempt, dt, passing):
        accepted = self.attempts % 7 < 6
        dt_max = jnp.where(accepted, jnp.inf, dt / 2)
        return accepted, Stuttering(self.dt, dt_max, self.attempts + 1)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Hopping(Method):
    """A Markov chain whose mass hops to the next grid cell, by Euler steps. It is first order."""

    controller = Stuttering
    resolution = 0.1

    def prepare(self, equation, density, memory, time, grid):
        now, (masses, mesh) = equation.at(time), density
        field = mean_field(now, masses, mesh)
        motion = window.mesh_velocity(now, field, density, grid)
        change = leaving = jnp.zeros_like(masses)
        for axis, faces in enumerate(face_coefficients(now, field, mesh, motion.end_velocities)):
            velocity, diffusivity = (0 * faces[0] if x is None else x for x in faces[:2])
            for side, sign in enumerate((-1, 1)):
                rates = jnp.maximum(sign * velocity, 0) + diffusivity
                hop = lax.slice_in_dim(rates, side, side + masses.shape[axis], axis=axis)
                change += jnp.roll(hop * masses, sign, axis)
                leaving += hop

        def attempt(dt, returns):
            moved = window.within_walls(now.model, mesh.moved(dt * motion.end_velocities))
            return Attempt(Density(masses + dt * (change - leaving * masses), moved), leaving.max())

        return Step(Limits(leaving.max(), motion.rate), attempt, motion.swept)
