"""What the continuation needs to know of a density or of a network."""

import abc
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from meanfield.cycles.shooters import Shooter
from meanfield.equation.equation import Instant, Recalled
from meanfield.models import Delay

RK4_REACH = 2.8
"""RK4 is stable for a decay rate up to about this, over its step."""


class Earlier(NamedTuple):
    """The past of each number that an equation delays: its `value` one lag ago, and more."""

    value: jax.Array
    integral: jax.Array
    """Its integral over the lag."""
    known: jax.Array
    """1 for a source that is remembered. For one without a lag it is 0, as the other two are."""


class Scales(NamedTuple):
    """The rates of an equation near one state."""

    fastest: Any
    """The inverse of a step at which RK4 is stable."""
    typical: Any
    """That of the exchanges that cancel in a stationary state, and so set its rounding."""
    fading: Any
    """One at which all but the slowest modes fade."""
    slow: Any
    """That of the slowest motion that the coefficients show."""


class AtRest(NamedTuple):
    """An equation's values at a state that has always been as it is."""

    rate: jax.Array
    sources: jax.Array
    scales: Scales
    series: list[dict[str, jax.Array]]
    """What would be saved of each density at that state: its fields, and such as its flux."""


class VectorField(eqx.Module):
    """An equation du/dt = rate(u) for a flat state u, at one value of the parameter.

    Its *sources* are the numbers that it delays, such as a field, or the mass that fires.
    """

    @property
    def crowded(self) -> bool:
        """Whether its eigenvalues may be double, or lie close together in a band."""
        return False

    @property
    @abc.abstractmethod
    def variable_count(self) -> int:
        """How many variables the model has."""

    @abc.abstractmethod
    def lags(self) -> jax.Array:
        """Return the lag of each source."""

    @abc.abstractmethod
    def rate_after(self, state: jax.Array, earlier: Earlier | None) -> tuple[jax.Array, jax.Array]:
        """Return the rate given the sources' `earlier` values, and their present values."""

    def rate(self, state: jax.Array) -> jax.Array:
        """Return the rate if the `state` has always been as it is."""
        return self.rate_after(state, None)[0]

    @abc.abstractmethod
    def moments(self, state: jax.Array) -> jax.Array:
        """Return each variable's mean and standard deviation over the cells, as two rows."""

    @abc.abstractmethod
    def at_rest(self, state: jax.Array) -> AtRest:
        """Evaluate it at a `state` that has always been as it is."""

    def sparse_parts(self, state: jax.Array, earlier: Earlier) -> Any:
        """Return the `SparseParts` of the Jacobian, or `None` if those are too costly to factor."""
        return None

    def stored(self, state: jax.Array) -> Any:
        """Return a `StoredJacobian`, if it has no `sparse_parts` but is simple enough for that."""
        return None


class Point(NamedTuple):
    """A state at a `value` of the parameter."""

    value: float
    state: np.ndarray
    frame: Any = None
    """What the state's numbers refer to: for a density, a list of each population's mesh."""


class System(abc.ABC):
    """A family of equations along one parameter."""

    lengths: np.ndarray
    """The size of each variable's domain."""
    guesses = 1
    """How many first guesses it has, to be tried in turn."""
    drops_symmetries = True
    """Whether spectra leave out the zero modes of its `symmetries`."""
    last_step: float
    """If the Jacobian can only be applied, Newton's method ends on a correction this short."""
    patience: float
    """How many e-foldings of an unstable mode a direct run can afford."""

    @abc.abstractmethod
    def vector_field(self, value: float, frame: Any) -> VectorField: ...

    @abc.abstractmethod
    def guess(self, value: float, number: int) -> Point:
        """Return one of the `guesses` at a stationary state, from the model's start."""

    def step_length(self, change: np.ndarray, state: np.ndarray) -> float:
        """Return the size of a `change` against that of the `state`."""
        return float(np.abs(change).sum() / np.abs(state).sum())

    def rounding(self, magnitudes: np.ndarray) -> np.ndarray:
        """Return what each equation's rounding is in proportion to, given what cancels in it."""
        return magnitudes

    def polished(self, point: Point) -> Point:
        """Return a stationary state without the rounding that Newton's method leaves in it."""
        return point

    @abc.abstractmethod
    def run(self, point: Point, mode: np.ndarray, end: float, samples: int) -> np.ndarray:
        """Run in time from near an unstable `point`.

        Return the means and then the readout, by time.
        """

    @abc.abstractmethod
    def shooter(self, value: float) -> Shooter:
        """Return the period map by which this system's periodic orbits are found."""

    @abc.abstractmethod
    def onset(
        self, shooter: Any, point: Point, mode: np.ndarray, period: float
    ) -> list[np.ndarray]:
        """Return a stationary `point` and a state a little along a `mode`, both as states of the
        `shooter`.
        """

    def refit_frame(self, point: Point) -> Point | None:
        """Return the point in a frame that suits it better, if its own will not do."""
        return None

    def prolong(self, point: Point) -> Point:
        """Return a point of a coarser system, in this one's terms."""
        return point

    def remap(self, point: Point, frame: Any) -> np.ndarray:
        """Return the point's state in another frame."""
        return point.state

    def symmetries(self, point: Point) -> list[np.ndarray]:
        """Return the directions in which a turn or a shift would carry a stationary state to
        another.
        """
        return []

    def is_physical(self, point: Point) -> bool:
        """Whether a stationary state has a physical meaning."""
        return True


def real_mode(mode: np.ndarray) -> np.ndarray:
    """Return an eigenvector at the phase at which its largest entry is 1."""
    return (mode / mode[np.abs(mode).argmax()]).real


def flat(parts: Sequence[Any]) -> jax.Array:
    return jnp.concatenate([*map(jnp.ravel, parts)]) if parts else jnp.zeros(0)


def unflat(earlier: Earlier, like: Sequence[jax.Array]) -> list[Earlier]:
    """Split `earlier` into parts that have the shapes of the arrays in `like`."""
    if not like:
        return []
    ends = np.cumsum([part.size for part in like])[:-1]
    parts = zip(*(jnp.split(values, ends) for values in earlier), strict=True)
    return [
        Earlier(*(x.reshape(s.shape) for x in part)) for part, s in zip(parts, like, strict=True)
    ]


def recalling(now: Instant, parts: Sequence[Earlier]) -> Instant:
    """Return the equation whose delays have the values in the first of these `parts`."""
    named = zip(now.model.extra_fields_of(Delay), parts, strict=False)
    return now._replace(recalled={name: Recalled(e.value, 1 - e.known) for name, e in named})
