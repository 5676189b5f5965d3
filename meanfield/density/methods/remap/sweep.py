"""Advection along one axis: each new grid cell gets the mass between the feet of its two faces.

A foot is where a face's characteristic began, in cells of the old mesh. The mass below it is some
whole cells and a part of one. Each part lies between 0 and its cell's mass, and two in one cell are
in order. So no new mass is negative, and their sum telescopes.

Feet are given as `shifts` from their faces, for faces −2 to n + 1. The outer ones are only there
for slopes and for order.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial.polynomial import polyder

from meanfield.backend.lowering import larger, materialise, smaller, take_along
from meanfield.core.shapes import Masses, OnFaces, Scalar

STRETCH = 1.95
"""Feet may be this many cells apart, or this many to a cell. At 2 the formulas would fail."""

OFFSETS, _POWERS = np.arange(-2, 3), np.arange(1, 6)
PRIMITIVE = np.vstack(
    [np.zeros(5), np.linalg.inv((OFFSETS[:, None] + 1.0) ** _POWERS - OFFSETS[:, None] ** _POWERS)]
)
"""Entry (q, j) weighs cell j's mass in the θ^q term of the mass up to θ in the middle of five."""


class Stencil(NamedTuple):
    """The cells and the weights that a sweep reads, for faces −1 to n."""

    cell: OnFaces
    """The old grid cell that holds each foot. Round a circle it is not wrapped."""
    weights: list[OnFaces]
    """The weights of that cell and two on each side, in the part of it that lies below the foot."""


@functools.partial(jax.jit, static_argnums=(2, 3))
def remap(masses: Masses, shifts: OnFaces, axis: int, periodic: bool) -> Masses:
    """Return the old masses that lie between the feet of each new cell's two faces.

    An outermost cell takes all that is beyond its inner foot.
    """
    # The stencil is made inside, or a CPU would make and keep those of all a step's sweeps at once.
    return materialise(lambda: _between_feet(masses, shifts, axis, periodic))


def _between_feet(masses: Masses, shifts: OnFaces, axis: int, periodic: bool) -> Masses:
    count = masses.shape[axis]
    cell, weights = materialise(lambda: _stencil(shifts, axis, periodic))
    behind, first, last = (_cut(cell, i, i + count, axis) for i in range(3))

    def take(cells: OnFaces) -> Masses:
        mirrored = jnp.minimum(jnp.maximum(cells, -1 - cells), 2 * count - 1 - cells)
        return take_along(masses, cells % count if periodic else mirrored, axis)

    def below(face: int, cells: OnFaces) -> Masses:
        """Return the mass below the feet in these `cells`, from this `face` on, with no limit."""
        own = (_cut(weight, face + 1, face + 1 + count, axis) for weight in weights)
        products = (w * take(cells + j) for w, j in zip(own, OFFSETS.tolist(), strict=True))
        return functools.reduce(jnp.add, products)

    # Each part is worked out for both of its cells, which spares storing it.
    lower, own = below(0, first), take_along(masses, first % count, axis)
    lower = jnp.where(first == behind, larger(lower, below(-1, first)), lower)
    lower = larger(smaller(lower, own), 0)
    upper = larger(smaller(below(1, last), take(last)), jnp.where(last == first, lower, 0))
    new = (jnp.where(last > first, own, 0) - lower) + upper
    new += jnp.where(last > first + 1, take(first + 1), 0)
    return new if periodic else new + _beyond(masses, cell, axis)


def strains(shifts: OnFaces, axis: int, periodic: bool) -> jax.Array:
    """Return the most by which neighbouring feet are under a cell apart, and over a cell."""
    change = jnp.diff(_cut(shifts, 3 - periodic, -2 + periodic, axis), axis=axis)
    return jnp.maximum(jnp.stack([-change.min(), change.max()]), 0)


def load(strains: jax.Array) -> Scalar:
    """Return how near such `strains` are to the limit of a sweep, which is at 1."""
    return (strains.ravel() / np.array([1 - 1 / STRETCH, STRETCH - 1], strains.dtype)).max()


def piles(old: Masses, new: Masses, shifts: OnFaces, axis: int) -> jax.Array:
    """Return, for each wall, the mass that a sweep piles on it or draws from it, and the sum of
    that mass times the square of how many cells it moves.
    """
    count = old.shape[axis]

    def ends(values: jax.Array, first: int, last: int) -> jax.Array:
        return jnp.take(values, np.array([first, last]), axis)

    moved = jnp.abs(ends(shifts, 3, count + 1))
    before, after = (ends(masses, 0, count - 1) for masses in (old, new))
    piled = before + jnp.maximum(after - before, 0) / jnp.maximum(moved, 1)
    both = jnp.stack([piled, piled * moved**2], axis=-1)
    return both.sum([other for other in range(old.ndim) if other != axis])


def _stencil(shifts: OnFaces, axis: int, periodic: bool) -> Stencil:
    """Return what a sweep reads for feet with these `shifts`.

    With S the running sum of the masses, the mass below a foot p is S + [(1 − p′²) S″ − p″ S′]/24.
    The correction is there because masses are the density's values at the centres, not averages.
    """
    count = shifts.shape[axis] - 4
    behind, shift, ahead = (_cut(shifts, i, i + count + 2, axis) for i in range(3))
    face, whole = _index(shift, axis) - 1, jnp.floor(shift)
    cell, theta = face + whole.astype(jnp.int32), shift - whole
    stretch, bend = 1 - (1 + (ahead - behind) / 2) ** 2, ahead - 2 * shift + behind

    def at_theta(coefficients: np.ndarray) -> jax.Array:
        return functools.reduce(lambda total, c: total * theta + c, coefficients[::-1].tolist())

    weights = [
        at_theta(S) + stretch * at_theta(polyder(S, 2) / 24) - bend * at_theta(polyder(S) / 24)
        for S in PRIMITIVE.T
    ]
    if periodic:
        return Stencil(cell, weights)
    cell = jnp.where(face < 1, -1, jnp.where(face < count, cell, count))
    weights = [jnp.where((cell >= 0) & (cell < count), weight, 0) for weight in weights]
    return Stencil(jnp.clip(cell, 0, count), weights)


def _beyond(masses: Masses, cell: OnFaces, axis: int) -> Masses:
    """Return what the first and the last cell take, besides the two old cells that any may."""
    index, count = _index(masses, axis), masses.shape[axis]
    below = (index >= 2) & (index < _cut(cell, 2, 3, axis))
    above = index >= _cut(cell, -2, -1, axis) + 2
    first, last = (jnp.where(far, masses, 0).sum(axis, keepdims=True) for far in (below, above))
    return jnp.where(index == 0, first, jnp.where(index == count - 1, last, 0))


def _index(like: jax.Array, axis: int) -> jax.Array:
    return lax.broadcasted_iota(jnp.int32, like.shape, axis)


def _cut(values: jax.Array, start: int, stop: int | None, axis: int) -> jax.Array:
    return lax.slice_in_dim(values, start, stop, axis=axis)
