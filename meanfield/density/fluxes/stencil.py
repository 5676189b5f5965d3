"""A linear, high-order form of the density's equation, for stationary problems.

Newton's method needs smooth equations and has no use for what keeps a density positive in time. So
here the unknowns are point values, and fluxes are Shu and Osher's conservative differences: fifth
order for the drift and fourth for the diffusion, in any number of variables. Next to a wall they
are second order. Values in the far tails may be slightly negative.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax
from numpy.typing import ArrayLike

from meanfield.backend.lowering import materialise
from meanfield.density.fluxes.coefficients import linear_axes
from meanfield.density.fluxes.generator import Generator
from meanfield.equation.equation import Instant
from meanfield.mesh.grid import Mesh
from meanfield.mesh.sampling import sampled
from meanfield.mesh.weights import CENTRAL, GRADIENT
from meanfield.models.fields import Fields

REACH = 3
UPWINDING = [w / 60 for w in (1, -5, 10, -10, 5, -1)]
"""What is added to `CENTRAL`, times the speed."""


class AxisCoefficients(NamedTuple):
    """The coefficients of the flux vρ − ∂(Dρ) along one axis, at the cells' centres.

    Lengths are in grid cells.
    """

    velocity: jax.Array
    diffusivity: jax.Array
    sloping: bool = False
    """Whether the slope at a wall counts, as at an exit or in a mixed derivative."""

    @property
    def fastest(self) -> jax.Array:
        """The inverse of the longest step at which RK4 is stable for this axis."""
        return jnp.abs(self.velocity).max() / 1.7 + self.diffusivity.max() * (16 / 3) / 2.7


class Banded(eqx.Module):
    """A matrix by its diagonals. Its product is one flat loop, which vectorises on any grid."""

    diagonals: list[jax.Array]
    offsets: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def along_axes(cls, weights: list[dict[int, jax.Array]], shape: tuple[int, ...]) -> "Banded":
        """Build the matrix from each axis's `weights`, which are keyed by how many cells away they
        read.
        """
        diagonals: dict[int, jax.Array] = {}
        for axis, by_step in enumerate(weights):
            for step, values in by_step.items():
                offset = step * math.prod(shape[axis + 1 :])
                diagonals[offset] = (
                    diagonals.get(offset, 0) + jnp.broadcast_to(values, shape).ravel()
                )
        return cls(list(diagonals.values()), tuple(diagonals))

    def sparse(self) -> Any:
        size = self.diagonals[0].size
        parts = zip(map(np.asarray, self.diagonals), self.offsets, strict=True)
        within = [values[max(0, -k) : size - max(0, k)] for values, k in parts]
        return scipy.sparse.diags_array(within, offsets=self.offsets, format="csc")

    def room(self) -> jax.Array:
        """Return zeros that can hold a vector, with a margin as wide as the band on each side."""
        first = self.diagonals[0]
        return jnp.zeros_like(first, shape=first.size + 2 * max(map(abs, self.offsets)))

    def placed(self, vector: jax.Array, room: jax.Array) -> jax.Array:
        """Return the `room` with a `vector` in it. A CPU does this faster than it pads."""
        return lax.dynamic_update_slice(room, vector, [(room.size - vector.size) // 2])

    def times(self, room: jax.Array) -> jax.Array:
        """Return the product with the vector that has been `placed` in a `room`."""
        size = self.diagonals[0].size
        starts = [(room.size - size) // 2 + offset for offset in self.offsets]
        shifted = (lax.slice(room, [start], [start + size]) for start in starts)
        return sum(map(jnp.multiply, self.diagonals, shifted), jnp.zeros_like(room, shape=size))

    def __matmul__(self, vector: jax.Array) -> jax.Array:
        return self.times(materialise(lambda: self.placed(vector, self.room())))


def axis_coefficients(equation: Instant, field: Fields, mesh: Mesh) -> list[AxisCoefficients]:
    """Return the Itô drift and diffusion along each axis, at the cells' centres."""
    centres, found = mesh.centres(), []
    for axis, (drift, diffusion) in enumerate(
        equation.drift_diffusion(centres, sampled(field, mesh), "ito")
    ):
        zero, spacing = jnp.zeros_like(centres[axis]), mesh.spacing(axis)
        spreading = zero if diffusion is None else zero + diffusion
        found.append(
            AxisCoefficients(
                (zero + drift) / spacing,
                spreading / spacing**2,
                axis in linear_axes(equation.model),
            )
        )
    return found


def outflow(
    axes: list[AxisCoefficients], shape: tuple[int, ...], periodic: tuple[bool, ...]
) -> Banded:
    """Return the matrix that gives, from the flat masses, the net rate at which each cell loses
    mass.
    """
    weights = [_weights(along, axis, periodic[axis]) for axis, along in enumerate(axes)]
    return Banded.along_axes(weights, shape)


def chain_outflow(generator: Generator, mesh: Mesh) -> Banded:
    """Return the matrix of net outflows for the implicit scheme's chain.

    That is only second order, but keeps the masses positive.
    """
    weights = []
    for axis, (up, down) in enumerate(zip(generator.up, generator.down, strict=True)):
        last, index = mesh.shape[axis] - 1, mesh.index(axis)
        below, above = -jnp.roll(up, 1, axis), -jnp.roll(down, -1, axis)
        inner = {-1: jnp.where(index > 0, below, 0), 1: jnp.where(index < last, above, 0)}
        weights.append({0: up + down, **inner, last: below - inner[-1], -last: above - inner[1]})
    return Banded.along_axes(weights, mesh.shape)


def _weights(along: AxisCoefficients, axis: int, periodic: bool) -> dict[int, jax.Array]:
    """Return the weight in a cell's outflow of each cell along an axis, by their distance."""
    (velocity, diffusivity, sloping), count = along, along.velocity.shape[axis]
    steps, tables = _tables(count, periodic, sloping)
    column = [-1 if other == axis else 1 for other in range(velocity.ndim)]
    central, gradient, lower, upper = tables.astype(velocity.dtype).reshape(4, len(steps), *column)

    def at(values: jax.Array, shifts: ArrayLike) -> jax.Array:
        index = (np.arange(count) + np.reshape(shifts, (-1, 1))) % count
        return jnp.moveaxis(jnp.take(values, index, axis, mode="clip"), axis, 0)

    def weights() -> jax.Array:
        speeds = jnp.abs(velocity + at(velocity, [-1, 1])) / 2
        centred = central * at(velocity, steps) - gradient * at(diffusivity, steps)
        return centred + lower * speeds[0] + upper * speeds[1]

    return dict(zip(steps.tolist(), materialise(weights), strict=True))


def _tables(count: int, periodic: bool, sloping: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the steps from a cell to those that it reads, wrapped round or mirrored in the walls.

    By step and cell, the tables weigh the velocity and the diffusivity there, and the speeds on the
    cell's lower and upper face.
    """
    cells = np.arange(count)
    near = cells + np.arange(-REACH, REACH + 1)[:, None]
    mirrored = np.minimum(np.maximum(near, -1 - near), 2 * count - 1 - near)
    steps, rows = np.unique((near % count if periodic else mirrored) - cells, return_inverse=True)
    formulas = np.repeat(np.array([CENTRAL, GRADIENT, UPWINDING])[..., None], count + 1, axis=2)
    if sloping and not periodic:  # a mirror image would bend the slope on the first inner face
        formulas[1][:, [1, -2]] = np.array([0, 0, -1, 1, 0, 0])[:, None]
    lower = np.pad(-formulas[..., :-1], ((0, 0), (0, 1), (0, 0))) * (periodic | (cells > 0))
    upper = np.pad(formulas[..., 1:], ((0, 0), (1, 0), (0, 0))) * (periodic | (cells < count - 1))
    tables = np.zeros((4, steps.size, count))
    np.add.at(tables, (slice(None), rows, cells), [*(lower + upper)[:2], lower[2], upper[2]])  # type: ignore[arg-type]
    return steps, tables
