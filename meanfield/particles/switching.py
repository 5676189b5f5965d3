"""Particles that switch between populations.

Each population keeps its count. It loses a part of its size, and in the one that gains it, some
cells give their places to copies of those that have left.
"""

import functools
from collections.abc import Mapping

import jax
import jax.numpy as jnp

from meanfield.core.shapes import PerCell
from meanfield.models.base import State
from meanfield.models.processes import Jump
from meanfield.terms import draws
from meanfield.terms.base import ParticleStep
from meanfield.terms.jumps import within_range
from meanfield.terms.turnover import Newcomers, Sized, chosen_by, renewed

Side = tuple[Sized, ParticleStep]
"""One population's size, and its step."""


def switched(sides: Mapping[str, Side]) -> dict[str, Side]:
    """Return some populations, by name, after half a step of the jumps between them."""
    newcomers: dict[str, list[Newcomers]] = {name: [] for name in sides}
    losses = {}
    for name, (state, step) in sides.items():
        now, jumps = step.now, step.now.model.parsed_processes.switches
        read = now.reader(step.cells, step.network.fields(now.model, step.cells))
        hazards = [step.dt / 2 * now.pace * read(jump.rate) for jump in jumps]
        losses[name] = total = sum(hazards, 0 * step.dt)
        for jump, hazard in zip(jumps, hazards, strict=True):
            chances = -jnp.expm1(-total) * hazard / jnp.where(total > 0, total, 1)
            amount = jump.offspring * now.portion * state.size * jnp.mean(chances)
            drawn = functools.partial(_copies, step, jump, chances)
            newcomers[str(jump.to)].append(Newcomers(amount, drawn))
    return {name: renewed(*side, -losses[name], newcomers[name]) for name, side in sides.items()}


def _copies(step: ParticleStep, jump: Jump, chances: PerCell, levels: jax.Array) -> State:
    """Return copies of the cells that make a `jump`, as they are after it."""
    now, count = step.now, step.cells[0].size
    parents = (
        chosen_by(chances, levels[0]) if chances.size > 1 else (levels[0] * count).astype(jnp.int32)
    )
    cells = [x[parents] for x in step.cells]
    fields = step.network.fields(now.model, step.cells).map(lambda x: x[parents] if x.ndim else x)
    standard = [*map(draws.standard_sample, jump.draws, levels[1:])]
    for axis, value in draws.landing(jump, standard, now.reader(cells, fields)).items():
        cells[axis] = within_range(now.model, axis, value + 0 * cells[axis])[0]
    return cells
