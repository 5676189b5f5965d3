"""The explicit method: its settings, and the parts that make up its step."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from meanfield.backend.lowering import materialise
from meanfield.backend.neighbours import Neighbours
from meanfield.core.refusals import require_choice
from meanfield.core.shapes import Ends, Masses, Scalar
from meanfield.density import window
from meanfield.density.controller import Attempt, Limits
from meanfield.density.fields import mean_field
from meanfield.density.fluxes.coefficients import face_coefficients, linear_axes
from meanfield.density.methods.base import METHODS, Method, Step
from meanfield.density.methods.explicit.integrators import INTEGRATORS
from meanfield.density.methods.explicit.reconstruction import RECONSTRUCTIONS
from meanfield.density.methods.explicit.transport import AxisTransport, Form, Transport
from meanfield.density.term_step import TermStep, departures, operators_at
from meanfield.equation.equation import Equation, Instant
from meanfield.mesh.grid import Density, Grid
from meanfield.models import Model
from meanfield.models.checks import reading_local_fields
from meanfield.models.fields import Fields
from meanfield.terms import Ability, Stage
from meanfield.terms.moving_walls import between_walls


class Memory(NamedTuple):
    rounding: Ends
    """What the window's ends have yet to move by. Over many short steps it would add up."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Scheme(Method):
    """A positive, conservative finite-volume scheme. The defaults are the paper's Appendix C.

    Attributes:
        reconstruction: `"centred"` slopes with a minmod fallback, `"minmod"` in every cell,
            first-order `"constant"`, or `"fifth"`.
        diffusion: `"log"` adds −D ∂log ρ to the velocity; `"central"` adds −D ∂ρ to the flux.
        integrator: Third order in three stages, `"ssprk33"`, or in four, `"ssprk43"`.
        cap_fluxes: Whether to limit fluxes in the density's far tails, for longer steps.
    """

    reconstruction: Literal["centred", "minmod", "constant", "fifth"] = "centred"
    diffusion: Literal["log", "central"] = "log"
    integrator: Literal["ssprk33", "ssprk43"] = "ssprk33"
    cap_fluxes: bool = False

    needs = Ability.APPLY
    centres_start = False  # the paper starts from exact integrals

    def __post_init__(self) -> None:
        require_choice("scheme.reconstruction", self.reconstruction, RECONSTRUCTIONS)
        require_choice("scheme.diffusion", self.diffusion, ("log", "central"))
        require_choice("scheme.integrator", self.integrator, INTEGRATORS)

    def remember(self, equation: Equation, density: Density) -> Memory:
        return Memory(jnp.zeros_like(density.mesh.ends))

    def prepare(
        self, equation: Equation, density: Density, memory: Memory, time: Scalar, grid: Grid
    ) -> Step:
        """Work out the first stage, which limits the step, and how the window's ends will move.

        They keep that velocity through all the stages.
        """
        integrator, now = INTEGRATORS[self.integrator], equation.at(time)
        field = mean_field(now, *density)
        motion = window.mesh_velocity(now, field, density, grid)
        first = self._right_side(now, field, density, grid, motion.end_velocities)
        first_rate = first.cfl_rate() / integrator.ssp_coefficient

        def attempt(dt: Scalar, terms: TermStep) -> Attempt:
            rates, stages = (
                [first_rate],
                [first._replace(operators=terms.adjusted(first.operators))],
            )

            def stage(fraction: float, compute: Callable[[], Masses]) -> Transport:
                masses, then = materialise(compute, on_gpu=False), equation.at(time + fraction * dt)
                mesh = density.mesh.moved(fraction * dt * motion.end_velocities)
                mesh = between_walls(equation, then.time, mesh)
                field = mean_field(then, masses, mesh)
                # A GPU sums the field as it writes the masses, but must not fuse two stages.
                masses, field = lax.optimization_barrier((masses, field))
                found = self._right_side(
                    then, field, Density(masses, mesh), grid, motion.end_velocities
                )
                stages.append(found._replace(operators=terms.adjusted(found.operators)))
                rates.append(jnp.maximum(rates[-1], found.cfl_rate() / integrator.ssp_coefficient))
                return stages[-1]

            masses = integrator.step(stages[0], stage, dt)
            taken = jax.tree.map(
                lambda *by_stage: dt * sum(map(jnp.multiply, integrator.weights, by_stage)),
                *(departures(each.operators, each.masses) for each in stages),
            )
            mesh, rounding = window.displaced(density.mesh, dt * motion.end_velocities, *memory)
            new = Density(
                masses, between_walls(equation, time + dt, window.within_walls(now.model, mesh))
            )
            return Attempt(new, rates[-1], Memory(rounding), taken=taken)

        return Step(Limits(first_rate, motion.rate), attempt, motion.swept)

    def _right_side(
        self, now: Instant, field: Fields, density: Density, grid: Grid, end_velocities: Ends
    ) -> Transport:
        (masses, mesh), model, rule = density, now.model, RECONSTRUCTIONS[self.reconstruction]
        moving, linear = window.moving_axes(grid, model), linear_axes(model)
        unpublished = bool(linear) or any(reading_local_fields(model, "diffusion"))
        chains = unpublished or not self.is_published(grid)
        faces = face_coefficients(now, field, mesh, end_velocities, chains=chains)
        cells = Neighbours(masses, rule.radius + 1, tuple(v.periodic for v in model.variables))
        log = self.diffusion == "log"
        forms = [Form(rule, log, self.cap_fluxes, axis in moving) for axis in mesh.axes]
        axes = [AxisTransport(cells, axis, faces[axis], forms[axis]) for axis in mesh.axes]
        stage = Stage(now, field, density, [axis.hops() for axis in axes])
        return Transport(masses, cells, axes, operators_at(stage))

    def currents(self, now: Instant, field: Fields, density: Density, grid: Grid) -> list[Scalar]:
        axes = self._right_side(now, field, density, grid, 0 * density.mesh.ends).axes
        return [axes[i].current() for i, v in enumerate(now.model.variables) if v.periodic]

    def is_published(self, grid: Grid) -> bool:
        """Whether every flux keeps the paper's form, even where the diffusion varies."""
        return grid.window == "fixed" and self.reconstruction != "fifth"

    @property
    def resolution(self) -> float:
        return RECONSTRUCTIONS[self.reconstruction].resolution

    def orders(self, model: Model) -> tuple[int, int]:
        return {"constant": (1, 1), "minmod": (1, 2), "fifth": (2, 3)}.get(
            self.reconstruction, (2, 2)
        )

    def default_cells(self, dimensions: int) -> int:
        fewer = dimensions == 3 and self.reconstruction == "fifth"
        return 32 if fewer else super().default_cells(dimensions)

    @property
    def name(self) -> str:
        return "fifth" if self.reconstruction == "fifth" else "paper"

    def describe(self) -> dict[str, Any]:
        return dataclasses.asdict(self)


METHODS["paper"] = Scheme()
METHODS["fifth"] = Scheme(reconstruction="fifth", integrator="ssprk43", cap_fluxes=True)
