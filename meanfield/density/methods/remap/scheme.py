"""The method's settings, and its step."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from meanfield.analysis import remap as readings
from meanfield.core.lowering import materialise
from meanfield.core.refusals import require_number
from meanfield.core.shapes import Masses, OnFaces, Scalar
from meanfield.density import slabs, window
from meanfield.density.coefficients import on_axis
from meanfield.density.controller import Attempt, ErrorController, Limits
from meanfield.density.grid import Density, Grid, Mesh
from meanfield.density.methods.base import METHODS, Method, Step
from meanfield.density.methods.remap import accuracy, diffusion, frame, sweep
from meanfield.density.methods.remap.accuracy import Rates
from meanfield.density.methods.remap.frame import Frame, Marginals, Shape, Trends
from meanfield.population.equation import Equation, Terms

STEP_ERRORS = {1: 1e-5, 2: 4e-5, 3: 1e-3, 4: 1e-3}
"""By the number of variables: about what the default grid errs by in the same time."""

BLEND = 0.07
"""Saves may lie within a step that changes no marginal, within the window, by more than this."""


class Memory(NamedTuple):
    marginals: Marginals
    trends: Trends
    scale: Scalar
    """The length of recent steps. A far shorter one shows too little to change the trends much."""
    previous: Masses
    """The masses before the last step, which was `dt` long and took the window through `ends`."""
    dt: Scalar
    ends: jax.Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class Remap(Method):
    """Second order in time and in space, at a cost that is linear in the number of grid cells.

    Attributes:
        step_error: The most that one step may err by, relative to the density's spread. An eighth
            of it takes twice the steps, for a quarter of the error. By default it is 1e-5 with one
            variable, 4e-5 with two, and 1e-3 with more.
    """

    step_error: float | None = None

    controller, fewest_steps, interpolates = ErrorController, 100, True
    working_arrays, halo, split_axes, resolution = 10, 1, 2, 1.1

    def __post_init__(self) -> None:
        if self.step_error is not None:
            require_number("scheme.step_error", self.step_error, at_least=1e-12, at_most=0.1)

    def default_cells(self, dimensions: int) -> int:
        return 24 if dimensions == 3 else super().default_cells(dimensions)

    def from_averages(self, masses: np.ndarray) -> np.ndarray:
        return functools.reduce(readings.to_point_values, range(masses.ndim), masses)

    def to_averages(self, masses: Masses, periodic: tuple[bool, ...]) -> Masses:
        for axis, joined in enumerate(periodic):
            masses = readings.to_averages(masses, axis, joined)
        return masses

    def remember(self, equation: Equation, density: Density) -> Memory:
        zero, marginals = jnp.zeros_like(density.mesh.ends[0, 0]), Marginals.of(density)
        field = frame.field_of(equation.at(zero), density, marginals)
        trends = Trends(*jax.tree.map(jnp.zeros_like, (density.mesh.ends[:, 0], field)))
        ends = jnp.stack([density.mesh.ends] * 5)
        return Memory(marginals, trends, zero, density.masses, zero + 1, ends)

    def earlier(self, density: Density, memory: Memory, lag: Scalar) -> Density:
        """Within the window the masses change slowly, so a blend of the two is second order."""
        share = lag / memory.dt
        ends = density.mesh.ends + frame.between(memory.ends, 1 - share) - memory.ends[4]
        masses = density.masses + share * (memory.previous - density.masses)
        return Density(
            masses, Mesh(jnp.where(lag > 0, ends, density.mesh.ends), density.mesh.shape)
        )

    def prepare(
        self, equation: Equation, density: Density, memory: Memory, time: Scalar, grid: Grid
    ) -> Step:
        now, variables = equation.at(time), equation.model.variables
        moving, shape = window.moving_axes(grid, variables), Shape(now, density, memory.marginals)
        tolerance = self.step_error or STEP_ERRORS[len(variables)]
        rates = Rates.of(now, shape, memory.trends, moving)
        widening = jnp.stack([0 * time, *(rates.diffusion[axis] for axis in moving)]).max()
        limit = jnp.maximum(rates.splitting(tolerance), widening / accuracy.GROWTH)

        def attempt(dt: Scalar) -> Attempt:
            # An unusually short step, such as one that is being retaken, moves the window less.
            pace = jnp.minimum(1 / memory.scale, 1000 * rates.fastest)
            share = lax.stop_gradient(jnp.minimum(1, dt * pace))
            path = Frame.of(equation, shape, memory.trends, time, dt, share, grid)
            strang = _Strang(equation, shape, path, time, dt, tolerance)
            new = Density(strang.step(density.masses), Mesh(path.ends[4], density.mesh.shape))
            marginals = Marginals.of(new)
            field = frame.field_of(equation.at(time + dt), new, marginals)
            errors = [accuracy.of_quadrature(path, shape, dt)]
            errors += [accuracy.of_prediction(equation, path, shape, field, time, dt)]

            missed = marginals.moments(new.mesh)[0] - shape.mean - path.travel
            missed = jnp.where(np.array([v.periodic for v in variables]), 0, missed)
            gaps = Trends(missed, [a - b for a, b in zip(field, path.field(4), strict=True)])
            scale = jnp.maximum(dt, memory.scale / 4)
            trends = jax.tree.map(lambda trend, gap: trend + gap / scale, memory.trends, gaps)
            change = jnp.abs(marginals.lines - memory.marginals.lines).sum(1).max()
            return Attempt(
                density=new,
                cfl_rate=jnp.stack(strang.loads).max() / dt,
                memory=Memory(marginals, trends, scale, density.masses, dt, path.ends),
                error=jnp.where(jnp.isnan(change), jnp.nan, jnp.maximum(*errors) / tolerance),
                blend_rate=change / (BLEND * dt),
            )

        lines = (
            line[:count]
            for line, count in zip(memory.marginals.lines, density.mesh.shape, strict=False)
        )
        parts = enumerate(zip(lines, density.mesh.ends, variables, strict=True))
        swept = [window.swept_mass(*each) if axis in moving else 0 * time for axis, each in parts]
        return Step(Limits(0 * time, limit), attempt, jnp.stack(swept))


class _Strang:
    """Half steps along each axis from the last, a whole one along the first, and back again.

    Times are counted in quarters of the step. A sweep sees the other variables move with the frame.
    """

    def __init__(
        self,
        equation: Equation,
        shape: Shape,
        path: Frame,
        time: Scalar,
        dt: Scalar,
        tolerance: float,
    ):
        self._at_walls = accuracy.AT_WALLS * tolerance
        self._equation, self._shape, self._frame = equation, shape, path
        self._time, self._dt, self._variables = time, dt, shape.variables
        self._split: int | None = 0
        """The axis along which several devices share the masses at present."""
        self.loads: list[Scalar] = []
        """How near each part came to what it can do, which is at 1."""

    def step(self, masses: Masses) -> Masses:
        outer = range(len(self._variables) - 1, 0, -1)
        for axis in outer:
            masses = self._swept(masses, axis, 0, 2)
        for axis in outer:
            masses = self._diffused(masses, axis, 2)
        self._split = 1 if outer else None
        masses = slabs.with_whole_lines(masses, self._split)
        masses = self._diffused(self._swept(self._diffused(masses, 0, 0), 0, 0, 4), 0, 4)
        masses, self._split = slabs.as_slabs(masses, self._split), 0
        for axis in reversed(outer):
            masses = self._diffused(masses, axis, 2)
        for axis in reversed(outer):
            masses = self._swept(masses, axis, 2, 4)
        return masses

    def _mesh(self, quarter: int) -> Mesh:
        return Mesh(self._frame.ends[quarter], self._shape.mesh.shape, self._split)

    def _terms(self, axis: int, quarter: int, x: OnFaces) -> Terms:
        """Those of one variable where it is `x`, and the others are at the cells' centres."""
        mesh, now = self._mesh(quarter), self._equation.at(self._time + quarter / 4 * self._dt)
        state = list(mesh.centres())
        (state[axis],) = frame.in_domain(
            [x], self._variables[axis : axis + 1], [mesh.spacing(axis)]
        )
        cells = [(x - mesh.ends[i, 0]) / mesh.spacing(i) for i, x in enumerate(state)]
        field = frame.interpolated(self._frame.field(quarter), cells)
        return now.terms(state, field, "kinetic", [axis])[0]

    def _shifts(self, axis: int, start: int, stop: int) -> OnFaces:
        """How far back along the axis each new face began, in the old mesh's cells, by RK3."""
        old, new, h = self._mesh(start), self._mesh(stop), (start - stop) / 4 * self._dt
        count = new.shape[axis]
        index = np.arange(-2, count + 2)
        index = index % count if self._variables[axis].periodic else index
        index = new.along(axis, jnp.asarray(index, h.dtype))
        x = new.ends[axis, 0] + new.spacing(axis) * index
        q1 = self._terms(axis, stop, x).drift
        q2 = self._terms(axis, (start + stop) // 2, x + h / 2 * q1).drift
        q3 = self._terms(axis, start, x + h * (2 * q2 - q1)).drift
        low, high = new.ends[axis] - old.ends[axis]
        moved = low + (high - low) * (index / new.shape[axis]) + h / 6 * (q1 + 4 * q2 + q3)
        return moved / old.spacing(axis)

    def _swept(self, masses: Masses, axis: int, start: int, stop: int) -> Masses:
        periodic = self._variables[axis].periodic
        shifts = materialise(lambda: self._shifts(axis, start, stop))
        self.loads.append(slabs.peak(sweep.stretching(lax.stop_gradient(shifts), axis, periodic)))
        new = sweep.remap(masses, shifts, axis, periodic)
        if not periodic and self._diffusion(axis, start) is not None:
            cells = self._shape.deviation[axis] / self._shape.mesh.spacing(axis)
            self.loads.append(accuracy.at_walls(masses, new, shifts, axis, self._at_walls * cells))
        return new

    def _diffusion(self, axis: int, quarter: int) -> jax.Array | None:
        return self._terms(axis, quarter, self._mesh(quarter).centres()[axis]).diffusion

    def _diffused(self, masses: Masses, axis: int, quarter: int) -> Masses:
        """Half a step of it, on the mesh that the axis has at that `quarter`."""
        mesh, variable, half = self._mesh(quarter), self._variables[axis], self._dt / 2
        given, count = self._diffusion(axis, quarter), mesh.shape[axis]
        closed = all(b.exit_rate(half, half) is None for b in variable.boundaries)
        if closed and given is None:
            return masses
        if closed and given is not None and count <= diffusion.LARGEST_MATRIX:
            nodes = given.shape[-1:] if len(mesh.shape) > len(mesh.axes) else ()
            if given.size == np.prod(nodes, dtype=int):
                variance = 2 * half * given / mesh.spacing(axis) ** 2
                return diffusion.convolved(masses, variance, axis, variable.periodic)
        now = self._equation.at(self._time + quarter / 4 * self._dt)
        still = jnp.zeros_like(mesh.ends[axis])
        faces = materialise(lambda: on_axis(now, self._frame.field(quarter), mesh, axis, still))
        fastest = slabs.peak(sum(diffusion.loss_rates(lax.stop_gradient(faces), axis, count)))
        masses, load = diffusion.substepped(masses, faces, half, axis, fastest)
        self.loads.append(load)
        return masses


METHODS["remap"] = Remap()
