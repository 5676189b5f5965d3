"""The method's settings, and its step."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from meanfield.analysis import remap as readings
from meanfield.backend.lowering import SMALL
from meanfield.core.shapes import Marginal, Masses, Scalar
from meanfield.density import window
from meanfield.density.controller import LOAD_SAFETY, Attempt, Limits
from meanfield.density.methods.base import METHODS, Adaptive, Step
from meanfield.density.methods.remap import accuracy, frame, passes
from meanfield.density.methods.remap.accuracy import Rates
from meanfield.density.methods.remap.frame import Frame, Marginals, Shape, Trends
from meanfield.density.methods.remap.splitting import Strang
from meanfield.density.term_step import TermStep, each_of, operators_at
from meanfield.equation.equation import Equation, Instant
from meanfield.mesh import integrals
from meanfield.mesh.grid import MAX_WITH_REMAP, Density, Grid, Mesh
from meanfield.models import Model
from meanfield.terms import Ability, Stage

STEP_ERRORS = {1: 1e-5, 2: 4e-5} | dict.fromkeys(range(3, MAX_WITH_REMAP + 1), 1e-3)

CELLS = {3: 24, 5: 16, 6: 16}
"""The default cells on each axis by the number of variables, where other schemes' differ."""

BLEND = 0.07
"""Saves may lie within a step that changes no marginal, within the window, by more than this."""

SHORTEST_SCALE = 1000
"""Recent steps count as no shorter than the fastest time scale over this."""


class Memory(NamedTuple):
    """What one step leaves for the next, and for the saves that it has passed over."""

    marginals: Marginals
    trends: Trends
    scale: Scalar
    """The length of recent steps. A far shorter one shows too little to change the trends much."""
    previous: Masses
    """The masses before the last step, which was `dt` long and took the window through `ends`."""
    dt: Scalar
    ends: jax.Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class Remap(Adaptive):
    """A split, semi-Lagrangian method, which is second order in time and in space.

    It has no CFL limit, so its cost is linear in the number of grid cells.

    Attributes:
        step_error: The most that one step may err by, relative to the density's spread. An eighth
            of it takes twice the steps, for a quarter of the error. By default it is 1e-5 with one
            variable, 4e-5 with two, and 1e-3 with more.
    """

    step_errors, most_error, error_order = STEP_ERRORS, 0.1, 3
    needs, fewest_steps, interpolates = Ability.EVOLVE, 100, True
    working_arrays, halo, split_axes, resolution = 10, 1, 2, 1.1
    gpu_arrays, state_arrays, small_grid, brief_run = 8, 2, SMALL, (2**11, 2**23)
    most_variables = MAX_WITH_REMAP

    def orders(self, model: Model) -> tuple[int, int]:
        """A constant diffusion is exact, and leaves the order of the sweeps. Walls lower it.

        With one variable the grid is so fine that only the second-order errors are left.
        """
        varies = Instant(model, np.zeros(()), 1.0).noise_dependence().any()  # type: ignore[arg-type]
        return 2 if varies or max(model.sizes) == 1 else 3, 3

    def default_cells(self, dimensions: int) -> int:
        return CELLS.get(dimensions) or super().default_cells(dimensions)

    def from_averages(self, masses: np.ndarray) -> np.ndarray:
        return functools.reduce(readings.to_point_values, range(masses.ndim), masses)

    def to_averages(self, masses: Masses, periodic: tuple[bool, ...]) -> Masses:
        for axis, joined in enumerate(periodic):
            masses = readings.to_averages(masses, axis, joined)
        return masses

    def remember(self, equation: Equation, density: Density) -> Memory:
        zero = jnp.zeros_like(density.mesh.ends[0, 0])
        marginals = Marginals.of(integrals.marginals(density.masses), density.mesh)
        field = frame.field_of(equation.at(zero), density, marginals)
        trends = Trends(*jax.tree.map(jnp.zeros_like, (density.mesh.ends[:, 0], field)))
        ends = jnp.stack([density.mesh.ends] * 5)
        return Memory(marginals, trends, zero, density.masses, zero + 1, ends)

    def marginals(self, density: Density, memory: Memory) -> list[Marginal]:
        return memory.marginals.unpadded(density.mesh)

    def earlier(self, density: Density, memory: Memory, lag: Scalar) -> Density:
        """Return the density a `lag` ago, as a blend of the masses before and after the last step.

        Within the window they change slowly, so that is second order.
        """
        share = lag / memory.dt
        ends = density.mesh.ends + frame.between(memory.ends, 1 - share) - memory.ends[4]
        masses = density.masses + share * (memory.previous - density.masses)
        return Density(
            masses, Mesh(jnp.where(lag > 0, ends, density.mesh.ends), density.mesh.shape)
        )

    def refreshed(self, memory: Memory, density: Density) -> Memory:
        return memory._replace(
            marginals=Marginals.of(integrals.marginals(density.masses), density.mesh)
        )

    def rescaled(self, memory: Memory, factor: Scalar) -> Memory:
        return memory._replace(previous=factor * memory.previous)

    def prepare(
        self, equation: Equation, density: Density, memory: Memory, time: Scalar, grid: Grid
    ) -> Step:
        now, variables = equation.at(time), equation.model.variables
        moving, shape = (
            window.moving_axes(grid, equation.model),
            Shape(now, density, memory.marginals),
        )
        tolerance = self.tolerance(len(variables))
        rates = Rates.of(now, shape, memory.trends, moving)
        operators = each_of(operators_at(Stage(now, shape.field, density)))
        for operator in operators:
            rates = rates._replace(deformation=rates.deformation + operator.deformation())
        widening = jnp.stack([0 * time, *(rates.diffusion[axis] for axis in moving)]).max()
        limit = jnp.maximum(rates.splitting(tolerance), widening / accuracy.GROWTH)
        for rate in (operator.evolving_rate() for operator in operators):
            limit = limit if rate is None else jnp.maximum(limit, rate / 2 / LOAD_SAFETY)

        def attempt(dt: Scalar, terms: TermStep) -> Attempt:
            # An unusually short step, such as one that is being retaken, moves the window less.
            pace = jnp.minimum(1 / memory.scale, SHORTEST_SCALE * rates.fastest)
            share = lax.stop_gradient(jnp.minimum(1, dt * pace))
            path = Frame.of(equation, shape, memory.trends, time, dt, share, grid)
            strang = Strang(equation, shape, path, time, dt, tolerance)
            masses, early = strang.under_terms(density.masses, terms, first_half=True)
            masses, load = strang.step(masses)
            masses, late = strang.under_terms(masses, terms, first_half=False)
            new = Density(masses, Mesh(path.ends[4], density.mesh.shape))
            marginals = Marginals.of(passes.marginals(masses), new.mesh)
            field = frame.field_of(equation.at(time + dt), new, marginals)
            errors = [accuracy.of_quadrature(path, shape, dt)]
            errors += [accuracy.of_prediction(equation, path, shape, field, time, dt)]

            missed = marginals.moments(new.mesh)[0] - shape.mean - path.travel
            missed = jnp.where(np.array([v.periodic for v in variables]), 0, missed)
            gaps = Trends(missed, jax.tree.map(jnp.subtract, field, path.field(4)))
            scale = jnp.maximum(dt, memory.scale / 4)
            trends = jax.tree.map(lambda trend, gap: trend + gap / scale, memory.trends, gaps)
            change = jnp.abs(marginals.lines - memory.marginals.lines).sum(1).max()
            return Attempt(
                density=new,
                cfl_rate=functools.reduce(jnp.maximum, strang.term_rates, load / dt),
                memory=Memory(marginals, trends, scale, density.masses, dt, path.ends),
                error=jnp.where(jnp.isnan(change), jnp.nan, jnp.maximum(*errors) / tolerance),
                blend_rate=change / (BLEND * dt),
                taken=jax.tree.map(jnp.add, early, late),
            )

        lines = memory.marginals.unpadded(density.mesh)
        parts = enumerate(zip(lines, density.mesh.ends, variables, strict=True))
        swept = [window.swept_mass(*each) if axis in moving else 0 * time for axis, each in parts]
        return Step(Limits(0 * time, limit), attempt, jnp.stack(swept))


METHODS["remap"] = Remap()
