"""The method's settings, and its step."""

import dataclasses

import jax
import jax.numpy as jnp

from meanfield.core.refusals import require_number
from meanfield.core.shapes import Masses, Scalar
from meanfield.density import crossing
from meanfield.density.controller import Attempt, ErrorController, Limits
from meanfield.density.fields import mean_field
from meanfield.density.fluxes.generator import Generator
from meanfield.density.methods.base import METHODS, Method, Step
from meanfield.density.methods.implicit.linear import backward_euler
from meanfield.density.outside import Returns
from meanfield.equation.equation import Equation, Instant
from meanfield.mesh.grid import Density, Grid
from meanfield.models import Model, features
from meanfield.models.base import Field

CARRIED = "a reset beside a second variable"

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

    def with_steps_scaled(self, factor: float, dimensions: int) -> "Implicit":
        tolerance = self.step_error or STEP_ERRORS[dimensions]
        return Implicit(step_error=min(max(tolerance * factor**2, 1e-12), 0.5))

    def lacks(self, model: Model) -> list[str]:
        has = features.features(model)
        carried = features.RESET in has and len(model.variables) > 1
        return [features.CORRELATION] * (features.CORRELATION in has) + [CARRIED] * carried

    def currents(self, now: Instant, field: Field, density: Density, grid: Grid) -> list[Scalar]:
        return Generator.of(now, field, density.mesh).currents(density.masses, now.model.variables)

    def prepare(
        self, equation: Equation, density: Density, memory: None, time: Scalar, grid: Grid
    ) -> Step:
        (old, mesh), periodic = density, any(v.periodic for v in equation.model.variables)
        tolerance = self.step_error or STEP_ERRORS[len(mesh.axes)]

        def generator(time: Scalar, masses: Masses) -> Generator:
            now = equation.at(time)
            return Generator.of(now, mean_field(now, masses, mesh), mesh)

        def attempt(dt: Scalar, returns: Returns) -> Attempt:
            def solved(rates: Generator) -> Masses:
                return _with_resets(rates, old + returns.released(), returns, periodic)

            first = generator(time, old)
            stage = solved(jax.tree.map(lambda rate: dt * rate, first))
            # The trapezoid rule, with each hop weighted by its source's new mass over its stage's.
            filled = stage > jnp.finfo(stage.dtype).tiny ** 0.9
            weight = jnp.where(filled, _ratio(old, jnp.where(filled, stage, 1)), 1)
            second = generator(time + dt, stage)
            both = jax.tree.map(lambda a, b: dt / 2 * (weight * a + b), first, second)
            new = solved(both)
            gates = zip(both.exits, features.exits(equation.model.variables), strict=True)
            left = [crossing.beside(rate * new, gate) for rate, gate in gates]
            gap = jnp.abs(new - stage).sum()
            if left:  # what is absorbed counts against the survivors
                gap /= jax.lax.stop_gradient(jnp.maximum(new.sum(), 1e-3))
            # The controller expects an error that goes as dt³, and this gap goes as dt².
            error, never = (gap / tolerance) ** 1.5, jnp.inf + 0 * dt
            return Attempt(Density(new, mesh), 0 * dt, error=error, blend_rate=never, left=left)

        return Step(Limits(0 * time, 0 * time), attempt, jnp.zeros_like(mesh.ends[:, 0]))


def _with_resets(rates: Generator, masses: Masses, returns: Returns, periodic: bool) -> Masses:
    """`backward_euler` in which fired mass returns at once, by Sherman and Morrison's formula.

    There is one variable, so each reset adds a matrix of rank one for each node.
    """
    one = jnp.ones_like(masses[:1])
    sources = {n: share * returns.placed(n, one) for n, share in returns.at_once.items()}
    found = backward_euler(rates, masses, periodic)
    echoes = {n: backward_euler(rates, source, periodic) for n, source in sources.items()}

    def fired(number: int, values: Masses) -> jax.Array:
        return (rates.exits[number] * values).sum(0)

    while echoes:
        number, echo = echoes.popitem()
        echo /= jnp.maximum(1 - fired(number, echo), jnp.finfo(echo.dtype).eps)
        found += echo * fired(number, found)
        echoes = {n: other + echo * fired(number, other) for n, other in echoes.items()}
    return found


@jax.custom_jvp
def _ratio(a: Masses, b: Masses) -> Masses:
    """a/b, with a derivative that does not square b, which may be tiny."""
    return a / b


_ratio.defjvps(lambda da, _, a, b: da / b, lambda db, ratio, a, b: -ratio * (db / b))

METHODS["implicit"] = Implicit()
