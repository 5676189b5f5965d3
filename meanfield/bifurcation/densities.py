"""The stationary problem of a density, on a window that is fitted to its solution."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from meanfield.analysis.remap import remap as remap_masses
from meanfield.bifurcation import algebra, stencil
from meanfield.bifurcation.system import NotConverged, Point, System, VectorField
from meanfield.core import runtime
from meanfield.core.lowering import materialise
from meanfield.core.programs import Program
from meanfield.core.timeline import Schedule
from meanfield.density import integrals, window
from meanfield.density.fields import mean_field
from meanfield.density.grid import Grid, Mesh
from meanfield.density.methods import Method
from meanfield.density.methods.implicit.generator import Generator
from meanfield.density.nodes import Nodes, quadrature
from meanfield.density.problem import Problem
from meanfield.density.pure import PureSolve
from meanfield.density.start import initial_density
from meanfield.models import Model
from meanfield.models.base import Field
from meanfield.models.initial import Uniform
from meanfield.population import Population
from meanfield.population.equation import Equation, Instant

TAIL = 1e-5
"""The mass that the window leaves out at each end, unless `grid.tail` says otherwise."""

SLACK = 0.1
"""The window is fitted again once an end is off by this fraction of its width."""


class Direct(NamedTuple):
    """How direct runs are made."""

    scheme: Method
    precision: str


class Sums(NamedTuple):
    """All that makes the equation nonlinear."""

    field: Field
    masses: jax.Array
    """Of each node."""


class DensityVectorField(VectorField):
    equation: Equation
    weights: jax.Array
    mesh: Mesh
    restoring: jax.Array
    """The rate at which each node's mass returns to its weight.

    Conservation of mass gives the Jacobian an eigenvalue of zero. This term moves it far to the
    left, and leaves the stationary states and all other eigenvalues as they are.
    """
    chain: bool = eqx.field(static=True, default=False)
    """Whether the fluxes are those of the implicit scheme, rather than the high-order stencil."""
    factored: bool = eqx.field(static=True, default=False)

    def rate(self, state: jax.Array) -> jax.Array:
        return self._rate(state, self._sums(state))

    def linearised(self, state: jax.Array) -> Callable[[jax.Array], jax.Array]:
        """The Jacobian is banded, but for a row and a column through each of the `_sums`."""
        sums = self._sums(state)
        if any(values.ndim for values in sums.field):  # a kernel's field is no single number
            return super().linearised(state)
        flat, shaped = ravel_pytree(sums)
        rows = jax.jacrev(lambda masses: ravel_pytree(self._sums(masses))[0])(state)
        columns = jax.jacfwd(lambda values: self._rate(state, shaped(values)))(flat).T
        growth, outflow, rows, columns = materialise(
            lambda: (*self._frozen(sums), rows, [*columns])
        )

        def product(change: jax.Array) -> jax.Array:
            coupled = sum(map(jnp.multiply, materialise(lambda: [*(rows @ change)]), columns))
            return growth * change - outflow @ change + coupled

        return product

    def local_part(self, state: jax.Array) -> stencil.Banded | None:
        if not self.factored:
            return None
        outflow = self._frozen(self._sums(state))[1]
        return stencil.Banded([-values for values in outflow.diagonals], outflow.offsets)

    def generator(self, state: jax.Array) -> Generator:
        return Generator.of(self._now(), self._sums(state).field, self.mesh)

    def _sums(self, state: jax.Array) -> Sums:
        masses = state.reshape(self.mesh.shape)
        totals = masses.sum(tuple(self.mesh.axes))
        return Sums(mean_field(self._now().model, masses, self.mesh), totals)

    def _frozen(self, sums: Sums) -> tuple[jax.Array, stencil.Banded]:
        """With the `sums` held still the equation is linear: growth, less outflow."""
        periodic = tuple(variable.periodic for variable in self.equation.model.variables)
        now, mesh = self._now(), self.mesh
        growth = jnp.broadcast_to(self.restoring * (1 - sums.masses / self.weights), mesh.shape)
        if self.chain:
            return growth.ravel(), stencil.chain_outflow(Generator.of(now, sums.field, mesh), mesh)
        axes = stencil.terms(now, sums.field, mesh)
        return growth.ravel(), stencil.outflow(axes, mesh.shape, periodic)

    def _rate(self, state: jax.Array, sums: Sums) -> jax.Array:
        growth, outflow = self._frozen(sums)
        return growth * state - outflow @ state

    def _now(self) -> Instant:
        return self.equation.at(jnp.zeros_like(self.restoring))

    def moments(self, state: jax.Array) -> jax.Array:
        masses, axes = state.reshape(self.mesh.shape), set(range(len(self.mesh.shape)))
        lines = [masses.sum(tuple(axes - {axis})) for axis in self.mesh.axes]
        mean, variance = integrals.mean_and_variance(lines, self.mesh)
        return jnp.stack([mean, jnp.sqrt(jnp.abs(variance))])

    def scales(self, state: jax.Array) -> tuple[jax.Array, jax.Array]:
        axes = stencil.terms(self._now(), self._sums(state).field, self.mesh)
        crossing = [
            jnp.abs(axis.velocity).max() / count + 30 * axis.diffusivity.max() / count**2
            for axis, count in zip(axes, self.mesh.shape, strict=False)
        ]
        fastest = sum((axis.fastest for axis in axes), self.restoring / 2.7)
        return 1 / fastest, 3 / jnp.array(crossing).mean()


class DensitySystem(System):
    """`population(value)` gives the cells at a value of the parameter."""

    patience, last_step = 2.0, 1e-2

    def __init__(
        self, population: Callable[[float], Population], grid: Grid, direct: Direct, value: float
    ):
        self._population, self.grid, self._direct, self._value = population, grid, direct, value
        self.model = model = population(value).model
        self.shape = grid.shape
        self.lengths = np.ptp(model.domain, axis=1)
        start = self.guess(value)
        first = self._vector_field(value, start.frame, 0.0)
        self._restoring = 0.1 / float(algebra.scales(first, start.state)[0])

    def finer(self) -> "DensitySystem":
        return DensitySystem(self._population, self._scaled(1.5), self._direct, self._value)

    def _scaled(self, factor: float) -> Grid:
        return dataclasses.replace(self.grid, cells=[round(factor * count) for count in self.shape])

    def vector_field(self, value: float, frame: Mesh) -> DensityVectorField:
        return self._vector_field(value, frame, self._restoring)

    def _vector_field(self, value: float, mesh: Mesh, restoring: float) -> DensityVectorField:
        model, nodes = self._nodes(value)
        weights = nodes.weights if nodes.shape else 1.0
        parts = (Equation(model).heterogeneous(nodes.values), weights, mesh, restoring)
        return DensityVectorField(*runtime.on_device(parts, np.dtype(float)))

    def _nodes(self, value: float) -> tuple[Model, Nodes]:
        population = self._population(value)
        return population.model, quadrature(population.model, population.laws, self.grid)

    def guess(self, value: float) -> Point:
        model, nodes = self._nodes(value)
        # On a circle, a state that is not uniform may be one of a whole ring of them.
        even = {v.name: Uniform(v.lower, v.upper) for v in model.variables if v.periodic}
        model = model.replace(initial={**model.initial, **even})
        masses, mesh = initial_density(
            model, dataclasses.replace(self.grid, tail=1e-7), float, nodes
        )
        return Point(value, np.ravel(masses), mesh)

    def refit_frame(self, point: Point) -> Point | None:
        masses, ends = point.state.reshape(point.frame.shape), np.asarray(point.frame.ends)
        wanted = np.array(ends)
        for axis in window.moving_axes(self.grid, self.model.variables):
            line = masses.sum(tuple(i for i in range(masses.ndim) if i != axis))
            span = jnp.array(ends[axis, 0] + np.ptp(ends[axis]) * self._span(line))
            wanted[axis] = window.confine(span, self.model.variables[axis], self.grid)
        if (np.abs(wanted - ends) <= SLACK * np.ptp(ends, axis=1, keepdims=True)).all():
            return None
        frame = Mesh(wanted, masses.shape)  # type: ignore[arg-type]
        return Point(point.value, self.remap(point, frame), frame)

    def _span(self, line: np.ndarray) -> np.ndarray:
        """Where the tails end, as fractions of the window; beyond it if mass presses on an end."""
        tail, reaches = self.grid.tail or TAIL, []
        for inward in (line, line[::-1]):
            # Ripples of either sign may lie in the tails, and cancel in the sum.
            edge = np.argmax(inward.cumsum() > max(tail, -3 * inward.cumsum().min()))
            pressing = np.log10(max(abs(inward[0]) / (10 * tail), 1))
            reaches.append(edge / line.size - 0.03 - (0.1 + 0.08 * pressing) * (pressing > 0))
        return np.array([reaches[0], 1 - reaches[1]])

    def remap(self, point: Point, frame: Mesh) -> np.ndarray:
        masses = point.state.reshape(point.frame.shape)
        for axis in frame.axes:
            masses = remap_masses(masses, _edges(point.frame, axis), _edges(frame, axis), axis)
        return masses.ravel()

    def prolong(self, point: Point) -> Point:
        frame = Mesh(point.frame.ends, self.shape + point.frame.shape[len(self.shape) :])
        return Point(point.value, self.remap(point, frame), frame)

    def is_physical(self, point: Point) -> bool:
        return bool(np.abs(point.state).sum() < 1.5)

    def run(self, point: Point, mode: np.ndarray, end: float, samples: int) -> np.ndarray:
        problem = Problem.of(self._population(point.value), self._scaled(1.2), self._direct.scheme)
        with runtime.working_precision(self._direct.precision):
            series = Program(_series)(
                PureSolve.of(problem, Schedule(end, end / samples), "forward")
            )
        means = np.column_stack([series["mean"], series["readout"]]).astype(float)
        if not np.isfinite(means).all():
            raise NotConverged("the run diverged")
        return means


def _series(run: PureSolve) -> dict[str, jax.Array]:
    series = run()
    return {name: series[name] for name in ("mean", "readout")}


def _edges(mesh: Mesh, axis: int) -> np.ndarray:
    lower, upper = np.asarray(mesh.ends)[axis]
    return np.linspace(lower, upper, mesh.shape[axis] + 1)
