"""Ranges that depend on parameters and the time.

The grid spans the range at every moment, so its cells move and stretch with the walls. A density
then feels only its drift relative to them.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from meanfield.backend.tracing import is_traced
from meanfield.equation.equation import Equation
from meanfield.errors import InputError
from meanfield.mesh.grid import Density, Mesh
from meanfield.models.base import Model
from meanfield.models.ranges import ends_at
from meanfield.terms.base import Ability, Term


@dataclasses.dataclass(frozen=True)
class MovingWalls(Term):
    """A model's ranges that are formulas. Unless they are `timed`, they stand still in a run."""

    timed: bool

    name, description, makes_corners = "moving_walls", "a range that moves", False

    @property
    def is_autonomous(self) -> bool:  # type: ignore[override]
        return not self.timed

    @property
    def abilities(self) -> Ability:  # type: ignore[override]
        found = Ability.APPLY | Ability.SPARSE | Ability.MOVE
        return found if self.timed else found | Ability.EVOLVE

    def check(self, model: Model) -> None:
        for axis, ends in ends_at(model, 0.0).items():
            variable = model.variables[axis]
            if variable.periodic:
                raise InputError(f"{variable.name} is periodic, so its range must be two numbers.")
            given = [variable.lower, variable.upper]
            if (
                not is_traced(ends)
                and np.abs(ends - np.array(given, ends.dtype)).max() > 1e-5 * variable.length
            ):
                raise InputError(
                    f"The range of {variable.name} starts as {np.asarray(ends).tolist()}, but its "
                    f"Variable has {given}; make them agree."
                )

    def informed(self, state: None, equation: Equation) -> Equation:
        return dataclasses.replace(equation, comoving=self.timed)


def between_walls(equation: Equation, time: ArrayLike, mesh: Mesh) -> Mesh:
    """Return a `mesh` with the ends that the walls have at a `time`."""
    for axis, ends in ends_at(equation.model, time).items():
        mesh = Mesh(mesh.ends.at[axis].set(ends.astype(mesh.ends.dtype)), mesh.shape)
    return mesh


def refitted(equation: Equation, density: Density) -> Density:
    """Return a first `density` on the range that its parameters give, which may be traced.

    The cumulative mass is interpolated by cubics, so the derivative by an end is of second order.
    """
    (masses, old), mesh = density, between_walls(equation, 0.0, density.mesh)
    for axis in ends_at(equation.model, 0.0):
        lines, count = jnp.moveaxis(masses, axis, -1), mesh.shape[axis]
        moved = (mesh.ends[axis] - old.ends[axis]) / old.spacing(axis)
        index = jnp.arange(count + 1, dtype=masses.dtype)
        places = jnp.clip(index + moved[0] + (moved[1] - moved[0]) * index / count, 0, count)
        cell = jnp.minimum(jnp.floor(places), count - 1)
        s, cell = places - cell, cell.astype(jnp.int32)
        padded = jnp.pad(lines, [(0, 0)] * (lines.ndim - 1) + [(1, 1)], "edge")
        left, own, right = (padded[..., cell + i] for i in range(3))
        part = own * s + s * (1 - s) * ((1 - s) * (left - own) - s * (right - own)) / 2
        whole = (lines.cumsum(-1) - lines)[..., cell]
        # Where an edge has not left its cell, that cell's own mass keeps all its digits.
        between = jnp.where(jnp.diff(cell) == 1, own[..., :-1], jnp.diff(whole))
        new = between + jnp.diff(part)
        masses = jnp.moveaxis(jnp.where(new < 0, 0, new), -1, axis)
    return Density(masses * (density.masses.sum() / masses.sum()), mesh)
