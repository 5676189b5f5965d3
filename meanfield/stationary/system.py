"""What the continuation needs to know of a density or of a network."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from meanfield.cycles.shooters import Shooter
from meanfield.equation.equation import Instant
from meanfield.population.past import Recalled


class Earlier(NamedTuple):
    """For each number that an equation delays."""

    value: jax.Array
    integral: jax.Array
    """Over the lag."""
    known: jax.Array
    """1, or else 0 where the lag is none, and the other two are 0."""


class VectorField(eqx.Module):
    """du/dt = rate(u), for a flat state u, at one value of the parameter.

    With delays, this is the rate if u has always been as it is.
    """

    @property
    def has_delays(self) -> bool:
        return False

    @property
    def needs_band(self) -> bool:
        """Whether its eigenvalues may be double or crowded, and products with J are cheap."""
        return False

    def lags(self) -> jax.Array:
        """One for each number that it delays: its sources."""
        raise NotImplementedError

    def rate_after(self, state: jax.Array, earlier: Earlier | None) -> tuple[jax.Array, jax.Array]:
        """The rate, given the sources' `earlier` values, and their present ones."""
        raise NotImplementedError

    def flux(self, state: jax.Array) -> jax.Array | None:
        """By variable and end, if anything crosses one."""
        return None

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
    drops_symmetries = True
    """Whether spectra leave out the zero modes of its `symmetries`."""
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

    @abc.abstractmethod
    def shooter(self, value: float) -> Shooter:
        """For its periodic orbits."""

    @abc.abstractmethod
    def onset(
        self, shooter: Any, point: Point, mode: np.ndarray, period: float
    ) -> list[np.ndarray]:
        """In the `shooter`'s terms: a stationary `point`, and a state a little along a `mode`."""

    def refit_frame(self, point: Point) -> Point | None:
        """The point in a frame that suits it better, if its own will not do."""
        return None

    def prolong(self, point: Point) -> Point:
        """A point of a coarser system, in this one's terms."""
        return point

    def remap(self, point: Point, frame: Any) -> np.ndarray:
        """The point's state in another frame."""
        return point.state

    def flux(self, point: Point) -> np.ndarray:
        """By variable and end, in a density that has gates."""
        return np.asarray(_flux(self.vector_field(point.value, point.frame), point.state))

    def symmetries(self, point: Point) -> list[np.ndarray]:
        """The directions in which a turn or a shift would carry a stationary state to another."""
        return []

    def is_physical(self, point: Point) -> bool:
        """Whether a stationary state has a physical meaning."""
        return True


@jax.jit
def _flux(vector_field: VectorField, state: jax.Array) -> jax.Array | None:
    return vector_field.flux(state)


def real_mode(mode: np.ndarray) -> np.ndarray:
    """An eigenvector at the phase at which its largest entry is 1."""
    return (mode / mode[np.abs(mode).argmax()]).real


def flat(parts: Sequence[Any]) -> jax.Array:
    return jnp.concatenate([*map(jnp.ravel, parts)]) if parts else jnp.zeros(0)


def unflat(earlier: Earlier, like: Sequence[jax.Array]) -> list[Earlier]:
    """The parts of it, in the shapes of those that `flat` joined."""
    ends = np.cumsum([part.size for part in like])[:-1]
    parts = zip(*(jnp.split(values, ends) for values in earlier), strict=True)
    return [
        Earlier(*(x.reshape(s.shape) for x in part)) for part, s in zip(parts, like, strict=True)
    ]


def recalling(now: Instant, parts: Sequence[Earlier]) -> Instant:
    """The equation whose delays have these values."""
    return now._replace(recalled=tuple(Recalled(part.value, 1 - part.known) for part in parts))
