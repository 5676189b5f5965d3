"""Step control: choosing a step's length, accepting the step, and retaking it shorter."""

import abc
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike

from meanfield.core.shapes import Flag, Scalar
from meanfield.density.grid import Density

SAFETY = 0.95
"""The CFL number that a step aims for. Its later stages may find a higher one."""

LIMIT = 0.99
"""A step is retaken if any stage passes this CFL number. The rest is room for rounding."""


class Limits(NamedTuple):
    """How long a step may be, as rates: unlike an infinite time, a rate of 0 has a derivative."""

    cfl_rate: Scalar
    """The method needs dt · cfl_rate ≤ 1. This is the rate at the start of the step."""
    window_rate: Scalar
    """The window's ends keep their velocities for a time of 1/window_rate at most."""


class Attempt(NamedTuple):
    density: Density
    cfl_rate: Scalar
    """The greatest that the step met."""


class Controller(eqx.Module):
    """An immutable part of the state, so checkpoints keep whatever a subclass remembers."""

    dt: Scalar
    """The length of the latest step, before it was cut to land on a stop."""
    dt_max: Scalar
    """The longest step to try next: infinite at the start, and NaN once none can work."""

    @classmethod
    def start(cls, dtype: DTypeLike) -> Self:
        return cls(jnp.zeros((), dtype), jnp.full((), jnp.inf, dtype))

    def allowed(self, limits: Limits, max_step: Scalar) -> Scalar:
        """The longest step within the method's `limits` and the user's."""
        rate = jnp.maximum(limits.cfl_rate / SAFETY, limits.window_rate)
        return 1 / jnp.maximum(rate, 1 / max_step)

    @abc.abstractmethod
    def review(self, attempt: Attempt, dt: Scalar) -> tuple[Flag, Self]:
        """Whether an `attempt` of length `dt` stands, and the controller with its next `dt_max`."""


class CFLController(Controller):
    """Steps as long as the CFL condition allows, and is wary for a while after a rejection."""

    def review(self, attempt: Attempt, dt: Scalar) -> tuple[Flag, Self]:
        rate = attempt.cfl_rate
        accepted = dt * rate <= LIMIT
        shorter = jnp.where(jnp.isfinite(rate), jnp.maximum(SAFETY / rate, dt / 8), dt / 8)
        # It doubles until it is infinite, and so would its derivative.
        dt_max = lax.stop_gradient(jnp.where(accepted, 2 * self.dt_max, shorter))
        return accepted, type(self)(self.dt, dt_max)
