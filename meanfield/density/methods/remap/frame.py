"""The frame of a step: how the mean, the window and the fields will move while it lasts.

The mean's path comes from RK4 with the density's shape frozen, for which a few sample points stand
in. What that missed in the last step is added at the same rate, so the fields are second order.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from meanfield.backend.lowering import materialise
from meanfield.core.shapes import Ends, Marginal, PerVariable, Scalar
from meanfield.density import window
from meanfield.density.fields import mean_field
from meanfield.equation.equation import Equation, Instant
from meanfield.mesh import integrals
from meanfield.mesh.grid import Density, Grid, Mesh
from meanfield.mesh.sampling import interpolated
from meanfield.models import Variable
from meanfield.models.base import State
from meanfield.models.fields import Fields

POINTS = 32
STRIDES = (1, 7, 19, 11, 27, 15)
"""Each variable's quantiles are dealt to the sample points with its own stride, as in a lattice."""

REACH = 0.1
"""In one step the window's ends close on the tails by no more than this share of its width."""

Sample = Float[Array, "variable point node"]

EMPTY = 1e-9
"""Added to a grid cell's mass where a quantile is placed within it."""


class Marginals(NamedTuple):
    """A density's marginal along each variable, and the mass of each node."""

    lines: Float[Array, "variable cells"]
    """Each variable's marginal. It sums to 1, and is padded with empty cells to the longest."""
    nodes: Float[Array, " node"]

    @classmethod
    def of(cls, found: Sequence[Marginal], mesh: Mesh) -> "Marginals":
        """Gather them from the marginals that were `found` on every axis, that of the nodes too."""
        size = len(mesh.axes)
        longest = max(mesh.shape[:size])
        lines = jnp.stack([jnp.pad(line, (0, longest - line.size)) for line in found[:size]])
        nodes = found[size] if found[size:] else jnp.ones(1, lines.dtype)
        return cls(lines / lines.sum(1, keepdims=True), nodes / nodes.sum())

    def unpadded(self, mesh: Mesh) -> list[Marginal]:
        return [line[:count] for line, count in zip(self.lines, mesh.shape, strict=False)]

    def moments(self, mesh: Mesh) -> tuple[PerVariable, PerVariable]:
        """Return the mean, and the standard deviation, which is at least that of one grid cell."""
        mean, variance = jax.vmap(integrals.moments)(self.lines)
        return mesh.ends[:, 0] + mesh.spacings * mean, mesh.spacings * jnp.sqrt(variance + 1 / 12)

    def average(self, values: Sample) -> PerVariable:
        return (values * self.nodes).sum((-2, -1)) * (1 / values.shape[-2])


class Trends(NamedTuple):
    """The rates at which the last step's mean and fields left their frozen-shape prediction."""

    mean: PerVariable
    field: Fields


class Shape:
    """The density at the start of a step, as its marginals and sample points show it."""

    def __init__(self, now: Instant, density: Density, marginals: Marginals):
        self.variables, self.mesh, self.marginals = now.model.variables, density.mesh, marginals
        self.model = now.model
        lines, mesh = marginals.lines, density.mesh
        self.field = field_of(now, density, marginals)
        self.mean, self.deviation = marginals.moments(mesh)
        order = np.outer(STRIDES[: len(lines)], np.arange(POINTS)) % POINTS
        levels = jnp.asarray((order[..., None] + 0.5) / POINTS, lines.dtype)
        earlier = lines.cumsum(1) - lines
        shares = jnp.clip((levels - earlier[:, None]) / (lines[:, None] + EMPTY), 0, 1)
        self._cells = shares.sum(2, keepdims=True)
        self.points = mesh.ends[:, :1, None] + mesh.spacings[:, None, None] * self._cells
        self.signals = self.signals_at(now, jnp.zeros_like(self.mean))

    def drift_diffusion(
        self, now: Instant, shift: Sample, field: Fields, nudge: Sample | float = 0.0
    ) -> tuple[Sample, Sample]:
        """Return the drift and diffusion at the sample points, when the shape has moved by a
        `shift`.

        A `nudge` moves the points within the shape, and so through the field of a kernel.
        """
        state = in_domain(self.points + shift + nudge, self.variables, self.mesh.spacings)
        cells = self._cells + nudge / self.mesh.spacings[:, None, None]
        found = now.drift_diffusion(state, interpolated(field, cells), "ito")
        zero = jnp.zeros((POINTS, self.marginals.nodes.size), self.mean.dtype)
        drift = jnp.stack([zero + f for f, _ in found])
        return drift, jnp.stack([zero if D is None else zero + D for _, D in found])

    def signals_at(self, now: Instant, shift: PerVariable) -> list[Scalar]:
        state = in_domain(self.points + shift[:, None, None], self.variables, self.mesh.spacings)
        zero = jnp.zeros_like(state[0])
        return [self.marginals.average(zero + signal) for signal in now.model.signal(state)]

    def predicted(self, now: Instant, shift: PerVariable, lapse: Scalar, trends: Trends) -> Fields:
        """Return the field after a `lapse` of time, in which the shape has moved by a `shift`."""
        changes = [b - a for a, b in zip(self.signals, self.signals_at(now, shift), strict=True)]
        changes += [jnp.zeros_like(lapse)] * (len(self.field) - len(changes))
        parts = zip(self.field.items(), changes, strict=True)
        return Fields(
            {name: x + change + lapse * trends.field[name] for (name, x), change in parts}
        )


class Frame(NamedTuple):
    """What is predicted for a step at five even times, from its start to its end."""

    ends: Float[Array, "5 variable 2"]
    fields: Fields
    travel: PerVariable
    """How far the mean is expected to move."""
    stages: tuple[Float[Array, "4 variable point node"], ...]
    """The drift and the diffusion at the sample points, in each stage of RK4."""

    @classmethod
    def of(
        cls,
        equation: Equation,
        shape: Shape,
        trends: Trends,
        time: Scalar,
        dt: Scalar,
        share: Scalar,
        grid: Grid,
    ) -> "Frame":
        """Predict a step of length `dt`, in which the window's ends go a `share` of the way to the
        density's tails.
        """

        def stage(slope: PerVariable, fraction: Scalar) -> tuple[PerVariable, tuple]:
            now, shift = equation.at(time + fraction * dt), fraction * dt * slope
            field = shape.predicted(now, shift, fraction * dt, trends)
            terms = shape.drift_diffusion(now, shift[:, None, None], field)
            slope = shape.marginals.average(terms[0]) + trends.mean
            return slope, (slope, terms)

        fractions = jnp.array([0, 0.5, 0.5, 1], dt.dtype)
        _, ((k1, k2, k3, k4), stages) = lax.scan(stage, jnp.zeros_like(shape.mean), fractions)
        travel = dt / 6 * (k1 + 2 * (k2 + k3) + k4)
        s = jnp.linspace(0, 1, 5, dtype=dt.dtype)[:, None]  # for Hermite's cubic
        path = s * travel + s * (s - 1) * ((1 - 2 * s) * travel + dt * ((s - 1) * k1 + s * k4))
        fields = jax.vmap(
            lambda shift, lapse: shape.predicted(equation.at(time + lapse), shift, lapse, trends)
        )(path, s[:, 0] * dt)
        ends = _window(shape, path, share, grid)
        return materialise(lambda: cls(ends, fields, travel, stages), on_gpu=False)

    def field(self, quarter: int) -> Fields:
        return self.fields.map(lambda values: values[quarter])


def _window(shape: Shape, path: jax.Array, share: Scalar, grid: Grid) -> jax.Array:
    """Return the window's ends at the five times of a step, as the mean follows its `path`."""
    mesh, start = shape.mesh, shape.mesh.ends
    moving = window.moving_axes(grid, shape.model)
    tails = jax.vmap(functools.partial(window.tails, tail=grid.tail_for(mesh.shape[: len(start)])))
    target = start[:, :1] + mesh.spacings[:, None] * tails(shape.marginals.lines)
    reach = REACH * (start[:, 1:] - start[:, :1])
    free = start + path[4, :, None] + share * jnp.clip(target - start, -reach, reach)
    last = jnp.stack(
        [
            window.confine(free[axis], variable, grid) if axis in moving else start[axis]
            for axis, variable in enumerate(shape.variables)
        ]
    )
    # An end that touches a wall moves evenly, and any other with the mean.
    walls = jnp.array([v.limits for v in shape.variables], start.dtype)
    s = jnp.linspace(0, 1, 5, dtype=start.dtype)[:, None, None]
    bulge = jnp.where((last == free) & (start != walls), path[..., None] - s * path[4, :, None], 0)
    return jnp.clip(start + s * (last - start) + bulge, walls[:, :1], walls[:, 1:])


def between(ends: Float[Array, "5 variable 2"], fraction: Scalar) -> Ends:
    """Return the window at a `fraction` of a step, by the polynomial through its quarters."""
    nodes = np.linspace(0, 1, 5).tolist()
    weights = [
        jnp.stack([(fraction - other) / (node - other) for other in nodes if other != node]).prod()
        for node in nodes
    ]
    return ends[4] + (jnp.stack(weights)[:, None, None] * (ends - ends[4])).sum(0)


def field_of(now: Instant, density: Density, marginals: Marginals) -> Fields:
    return mean_field(now, *density, marginals.unpadded(density.mesh))


def in_domain(
    state: State | jax.Array, variables: Sequence[Variable], spacings: Iterable[Scalar]
) -> State:
    """Return the nearest points at which the model is surely defined: a little inside its walls."""
    found = []
    for x, v, spacing in zip(state, variables, spacings, strict=True):
        if v.periodic:
            found.append(x - v.length * jnp.floor((x - v.lower) / v.length))
        else:
            (lower, upper), margin = v.limits, spacing / 8
            found.append(jnp.clip(x, lower + margin, upper - margin))
    return found
