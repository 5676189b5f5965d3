"""Step control: choosing a step's length, accepting the step, and retaking it shorter."""

import abc
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from meanfield.core.shapes import Flag, Scalar
from meanfield.core.timeline import Interval
from meanfield.mesh.grid import Density

SAFETY = 0.95
"""The CFL number that a step aims for. Its later stages may find a higher one."""

LIMIT = 0.99
"""A step is retaken if any stage passes this CFL number. The rest is room for rounding."""

PASSING = 1.2
"""Steps pass over saves only if they can be this many times as long as the time between them."""

ERROR_SAFETY, LOAD_SAFETY = 0.9, 0.85
"""A step aims for these shares of the lengths that its error and its load allow."""

MOST_CUT, MOST_GROWTH = 8, 4
"""The greatest factors by which one step may be shorter, or longer, than the one before."""

OVERSHOOT = 1e-5
"""Equal steps may be this share longer than was wanted, so that rounding does not add one."""


class Limits(NamedTuple):
    """How long a step may be, as rates: unlike an infinite time, a rate of 0 has a derivative."""

    cfl_rate: Scalar
    """The method needs dt · cfl_rate ≤ 1. This is that rate at the start of the step."""
    rate: Scalar
    """Any other limit known beforehand, such as how long the window can keep its velocity."""


class Attempt(NamedTuple):
    """The outcome of trying one step, from which the controller decides whether the step stands."""

    density: Density
    cfl_rate: Scalar
    """The greatest CFL rate that any stage of the step met."""
    memory: Any = None
    error: Scalar | float = 0.0
    """The step's own estimate of its error, as a multiple of what is tolerated."""
    blend_rate: Scalar | float = 0.0
    """Saves may be interpolated within steps like this one that are under 1/blend_rate long."""
    taken: dict[str, list[Array]] = {}  # noqa: RUF012
    """The masses that each term's operators have taken."""


class Controller(eqx.Module):
    """The rule that chooses each step's length and accepts or rejects the step.

    It is an immutable part of the state, so checkpoints keep whatever a subclass remembers.
    """

    dt: Scalar
    """The length of the latest step, before it was cut to land on a stop."""
    dt_max: Scalar
    """The longest step to try next: infinite at the start, and NaN once none can work."""

    @classmethod
    def start(cls, dtype: DTypeLike) -> Self:
        return cls(jnp.zeros((), dtype), jnp.full((), jnp.inf, dtype))

    def allowed(self, limits: Limits, max_step: Scalar) -> Scalar:
        """Return the longest step within the method's `limits` and the user's."""
        rate = jnp.maximum(limits.cfl_rate / SAFETY, limits.rate)
        return 1 / jnp.maximum(rate, 1 / max_step)

    def choose(self, wanted: Scalar, remaining: Scalar, interval: Interval) -> Scalar:
        """Return the next step's length, from the `wanted` one and the time `remaining`."""
        return jnp.minimum(wanted, remaining)

    @abc.abstractmethod
    def review(self, attempt: Attempt, dt: Scalar, passing: Flag) -> tuple[Flag, Self]:
        """Whether an `attempt` of length `dt` stands, and the controller with its next `dt_max`.

        A step that is `passing` goes over a save.
        """


class CFLController(Controller):
    """A controller whose steps are as long as the CFL condition allows.

    After a rejection it caps the step, and doubles that cap with each step that stands.
    """

    def review(self, attempt: Attempt, dt: Scalar, passing: Flag) -> tuple[Flag, Self]:
        rate = attempt.cfl_rate
        accepted = dt * rate <= LIMIT
        shorter = jnp.where(
            jnp.isfinite(rate), jnp.maximum(SAFETY / rate, dt / MOST_CUT), dt / MOST_CUT
        )
        # It doubles until it is infinite, and so would its derivative.
        dt_max = lax.stop_gradient(jnp.where(accepted, 2 * self.dt_max, shorter))
        return accepted, type(self)(self.dt, dt_max)


class ErrorController(Controller):
    """A controller that spreads equal steps between saves, as long as their error allows.

    It expects an error that goes as dt³. Where saves are dense, its steps may pass over them.
    """

    blend_rate: Scalar

    @classmethod
    def start(cls, dtype: DTypeLike) -> Self:
        return cls(*(jnp.full((), value, dtype) for value in (0, jnp.inf, jnp.inf)))

    def choose(self, wanted: Scalar, remaining: Scalar, interval: Interval) -> Scalar:
        passing = jnp.minimum(wanted, 1 / self.blend_rate)
        passes = passing > PASSING * interval.length
        horizon = remaining + jnp.where(passes, interval.slack, 0)
        steps = jnp.ceil(horizon / jnp.where(passes, passing, wanted) * (1 - OVERSHOOT))
        return lax.stop_gradient(horizon / jnp.maximum(steps, 1))

    def review(self, attempt: Attempt, dt: Scalar, passing: Flag) -> tuple[Flag, Self]:
        error, load, blend_rate = attempt.error, dt * attempt.cfl_rate, attempt.blend_rate
        accepted = (error <= 1) & (load <= LIMIT) & ~(passing & (dt * blend_rate > 2))
        excess = jnp.maximum(jnp.cbrt(error) / ERROR_SAFETY, load / LOAD_SAFETY)
        dt_max = jnp.where(jnp.isfinite(excess), dt / jnp.minimum(excess, MOST_CUT), dt / MOST_CUT)
        # A step that was cut short says little of a far longer one.
        dt_max = jnp.minimum(dt_max, jnp.maximum(MOST_GROWTH * dt, self.dt))
        found = (dt_max, jnp.where(jnp.isfinite(blend_rate), blend_rate, jnp.inf))
        return accepted, type(self)(self.dt, *lax.stop_gradient(found))
