"""The method's settings, and its step."""

import dataclasses

import jax
import jax.numpy as jnp

from meanfield.core.refusals import require_number
from meanfield.core.shapes import Masses, Scalar
from meanfield.density.controller import Attempt, ErrorController, Limits
from meanfield.density.fields import mean_field
from meanfield.density.grid import Density, Grid
from meanfield.density.methods.base import METHODS, Method, Step
from meanfield.density.methods.implicit.generator import Generator
from meanfield.density.methods.implicit.linear import backward_euler
from meanfield.population.equation import Equation

STEP_ERRORS = {1: 2e-3, 2: 1e-2}
"""By the number of variables: steps that err by about as much as the default grid does."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Implicit(Method):
    """Kopecz and Meister's modified Patankar Runge–Kutta method MPRK22, on the fixed box.

    It is second order, conservative and positive at any step, for two sparse solves.

    Attributes:
        step_error: The most mass by which a step may differ from its own first-order stage. A
            quarter of it takes twice the steps, for a quarter of the error. By default it is 2e-3
            with one variable, and 1e-2 with two.
    """

    step_error: float | None = None

    controller, unforced_steps, resolution = ErrorController, 10, 1.8
    most_variables, windows, working_arrays, split_axes = 2, ("fixed",), 400, 0

    def __post_init__(self) -> None:
        if self.step_error is not None:
            require_number("scheme.step_error", self.step_error, at_least=1e-12, at_most=0.5)

    def default_cells(self, dimensions: int) -> int:
        return 256 if dimensions == 1 else 64

    def paced(self, factor: float, dimensions: int) -> "Implicit":
        tolerance = self.step_error or STEP_ERRORS[dimensions]
        return Implicit(step_error=min(max(tolerance * factor**2, 1e-12), 0.5))

    def prepare(
        self, equation: Equation, density: Density, memory: None, time: Scalar, grid: Grid
    ) -> Step:
        (old, mesh), periodic = density, any(v.periodic for v in equation.model.variables)
        tolerance = self.step_error or STEP_ERRORS[len(mesh.axes)]

        def generator(time: Scalar, masses: Masses) -> Generator:
            now = equation.at(time)
            return Generator.of(now, mean_field(now.model, masses, mesh), mesh)

        def attempt(dt: Scalar) -> Attempt:
            first = generator(time, old)
            stage = backward_euler(jax.tree.map(lambda rate: dt * rate, first), old, periodic)
            # The trapezoid rule, with each hop weighted by its source's new mass over its stage's.
            filled = stage > jnp.finfo(stage.dtype).tiny ** 0.9
            weight = jnp.where(filled, _ratio(old, jnp.where(filled, stage, 1)), 1)
            second = generator(time + dt, stage)
            both = jax.tree.map(lambda a, b: dt / 2 * (weight * a + b), first, second)
            new = backward_euler(both, old, periodic)
            # The controller expects an error that goes as dt³, and this gap goes as dt².
            error = (jnp.abs(new - stage).sum() / tolerance) ** 1.5
            return Attempt(Density(new, mesh), 0 * dt, error=error, blend_rate=jnp.inf + 0 * dt)

        return Step(Limits(0 * time, 0 * time), attempt, jnp.zeros_like(mesh.ends[:, 0]))


@jax.custom_jvp
def _ratio(a: Masses, b: Masses) -> Masses:
    """a/b, with a derivative that does not square b, which may be tiny."""
    return a / b


_ratio.defjvps(lambda da, _, a, b: da / b, lambda db, ratio, a, b: -ratio * (db / b))

METHODS["implicit"] = Implicit()
