"""The stationary problem of a density, on a window that is fitted to its solution."""

import copy
import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy

from meanfield.backend import runtime
from meanfield.backend.programs import Program
from meanfield.core.timeline import Schedule
from meanfield.cycles.shooters import DensityShooter
from meanfield.density.methods import METHODS, Method
from meanfield.density.nodes import GAUSS_NODES, Nodes, on_other_nodes, quadrature
from meanfield.density.problem import Problem
from meanfield.density.pure import PureSolve
from meanfield.density.requirements import require_density
from meanfield.density.start import initial_density
from meanfield.errors import InputError, NotConverged
from meanfield.mesh.grid import MAX_NODES, Density, Grid, Mesh
from meanfield.models import Flux, LocalDensity, Model, Populations, Reset
from meanfield.models.assembly import about
from meanfield.models.faces import exit_faces
from meanfield.models.initial import Uniform
from meanfield.numerics.accuracy import COARSER
from meanfield.numerics.jacobians import factored
from meanfield.population import Population
from meanfield.stationary import frames
from meanfield.stationary.balance import FACTORED_AXES, DensityVectorField, sets_own_size
from meanfield.stationary.coupled import CoupledVectorField
from meanfield.stationary.linearisation import Evaluation, evaluated, local_matrix
from meanfield.stationary.system import Point, System, real_mode
from meanfield.terms import Ability, lacking, require, terms_of
from meanfield.terms.jumps import Jumps
from meanfield.terms.turnover import Turnover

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

MOST_MAGNITUDE = 1.5
"""If the magnitudes of a state's masses sum to more, it is ripples rather than a density."""

LEAST_SIZE = 1e-6
"""A population whose size is free has died out, if that is under this."""

GROWING_STEPS, GROWING_TURN, GROWN = 300, 0.4, 1e-3
"""Such a one relaxes in up to so many steps, each this share of its time scale, until its rate of
change is this share of that."""

START_TAIL = 1e-7
"""The mass that the window of a branch's first guess leaves out."""

RUN_CELLS, ROUGH_RUN_CELLS = 1.2, 0.4
"""The grid of a direct run, against the branch's: in general, and for one variable with corners."""


class Direct(NamedTuple):
    """The scheme and the precision of the runs in time that trace a rhythm."""

    scheme: Method
    precision: str


class Member(NamedTuple):
    """One population's density in a stationary problem."""

    model: Model
    grid: Grid
    nodes: Nodes


def require_stationary(population: Population) -> None:
    """Refuse a population whose density has no state, or shape, to settle in."""
    model = population.model
    for member in population.members:
        with about(member.name):
            require_density(member.model)
    require(model, Ability.SPARSE, "No stationary density can be found with {}; use solve or scan.")
    if population.laws and model.parsed_processes.has_turnover:
        raise InputError(
            "With births or deaths, diversity has no stationary law; use solve or scan."
        )
    if not fades(model):
        return
    resets = [face for face in exit_faces(model.variables) if isinstance(face.boundary, Reset)]
    needs_size = {
        "a flux as a field": model.extra_fields_of(Flux),
        "a local density": model.extra_fields_of(LocalDensity),
        "a reset": resets,
        "diversity": population.laws,
        "several populations": model.populations[1:] and model.populations != (*model.linked,),  # type: ignore[attr-defined]
    }
    for term in (term for term in terms_of(model) if not term.conserves_cells):
        for name in (name for name, present in needs_size.items() if present):
            raise InputError(
                f"With {term.description} and {name}, not even the survivors' shape is stationary "
                "while they die out; use solve or scan."
            )


def fades(model: Model) -> bool:
    """Whether some population's size changes for ever, so that only its shape can settle."""
    members = model.members if isinstance(model, Populations) else {"": model}
    linked = model.linked if isinstance(model, Populations) else []
    groups = [
        [members[name] for name in linked],
        *([x] for k, x in members.items() if k not in linked),
    ]

    def changes(member: Model) -> bool:
        kept = (x.conserves_cells or isinstance(x, Jumps | Turnover) for x in terms_of(member))
        return member.parsed_processes.has_turnover or not all(kept)

    return any(any(map(changes, x)) and not any(sets_own_size(y, model) for y in x) for x in groups)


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
        self.guesses = 2 if max(model.sizes) <= FACTORED_AXES else 1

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
        members = self.on(grid)._members(self._value)
        return sum(math.prod(x.grid.shape + x.nodes.shape) for x in members)

    def _scaled(self, factor: float) -> Grid:
        return dataclasses.replace(self.grid, cells=[round(factor * count) for count in self.shape])

    def vector_field(self, value: float, frame: Sequence[Mesh], *, chain: bool = False) -> Any:
        """Return the equation. It has the chain's fluxes if the system has, or with `chain`."""
        own = []
        members = zip(self._population(value).members, self._members(value), frame, strict=True)
        for population, (model, _, nodes), mesh in members:
            equation = population.equation().for_any_range_and_start().heterogeneous(nodes.values)
            for each in model.parsed_processes.ranges:
                ends = np.where(
                    np.arange(len(mesh.ends))[:, None] == each.axis, model.domain, mesh.ends
                )
                mesh = Mesh(ends, mesh.shape)  # type: ignore[arg-type]
            parts = equation, nodes.weights if nodes.shape else 1.0, mesh
            equation, weights, mesh = runtime.on_device(parts, np.dtype(float))
            own.append(
                DensityVectorField(
                    equation, weights, mesh, chain or self.chain, self._is_free(population)
                )
            )
        return (
            CoupledVectorField.of(self.model, own)
            if isinstance(self.model, Populations)
            else own[0]
        )

    def _is_free(self, member: Population) -> bool:
        """Whether a population's own equation does not hold its mass at 1."""
        linked = self.model.linked if isinstance(self.model, Populations) else []
        return member.name in linked or sets_own_size(member.model, self.model)

    @property
    def _has_free(self) -> bool:
        return any(map(self._is_free, self._population(self._value).members))

    def compile_ahead(self) -> None:
        """Compile the equation, by evaluating it at the start."""
        value, state, frame = self.start(self._value)
        evaluated(self.vector_field(value, frame), state)

    def _members(self, value: float) -> list[Member]:
        population = self._population(value)
        own = zip(population.members, self.grid.split(self.model.sizes), strict=True)
        return [Member(x.model, grid, quadrature(x.model, x.laws, grid)) for x, grid in own]

    def guess(self, value: float, number: int) -> Point:
        """Return the model's start, either as it is or once it has relaxed.

        The relaxed one comes first where the start is unlikely to lead Newton's method anywhere.
        """
        first = self.chain or is_rough(self.model) or self._has_free
        relaxes = self.guesses > 1 and (number == 0) == first
        return self.relaxed(self.start(value)) if relaxes else self.start(value)

    def rounding(self, magnitudes: np.ndarray) -> np.ndarray:
        """Add the mean, since a linear solve spreads the bulk's rounding into the tails."""
        return magnitudes + magnitudes.mean()

    def relaxed(self, point: Point) -> Point:
        """Return where ever longer backward Euler steps of the chain take a density.

        That is near the state which a run would reach, and no mass in it is negative.
        """
        equation = self.vector_field(point.value, point.frame, chain=True)
        if self._has_free:
            return self._grown(equation, point)
        state, crowded = np.abs(point.state), bool(self.model.extra_fields_of(LocalDensity))
        lengths, flux = 2.0 ** np.arange(MOST_DOUBLINGS), np.inf
        fires = self.model.extra_fields_of(Flux)
        if crowded:
            most = CROWDED_LENGTH * max(
                math.prod(x.shape) ** (2 / len(x.axes)) for x in point.frame
            )
            lengths = np.minimum(np.repeat(lengths, CROWDED_STEPS), most)
        for length in lengths:
            found = evaluated(equation, state)
            if not np.isfinite(found.rate).all():
                raise NotConverged(
                    "the firing rate blows up" if fires else "the drift is not finite"
                )
            dt = length / found.scales.typical
            before, state = (
                state,
                self._stepped(equation, point._replace(state=state), found, dt, 1),
            )
            slow_times = dt * found.scales.slow
            fluxes = [np.abs(series.get("flux", 0)).max() for series in found.series]
            earlier, flux = flux, max(fluxes) if fires else 0.0
            if flux > RUNAWAY * earlier:  # it lags a step behind, so long steps have not settled it
                continue
            if slow_times > LONGEST or np.abs(state - before).sum() < SETTLED * min(slow_times, 1):
                break
        return point._replace(state=state)

    def _grown(self, equation: Any, point: Point) -> Point:
        """Return where a density gets to whose size is free, by steps that follow that size."""
        state, dt = np.abs(point.state), 0.0
        for _ in range(GROWING_STEPS):
            found = evaluated(equation, state)
            if found.parts is None or not np.isfinite(found.rate).all():
                raise NotConverged("a rate is not finite")
            own = frames.masses(point._replace(state=state))
            matrices = [
                local_matrix(x, m.shape) for x, m in zip(found.parts.blocks, own, strict=True)
            ]
            matrix = scipy.sparse.block_diag(matrices, "csc")
            # Switching, sources and growth are explicit, so none may change much in one step.
            others = np.abs(found.rate - matrix @ state).sum() + np.abs(matrix.sum(axis=0)) @ state
            rate = max(others / state.sum(), matrix.sum(axis=0).max(), found.scales.slow)
            dt = min(2 * dt or 1 / found.scales.typical, GROWING_TURN / rate)
            change = dt * factored(scipy.sparse.eye_array(state.size) - dt * matrix)(found.rate)
            state = np.abs(state + change)
            if np.abs(change).sum() < GROWN * dt * rate * state.sum():
                break
        return point._replace(state=state)

    def polished(self, point: Point) -> Point:
        """Return the chain's state with even its smallest masses right, as a rare firing needs."""
        if not self.chain or self.model.noise_correlations or self._has_free:
            return point
        equation = self.vector_field(point.value, point.frame)
        found = evaluated(equation, point.state)
        dt, start = POLISH_LENGTH / found.scales.slow, np.maximum(point.state, 0)
        return point._replace(
            state=self._stepped(equation, point._replace(state=start), found, dt, POLISH_STEPS)
        )

    def _stepped(
        self,
        equation: Any,
        point: Point,
        found: Evaluation,
        dt: float,
        steps: int,
    ) -> np.ndarray:
        """Take backward Euler steps at the fields that were `found`. Each node keeps its weight."""
        assert found.parts is not None
        own = []
        for member, block, masses in zip(
            equation.members, found.parts.blocks, frames.masses(point), strict=True
        ):
            matrix, nodes = local_matrix(block, masses.shape), block.totals.size
            if self.model.parsed_processes.has_turnover:  # or a long step would find another mode
                matrix -= max(matrix.sum(axis=0).max(), 0) * scipy.sparse.eye_array(masses.size)
            solve, state = (
                factored(scipy.sparse.eye_array(masses.size) - dt * matrix),
                masses.ravel(),
            )
            on_grid = state.reshape(-1, nodes).sum(0) / block.totals * np.asarray(member.weights)
            for _ in range(steps):
                by_node = solve(state).reshape(-1, nodes)
                state = np.ravel(by_node * (on_grid / by_node.sum(0)))
            own.append(state)
        return np.concatenate(own)

    def start(self, value: float) -> Point:
        masses, frame = zip(*map(self._first, self._members(value)), strict=True)
        return Point(value, np.concatenate([*map(np.ravel, masses)]), list(frame))

    def _first(self, member: Member) -> Density:
        """Return a population's start, but uniform along each periodic axis."""
        model, grid, nodes = member
        # On a circle, a state that is not uniform may be one of a whole ring of them.
        even = {v.name: Uniform(v.lower, v.upper) for v in model.variables if v.periodic}
        model = model.replace(initial={**model.initial, **even}) if even else model
        return initial_density(model, dataclasses.replace(grid, tail=START_TAIL), float, nodes)

    def refit_frame(self, point: Point) -> Point | None:
        own = zip(frames.masses(point), point.frame, self._members(point.value), strict=True)
        wanted = [frames.refitted(masses, mesh, x.model, x.grid) for masses, mesh, x in own]
        if not any(wanted):
            return None
        frame = [new or old for new, old in zip(wanted, point.frame, strict=True)]
        return Point(point.value, self.remap(point, frame), frame)

    def remap(self, point: Point, frame: Sequence[Mesh]) -> np.ndarray:
        found = []
        for number, (masses, old, new) in enumerate(
            zip(frames.masses(point), point.frame, frame, strict=True)
        ):
            masses = frames.remapped(masses, old, new)
            if masses.shape != new.shape:
                nodes = (x._members(point.value)[number].nodes for x in (self._coarser, self))
                masses = on_other_nodes(masses, *nodes)
            found.append(masses.ravel())
        return np.concatenate(found)

    def prolong(self, point: Point) -> Point:
        own = zip(point.frame, self._members(point.value), strict=True)
        frame = [Mesh(mesh.ends, x.grid.shape + x.nodes.shape) for mesh, x in own]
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
            own = frames.masses(point._replace(state=masses))
            state = shooter.adopted([*map(Density, own, point.frame)], point.value)  # type: ignore[arg-type]
            for _ in range(2):
                state = shooter.shoot_resolved(state, period, point.value).end
            states.append(state)
        return states

    @property
    def _for_runs(self) -> Grid:
        return self._scaled(
            ROUGH_RUN_CELLS if max(self.model.sizes) == 1 and is_rough(self.model) else RUN_CELLS
        )

    def symmetries(self, point: Point) -> list[np.ndarray]:
        """Return those of each population alone, and those of all together."""
        masses, members = frames.masses(point), self._members(point.value)
        own = [*map(frames.symmetries, masses, point.frame, (x.model.variables for x in members))]
        choices = [{number} for number in range(len(own))] + [{*range(len(own))}] * (len(own) > 1)
        found = [
            np.concatenate(
                [x.get(kind, 0) * (i in chosen) + 0 * masses[i].ravel() for i, x in enumerate(own)]
            )
            for kind in dict.fromkeys(itertools.chain(*own))
            for chosen in choices
        ]
        return [direction for direction in found if direction.any()]

    def is_physical(self, point: Point) -> bool:
        sizes = [(np.abs(x).sum(), x.sum() if self._has_free else 1) for x in frames.masses(point)]
        return all(LEAST_SIZE < magnitude < MOST_MAGNITUDE * size for magnitude, size in sizes)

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
