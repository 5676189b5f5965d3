"""Advection along one axis: each new grid cell gets the mass between the feet of its two faces.

A foot is where a face's characteristic began, in cells of the old mesh. The mass below it is some
whole cells and a part of one. Each part lies between 0 and its cell's mass, and two in one cell are
in order. So no new mass is negative, and their sum telescopes.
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

from meanfield.core.lowering import larger, materialise, smaller
from meanfield.core.shapes import Masses, OnFaces

STRETCH = 1.95
"""Feet may be this many cells apart, or this many to a cell. At 2 the formulas would fail."""

FOLDS = 8
SHIFTS, _POWERS = np.arange(-2, 3), np.arange(1, 6)
PRIMITIVE = np.vstack(
    [np.zeros(5), np.linalg.inv((SHIFTS[:, None] + 1.0) ** _POWERS - SHIFTS[:, None] ** _POWERS)]
)
"""Entry (q, j) weighs cell j's mass in the θ^q term of the mass up to θ in the middle of five."""

Take = Callable[[OnFaces], jax.Array]
"""The old masses at some positions."""


class Feet(NamedTuple):
    """The feet p of faces −1 to n. The first is only there to put the next in order."""

    cell: OnFaces
    theta: OnFaces
    """How far into that cell."""
    stretch: OnFaces
    """1 − p′²"""
    bend: OnFaces
    """p″"""


class Stencil(NamedTuple):
    positions: list[OnFaces]
    """Of each foot's cell and two on each side of it, in the form that a `Take` wants."""
    weights: list[OnFaces]
    """Of those five in the part of the cell that is below the foot."""
    gaps: list[OnFaces]
    """1 where the next foot is in the same cell; in a later one; and two cells on. Otherwise 0."""


def stretching(feet: OnFaces, axis: int, periodic: bool) -> OnFaces:
    """How near each pair of neighbouring feet is to the limit, which is at 1."""
    if periodic:
        feet = jnp.concatenate([feet, _cut(feet, 0, 1, axis) + feet.shape[axis]], axis)
    spacing = jnp.diff(feet, axis=axis)
    return jnp.where(spacing > 1, (spacing - 1) / (STRETCH - 1), (1 - spacing) / (1 - 1 / STRETCH))


@functools.partial(jax.jit, static_argnums=(2, 3))
def remap(masses: Masses, feet: OnFaces, axis: int, periodic: bool) -> Masses:
    """The masses between the `feet` of the inner faces; on a circle, of each cell's lower face.

    An outermost cell takes all that lies beyond its one foot.
    """
    return lax.platform_dependent(
        masses,
        feet,
        cpu=functools.partial(_by_rows, axis=axis, periodic=periodic),
        default=functools.partial(_in_place, axis=axis, periodic=periodic),
    )


def _located(feet: OnFaces, count: int, axis: int, periodic: bool) -> Feet:
    cut = functools.partial(_cut, axis=axis)
    if periodic:
        outer = cut(feet, -2, None) - count, cut(feet, 0, 2) + count
    else:  # on straight lines, for the sake of p′ and p″
        first, last = cut(feet, 0, 1), cut(feet, -1, None)
        back, on = first - cut(feet, 1, 2), last - cut(feet, -2, -1)
        outer = (
            jnp.concatenate([first + back] * 3, axis),
            jnp.concatenate([last + on] * 2, axis),
        )
    padded = materialise(lambda: jnp.concatenate([outer[0], feet, outer[1]], axis), on_gpu=False)
    behind, foot, ahead = cut(padded, 0, -2), cut(padded, 1, -1), cut(padded, 2, None)
    stretch, bend = 1 - (ahead - behind) ** 2 / 4, ahead - 2 * foot + behind
    if not periodic:
        face = _index(foot, axis) - 1
        foot = jnp.where(face < 1, 0, jnp.where(face < count, foot, count))
        inside = (foot > 0) & (foot < count)
        foot = smaller(larger(foot, 0), count)
        stretch, bend = jnp.where(inside, stretch, 0), jnp.where(inside, bend, 0)
    found = Feet(jnp.floor(foot).astype(jnp.int32), foot - jnp.floor(foot), stretch, bend)
    return materialise(lambda: found, on_gpu=False)


def _stencil(feet: Feet, count: int, axis: int, periodic: bool) -> Stencil:
    """With S the running sum of the masses, that below p is S + [(1 − p′²) S″ − p″ S′]/24.

    The correction is there because masses are the density's values at the centres, not averages.
    """
    cell, theta, stretch, bend = feet

    def at_theta(coefficients: np.ndarray) -> OnFaces:
        return functools.reduce(lambda total, c: total * theta + c, coefficients[::-1].tolist())

    weights = [
        at_theta(S) + stretch * at_theta(polyder(S, 2) / 24) - bend * at_theta(polyder(S) / 24)
        for S in PRIMITIVE.T
    ]
    gap = jnp.diff(cell, axis=axis)
    gaps = [chosen.astype(theta.dtype) for chosen in (gap == 0, gap > 0, gap > 1)]
    positions = [_folded(cell + shift, count, periodic) for shift in SHIFTS.tolist()]
    return Stencil(positions, weights, gaps)


def _between_feet(take: Take, stencil: Callable[[], Stencil], axis: int) -> Masses:
    cut = functools.partial(_cut, axis=axis)

    def below_feet() -> jax.Array:
        positions, weights, _ = stencil()
        part = sum(weight * take(at) for weight, at in zip(weights, positions, strict=True))
        return smaller(larger(part, 0), take(positions[2]))

    parts = materialise(below_feet)

    def between() -> Masses:
        positions, _, (shared, one, two) = stencil()
        before, lower, upper = cut(parts, 0, -2), cut(parts, 1, -1), cut(parts, 2, None)
        upper = larger(upper, cut(shared, 1, None) * lower)
        lower = larger(lower, cut(shared, 0, -1) * before)
        own, following = (take(cut(at, 1, -1)) for at in positions[2:4])
        return (cut(one, 1, None) * own - lower) + upper + cut(two, 1, None) * following

    return materialise(between, on_gpu=False)


def _with_rest(new: Masses, old: Masses, cell: OnFaces, axis: int) -> Masses:
    """Give the first and the last cell what lies beyond the two old ones that any may take."""
    count, cut = old.shape[axis], functools.partial(_cut, axis=axis)
    index, length = _index(cut(cell, 2, None), axis), -(-count // FOLDS)
    chosen = (index >= 2) & (index < cut(cell, 2, 3)), index >= cut(cell, -2, -1) + 2

    def summed(chosen: jax.Array) -> jax.Array:
        # A CPU adds slices several times faster than it reduces.
        parts = []
        for first in range(0, count, length):
            start = min(first, count - length)
            fresh = cut(chosen & (index >= first), start, start + length)
            parts.append(jnp.where(fresh, cut(old, start, start + length), 0))
        return sum(parts[1:], parts[0]).sum(axis, keepdims=True)

    def updated() -> Masses:
        ends = cut(new, 0, 1) + summed(chosen[0]), cut(new, -1, None) + summed(chosen[1])
        changed = lax.dynamic_update_slice_in_dim(new, ends[0], 0, axis)
        return lax.dynamic_update_slice_in_dim(changed, ends[1], count - 1, axis)

    def fused() -> Masses:
        first, last = (jnp.where(each, old, 0).sum(axis, keepdims=True) for each in chosen)
        return new + jnp.where(index == 0, first, 0) + jnp.where(index == count - 1, last, 0)

    return lax.platform_dependent(cpu=updated, default=fused)


def _in_place(masses: Masses, feet: OnFaces, axis: int, periodic: bool) -> Masses:
    """With gathers of single elements, which a GPU makes as fast as it reads."""
    count = masses.shape[axis]
    take = functools.partial(jnp.take_along_axis, masses, axis=axis, mode="promise_in_bounds")
    located = _located(feet, count, axis, periodic)
    new = _between_feet(take, lambda: _stencil(located, count, axis, periodic), axis)
    return new if periodic else _with_rest(new, masses, located.cell, axis)


def _by_rows(masses: Masses, feet: OnFaces, axis: int, periodic: bool) -> Masses:
    """A CPU is quick only with whole rows, so the axes that the feet ignore go innermost."""
    others = [i for i in range(masses.ndim) if i != axis]
    read, ignored = ([i for i in others if (feet.shape[i] > 1) == kind] for kind in (True, False))
    if not ignored:
        return _in_place(masses, feet, axis, periodic)
    order, count = (*read, axis, *ignored), masses.shape[axis]
    lines = math.prod(feet.shape[i] for i in read)
    rows = masses.transpose(order).reshape(lines * count, -1)

    def take(positions: OnFaces) -> jax.Array:
        return rows.at[positions[..., 0]].get(mode="promise_in_bounds", wrap_negative_indices=False)

    located = _located(feet.transpose(order).reshape(lines, -1, 1), count, 1, periodic)
    found = _stencil(located, count, 1, periodic)
    stencil = found._replace(positions=[at + count * _index(at, 0) for at in found.positions])
    new = _between_feet(take, lambda: stencil, 1)
    if not periodic:
        new = _with_rest(new, rows.reshape(new.shape), located.cell, 1)
    return new.reshape([masses.shape[i] for i in order]).transpose(np.argsort(order))


def _folded(cell: OnFaces, count: int, periodic: bool) -> OnFaces:
    """Cell numbers wrapped round, or mirrored in the ends. Those of a NaN foot are in range too."""
    if periodic:
        return cell % count
    return jnp.clip(jnp.minimum(jnp.maximum(cell, -1 - cell), 2 * count - 1 - cell), 0, count - 1)


def _index(like: jax.Array, axis: int) -> jax.Array:
    return lax.broadcasted_iota(jnp.int32, like.shape, axis)


def _cut(values: jax.Array, start: int, stop: int | None, axis: int) -> jax.Array:
    return lax.slice_in_dim(values, start, stop, axis=axis)
