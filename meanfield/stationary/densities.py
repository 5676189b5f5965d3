"""The stationary problem of a density, on a window that is fitted to its solution."""

import copy
import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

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
from meanfield.models import Flux, LocalDensity, Model, Reset
from meanfield.models.faces import exit_faces
from meanfield.models.initial import Uniform
from meanfield.numerics.accuracy import COARSER
from meanfield.numerics.jacobians import factored
from meanfield.population import Population
from meanfield.stationary.balance import FACTORED_AXES, DensityVectorField
from meanfield.stationary.linearisation import Evaluation, evaluated, local_matrix
from meanfield.stationary.system import Point, System, real_mode
from meanfield.terms import Ability, lacking, require, terms_of

TAIL, LINE_TAIL = 1e-5, 1e-8
"""The mass that the window leaves out at each end by default: in general, and with one variable."""

SLACK = 0.1
"""The window is fitted again once an end is off by this fraction of its width."""

ONSET = 0.5
"""The mass that the first cycle's mode moves."""

SETTLED, LONGEST = 1e-6, 1e4
"""Relaxation ends on a step that moves so little mass, or lasts so many of the slowest times."""

RUNAWAY = 1.5
"""Relaxation goes on while each step multiplies a flux that the cells hear by this."""

MOST_DOUBLINGS = 36
"""How often its step may double, from the time of one typical exchange between grid cells."""

CROWDED_STEPS, CROWDED_LENGTH = 8, 0.01
"""A local density lags a step behind, and would overshoot. So its steps double only after so many,
and stay under this share of the time that diffusion takes to cross the grid."""

POLISH_STEPS, POLISH_LENGTH = 24, 1e3
"""The steps that clear rounding from the far tails, and their length in the slowest times."""

MARGIN, PUSH, PUSH_PER_DECADE = 0.03, 0.1, 0.08
"""A fitted window reaches this share of its width beyond a tail. If mass presses on the end, it
grows by the second share, and by the third for each power of ten of that mass."""

RIPPLES, PRESSING = 3, 10
"""A tail is at least so many times any negative ripple. An end cell with so many tails presses."""

ASYMMETRIC = 0.2
"""A state that a shift or a turn changes by less than this is symmetric."""

MOST_MAGNITUDE = 1.5
"""If the magnitudes of a state's masses sum to more, it is ripples rather than a density."""

START_TAIL = 1e-7
"""The mass that the window of a branch's first guess leaves out."""

RUN_CELLS, ROUGH_RUN_CELLS = 1.2, 0.4
"""The grid of a direct run, against the branch's: in general, and for one variable with corners."""


class Direct(NamedTuple):
    """The scheme and the precision of the runs in time that trace a rhythm."""

    scheme: Method
    precision: str


def require_stationary(population: Population) -> None:
    """Refuse a population whose density has no state, or shape, to settle in."""
    model = population.model
    require_density(model)
    require(model, Ability.SPARSE, "No stationary density can be found with {}; use solve or scan.")
    resets = [face for face in exit_faces(model.variables) if isinstance(face.boundary, Reset)]
    needs_size = {
        "a flux as a field": model.extra_fields_of(Flux),
        "a local density": model.extra_fields_of(LocalDensity),
        "a reset": resets,
        "diversity": population.laws,
    }
    for term in (term for term in terms_of(model) if not term.conserves_cells):
        for name in (name for name, present in needs_size.items() if present):
            raise InputError(
                f"With {term.description} and {name}, not even the survivors' shape is stationary "
                "while they die out; use solve or scan."
            )


def is_rough(model: Model) -> bool:
    """Whether the stationary density may have corners, where only the chain stays positive."""
    return any(term.makes_corners for term in terms_of(model))


class DensitySystem(System):
    """The stationary problem of a density on one `grid`, along a parameter.

    `population(value)` gives the cells at a value of that. With `chain` the fluxes are those of the
    implicit scheme, and otherwise they are high-order differences.
    """

    patience, last_step = 2.0, 1e-2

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
        self.guesses = 2 if len(self.shape) <= FACTORED_AXES else 1

    def on(self, grid: Grid) -> "DensitySystem":
        """Return the same problem on another `grid`. Its `prolong` takes points of this one."""
        other = copy.copy(self)
        other.grid, other.shape, other._coarser = grid, grid.shape, self
        return other

    def finer(self) -> "DensitySystem":
        """Return the same problem on a finer grid.

        Gauss's nodes converge so fast that only even ones are refined with the cells.
        """
        nodes = self.grid.nodes
        nodes = min(nodes + nodes // 2, MAX_NODES) if nodes > GAUSS_NODES else nodes
        return self.on(dataclasses.replace(self._scaled(COARSER), nodes=nodes))

    def unknowns(self, grid: Grid) -> int:
        population = self._population(self._value)
        return math.prod(grid.shape) * quadrature(self.model, population.laws, grid).weights.size

    def _scaled(self, factor: float) -> Grid:
        return dataclasses.replace(self.grid, cells=[round(factor * count) for count in self.shape])

    def vector_field(self, value: float, frame: Mesh) -> DensityVectorField:
        model, nodes = self._nodes(value)
        weights = nodes.weights if nodes.shape else 1.0
        equation = Equation(model).for_any_range_and_start()
        parts = equation.heterogeneous(nodes.values), weights, frame
        equation, weights, frame = runtime.on_device(parts, np.dtype(float))
        return DensityVectorField(equation, weights, frame, self.chain)

    def compile_ahead(self) -> None:
        """Compile the equation, by evaluating it at the start."""
        value, state, frame = self.start(self._value)
        evaluated(self.vector_field(value, frame), state)

    def _nodes(self, value: float) -> tuple[Model, Nodes]:
        population = self._population(value)
        return population.model, quadrature(population.model, population.laws, self.grid)

    def guess(self, value: float, number: int) -> Point:
        """Return the model's start, either as it is or once it has relaxed.

        The relaxed one comes first where the start is unlikely to lead Newton's method anywhere.
        """
        relaxes = self.guesses > 1 and (number == 0) == (self.chain or is_rough(self.model))
        return self.relaxed(self.start(value)) if relaxes else self.start(value)

    def rounding(self, magnitudes: np.ndarray) -> np.ndarray:
        """Add the mean, since a linear solve spreads the bulk's rounding into the tails."""
        return magnitudes + magnitudes.mean()

    def relaxed(self, point: Point) -> Point:
        """Return where ever longer backward Euler steps of the chain take a density.

        That is near the state which a run would reach, and no mass in it is negative.
        """
        equation = dataclasses.replace(self.vector_field(point.value, point.frame), chain=True)
        state, crowded = np.abs(point.state), bool(self.model.extra_fields_of(LocalDensity))
        lengths, flux = 2.0 ** np.arange(MOST_DOUBLINGS), np.inf
        fires = self.model.extra_fields_of(Flux)
        if crowded:
            most = CROWDED_LENGTH * state.size ** (2 / len(self.shape))
            lengths = np.minimum(np.repeat(lengths, CROWDED_STEPS), most)
        for length in lengths:
            found = evaluated(equation, state)
            if not np.isfinite(found.rate).all():
                raise NotConverged(
                    "the firing rate blows up" if fires else "the drift is not finite"
                )
            dt = length / found.scales.typical
            before, state = state, self._stepped(equation, state, found, dt, 1)
            slow_times = dt * found.scales.slow
            earlier, flux = flux, np.abs(found.series["flux"]).max() if fires else 0.0
            if flux > RUNAWAY * earlier:  # it lags a step behind, so long steps have not settled it
                continue
            if slow_times > LONGEST or np.abs(state - before).sum() < SETTLED * min(slow_times, 1):
                break
        return point._replace(state=state)

    def polished(self, point: Point) -> Point:
        """Return the chain's state with even its smallest masses right, as a rare firing needs."""
        if not self.chain or self.model.noise_correlations:
            return point
        equation = self.vector_field(point.value, point.frame)
        found = evaluated(equation, point.state)
        dt, start = POLISH_LENGTH / found.scales.slow, np.maximum(point.state, 0)
        return point._replace(state=self._stepped(equation, start, found, dt, POLISH_STEPS))

    def _stepped(
        self,
        equation: DensityVectorField,
        state: np.ndarray,
        found: Evaluation,
        dt: float,
        steps: int,
    ) -> np.ndarray:
        """Take backward Euler steps at the fields that were `found`. Each node keeps its weight."""
        assert found.parts is not None
        matrix = local_matrix(found.parts, equation.mesh.shape)
        solve, nodes = (
            factored(scipy.sparse.eye_array(state.size) - dt * matrix),
            found.parts.totals.size,
        )
        on_grid = (
            state.reshape(-1, nodes).sum(0) / found.parts.totals * np.asarray(equation.weights)
        )
        for _ in range(steps):
            by_node = solve(state).reshape(-1, nodes)
            state = np.ravel(by_node * (on_grid / by_node.sum(0)))
        return state

    def start(self, value: float) -> Point:
        """Return the model's start, but uniform along each periodic axis."""
        model, nodes = self._nodes(value)
        # On a circle, a state that is not uniform may be one of a whole ring of them.
        even = {v.name: Uniform(v.lower, v.upper) for v in model.variables if v.periodic}
        model = model.replace(initial={**model.initial, **even}) if even else model
        masses, mesh = initial_density(
            model, dataclasses.replace(self.grid, tail=START_TAIL), float, nodes
        )
        return Point(value, np.ravel(masses), mesh)

    def refit_frame(self, point: Point) -> Point | None:
        masses, ends = point.state.reshape(point.frame.shape), np.asarray(point.frame.ends)
        wanted = np.array(ends)
        for axis in window.moving_axes(self.grid, self.model):
            line = masses.sum(tuple(i for i in range(masses.ndim) if i != axis))
            span = ends[axis, 0] + np.ptp(ends[axis]) * self._span(line)
            wanted[axis] = window.confine(span, self.model.variables[axis], self.grid)
        if (np.abs(wanted - ends) <= SLACK * np.ptp(ends, axis=1, keepdims=True)).all():
            return None
        frame = Mesh(wanted, masses.shape)  # type: ignore[arg-type]
        return Point(point.value, self.remap(point, frame), frame)

    def _span(self, line: np.ndarray) -> np.ndarray:
        """Return where the tails end, as fractions of the window; beyond it if mass presses on an
        end.
        """
        tail, reaches = self.grid.tail or (TAIL if len(self.shape) > 1 else LINE_TAIL), []
        for inward in (line, line[::-1]):
            # Ripples of either sign may lie in the tails, and cancel in the sum.
            edge = np.argmax(inward.cumsum() > max(tail, -RIPPLES * inward.cumsum().min()))
            pressing = np.log10(max(abs(inward[0]) / (PRESSING * tail), 1))
            reaches.append(
                edge / line.size - MARGIN - (PUSH + PUSH_PER_DECADE * pressing) * (pressing > 0)
            )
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
        scheme = self._direct.scheme if lacking(self.model, METHODS["remap"].needs) else "remap"
        return DensityShooter(self._population, value, None, self._for_runs, scheme)

    def onset(
        self, shooter: DensityShooter, point: Point, mode: np.ndarray, period: float
    ) -> list[np.ndarray]:
        """Return the stationary state and one beside it, after two periods in which their windows
        settle.
        """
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
        return self._scaled(
            ROUGH_RUN_CELLS if len(self.shape) == 1 and is_rough(self.model) else RUN_CELLS
        )

    def symmetries(self, point: Point) -> list[np.ndarray]:
        """Return the changes from a shift round each circle, and from a turn in the plane of two
        other variables.
        """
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
        return [each.ravel() for each in found if np.abs(each).sum() > ASYMMETRIC]

    def is_physical(self, point: Point) -> bool:
        return bool(np.abs(point.state).sum() < MOST_MAGNITUDE)

    def run(self, point: Point, mode: np.ndarray, end: float, samples: int) -> np.ndarray:
        problem = Problem.of(self._population(point.value), self._for_runs, self._direct.scheme)
        with runtime.working_precision(self._direct.precision):
            series = Program(_series, effort=problem.effort)(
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
