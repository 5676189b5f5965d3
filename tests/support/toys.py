"""A method, a controller and a boundary that the package knows nothing of."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax

from meanfield.density import window
from meanfield.density.coefficients import face_coefficients
from meanfield.density.controller import Attempt, Controller, Limits
from meanfield.density.fields import mean_field
from meanfield.density.grid import Density
from meanfield.density.methods.base import Method, Step
from meanfield.models import Variable
from meanfield.models.boundaries import Boundary, Reflecting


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
        field = mean_field(now.model, masses, mesh)
        motion = window.mesh_velocity(now, field, density, grid)
        change = leaving = jnp.zeros_like(masses)
        for axis, faces in enumerate(face_coefficients(now, field, mesh, motion.end_velocities)):
            velocity, diffusivity, exits = (0 * faces[0] if x is None else x for x in faces[:3])
            for side, sign in enumerate((-1, 1)):
                rates = jnp.maximum(sign * velocity, 0) + diffusivity
                hop, out = (
                    lax.slice_in_dim(x, side, side + masses.shape[axis], axis=axis)
                    for x in (rates, exits)
                )
                change += jnp.roll(hop * masses, sign, axis)
                leaving += hop + out

        def attempt(dt):
            moved = window.within_walls(now.model, mesh.moved(dt * motion.end_velocities))
            return Attempt(Density(masses + dt * (change - leaving * masses), moved), leaving.max())

        return Step(Limits(leaving.max(), motion.rate), attempt, motion.swept)


class Absorbing(Boundary):
    """The density is zero on the wall, half a grid cell away. Particles are parked far beyond."""

    pins_window, reach = True, jnp.inf

    def exit_rate(self, speed, diffusivity):
        return speed / -jnp.expm1(-speed / (2 * diffusivity))

    def confine(self, x, end):
        return jnp.where(end.passed(x), end.position + end.outward * 1000, x)


class AbsorbedAbove(Variable):
    boundaries = Reflecting(), Absorbing()
