"""Where the mass of each grid cell lands after a jump.

A landing is shared by the two nearest cells, which keeps its mean but adds to the variance. With
small and frequent jumps that would swamp their own. So the shares allow for the slope of the
density within the source cell, as a finite volume does, as far as they can stay between 0 and 1.
"""

import dataclasses
import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from meanfield.backend.lowering import scattered
from meanfield.core.shapes import Masses, OnCells, Scalar
from meanfield.mesh import integrals
from meanfield.models.boundaries import Exit
from meanfield.models.processes import Jump
from meanfield.terms import draws
from meanfield.terms.operators import GROWTH_STEPS, Operator, Sparse

NO_FLOW = 1e-15
"""A smaller flow than this is shared without regard to the slope, by which it cannot be divided."""

ON_THE_WALL = 1e-3
"""A landing that is beyond a wall by under this share of a grid cell is on it."""


@dataclasses.dataclass(frozen=True)
class Landings(Operator):
    """One jump's part of dρ/dt. A leading axis of an array runs over the nodes of its rule."""

    jump: Jump

    def __post_init__(self) -> None:
        self._rates  # noqa: B018 (now, since a loop or a branch could not pass them on)
        self.places  # noqa: B018

    @functools.cached_property
    def rate(self) -> OnCells:
        return self.stage.read(self.jump.rate) * self.stage.now.pace

    @functools.cached_property
    def _rule(self) -> tuple[list[jax.Array], jax.Array]:
        masses, mesh = self.stage.density
        cells = max(mesh.shape[: len(mesh.axes)])
        nodes, chances = draws.rule(self.jump, 0 if self.stage.now.small_jumps else cells)
        *nodes, chances = (  # type: ignore[assignment]
            jnp.asarray(x, masses.dtype).reshape(-1, *[1] * masses.ndim) for x in (*nodes, chances)
        )
        return nodes, chances  # type: ignore[return-value]

    @functools.cached_property
    def places(self) -> dict[int, jax.Array]:
        """By axis, each landing in grid cells from the first one's centre."""
        mesh = self.stage.density.mesh
        found = draws.landing(self.jump, self._rule[0], self.stage.read)
        return {
            axis: jnp.array(
                (x - mesh.ends[axis, 0]) / mesh.spacing(axis) - 0.5, ndmin=len(mesh.shape) + 1
            )
            for axis, x in found.items()
        }

    def _beyond(self, axis: int, side: int) -> jax.Array:
        """Return how far each landing lies beyond one end, in grid cells."""
        place = self.places[axis]
        return place + 0.5 - self.stage.density.mesh.shape[axis] if side else -0.5 - place

    def _share_past(self, axis: int, side: int) -> jax.Array:
        """Return the share of each source cell that lands past one end."""
        beyond = self._beyond(axis, side)
        if beyond.shape[axis + 1] > 1:  # the whole width of the cell is moved
            return jnp.clip(beyond + 0.5, 0, 1)
        return (beyond >= -ON_THE_WALL).astype(beyond.dtype)

    def crossing_rate(self, axis: int, side: int) -> OnCells:
        """Return the rate at which this jump takes each cell's mass past one end of an `axis`."""
        return self.rate * (self._rule[1] * self._share_past(axis, side)).sum(0)

    @functools.cached_property
    def _rates(self) -> jax.Array:
        """The rate of each landing within the range. The exits see to those beyond themselves."""
        inside: Any = 1
        for axis in self.places:
            for side, end in enumerate(self.stage.now.model.variables[axis].boundaries):
                inside -= self._share_past(axis, side) if isinstance(end, Exit) else 0
        return self.rate * self._rule[1] * inside

    def spilt(self, axis: int) -> Scalar:
        """Return the share of these jumps that land outside the range of one `axis`."""
        variable, masses = self.stage.now.model.variables[axis], self.stage.density.masses
        outside = ~jnp.isfinite(self.places[axis])
        for side, end in enumerate(variable.boundaries):
            if not (variable.periodic or isinstance(end, Exit)):
                outside |= self._beyond(axis, side) > ON_THE_WALL
        flows = self.rate * masses
        spilt = (jnp.where(outside, self._rule[1], 0).sum(0) * flows).sum()
        undefined = jnp.isnan(self.places[axis]).any()
        return jnp.where(undefined, 1, spilt / jnp.maximum(flows.sum(), NO_FLOW))

    def _hops(self, flows: jax.Array | None) -> tuple[jax.Array, jax.Array]:
        """Return the lowest of the grid cells that share each landing, and along a last axis the
        shares of all of them. With the `flows`, the shares allow for the density's slope.
        """
        shape, variables = self.stage.density.masses.shape, self.stage.now.model.variables
        lowest, pairs = list(jnp.indices(shape, jnp.int32, sparse=True)), []
        for axis, place in self.places.items():
            count, periodic = shape[axis], variables[axis].periodic
            place = place % count if periodic else jnp.clip(place, 0, count - 1)
            below = jnp.floor(place)
            upper = place - below
            if flows is not None and place.shape[axis + 1] > 1:
                slopes = _slopes(flows * upper * (1 - upper), axis + 1, periodic)
                moving = (flows > NO_FLOW) & (upper > 0)
                upper += jnp.where(moving, slopes / jnp.where(moving, 2 * flows, 1), 0)
            upper = 1 - (1 - jnp.clip(upper, 0, 1))  # so that the two shares sum to exactly 1
            lowest[axis] = below.astype(jnp.int32)
            lowest[axis] = jnp.where(lowest[axis] < count, lowest[axis], 0)  # `%` may round up
            pairs.append((1 - upper, upper))
        whole, dtype = (len(self._rates), *shape), self._rates.dtype
        first = sum(index * math.prod(shape[axis + 1 :]) for axis, index in enumerate(lowest))
        shares = [jnp.full(whole, math.prod(each), dtype) for each in itertools.product(*pairs)]
        return jnp.broadcast_to(first, whole), jnp.stack(shares, -1)

    def _shifted(self, values: jax.Array, corner: int, way: int) -> jax.Array:
        """Return flat `values` on the grid, moved from the lowest cell of a landing to another."""
        values = values.reshape(self.stage.density.masses.shape)
        steps = np.unravel_index(corner, [2] * len(self.places)) if self.places else ()
        for axis, step in zip(self.places, steps, strict=True):
            values = jnp.roll(values, way * int(step), axis)
        return values

    def arrivals(self, masses: Masses) -> Masses:
        """Return the mass that lands in each grid cell in unit time, offspring included."""
        flows = self._rates * masses
        first, shares = self._hops(None if self.stage.stationary else flows)
        landed = scattered(shares * flows[..., None], first, masses.size)
        parts = (self._shifted(own, corner, 1) for corner, own in enumerate(landed.T))
        return self.jump.offspring * functools.reduce(jnp.add, parts)

    def departures(self, masses: Masses) -> jax.Array:
        return self._rates.sum(0) * masses

    def apply(self, masses: Masses) -> Masses:
        return self.arrivals(masses) - self.departures(masses)

    def cfl_rate(self) -> Scalar:
        return jnp.max(self.rate) + GROWTH_STEPS * abs(self.jump.offspring - 1) * self._mean(1.0)

    def deformation(self) -> Scalar:
        """Return the mean rate, with less weight on jumps that are small beside the spread."""
        masses, mesh = self.stage.density
        lines, squares = integrals.marginals(masses), 0.0
        for axis, place in self.places.items():
            squares += (place - mesh.index(axis)) ** 2 / (integrals.moments(lines[axis])[1] + 1)  # type: ignore[assignment]
        weights = (self._rule[1] * jnp.minimum(squares, 1) ** 0.75).sum(0)
        return lax.stop_gradient(self._mean(weights + abs(self.jump.offspring - 1)))

    def evolve(self, masses: Masses, dt: Scalar) -> tuple[Masses, jax.Array]:
        """Take one step of the three-stage Runge–Kutta method that keeps masses positive."""

        def stage(latest: Masses, weight: Scalar) -> tuple[Masses, None]:
            return masses + weight * (latest + dt * self.apply(latest) - masses), None

        weights = jnp.array([1, 1 / 4, 2 / 3], masses.dtype)
        return lax.scan(stage, masses, weights)[0], dt * self.departures(masses)

    def evolving_rate(self) -> Scalar:
        return jnp.max(self.rate)

    def sparse(self) -> Sparse:
        shape, (first, shares) = self.stage.density.masses.shape, self._hops(None)
        shares, cells = jnp.moveaxis(shares, -1, 0), jnp.arange(math.prod(shape), dtype=jnp.int32)
        targets = jnp.stack(
            [self._shifted(cells, i, -1).ravel()[first] for i in range(len(shares))]
        )
        rate = jnp.broadcast_to(self._rates.sum(0), shape)
        shares *= self._rates / jnp.where(rate > 0, rate, 1)
        targets, shares = (x.reshape(-1, *shape) for x in (targets, shares))
        return Sparse(rate, targets, shares, returning=float(self.jump.offspring))

    def _mean(self, weights: Any) -> Scalar:
        return integrals.expectation(self.stage.density.masses, self.rate * weights)


def _slopes(values: jax.Array, axis: int, periodic: bool) -> jax.Array:
    """Return central differences along an `axis`."""
    widths = [(int(other == axis),) * 2 for other in range(values.ndim)]
    padded, count = jnp.pad(values, widths, "wrap" if periodic else "edge"), values.shape[axis]
    below, above = (lax.slice_in_dim(padded, i, i + count, axis=axis) for i in (0, 2))
    return (above - below) / 2
