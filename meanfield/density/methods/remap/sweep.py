"""Advection along one axis: each new grid cell gets the mass between the feet of its two faces.

A foot is where a face's characteristic began, in cells of the old mesh. The mass below it is some
whole cells and a part of one. Each part lies between 0 and its cell's mass, and two in one cell are
in order. So no new mass is negative, and their sum telescopes.

Feet are given as `shifts` from their faces, for faces −2 to n + 1. The outer ones are only there
for slopes and for order.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial.polynomial import polyder

from meanfield.backend.lowering import larger, materialise, per_platform, smaller, sum_of_slices
from meanfield.core.shapes import Masses, OnFaces

STRETCH = 1.95
"""Feet may be this many cells apart, or this many to a cell. At 2 the formulas would fail."""

OFFSETS, _POWERS = np.arange(-2, 3), np.arange(1, 6)
PRIMITIVE = np.vstack(
    [np.zeros(5), np.linalg.inv((OFFSETS[:, None] + 1.0) ** _POWERS - OFFSETS[:, None] ** _POWERS)]
)
"""Entry (q, j) weighs cell j's mass in the θ^q term of the mass up to θ in the middle of five."""

Take = Callable[[OnFaces], jax.Array]
"""Reads the old masses at some positions."""


class Stencil(NamedTuple):
    """The cells and the weights that a sweep reads, for faces −1 to n."""

    cell: OnFaces
    """The old grid cell that holds each foot, which is where a new face began."""
    positions: jax.Array
    """The positions of that cell and two on each side, along a leading axis, for a `Take`."""
    weights: jax.Array
    """The weights of those five cells in the mass that lies below the foot, within its cell."""
    gaps: jax.Array
    """Three flags: that the next foot is in the same cell, in a later one, and two cells on."""


def stretching(shifts: OnFaces, axis: int, periodic: bool) -> OnFaces:
    """Return how near each pair of neighbouring feet is to the limit, which is at 1."""
    change = jnp.diff(_cut(shifts, 3 - periodic, -3 + periodic, axis), axis=axis)
    return jnp.where(change > 0, change / (STRETCH - 1), change / (1 / STRETCH - 1))


@functools.partial(jax.jit, static_argnums=(2, 3))
def remap(masses: Masses, shifts: OnFaces, axis: int, periodic: bool) -> Masses:
    """Return the old masses that lie between the feet of each new cell's two faces.

    An outermost cell takes all that is beyond its inner foot.
    """
    forms = {"cpu": _by_rows, "default": _in_place}
    along = {name: functools.partial(f, axis=axis, periodic=periodic) for name, f in forms.items()}
    return per_platform(masses, shifts, **along)


def _stencil(shifts: OnFaces, axis: int, periodic: bool) -> Stencil:
    """Return what a sweep reads for feet with these `shifts`.

    With S the running sum of the masses, the mass below a foot p is S + [(1 − p′²) S″ − p″ S′]/24.

    The correction is there because masses are the density's values at the centres, not averages.
    """
    count, dtype = shifts.shape[axis] - 4, shifts.dtype
    behind, shift, ahead = (_cut(shifts, i, i + count + 2, axis) for i in range(3))
    face, whole = _index(shift, axis) - 1, jnp.floor(shift)
    cell, theta = face + whole.astype(jnp.int32), shift - whole
    stretch, bend = 1 - (1 + (ahead - behind) / 2) ** 2, ahead - 2 * shift + behind

    def at_theta(coefficients: np.ndarray) -> jax.Array:
        rows = coefficients[::-1].astype(dtype).reshape(-1, 5, *[1] * theta.ndim)
        return functools.reduce(
            lambda total, row: total * theta + row, rows[1:], jnp.array(rows[0])
        )

    weights = at_theta(PRIMITIVE) + stretch * at_theta(polyder(PRIMITIVE, 2) / 24)
    weights -= bend * at_theta(polyder(PRIMITIVE) / 24)
    if not periodic:
        cell = jnp.where(face < 1, -1, jnp.where(face < count, cell, count))
        weights = jnp.where((cell >= 0) & (cell < count), weights, 0)
        cell = jnp.clip(cell, 0, count)
    gap, column = jnp.diff(cell, axis=axis), (-1, *[1] * cell.ndim)
    least, most = np.array([[0, 1, 2], [0, count, count]], np.int32).reshape(2, 3, *column[1:])
    near = cell + OFFSETS.astype(np.int32).reshape(column)
    mirrored = jnp.minimum(jnp.maximum(near, -1 - near), 2 * count - 1 - near)
    positions = near % count if periodic else mirrored
    return Stencil(cell, positions, weights, ((gap >= least) & (gap <= most)).astype(dtype))


def _between_feet(
    old: Masses, take: Take, stencil: Callable[[], Stencil], shape: tuple, axis: int, periodic: bool
) -> Masses:
    """Return the new masses, given a `stencil` and a way to `take` the old ones.

    They are read in a `shape`, but kept in that of the `old`, so that XLA keeps its layout.
    """
    cut, count = functools.partial(_cut, axis=axis), shape[axis]

    def below_feet() -> jax.Array:
        _, positions, weights, _ = stencil()
        part = sum(weight * take(at) for weight, at in zip(weights, positions, strict=True))
        return smaller(larger(part, 0), take(positions[2]))

    parts = materialise(below_feet)
    rests = [] if periodic else _beyond(lambda: old.reshape(shape), stencil().cell, axis)

    def between() -> Masses:
        _, positions, _, (shared, one, two) = stencil()
        before, lower, upper = (cut(parts, i, i + count) for i in range(3))
        upper = larger(upper, cut(shared, 1, None) * lower)
        lower = larger(lower, cut(shared, 0, -1) * before)
        own, following = (take(cut(at, 1, -1)) for at in positions[2:4])
        new = (cut(one, 1, None) * own - lower) + upper + cut(two, 1, None) * following
        for end, rest in zip((0, count - 1), rests, strict=False):
            new += jnp.where(_index(new, axis) == end, rest, 0)
        return new.reshape(old.shape)

    return materialise(between, on_gpu=False)


def _beyond(old: Callable[[], Masses], cell: OnFaces, axis: int) -> list[jax.Array]:
    """Return what the first and the last cell take, besides the two old cells that any may."""
    first, last = _cut(cell, 2, 3, axis), _cut(cell, -2, -1, axis) + 2
    starts = jnp.stack([jnp.full_like(first, 2), last])
    stops = jnp.stack([first, jnp.full_like(last, cell.shape[axis] - 2)])

    def chosen(index: jax.Array, masses: jax.Array) -> jax.Array:
        return jnp.where((index >= starts) & (index < stops), masses, 0)

    return list(sum_of_slices(chosen, old, axis - cell.ndim))


def _in_place(masses: Masses, shifts: OnFaces, axis: int, periodic: bool) -> Masses:
    """Sweep by gathering single elements, which a GPU does as fast as it reads."""
    take = functools.partial(jnp.take_along_axis, masses, axis=axis, mode="promise_in_bounds")
    stencil = functools.partial(_stencil, shifts, axis, periodic)
    return _between_feet(masses, take, stencil, masses.shape, axis, periodic)


def _by_rows(masses: Masses, shifts: OnFaces, axis: int, periodic: bool) -> Masses:
    """Sweep by gathering whole rows, as a CPU needs. The axes that the feet ignore go innermost."""
    others = [i for i in range(masses.ndim) if i != axis]
    read, ignored = ([i for i in others if (shifts.shape[i] > 1) == yes] for yes in (True, False))
    order, count = (*read, axis, *ignored), masses.shape[axis]
    lines = math.prod(shifts.shape[i] for i in read)
    rows = masses.transpose(order).reshape(lines * count, -1)

    def take(positions: OnFaces) -> jax.Array:
        return rows.at[positions[..., 0]].get(mode="promise_in_bounds", wrap_negative_indices=False)

    found = _stencil(shifts.transpose(order).reshape(lines, -1), 1, periodic)
    found = found._replace(positions=found.positions + count * _index(found.positions, 1))

    def stencil() -> Stencil:
        return Stencil(*(part[..., None] for part in found))

    new = _between_feet(rows, take, stencil, (lines, count, rows.shape[1]), 1, periodic)
    return new.reshape([masses.shape[i] for i in order]).transpose(np.argsort(order))


def _index(like: jax.Array, axis: int) -> jax.Array:
    return lax.broadcasted_iota(jnp.int32, like.shape, axis)


def _cut(values: jax.Array, start: int, stop: int | None, axis: int) -> jax.Array:
    return lax.slice_in_dim(values, start, stop, axis=axis)
