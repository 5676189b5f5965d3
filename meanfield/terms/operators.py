"""What a term does to the masses at one instant, in the forms that the methods need."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax
from jax.typing import ArrayLike

from meanfield.backend import slabs
from meanfield.core.shapes import Masses, OnCells, Scalar
from meanfield.equation.equation import Instant
from meanfield.mesh.grid import Density
from meanfield.mesh.sampling import sampled
from meanfield.models.boundaries import End
from meanfield.models.faces import ExitFace
from meanfield.models.fields import Fields
from meanfield.models.processes import Written

GROWTH_STEPS = 10
"""An explicit method takes at least so many steps in the time that a birth or a death takes."""


class Stage(NamedTuple):
    """The equation, its fields and the density at one instant, as a method shows them to a term."""

    now: Instant
    fields: Fields
    density: Density
    hops: Sequence[tuple[OnCells, OnCells] | None] | None = None
    """By axis, the rates at which the method's own diffusion takes each cell's mass up and down.

    A stationary solver gives none. It needs no positivity, and wants operators that are linear.
    """
    currents: Sequence[Scalar] | None = None
    """The method's own flux through the seam of each periodic axis, if it offers that."""
    stationary: bool = False
    """Whether a stationary solver is asking, for which `apply` must be just what `sparse` is."""

    def read(self, formula: Written, drawn: Mapping | None = None) -> OnCells:
        """Return the value of a formula of the model's processes at the cells' centres."""
        mesh = self.density.mesh
        return self.now.reader(mesh.centres(), sampled(self.fields, mesh))(formula, drawn)


def _without_position(face: ExitFace | None) -> ExitFace | None:
    """Return a `face` that can be static. Where its wall stands may be traced."""
    return face and face._replace(end=End(0.0, 2 * face.side - 1, 0.0))


class Sparse(eqx.Module):
    """An operator as a list of hops between grid cells, for the methods that solve linear systems.

    Mass leaves each source cell at a `rate`. The part of that which is `returning` goes to the
    `targets`, in `shares`; the rest leaves the grid. The sources are the cells beside a `face`,
    or else all cells.
    """

    rate: jax.Array
    """In the shape of the sources."""
    targets: jax.Array
    """The numbers of grid cells in the flattened masses, along a leading axis, by source."""
    shares: jax.Array
    returning: ArrayLike = 1.0
    face: ExitFace | None = eqx.field(static=True, default=None, converter=_without_position)

    @property
    def hop_rates(self) -> jax.Array:
        """The rate of the hop to each of the `targets`."""
        return self.rate * self.returning * self.shares

    @property
    def loss_rate(self) -> jax.Array:
        """The rate at which each source loses its mass, to the `targets` or for good."""
        return self.hop_rates.sum(0) + self.rate * (1 - self.returning)

    def __call__(self, masses: Masses) -> Masses:
        """Return the rate at which it changes the `masses`."""
        own = beside(masses, self.face)
        gain = jnp.zeros(masses.size, masses.dtype).at[self.targets].add(self.hop_rates * own)
        return gain.reshape(masses.shape) - on_grid(self.loss_rate * own, self.face, masses.shape)

    def leak(self, shape: tuple[int, ...]) -> Masses:
        """Return the rate at which each cell's mass leaves a grid of this `shape`."""
        return on_grid(self.rate * (1 - self.returning), self.face, shape)

    def sources(self, shape: tuple[int, ...]) -> np.ndarray:
        """Return the numbers of the source cells in the flattened masses of this `shape`."""
        numbers = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
        return numbers if self.face is None else numbers.take([-self.face.side], self.face.axis)

    def departures(self, shape: tuple[int, ...]) -> Any:
        """Return SciPy's matrix from the flat masses to what leaves each source in unit time."""
        places = np.arange(self.rate.size), self.sources(shape).ravel()
        return scipy.sparse.csr_array(
            (self.rate.ravel(), places), (self.rate.size, math.prod(shape))
        )

    def arrivals(self, shape: tuple[int, ...]) -> Any:
        """Return SciPy's matrix from the mass that has left each source to where it lands."""
        places = self.targets.ravel(), np.arange(self.targets.size) % self.rate.size
        return scipy.sparse.csc_array(
            (self.shares.ravel(), places), (math.prod(shape), self.rate.size)
        )

    def matrix(self, shape: tuple[int, ...]) -> Any:
        """Return SciPy's matrix of the whole operator. Like those two, it needs NumPy's arrays."""
        sources, size = self.sources(shape), math.prod(shape)
        rows = np.append(self.targets, sources)
        places = rows, np.resize(sources, rows.size)
        entries = np.append(self.hop_rates, -self.loss_rate)
        return scipy.sparse.csc_array((entries, places), (size, size))

    def without_returns(self) -> "Sparse":
        """Return the operator in which all that departs leaves the grid."""
        return Sparse(self.loss_rate, self.targets[:0], self.shares[:0], 0.0, self.face)

    def weighted(self, weight: ArrayLike) -> "Sparse":
        """Return the operator with each source's rate multiplied by its `weight`."""
        own = beside(jnp.asarray(weight), self.face) if jnp.ndim(weight) else weight
        return dataclasses.replace(self, rate=self.rate * own)


@dataclasses.dataclass(frozen=True)
class Operator:
    """A term's part of dρ/dt at one `stage`.

    A subclass writes what its term's abilities promise.
    """

    stage: Stage

    def apply(self, masses: Masses) -> Masses | float:
        """Return the rate at which it changes the `masses`."""
        raise NotImplementedError

    def cfl_rate(self) -> Scalar:
        """Return the greatest share of a cell's mass that it takes in unit time.

        An explicit step must be short enough to leave some, or a mass would turn negative.
        """
        raise NotImplementedError

    def sparse(self) -> Sparse | None:
        """Return it as hops between grid cells, or `None` if it moves no mass."""
        raise NotImplementedError

    def evolve(self, masses: Masses, dt: Scalar) -> tuple[Masses, jax.Array]:
        """Return the masses after a time `dt` under this operator alone, and what it has taken."""
        raise NotImplementedError

    def deformation(self) -> Scalar:
        """Return the rate at which it changes the density's shape, which limits a split step."""
        return self.cfl_rate()

    def evolving_rate(self) -> Scalar | None:
        """Return the inverse of the longest time for which `evolve` keeps the masses positive."""
        return None

    def departures(self, masses: Masses) -> jax.Array:
        """Return the mass that it takes in unit time. Methods sum this for `Term.after_step`."""
        return jnp.zeros((), masses.dtype)

    def source(self) -> Masses | float:
        """Return the part of `apply` that arrives whatever the masses are. `sparse` omits it."""
        return 0.0


@dataclasses.dataclass(frozen=True)
class Transfer(Operator):
    """Mass leaves each grid cell at a `rate`, and lands elsewhere or is lost.

    It is lost if neither `to` nor `by` says where it lands.

    A landing is shared by the two nearest cells on each axis, which keeps its mean, and stops at
    the ends of the range. It may depend on the variable that it moves, and on any that stay.

    Attributes:
        rate: The share of a cell's mass that leaves in unit time, in broadcast shape.
        to: By axis, the value that the variable takes.
        by: By axis, what is added to the variable.
        face: If it is given, only the cells beside this face lose mass.
        lag: How long the mass stays away. A stationary solver accounts for that by itself. In a
            run the term holds the mass, and sets the next two in `Term.during_step`.
        at_once: The share of what leaves that lands without waiting.
        released: The mass that left earlier and lands in unit time, by its source.
        kept: The share of what lands that stays on the grid.
    """

    rate: OnCells
    to: Mapping[int, ArrayLike] = dataclasses.field(default_factory=dict)
    by: Mapping[int, ArrayLike] = dataclasses.field(default_factory=dict)
    face: ExitFace | None = None
    lag: ArrayLike | None = None
    at_once: ArrayLike = 1.0
    released: jax.Array | None = None
    kept: ArrayLike = 1.0

    @property
    def lands(self) -> bool:
        return bool(self.to or self.by)

    def departures(self, masses: Masses) -> jax.Array:
        return jnp.asarray(self.rate) * beside(masses, self.face)

    def apply(self, masses: Masses) -> Masses:
        leaving = self.departures(masses)
        loss = on_grid(leaving, self.face, masses.shape)
        if not self.lands:
            return -loss
        back = leaving * self.at_once
        return self.landed(back if self.released is None else back + self.released) - loss

    def source(self) -> Masses | float:
        return 0.0 if self.released is None else self.landed(self.released)

    def cfl_rate(self) -> Scalar:
        hops = self.face and self.stage.hops and self.stage.hops[self.face.axis]
        if not hops:
            return slabs.peak(self.rate)
        # The method has counted its fastest cell, and one beside a face has a neighbour fewer.
        hopping = hops[0] + hops[1]
        fastest = slabs.peak(beside(hopping, self.face) + self.rate)
        return jnp.maximum(fastest - slabs.peak(hopping), 0)

    def landed(self, masses: jax.Array) -> Masses:
        """Return `masses` that have left their sources, on the cells where they land."""
        mesh, masses = self.stage.density.mesh, masses * self.kept
        for axis, nearest in self._landings():
            if nearest[0][0].shape[axis] == 1:  # all along the axis land alike
                index, masses = mesh.index(axis), masses.sum(axis, keepdims=True)
                masses = masses * sum(jnp.where(index == i, share, 0) for i, share in nearest)
            else:
                index = mesh.index(axis).reshape(-1, *[1] * masses.ndim)
                shares = sum(jnp.where(index == i, share, 0) for i, share in nearest)
                masses = jnp.moveaxis((shares * masses).sum(axis + 1), 0, axis)
        if self.face is None or self.face.axis in (*self.to, *self.by):
            return masses
        return on_grid(masses, self.face, mesh.shape)

    def sparse(self) -> Sparse:
        masses = self.stage.density.masses
        rate = self.rate + jnp.zeros_like(beside(masses, self.face))
        if not self.lands:
            nothing = jnp.zeros((0, *rate.shape), rate.dtype)
            return Sparse(rate, nothing.astype(jnp.int32), nothing, 0.0, self.face)
        own = [beside(x, self.face) for x in jnp.indices(masses.shape, jnp.int32)]
        choices: list[Any] = [[(index, 1.0)] for index in own]
        for axis, nearest in self._landings():
            choices[axis] = [(index.astype(jnp.int32), share) for index, share in nearest]
        strides = [math.prod(masses.shape[axis + 1 :]) for axis in range(masses.ndim)]
        targets, shares = [], []
        for corner in itertools.product(*choices):
            targets.append(sum(i * stride for (i, _), stride in zip(corner, strides, strict=True)))
            shares.append(math.prod(share for _, share in corner))
        columns = [
            jnp.stack([jnp.broadcast_to(x, rate.shape) for x in c]) for c in (targets, shares)
        ]
        return Sparse(rate, columns[0], columns[1], self.at_once * self.kept, self.face)

    def _landings(self) -> Iterator[tuple[int, list[tuple[jax.Array, jax.Array]]]]:
        """Yield each axis that changes, with the index and the share of both nearest cells."""
        mesh, variables = self.stage.density.mesh, self.stage.now.model.variables
        places = {i: mesh.index(i) + shift / mesh.spacing(i) for i, shift in self.by.items()}
        places |= {i: (x - mesh.ends[i, 0]) / mesh.spacing(i) - 0.5 for i, x in self.to.items()}
        for axis, place in places.items():
            count, place = (
                mesh.shape[axis],
                jnp.array(place, mesh.ends.dtype, ndmin=len(mesh.shape)),
            )
            place = beside(place, self.face)
            place = place if variables[axis].periodic else jnp.clip(place, 0, count - 1)
            below = jnp.floor(place)
            upper = 1 - (1 - (place - below))  # so that the two shares sum to exactly 1
            yield axis, [(below % count, 1 - upper), ((below + 1) % count, upper)]


def beside(values: OnCells, face: ExitFace | None) -> jax.Array:
    """Return the `values` on the plane of grid cells beside a `face`; or without one, all."""
    if face is None:
        return values
    index = face.side * (values.shape[face.axis] - 1)
    return lax.slice_in_dim(values, index, index + 1, axis=face.axis)


def on_grid(values: jax.Array, face: ExitFace | None, shape: tuple[int, ...]) -> Masses:
    """Undo `beside`: put the `values` in their place on a grid of this `shape`, among zeros."""
    if face is None:
        return values
    index = lax.broadcasted_iota(jnp.int32, shape, face.axis)
    return jnp.where(index == face.side * (shape[face.axis] - 1), values, 0)
