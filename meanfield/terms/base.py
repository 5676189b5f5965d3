"""What a term of the equation is, and the hooks by which the solvers run it."""

import dataclasses
import enum
import zlib
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import numpy as np

from meanfield.backend.tracing import is_traced
from meanfield.core.shapes import Flag, Masses, PerCell, Scalar
from meanfield.equation.equation import Equation, Instant
from meanfield.errors import InputError
from meanfield.formulas.expressions import Expression
from meanfield.mesh.grid import Mesh
from meanfield.models.base import Model, State
from meanfield.models.faces import ExitFace, exit_faces
from meanfield.models.fields import Fields
from meanfield.terms.operators import Operator, Stage

T = TypeVar("T")

STREAMS = 2**18
"""How many streams of random numbers there are for the terms to draw from."""


class Ability(enum.Flag):
    """What a term can do. Each solver lists what it needs, and refuses a term that lacks it."""

    APPLY = enum.auto()
    """Its operators have `apply` and `cfl_rate`, for `paper` and `fifth`."""
    SPARSE = enum.auto()
    """Its operators have `sparse` as well, for `implicit`, `steady` and `bifurcate`."""
    EVOLVE = enum.auto()
    """Its operators have `evolve` and `cfl_rate`, for `remap`."""
    NO_OPERATOR = enum.auto()
    """It has no operator, so it suits even a method that takes none."""
    SLABS = enum.auto()
    """It works on a density that is split among several devices."""
    ORBIT = enum.auto()
    """It keeps the mass, and its future depends on no state of its own, as `cycle` needs."""
    MOVE = enum.auto()
    """It acts on particles."""
    SMOOTH_MOVE = enum.auto()
    """Without noise its particles obey a differential equation, and may have a stationary state."""


ON_A_GRID = Ability.APPLY | Ability.SPARSE | Ability.EVOLVE | Ability.NO_OPERATOR
"""A term with none of these has no density."""


class DensityStep(NamedTuple):
    """One step of a density, of length `dt`, which starts at `time` on this `mesh`."""

    equation: Equation
    mesh: Mesh
    time: Scalar
    dt: Scalar


class ParticleStart(NamedTuple):
    """What a term knows of a network when it sets up its state."""

    model: Model
    zeros: PerCell
    wired: bool
    """Whether the cells hear different neighbours, so that each has its own fields."""
    slots: int
    """How many samples of the past may be kept."""
    key: jax.Array
    """A random key that belongs to this replica."""


class Integrator(NamedTuple):
    """A method that moves cells by their drift and diffusion."""

    move: Callable[..., State]
    """Takes a network, a time, the cells, a step and the noise, and gives where the cells end."""
    smooth: bool
    """Whether its paths are smooth enough for a cubic to follow them within a step."""


class ParticleStep(NamedTuple):
    """One step of a network, of length `dt`, which the terms change as they pass it along."""

    network: Any
    """The `meanfield.particles.network.Network`, which gives the fields, drift and diffusion."""
    time: Scalar
    dt: Scalar
    start: State
    """Where the integrator takes the cells from."""
    cells: State
    """Where the cells are now. The integrator moves them between `before_move` and `move`."""
    before: State
    """Where they were when the step began, before any term changed its `start`."""
    noise: Sequence[PerCell | None]
    """Standard normal numbers, for each variable that has noise."""
    random_key: Callable[[], jax.Array]
    """Gives a key that belongs to this term, this step and this replica alone."""
    after_save: Flag
    """Whether this is the first step since a save."""
    crossed: Sequence[PerCell] = ()
    """For each face that cells can cross, how often each did so in this step."""

    @property
    def now(self) -> Instant:
        """The equation at the start of the step."""
        return self.network.equation.at(self.time)

    def model_at(self, time: Scalar) -> Model:
        """Return the model with the ranges that it has at a `time`."""
        model = self.network.model
        return self.network.equation.at(time).model if model.parsed_processes.ranges else model

    def exits_at(self, time: Scalar) -> list[ExitFace]:
        return exit_faces(self.model_at(time).variables)

    def failing(self, failed: Flag) -> "ParticleStep":
        """Return the step with NaN for its cells if it has `failed`, which ends the run."""
        return self._replace(cells=[jax.numpy.where(failed, np.nan, x) for x in self.cells])

    def with_network(self, **changes: Any) -> "ParticleStep":
        return self._replace(network=dataclasses.replace(self.network, **changes))

    def with_equation(self, **changes: Any) -> "ParticleStep":
        return self.with_network(equation=dataclasses.replace(self.network.equation, **changes))


@dataclasses.dataclass(frozen=True)
class Term:
    """One piece of the equation, for both solvers. A subclass writes only the hooks that it needs.

    A term holds settings, and no arrays: what it must remember is its *state*, a pytree that the
    solver carries from step to step and stores in checkpoints. It has one state in a density, and
    another among particles. Hooks are pure functions, which JAX traces.
    """

    name: ClassVar[str]
    """The key of its state, in a run and in a checkpoint."""
    description: ClassVar[str]
    """What an error message calls it, such as "correlated noise"."""
    abilities: ClassVar[Ability] = Ability(0)
    conserves_cells: ClassVar[bool] = True
    """Whether the population keeps its size."""
    sets_cells_aside: ClassVar[bool] = False
    """Whether it takes cells out of the range, for a while or for good. Runs then save `mass`."""
    pins_window: ClassVar[bool] = True
    """Whether the grid must cover the whole range, as mass may land far from the density."""
    makes_corners: ClassVar[bool] = True
    """Whether a stationary density may have corners, at which high-order differences ripple."""
    is_random: ClassVar[bool] = False
    """Whether it makes cells differ by chance, so that a model with it has a density."""
    is_autonomous: ClassVar[bool] = True
    """Whether it is the same at all times, if its formulas are."""
    measures: ClassVar[Sequence[str]] = ()
    """The names of its `cell_values`."""

    def check(self, model: Model) -> None:
        """Raise an `InputError` if the term makes no sense in this `model`, which is being made."""

    def refusal(self, needs: Ability) -> str | None:
        """Return a better message than the solver's own, for an ability that the term lacks."""
        return None

    def complaints(self, model: Model) -> list[str]:
        """Return the words for each fault that it can find in a run.

        Among particles, its state then has `faults`, with a flag for each.
        """
        return []

    # In a density

    def operators(self, stage: Stage) -> list[Operator]:
        """Return what the term does to the masses at one instant."""
        return []

    def pinned_axes(self, model: Model) -> set[int]:
        """Return the axes along which the window may not move."""
        return {*range(len(model.variables))} if self.pins_window else set()

    def linear_axes(self, model: Model) -> set[int]:
        """Return the axes along which its operators need diffusion to be linear in the masses."""
        return set()

    def density_fields(self, stage: Stage) -> dict[str, jax.Array]:
        """Return the fields that it supplies, by name. The `stage` has those of earlier terms."""
        return {}

    def face_fluxes(self, stage: Stage) -> dict[tuple[int, int], Scalar]:
        """Return the mass that it sends through faces of the box in unit time, by axis and side."""
        return {}

    def start_density(self, model: Model, masses: Masses) -> Any:
        """Return its state at time 0, or `None` if it has none."""
        return None

    def at_start(
        self, state: Any, stage: Stage, step: DensityStep, nearness: jax.Array
    ) -> tuple[Any, Masses]:
        """Return its state and the masses after a `step` of no length, for a start beside an exit.

        `nearness` is, by axis and side, how far from that end the mass in the outermost grid cell
        really lies, over half a cell.
        """
        return state, stage.density.masses

    def before_step(
        self, state: Any, equation: Equation, time: Scalar, fields: Callable[[], Fields]
    ) -> Any:
        """Return its state once it has seen the `fields` at the start of a step."""
        return state

    def informed(self, state: Any, equation: Equation) -> Equation:
        """Return the `equation`, with whatever that needs to know of the term's state."""
        return equation

    def during_step(self, state: Any, operators: list[Any], step: DensityStep) -> list[Operator]:
        """Return its `operators`, adjusted to its state and to the length of the `step`."""
        return operators

    def after_step(self, state: Any, taken: list[jax.Array], step: DensityStep) -> Any:
        """Return its state after a `step`, given the masses that each operator has `taken`."""
        return state

    def held_mass(self, state: Any) -> Scalar | float:
        """Return the mass that it holds off the grid, and will give back."""
        return 0.0

    def rescaled(self, state: Any, factor: Scalar) -> Any:
        """Return its state with the `held_mass` multiplied by a `factor`, as all masses are."""
        return state

    def blow_up(self, stage: Stage) -> tuple[Flag, str] | None:
        """Return whether the solution is ceasing to exist, and the words that explain that."""
        return None

    def faults(self, stage: Stage) -> dict[str, Flag]:
        """Return whether the run must stop, by the words that explain each cause."""
        found = self.blow_up(stage)
        return {found[1]: found[0]} if found else {}

    def density_series(self, state: Any, stage: Stage) -> dict[str, jax.Array]:
        """Return what a result saves of it: numbers, or arrays by variable and perhaps by end.

        A stationary density has no history, so there the `state` is `None`.
        """
        return {}

    # Among particles

    @property
    def stream(self) -> int:
        """The number of its stream of random numbers."""
        return 1 + zlib.crc32(self.name.encode()) % STREAMS

    def start_particles(self, start: ParticleStart) -> Any:
        """Return its state at time 0, or `None` if it has none."""
        return None

    def first_move(self, state: Any, step: ParticleStep) -> tuple[Any, ParticleStep]:
        """Move the cells at time 0, before the first save. The `step` has no length."""
        return state, step

    def before_move(self, state: Any, step: ParticleStep) -> tuple[Any, ParticleStep]:
        """Change the network or the noise that the integrator is about to use."""
        return state, step

    def half_step(self, state: Any, step: ParticleStep) -> tuple[Any, ParticleStep]:
        """Act alone on the cells for half of the step. One half is just before the integrator, and
        the other just after it.
        """
        return state, step

    def interrupt(
        self, state: Any, step: ParticleStep, integrator: Integrator
    ) -> tuple[Any, ParticleStep]:
        """Act part of the way through the step that the `integrator` has just taken."""
        return state, step

    def move(self, state: Any, step: ParticleStep) -> tuple[Any, ParticleStep]:
        """Move the cells, after the integrator and before the walls bring them back."""
        return state, step

    def present(self, state: Any) -> PerCell | None:
        """Return which cells count in the moments, if the term `sets_cells_aside`."""
        return None

    def size(self, state: Any) -> Scalar | None:
        """Return the population's size over its first, if the term keeps count of that."""
        return None

    def cell_values(self, state: Any, cells: jax.Array) -> list[PerCell]:
        """Return a value for each cell, for each of the `measures`. Saves take their means."""
        return []

    def particle_series(self, model: Model, means: Any, lapse: Any) -> dict[str, Any]:
        """Return what a result saves, from the `means` of the `measures` along a last axis.

        `lapse` is the time since the save before. Both are arrays by save, of NumPy or of JAX.
        """
        return {name: means[..., place] for place, name in enumerate(self.measures)}


@dataclasses.dataclass(frozen=True)
class FieldTerm(Term):
    """A term that only supplies fields or saves series. It moves no mass, and no particle."""

    pins_window, makes_corners = False, False


def without_derivative(values: T, cells: str) -> T:
    """Return the `values`, and refuse to differentiate them. `cells` says which they belong to."""

    @jax.custom_jvp
    def same(values: T) -> T:
        return values

    @same.defjvp
    def refused(primals: Any, tangents: Any) -> Any:
        raise InputError(
            f"Particles {cells} have no derivative, since that either happens on a path or does "
            "not; use the density, by pure_solve or system=density."
        )

    return same(values)


def known_values(model: Model, formula: Expression) -> np.ndarray:
    """Return the values that a formula of the parameters has among the cells, for a `check`.

    There are none while the parameters are being traced. A bad value then makes the run diverge.
    """
    with jax.ensure_compile_time_eval():
        found = model.value_of(formula)
    return np.empty(0) if is_traced(found) else np.ravel(found).astype(float)
