"""What the continuation needs to know of a density or of a network."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np


class VectorField(eqx.Module):
    """du/dt = rate(u), for a flat state u, at one value of the parameter."""

    @abc.abstractmethod
    def rate(self, state: jax.Array) -> jax.Array: ...

    @abc.abstractmethod
    def moments(self, state: jax.Array) -> jax.Array:
        """The mean and the standard deviation over the cells, as rows, of each variable."""

    @abc.abstractmethod
    def scales(self, state: jax.Array) -> tuple[jax.Array, jax.Array]:
        """A step at which RK4 is stable, and a time over which all but the slowest modes fade."""

    def local_part(self, state: jax.Array) -> Any:
        """Most of the Jacobian, as a `Banded` matrix, if that is cheap enough to factor."""
        return None

    def linearised(self, state: jax.Array) -> Callable[[jax.Array], jax.Array]:
        """The product with the Jacobian at a `state`."""
        return jax.linearize(self.rate, state)[1]


class Point(NamedTuple):
    """A state at a `value` of the parameter."""

    value: float
    state: np.ndarray
    frame: Any = None
    """What the state's numbers refer to: for a density, its mesh."""


class System(abc.ABC):
    """A family of equations along one parameter."""

    lengths: np.ndarray
    """The size of each variable's domain."""
    size: float = 1.0
    """About the most that the magnitudes in a state sum to."""
    last_step: float
    """With a large Jacobian, Newton's method ends on a step this short, and leaves its square."""
    patience: float
    """How many e-foldings of an unstable mode a direct run can afford."""

    @abc.abstractmethod
    def vector_field(self, value: float, frame: Any) -> VectorField: ...

    @abc.abstractmethod
    def guess(self, value: float) -> Point:
        """A first guess at a stationary state, from the model's start."""

    @abc.abstractmethod
    def run(self, point: Point, mode: np.ndarray, end: float, samples: int) -> np.ndarray:
        """A direct run near an unstable `point`: by time, the means and then the readout."""

    def refit_frame(self, point: Point) -> Point | None:
        """The point in a frame that suits it better, if its own will not do."""
        return None

    def prolong(self, point: Point) -> Point:
        """A point of a coarser system, in this one's terms."""
        return point

    def remap(self, point: Point, frame: Any) -> np.ndarray:
        """The point's state in another frame."""
        return point.state

    def is_physical(self, point: Point) -> bool:
        """Whether a stationary state has a physical meaning."""
        return True


class NotConverged(ArithmeticError):
    """An iteration failed. The message says which."""
