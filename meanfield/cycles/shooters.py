"""The map from a state to that one period later, for cells and for a density."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from meanfield.analysis.remap import remap
from meanfield.backend import runtime
from meanfield.backend.programs import Program, brief
from meanfield.core.timeline import Schedule
from meanfield.cycles.steppers import CellStepper, CoupledStepper, DensityStepper, Stepper, shoot
from meanfield.density.error.coarsening import coarser_grid
from meanfield.density.methods import Method
from meanfield.density.nodes import on_other_nodes
from meanfield.density.problem import Problem
from meanfield.density.start import initial_density
from meanfield.density.window import moving_axes
from meanfield.errors import InputError, NotConverged
from meanfield.mesh.grid import Density, Grid, Mesh
from meanfield.numerics.accuracy import COARSER
from meanfield.particles.flow import Flow, replica_keys
from meanfield.particles.network import Network, require_particles
from meanfield.population import Population
from meanfield.population.probing import has_noise
from meanfield.runs.parts import QUICK, Part, Parts
from meanfield.terms import Ability, require, special_terms

MOST_STEPS = 2**20
"""The most steps in one period."""

SPARE_STEPS = 1.1
"""A period that needs more steps gets this many times what its worst step asks for."""


class Path(NamedTuple):
    end: np.ndarray
    series: dict[str, np.ndarray]
    """The series that a run would save, at the start of each span."""


class Shooter(abc.ABC):
    """The map from a state to the one a period later, in float64.

    `population(value)` gives the cells at a value of a parameter.

    A `forced` one has that period, and its steps land on the forcing's switches.
    """

    samples: int
    """The number of spans into which a period is cut."""
    tolerance: float
    """The gap, between a state and its image, at which an orbit is closed."""
    nudge: float
    """The length of a finite difference."""
    patience: int
    """For how many periods a rhythm is waited for."""
    empty: float = 0.0
    """Smaller entries of a state are not nudged for its multipliers."""
    breadth: float = 1.0
    """A change of the state that counts, along a branch, as much as the parameter's whole range."""

    def __init__(
        self, population: Callable[[float], Population], value: float, forced: float | None
    ):
        self.population, self.forced, self.model = population, forced, population(value).model
        self.stepper = functools.lru_cache(4)(self._stepper)
        self.steps = 1
        """The number of steps in each span."""
        self.shots = 0
        self.parts = Parts()
        """Where its shots are kept, so that a search can be resumed."""
        times = np.linspace(0, 1, self.samples + 1)
        if forced:
            stops = population(value).stops(Schedule(forced, forced / self.samples))
            counts = np.maximum(np.ceil(np.diff(stops.times) / stops.longest[1:]), 1).cumsum()
            times = np.interp(np.arange(counts[-1] + 1), [0, *counts], stops.times) / forced
        self.spans = np.column_stack([times[:-1], np.diff(times)])
        """The start and the length of each span, in periods."""
        self._compiled: Callable | None = None
        refusal = "A periodic orbit cannot be found with {}; use solve or simulate."
        require(self.model, Ability.ORBIT, refusal)

    @abc.abstractmethod
    def _stepper(self, value: float) -> Stepper: ...

    @abc.abstractmethod
    def start(self, value: float) -> np.ndarray:
        """Return the model's own start, as a flat state."""

    def gap(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return first - second

    def shoot(self, state: np.ndarray, period: float, value: float) -> Path:
        """Follow a `state` for one `period`, at a `value` of the parameter."""
        given: tuple = state, period * self.spans, np.int32(self.steps), {}

        def shot() -> Part:
            if self._compiled is None:
                program = Program(shoot, effort=self.effort_for(math.inf), large=True)
                self._compiled = program.compiled(self.stepper(value), *given)
            end, series = jax.device_get(self._compiled(self.stepper(value), *given))
            return {"end": end, **series}

        self.shots += 1
        series = self.parts.kept("shot", (value, *given), shot, QUICK)
        return Path(series.pop("end"), series)

    def shoot_resolved(self, state: np.ndarray, period: float, value: float) -> Path:
        """Follow a `state` for one `period`, and first raise the number of steps if this path needs
        more.
        """
        while self.steps * self.samples <= MOST_STEPS:
            path = self.shoot(state, period, value)
            strain = path.series["strain"].max() if np.isfinite(path.end).all() else np.nan
            if strain <= 1:
                return path
            self.steps = math.ceil(self.steps * (SPARE_STEPS * strain if strain < 8 else 4))
        raise NotConverged("the run diverged, or needs over a million steps in a period")

    def effort_for(self, periods: float) -> str:
        """Return how hard to compile a program that does the work of so many `periods`."""
        return "modest"


class CellShooter(Shooter):
    """The period map of cells without noise, by RK4."""

    samples, tolerance, nudge, patience = 256, 1e-11, 1e-6, 250

    def __init__(
        self, population: Callable[[float], Population], value: float, forced: float | None
    ):
        super().__init__(population, value, forced)
        cells = population(value)
        require_particles(self.model)
        if has_noise(self.model) or cells.fluctuations or special_terms(self.model):
            raise InputError(
                "Cells with noise, a reset or a flux have no smooth periodic orbit; "
                "use system=density, or take the noise out."
            )
        self.breadth = math.sqrt(cells.size)
        self._circles = np.repeat([v.periodic for v in self.model.variables], cells.size)

    def _stepper(self, value: float) -> CellStepper:
        network = Network.first(self.population(value), np.dtype(float))
        return CellStepper(network.equation, network)

    def start(self, value: float) -> np.ndarray:
        stepper, cells = self.stepper(value), self.population(value)
        flow = Flow(stepper.network, cells.size, "rk4")  # type: ignore[attr-defined]
        return np.asarray(brief(_first_state)(stepper, flow, np.uint32(cells.seed)))

    def adopted(self, cells: np.ndarray) -> np.ndarray:
        """Return the state of `cells` whose variables follow one another."""
        return (
            cells.reshape(len(self.model.names), -1) / np.ptp(self.model.domain, 1)[:, None]
        ).ravel()

    def gap(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return first - second - np.round(first - second) * self._circles


def _first_state(stepper: Stepper, flow: Flow, seed: jax.Array) -> jax.Array:
    return stepper.packed(flow.start(replica_keys(seed, np.zeros(1, np.int32))[0]).cells)


class DensityShooter(Shooter):
    """The period map of a density, by the steps of any method."""

    tolerance, nudge, patience = 1e-6, 1e-8, 70
    empty = 1e-9
    """No true mode lives there, but an explicit flux may jump, or hold a speck of mass for ever."""

    def __init__(
        self,
        population: Callable[[float], Population],
        value: float,
        forced: float | None,
        grid: Grid,
        scheme: Method | str,
        samples: int = 64,
    ):
        self.samples = samples
        super().__init__(population, value, forced)
        self.problem = Problem.of(population(value), grid, scheme)
        self.problem.require_runnable(np.dtype(float))

    def _stepper(self, value: float) -> Stepper:
        problem = dataclasses.replace(self.problem, population=self.population(value))
        own = [_density_stepper(member) for member in problem.members]
        if not self.model.populations:
            return own[0]
        flow, start = problem.start(math.inf, np.dtype(float))
        return CoupledStepper(flow.equation, flow, start, own)  # type: ignore[arg-type]

    def start(self, value: float) -> np.ndarray:
        own = zip(self.population(value).members, self.problem.members, strict=True)
        reading = (self.problem.scheme.from_averages, True)
        return self._packed(
            [
                initial_density(cells.model, x.grid, float, x.nodes, None, *reading)
                for cells, x in own
            ],
            value,
        )

    def adopted(self, densities: Sequence[Density], value: float) -> np.ndarray:
        """Return the flat state that stands for each population's density, on any mesh."""
        return self._packed([*map(_on_its_grid, self.problem.members, densities)], value)

    def coarser(self, state: np.ndarray, value: float) -> tuple["DensityShooter", np.ndarray]:
        """Return a shooter with fewer cells, nodes and spans, and this `state` in its terms."""
        problem, spans = self.problem, int(self.samples / COARSER)
        grid = coarser_grid(problem.population, problem.grid)
        other = DensityShooter(self.population, value, self.forced, grid, problem.scheme, spans)
        other.parts, stepper = self.parts, self.stepper(value)
        densities = jax.device_get(brief(type(stepper).densities)(stepper, state))  # type: ignore[attr-defined]
        own = zip(densities, problem.members, other.problem.members, strict=True)
        fewer = [
            x._replace(masses=on_other_nodes(x.masses, old.nodes, new.nodes)) for x, old, new in own
        ]
        return other, other.adopted(fewer, value)

    def compile_coarser(self, value: float) -> None:
        """Compile the `coarser` shooter, by a shot of no length."""
        other, state = self.coarser(self.start(value), value)
        other.parts = Parts()
        other.shoot(state, 0.0, value)

    def _packed(self, densities: Sequence[Density], value: float) -> np.ndarray:
        stepper: Any = self.stepper(value)
        return np.asarray(brief(type(stepper).flat)(stepper, densities))

    def effort_for(self, periods: float) -> str:
        return self.problem.effort_for(periods * len(self.spans) * self.steps)


def _density_stepper(problem: Problem) -> DensityStepper:
    nodes, equation = problem.nodes, problem.equation.for_any_range_and_start()
    parts = equation, problem.population.model.domain, nodes.weights if nodes.shape else 1.0
    equation, ends, weights = runtime.on_device(parts, np.dtype(float))
    shape = problem.grid.shape + nodes.shape
    return DensityStepper(equation, ends, weights, shape, problem.grid, problem.scheme)


def _on_its_grid(problem: Problem, density: Density) -> Density:
    """Return a `density` from any mesh on the cells of a `problem`, with a mass of 1."""
    masses, ends, model = (
        np.maximum(density.masses, 0),
        np.array(density.mesh.ends),
        problem.population.model,
    )
    moving = moving_axes(problem.grid, model)
    for axis, count in enumerate(problem.grid.shape):
        old = np.linspace(ends[axis, 0], ends[axis, 1], masses.shape[axis] + 1)
        ends[axis] = ends[axis] if axis in moving else model.domain[axis]
        masses = remap(masses, old, np.linspace(ends[axis, 0], ends[axis, 1], count + 1), axis)
    return Density(np.maximum(masses, 0) / masses.sum(), Mesh(ends, masses.shape))  # type: ignore[arg-type]
