"""The mass that is off the grid: what has been absorbed, and what rests until its reset."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from meanfield.backend.lowering import kahan_sum
from meanfield.core.shapes import Masses, OnCells, Scalar
from meanfield.density.crossing import Profile, beside
from meanfield.equation.equation import Equation
from meanfield.mesh.grid import Density, Mesh
from meanfield.models import Model, features
from meanfield.models.boundaries import Absorbing, Reset
from meanfield.models.features import ExitFace

LEAST_BINS = 16


class Queue(NamedTuple):
    """Resting mass, in a ring of equal bins by the time of its release."""

    masses: jax.Array
    """By bin, and then as a `Profile`."""
    turn: Scalar
    """How far the present has gone round the ring, in bins."""

    def released(self, bins: Scalar) -> tuple["Queue", Profile]:
        """The queue when so many `bins` of time have passed, and what has left it."""
        start, stop = self._spans()
        leaving = self.masses * jnp.clip((bins - start) / (stop - start), 0, 1)
        turn = (self.turn + bins) % len(self.masses)
        return Queue(self.masses - leaving, turn), leaving.sum(0)

    def joined(self, masses: Profile, first: OnCells, last: OnCells) -> "Queue":
        """With `masses` that are due evenly from the `first` to the `last` time, in bins."""
        start, stop = self._spans()
        last = jnp.maximum(last, first + 1e-3)
        shares = jnp.maximum(jnp.minimum(stop, last) - jnp.maximum(start, first), 0)
        return self._replace(masses=self.masses + masses * (shares / shares.sum(0)))

    def _spans(self) -> tuple[jax.Array, jax.Array]:
        """What is left of each bin's time, counted from now."""
        count, whole = len(self.masses), jnp.floor(self.turn)
        ahead = (jnp.arange(count, dtype=whole.dtype) - whole) % count - (self.turn - whole)
        ahead = ahead.reshape(-1, *[1] * (self.masses.ndim - 1))
        return jnp.maximum(ahead, 0), ahead + 1


class Outside(NamedTuple):
    survival: Scalar
    """The share of the population that a mass of 1 stands for, on the grid or in a queue.

    It is halved, which is exact, and the masses are doubled whenever they sum to under ½. So the
    survivors keep their digits however few they are.
    """
    absorbed: jax.Array
    """By exit, as a sum and its rounding error."""
    passage: jax.Array
    """The same, with each mass times the time at which it left."""
    queues: list[Queue | None]

    @classmethod
    def start(cls, model: Model, masses: Masses) -> "Outside | None":
        if not (exits := features.exits(model.variables)):
            return None
        queues: list[Queue | None] = [None] * len(exits)
        for number, (gate, reset) in resets(model).items():
            shape = (max(LEAST_BINS, masses.shape[gate.axis] // 2), *beside(masses, gate).shape)
            if reset.rests:
                queues[number] = Queue(jnp.zeros(shape, masses.dtype), jnp.zeros((), masses.dtype))
        sums = [jnp.zeros((2, len(exits)), masses.dtype) for _ in range(2)]
        return cls(jnp.ones((), masses.dtype), *sums, queues)  # type: ignore[call-arg, arg-type]

    @property
    def resting(self) -> Scalar:
        return sum((q.masses.sum() for q in self.queues if q), jnp.zeros_like(self.survival))


class Returns:
    """What comes back to the grid within one step, and the books after that step."""

    def __init__(
        self, equation: Equation, outside: Outside | None, mesh: Mesh, time: Scalar, dt: Scalar
    ):
        self._outside, self._mesh, self._middle = outside, mesh, time + dt / 2
        self._dt = jnp.where(dt > 0, dt, 1)
        self.at_once: dict[int, OnCells] = {}
        """By a reset's number among the exits: the share of its outflow that returns in time."""
        self._released: dict[int, Profile] = {}
        self._queued: dict[int, tuple[Queue, OnCells, OnCells]] = {}
        if outside is None:
            return
        self._model = model = equation.at(self._middle).model
        for number, (_, reset) in resets(model).items():
            rest = jnp.asarray(model.value_of(reset.refractory), dt.dtype)
            rest = jnp.where(rest >= 0, rest, jnp.nan)
            self.at_once[number] = 1 - jnp.where(rest < self._dt, rest / self._dt, 1) + 0 * rest
            if queue := outside.queues[number]:
                longest = jnp.maximum(equation.longest([reset.refractory]), 1e-12)
                width = longest / (len(queue.masses) - 2)
                queue, self._released[number] = queue.released(dt / width)
                self._queued[number] = queue, jnp.maximum(rest - dt, 0) / width, rest / width

    def released(self) -> Masses | float:
        """The masses that end their rest within the step."""
        return sum((self.placed(*each) for each in self._released.items()), 0.0)

    def inflow(self, outflows: Sequence[Profile]) -> Masses | float:
        """The rate of return, while mass leaves through the exits at these rates."""
        back = {n: share * outflows[n] for n, share in self.at_once.items()}
        back |= {n: back[n] + masses / self._dt for n, masses in self._released.items()}
        return sum((self.placed(*each) for each in back.items()), 0.0)

    def placed(self, number: int, masses: Profile) -> Masses:
        return reinjected(self._model, self._mesh, number, masses)

    def settled(self, density: Density, left: Sequence[Profile]) -> tuple[Density, Outside | None]:
        """The state after a step that ends with this `density`, and in which masses have `left`."""
        if (old := self._outside) is None:
            return density, None
        queues = list(old.queues)
        for number, (queue, *due) in self._queued.items():
            queues[number] = queue.joined((1 - self.at_once[number]) * left[number], *due)
        absorbs = [isinstance(g.boundary, Absorbing) for g in features.exits(self._model.variables)]
        if not any(absorbs):
            return density, old._replace(queues=queues)
        lost = old.survival * jnp.where(np.array(absorbs), jnp.stack([*map(jnp.sum, left)]), 0)
        sums = kahan_sum(old.absorbed, lost), kahan_sum(old.passage, self._middle * lost)
        new = Outside(old.survival, *sums, queues)
        total = lax.stop_gradient(density.masses.sum() + new.resting)
        factor = jnp.ldexp(jnp.ones_like(total), -jnp.minimum(jnp.frexp(total)[1], 0))
        queues = [q and q._replace(masses=factor * q.masses) for q in queues]
        new = new._replace(survival=old.survival / factor, queues=queues)
        return density._replace(masses=factor * density.masses), new


def resets(model: Model) -> dict[int, tuple[ExitFace, Reset]]:
    """By their numbers among the exits."""
    gates = enumerate(features.exits(model.variables))
    return {n: (gate, gate.boundary) for n, gate in gates if isinstance(gate.boundary, Reset)}


def reinjected(model: Model, mesh: Mesh, number: int, masses: Profile) -> Masses:
    """The `masses` that have left by one reset, each shared by two grid cells to keep its mean."""
    gate, reset = resets(model)[number]
    for name, size in dict(reset.jump).items():
        axis = model.names.index(name)
        landing = mesh.index(axis) + model.value_of(size) / mesh.spacing(axis)
        index = jnp.arange(mesh.shape[axis], dtype=masses.dtype).reshape(-1, *[1] * masses.ndim)
        shares = _shares(index, landing, mesh.shape[axis], model.variables[axis].periodic)
        masses = jnp.moveaxis((shares * masses).sum(axis + 1), 0, axis)
    axis = gate.axis
    landing = (model.value_of(reset.to) - mesh.ends[axis, 0]) / mesh.spacing(axis) - 0.5
    return masses * _shares(mesh.index(axis), landing, mesh.shape[axis], False)


def _shares(index: jax.Array, landing: jax.Array, count: int, periodic: bool) -> jax.Array:
    """Of the grid cells with each `index`, in a mass that lands between two centres."""
    landing = landing if periodic else jnp.clip(landing, 0, count - 1)
    below = jnp.floor(landing)
    upper = 1 - (1 - (landing - below))  # so that the two sum to exactly 1
    lower = jnp.where(index == below % count, 1 - upper, 0)
    return lower + jnp.where(index == (below + 1) % count, upper, 0)
