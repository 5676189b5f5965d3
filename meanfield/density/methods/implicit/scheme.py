"""The method's settings, and its step."""

import dataclasses

import jax
import jax.numpy as jnp

from meanfield.core.shapes import Masses, Scalar
from meanfield.density.controller import Attempt, Limits
from meanfield.density.fields import stage_of
from meanfield.density.fluxes.generator import Generator
from meanfield.density.methods.base import METHODS, Adaptive, Step
from meanfield.density.methods.implicit.linear import backward_euler
from meanfield.density.term_step import Operators, TermStep, departures, each_of, operators_at
from meanfield.equation.equation import Equation, Instant
from meanfield.mesh.grid import Density, Grid
from meanfield.models import Model
from meanfield.models.fields import Fields
from meanfield.population.probing import scattered_rates
from meanfield.terms import Ability
from meanfield.terms.moving_walls import between_walls

EMPTY_POWER = 0.9
"""A mass under this power of the least normal number is too small to divide by."""

FEWEST_SURVIVORS = 1e-3
"""A step's error is measured against the mass that is left, but against no less than this."""

STEP_ERRORS = {1: 2e-3, 2: 1e-2}

ADVECTIVE = 1000
"""Above this Péclet number of the range, the implicit scheme is little better than first order."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Implicit(Adaptive):
    """Kopecz and Meister's modified Patankar Runge–Kutta method MPRK22, on the fixed box.

    It is second order, conservative and positive at any step, for two sparse solves.

    Attributes:
        step_error: The most mass by which a step may differ from its own first-order stage. A
            quarter of it takes twice the steps, for a quarter of the error. By default it is 2e-3
            with one variable, and 1e-2 with two.
    """

    step_errors, most_error, error_order = STEP_ERRORS, 0.5, 2
    needs, unforced_steps, resolution = Ability.SPARSE, 10, 1.8
    most_variables, windows, working_arrays, split_axes = 2, ("fixed",), 400, 0

    def orders(self, model: Model) -> tuple[int, int]:
        """Where the drift far outweighs the diffusion, its fluxes are upwind ones."""
        return 1 if scattered_rates(model)[1] > ADVECTIVE else 2, 2

    def default_cells(self, dimensions: int) -> int:
        return 256 if dimensions == 1 else 64

    def currents(self, now: Instant, field: Fields, density: Density, grid: Grid) -> list[Scalar]:
        return Generator.of(now, field, density.mesh).currents(density.masses, now.model.variables)

    def prepare(
        self, equation: Equation, density: Density, memory: None, time: Scalar, grid: Grid
    ) -> Step:
        """Return a step of two linear solves. It has no limit but its error, which is their gap."""
        (old, mesh), periodic = density, any(v.periodic for v in equation.model.variables)
        tolerance = self.tolerance(len(mesh.axes))

        def attempt(dt: Scalar, terms: TermStep) -> Attempt:
            first, early = _generator(equation.at(time), density, terms)
            stage = backward_euler(first.weighted(dt), old + dt * _source(early), periodic)
            # The trapezoid rule, with each hop weighted by its source's new mass over its stage's.
            filled = stage > jnp.finfo(stage.dtype).tiny ** EMPTY_POWER
            weight = jnp.where(filled, _ratio(old, jnp.where(filled, stage, 1)), 1)
            moved = between_walls(equation, time + dt, mesh)
            second, late = _generator(equation.at(time + dt), Density(stage, moved), terms)
            both = first.weighted(weight).plus(second).weighted(dt / 2)
            new = backward_euler(both, old + dt / 2 * (_source(early) + _source(late)), periodic)
            taken = jax.tree.map(
                lambda a, b: dt / 2 * (a + b),
                departures(early, weight * new),
                departures(late, new),
            )
            gap = jnp.abs(new - stage).sum()
            if taken:  # what is absorbed counts against the survivors
                gap /= jax.lax.stop_gradient(jnp.maximum(new.sum(), FEWEST_SURVIVORS))
            # The controller expects an error that goes as dt³, and this gap goes as dt².
            error, never = (gap / tolerance) ** 1.5, jnp.inf + 0 * dt
            # Masses stay positive as long as no cell's can double within the step.
            growth = 0 * dt
            if equation.model.parsed_processes.has_turnover:
                growth = 2 * jnp.maximum(-jnp.minimum(first.leak(), both.leak() / dt).min(), 0)
            return Attempt(Density(new, moved), growth, error=error, blend_rate=never, taken=taken)

        return Step(Limits(0 * time, 0 * time), attempt, jnp.zeros_like(mesh.ends[:, 0]))


def _generator(now: Instant, density: Density, terms: TermStep) -> tuple[Generator, Operators]:
    """Return the whole generator at one stage, and the terms' operators that are in it."""
    stage = stage_of(now, density)
    own = Generator.of(now, stage.fields, density.mesh)
    hops = list(zip(own.up, own.down, strict=True))
    operators = terms.adjusted(operators_at(stage._replace(hops=hops)))
    parts = [operator.sparse() for operator in each_of(operators)]
    return own._replace(terms=[part for part in parts if part is not None]), operators


def _source(operators: Operators) -> Masses | float:
    return sum((operator.source() for operator in each_of(operators)), 0.0)


@jax.custom_jvp
def _ratio(a: Masses, b: Masses) -> Masses:
    """Return a/b, with a derivative that does not square b, which may be tiny."""
    return a / b


_ratio.defjvps(lambda da, _, a, b: da / b, lambda db, ratio, a, b: -ratio * (db / b))

METHODS["implicit"] = Implicit()
