"""The stationary problem of a density, on a window that is fitted to its solution."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from meanfield.analysis.remap import remap as remap_masses
from meanfield.backend import runtime
from meanfield.backend.programs import Program
from meanfield.core.timeline import Schedule
from meanfield.cycles.shooters import DensityShooter
from meanfield.density import window
from meanfield.density.methods import METHODS, Method
from meanfield.density.nodes import GAUSS_NODES, Nodes, on_other_nodes, quadrature
from meanfield.density.problem import Problem
from meanfield.density.pure import PureSolve
from meanfield.density.requirements import require_density
from meanfield.density.start import initial_density
from meanfield.equation.equation import Equation
from meanfield.errors import InputError, NotConverged
from meanfield.mesh.grid import MAX_NODES, Density, Grid, Mesh
from meanfield.models import LocalDensity, Model, features
from meanfield.models.initial import Uniform
from meanfield.population import Population
from meanfield.stationary import algebra
from meanfield.stationary.balance import DensityVectorField
from meanfield.stationary.system import Point, System, real_mode

TAIL, LINE_TAIL = 1e-5, 1e-8
"""The mass that the window leaves out at each end by default: in general, and with one variable."""

SLACK = 0.1
"""The window is fitted again once an end is off by this fraction of its width."""

ONSET = 0.5
"""The mass that the first cycle's mode moves."""

LENGTHS = 2.0 ** np.arange(36)
"""Ever longer steps lead Newton's method to the state that a run would reach."""


class Direct(NamedTuple):
    """How direct runs are made."""

    scheme: Method
    precision: str


def require_stationary(population: Population) -> None:
    """Refuse a population whose density has no state, or shape, to settle in."""
    model, has = population.model, features.features(population.model)
    require_density(model)
    scaled = [
        name for name in (features.FLUX, features.LOCAL_DENSITY, features.RESET) if name in has
    ]
    scaled += ["diversity"] if population.laws else []
    if scaled and features.ABSORPTION in has:
        raise InputError(
            f"With an absorbing wall and {scaled[0]}, not even the survivors' shape is stationary "
            "while they die out; use solve or scan."
        )


def is_rough(model: Model) -> bool:
    """Whether its stationary density has corners, which only the chain keeps positive."""
    return bool(features.exits(model.variables) or features.extras(model, LocalDensity))


_relaxed = jax.jit(DensityVectorField.relaxed)


class DensitySystem(System):
    """`population(value)` gives the cells at a value of the parameter."""

    patience, last_step, factored = 2.0, 1e-2, False

    def __init__(
        self,
        population: Callable[[float], Population],
        grid: Grid,
        direct: Direct,
        value: float,
        *,
        chain: bool = False,
    ):
        self.chain = chain
        self._population, self.grid, self._direct, self._value = population, grid, direct, value
        self.model = model = population(value).model
        self.shape, self._coarser = grid.shape, self
        self.lengths = np.ptp(model.domain, axis=1)
        start = self.start(value)
        first = self._vector_field(value, start.frame, 0.0)
        self._restoring = 0.1 / float(algebra.scales(first, start.state)[0])

    def on(self, grid: Grid) -> "DensitySystem":
        """The same on another `grid`. It can take points of this one."""
        other = DensitySystem(self._population, grid, self._direct, self._value, chain=self.chain)
        other._coarser = self
        return other

    def finer(self) -> "DensitySystem":
        """Gauss's nodes converge so fast that only even ones are refined with the cells."""
        nodes = self.grid.nodes
        nodes = min(nodes + nodes // 2, MAX_NODES) if nodes > GAUSS_NODES else nodes
        return self.on(dataclasses.replace(self._scaled(1.5), nodes=nodes))

    def unknowns(self, grid: Grid) -> int:
        population = self._population(self._value)
        return math.prod(grid.shape) * quadrature(self.model, population.laws, grid).weights.size

    def _scaled(self, factor: float) -> Grid:
        return dataclasses.replace(self.grid, cells=[round(factor * count) for count in self.shape])

    def vector_field(self, value: float, frame: Mesh) -> DensityVectorField:
        return self._vector_field(value, frame, self._restoring)

    def _vector_field(self, value: float, mesh: Mesh, restoring: float) -> DensityVectorField:
        model, nodes = self._nodes(value)
        weights = nodes.weights if nodes.shape else 1.0
        parts = (Equation(model).heterogeneous(nodes.values), weights, mesh, restoring)
        kind = functools.partial(DensityVectorField, chain=self.chain, factored=self.factored)
        return kind(*runtime.on_device(parts, np.dtype(float)))

    def _nodes(self, value: float) -> tuple[Model, Nodes]:
        population = self._population(value)
        return population.model, quadrature(population.model, population.laws, self.grid)

    def guess(self, value: float) -> Point:
        point = self.start(value)
        return self.relaxed(point) if is_rough(self.model) and len(self.shape) <= 2 else point

    def relaxed(self, point: Point, lengths: np.ndarray = LENGTHS) -> Point:
        """After backward Euler steps of these `lengths`, in units of the longest explicit one."""
        vector_field, state = self.vector_field(point.value, point.frame), np.abs(point.state)
        step = float(algebra.scales(vector_field, state)[0])
        if features.extras(self.model, LocalDensity):  # it lags a step behind, and would overshoot
            lengths = np.minimum(np.repeat(lengths, 8), state.size ** (2 / len(self.shape)) / 100)
        for length in lengths:
            state = np.asarray(_relaxed(vector_field, state / state.sum(), step * length))
        if np.isnan(state).any() and features.FLUX in features.features(self.model):
            raise NotConverged("the firing rate blows up")
        return point._replace(state=state / state.sum())

    def start(self, value: float) -> Point:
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
        tail, reaches = self.grid.tail or (TAIL if len(self.shape) > 1 else LINE_TAIL), []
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
        if masses.shape != frame.shape:
            nodes = (system._nodes(point.value)[1] for system in (self._coarser, self))
            masses = on_other_nodes(masses, *nodes)
        return masses.ravel()

    def prolong(self, point: Point) -> Point:
        frame = Mesh(point.frame.ends, self.shape + self._nodes(point.value)[1].shape)
        return Point(point.value, self.remap(point, frame), frame)

    def shooter(self, value: float) -> DensityShooter:
        scheme = self._direct.scheme if METHODS["remap"].lacks(self.model) else "remap"
        return DensityShooter(self._population, value, None, self._for_runs, scheme)

    def onset(
        self, shooter: DensityShooter, point: Point, mode: np.ndarray, period: float
    ) -> list[np.ndarray]:
        """Both go round a few times, so that their windows settle."""
        mode = real_mode(mode)
        states = []
        for masses in (point.state, point.state + ONSET * mode / np.abs(mode).sum()):
            state = shooter.adopted(
                Density(jnp.asarray(masses).reshape(point.frame.shape), point.frame), point.value
            )
            for _ in range(2):
                state = shooter.shoot_resolved(state, period, point.value).end
            states.append(state)
        return states

    @property
    def _for_runs(self) -> Grid:
        return self._scaled(0.4 if len(self.shape) == 1 and is_rough(self.model) else 1.2)

    def symmetries(self, point: Point) -> list[np.ndarray]:
        """Shifts round a circle, and turns in the plane of two other variables."""
        masses, variables = point.state.reshape(point.frame.shape), self.model.variables
        centres = [
            (edges[1:] + edges[:-1]) / 2
            for edges in (_edges(point.frame, i) for i in point.frame.axes)
        ]
        slopes = [np.gradient(masses, x, axis=axis) for axis, x in enumerate(centres)]
        places = [x.reshape(-1, *[1] * (masses.ndim - 1 - axis)) for axis, x in enumerate(centres)]
        lines = [axis for axis, variable in enumerate(variables) if not variable.periodic]
        found = [slopes[axis] * v.length for axis, v in enumerate(variables) if v.periodic]
        found += [
            places[i] * slopes[j] - places[j] * slopes[i]
            for i, j in itertools.combinations(lines, 2)
        ]
        # A state that they hardly change is symmetric, and there the same mode is a true one.
        return [each.ravel() for each in found if np.abs(each).sum() > 0.2]

    def is_physical(self, point: Point) -> bool:
        return bool(np.abs(point.state).sum() < 1.5)

    def run(self, point: Point, mode: np.ndarray, end: float, samples: int) -> np.ndarray:
        problem = Problem.of(self._population(point.value), self._for_runs, self._direct.scheme)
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
