"""What a numerical method offers the flow: one step of a given length, and its limit."""

import abc
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from meanfield.core.refusals import require_choice, require_keys, require_number
from meanfield.core.shapes import Marginal, Masses, PerVariable, Scalar
from meanfield.density.controller import Attempt, CFLController, Controller, ErrorController, Limits
from meanfield.density.term_step import TermStep
from meanfield.equation.equation import Equation, Instant
from meanfield.errors import InputError
from meanfield.mesh import integrals
from meanfield.mesh.grid import MAX_VARIABLES, Density, Grid
from meanfield.models import Model
from meanfield.models.fields import Fields
from meanfield.terms import Ability, lacking

LEAST_ERROR = 1e-12
"""The least `step_error`."""

COUPLING_ERROR = 1e-5
"""The usual `coupling_error`. Steps that a CFL condition sets seldom come near it."""


class Step(NamedTuple):
    """A step that a method has prepared from one density, and that lacks only its length."""

    limits: Limits
    attempt: Callable[[Scalar, TermStep], Attempt]
    """Attempts a step of a given length. The controller decides whether it stands."""
    swept: PerVariable
    """The mass that lies against the moving window's ends."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Method(abc.ABC):
    """A way to take one step of a density, which conserves mass and keeps it non-negative.

    A subclass is a frozen dataclass whose fields are its settings. docs/extending.md says how to
    write one.
    """

    needs: ClassVar[Ability] = Ability.NO_OPERATOR
    """What it needs of every term. A model with a term that lacks this is refused."""
    controller: ClassVar[type[Controller]] = CFLController
    working_arrays: ClassVar[int] = 7
    """How many density-sized arrays a solve holds at its peak, rounded up."""
    gpu_arrays: ClassVar[int] = 4
    """How many density-sized arrays a solve holds on a GPU, where less is stored."""
    state_arrays: ClassVar[int] = 1
    """How many density-sized arrays a checkpoint holds."""
    halo: ClassVar[int] = 3
    """The most planes of grid cells that it reads from a neighbouring device."""
    split_axes: ClassVar[int] = 1
    """Along how many of the first axes it cuts the density among several devices, if it can."""
    most_variables: ClassVar[int] = MAX_VARIABLES
    windows: ClassVar[tuple[str, ...]] = ("moving", "fixed")
    """The kinds of window that the method has. Asked for another, it takes the first."""
    fewest_steps: ClassVar[int] = 200
    """The fewest steps in a run by default: enough to notice a drift that is on for 1% of it."""
    unforced_steps: ClassVar[int | None] = None
    """The fewest steps for an equation that does not change in time, if fewer will do for that."""
    centres_start: ClassVar[bool] = True
    """Whether a start that is narrower than a grid cell is shared by two, to keep its mean."""
    small_grid: ClassVar[int] = 2**10
    """Up to so many grid cells, its step is as fast when it is compiled with a modest effort."""
    brief_run: ClassVar[tuple[int, int]] = 2**14, 2**20
    """A run of up to so many steps, and cell-steps, is soonest done with the least effort."""
    interpolates: ClassVar[bool] = False
    """Whether a step may pass over saves, which are then taken from `earlier`."""

    @abc.abstractmethod
    def prepare(
        self, equation: Equation, density: Density, memory: Any, time: Scalar, grid: Grid
    ) -> Step:
        """Prepare the step from a `density` at `time`: return its limits, and how to attempt it.

        Work that both need, such as the first stage, is then done only once.
        """

    @property
    @abc.abstractmethod
    def resolution(self) -> float:
        """The fewest grid cells to a standard deviation that hold errors to a few percent."""

    def require_able(self, model: Model) -> None:
        """Refuse a model whose terms lack what this method `needs`, and name one that works."""
        able = [
            name
            for name, method in METHODS.items()
            if not lacking(model, method.needs) and max(model.sizes) <= method.most_variables
        ]
        remedy = f"scheme={min(able)}" if able else "simulate"
        for term in lacking(model, self.needs):
            raise InputError(f"scheme={self.name} cannot follow {term.description}; use {remedy}.")

    def currents(
        self, now: Instant, field: Fields, density: Density, grid: Grid
    ) -> list[Scalar] | None:
        """Return its own flux through each circle's seam, which is the truest in a steady state.

        If it returns `None`, the flux is found from the density by differences.
        """
        return None

    def remember(self, equation: Equation, density: Density) -> Any:
        """Return the memory with which the first step starts.

        Each step that stands leaves the next one's.
        """
        return None

    def marginals(self, density: Density, memory: Any) -> list[Marginal]:
        """Return the marginals of the density that the last step left. Each sums to 1."""
        return [line / line.sum() for line in integrals.marginals(density.masses)]

    def earlier(self, density: Density, memory: Any, lag: Scalar) -> Density:
        """Return the density as it was a `lag` ago, within the last step."""
        return density

    def refreshed(self, memory: Any, density: Density) -> Any:
        """Return the `memory` for a `density` whose masses have been changed between two steps."""
        return memory

    def rescaled(self, memory: Any, factor: Scalar) -> Any:
        """Return the `memory` that goes with masses which have been multiplied by a `factor`."""
        return memory

    def from_averages(self, masses: np.ndarray) -> np.ndarray:
        """Convert exact integrals over the grid cells to the masses that this method works with."""
        return masses

    def to_averages(self, masses: Masses, periodic: tuple[bool, ...]) -> Masses:
        """Convert this method's masses back to integrals over the grid cells, for saving."""
        return masses

    def with_steps_scaled(self, factor: float, dimensions: int) -> "Method":
        """Return the method with its tolerance set for steps that are `factor` times as long."""
        return self

    def coupling_error(self, dimensions: int) -> float:
        """Return the most that a step may err by, over a density's spread, because several
        populations did not foresee each other's fields.
        """
        return COUPLING_ERROR

    def numbers(self, dimensions: int) -> dict[str, float]:
        """Return the settings that a step can take as traced values, with no new compiling."""
        return {}

    def orders(self, model: Model) -> tuple[int, int]:
        """Return its order in space where all is smooth: at least, and at best."""
        return 2, 2

    def default_cells(self, dimensions: int) -> int:
        return {1: 128, 2: 64, 3: 48}.get(dimensions, 24)

    @property
    def name(self) -> str:
        return type(self).__name__.lower()

    def describe(self) -> dict[str, Any]:
        """Return the method as plain data, in the shape of its configuration."""
        return {"method": self.name, **dataclasses.asdict(self)}

    @classmethod
    def named(cls, name: "str | Method", **changes: Any) -> "Method":
        """Return a scheme, given as itself or by a `name` like `"remap"`, with any `changes`."""
        if not isinstance(name, Method):
            require_choice("scheme", name, METHODS)
        method = METHODS[name] if isinstance(name, str) else name
        require_keys("scheme.", changes, [field.name for field in dataclasses.fields(method)])
        return dataclasses.replace(method, **changes)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Adaptive(Method):
    """A method whose steps are as long as their own estimates of error allow.

    Attributes:
        step_error: The most that one step may err by. Its default is in `step_errors`.
    """

    step_error: float | None = None

    controller = ErrorController
    step_errors: ClassVar[Mapping[int, float]]
    """The default by the number of variables. It errs about as the default grid does."""
    most_error: ClassVar[float]
    error_order: ClassVar[int]
    """The power of the step that its estimate goes as."""

    def __post_init__(self) -> None:
        if (error := self.step_error) is not None:
            require_number(
                "scheme.step_error", error, at_least=LEAST_ERROR, at_most=self.most_error
            )

    def tolerance(self, dimensions: int) -> float:
        """Return the `step_error`, or its default for so many variables."""
        return self.step_errors[dimensions] if self.step_error is None else self.step_error

    def numbers(self, dimensions: int) -> dict[str, float]:
        return {"step_error": self.tolerance(dimensions)}

    def coupling_error(self, dimensions: int) -> float:
        return self.tolerance(dimensions) ** (3 / self.error_order)

    def with_steps_scaled(self, factor: float, dimensions: int) -> Self:
        error = self.tolerance(dimensions) * factor**self.error_order
        return dataclasses.replace(self, step_error=min(max(error, LEAST_ERROR), self.most_error))


METHODS: dict[str, Method] = {}
