"""Particles that cross an end: absorbed, or reset after a rest, or counted round a circle."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from meanfield.core.shapes import PerCell, Scalar
from meanfield.errors import InputError
from meanfield.formulas.functions import root
from meanfield.models import Model, features
from meanfield.models.base import State
from meanfield.models.boundaries import Reset
from meanfield.models.features import ExitFace
from meanfield.models.stacked import Stacked


class Leave(NamedTuple):
    """Each cell's time off the range, in a model that has exits."""

    wait: PerCell
    """Until it moves again: infinite once it is absorbed. Below 0, it is owed that much time."""
    passage: PerCell
    """When it was absorbed."""

    @classmethod
    def start(cls, model: Model, like: PerCell) -> "Leave | None":
        return cls(0 * like, 0 * like) if features.exits(model.variables) else None

    @property
    def present(self) -> PerCell:
        return self.wait <= 0

    @property
    def absorbed(self) -> PerCell:
        return jnp.isinf(self.wait)

    def own_steps(self, dt: Scalar) -> PerCell:
        """For how long each cell moves in the next step."""
        return jnp.clip(dt - self.wait, 0, 2 * dt)


class Path(NamedTuple):
    """The cells' moves in one step, as if there were no exits."""

    start: State
    stop: State
    end_time: Scalar
    dt: Scalar
    diffusion: Callable[[int], Callable[[PerCell], Any]]
    """For an axis, its diffusion as a function of that variable, times a cell's step over `dt`."""
    levels: jax.Array | None
    """A uniform random number for each cell, if there is noise."""


def crossed(model: Model, leave: Leave, path: Path) -> tuple[list[PerCell], Leave, list[PerCell]]:
    """The cells and their `leave` after a step, and by exit which crossed.

    A crossing is timed within the step.
    """
    own, moving = leave.own_steps(path.dt), leave.wait < path.dt
    cells = [jnp.where(moving, b, a) for a, b in zip(path.start, path.stop, strict=True)]
    wait, passage, latest = jnp.maximum(leave.wait - path.dt + own, 0), leave.passage, []
    for gate in features.exits(model.variables):
        before, after = (
            gate.end.outward * (gate.end.position - x[gate.axis]) for x in (path.start, path.stop)
        )
        spread = _spread(gate, path)
        hit = moving & ((after <= 0) | _bridged(gate, before * after, spread, path.levels))
        moving &= ~hit
        share = 1 - _passage(jnp.abs(before), jnp.abs(after), spread)
        since = share * own
        landing: list = [b + share * (a - b) for a, b in zip(path.start, path.stop, strict=True)]
        landing[gate.axis], rest = gate.end.position, jnp.inf
        if isinstance(gate.boundary, Reset):
            landing, rest = _reset(model, gate.axis, gate.boundary, landing)
        cells = [jnp.where(hit, new, x) for new, x in zip(landing, cells, strict=True)]
        wait = jnp.where(hit, rest - since, wait)
        passage = jnp.where(hit, path.end_time - since, passage)
        latest.append(hit)
    return _without_derivative(cells), Leave(wait, passage), latest


def _spread(gate: ExitFace, path: Path) -> PerCell | float:
    """DΔt, with the geometric mean of D at the cell and on the wall, where it may vanish."""
    along, start = path.diffusion(gate.axis), path.start[gate.axis]
    if (here := along(start)) is None:
        return 0.0
    return root(here) * root(along(0 * start + gate.end.position)) * path.dt


def _bridged(
    gate: ExitFace, product: PerCell, spread: PerCell | float, levels: jax.Array | None
) -> PerCell | bool:
    """Whether the Brownian bridge between two places, both inside, touched the wall.

    Its chance is exp(−ab/(DΔt)) at the distances a and b. Each exit reads its own part of the one
    random number.
    """
    if levels is None:
        return False
    own = ((levels if gate.side else 1 - levels) + gate.axis * 0.381966) % 1
    return (spread > 0) & (own < jnp.exp(-product / spread))


def _passage(before: PerCell, after: PerCell, spread: PerCell | float) -> PerCell:
    """The mean share of the step that a bridge takes to reach the wall, if it does.

    That is a Mills ratio, here in Boyd's approximation, which is good to 1.2%.
    """
    both = before + after
    reach = (jnp.pi - 1) * both + jnp.sqrt(both**2 + 4 * jnp.pi * spread)
    return jnp.pi * before / (reach + 1e-30)


def _reset(model: Model, axis: int, reset: Reset, state: list) -> tuple[list, Any]:
    state[axis] = model.value_of(reset.to)
    for name, size in dict(reset.jump).items():
        variable = model.variables[other := model.names.index(name)]
        moved = state[other] + model.value_of(size)
        state[other] = moved if variable.periodic else jnp.clip(moved, *variable.limits)
    rest = model.value_of(reset.refractory)
    return state, jnp.where(rest >= 0, rest, jnp.nan)


def laps(model: Model, free: Sequence[PerCell], wrapped: Sequence[PerCell]) -> list[PerCell]:
    """By circle, the net crossings of its seam: the turns by which a step's end was wrapped."""
    if isinstance(model, Stacked):
        (free,), (wrapped,) = free, wrapped  # type: ignore[assignment]
    circles = [(i, v.length) for i, v in enumerate(model.variables) if v.periodic]
    turns = [jnp.round((free[i] - wrapped[i]) * (1 / length)) for i, length in circles]
    return lax.stop_gradient(turns)


@jax.custom_jvp
def _without_derivative(cells: list[PerCell]) -> list[PerCell]:
    return cells


@_without_derivative.defjvp
def _refused(primals: Any, tangents: Any) -> Any:
    raise InputError(
        "Particles that are absorbed or reset have no derivative, since a path either crosses or "
        "does not; use the density, by pure_solve or system=density."
    )
