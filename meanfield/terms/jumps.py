"""Jumps: at some rate a cell takes new values, divides, or joins another population.

A density takes a jump's random numbers by quadrature. Particles take half a step's jumps before the
integrator and half after it, each by Gillespie's method. Their offspring are left to `Turnover`.
"""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from meanfield.core.shapes import Flag, Masses, PerCell, Scalar
from meanfield.errors import InputError
from meanfield.models.base import Model, State
from meanfield.models.boundaries import Reflecting
from meanfield.models.faces import past_an_exit
from meanfield.models.processes import Jump, Written
from meanfield.terms import draws
from meanfield.terms.base import Ability, ParticleStart, ParticleStep, Term, without_derivative
from meanfield.terms.draws import Clocks
from meanfield.terms.landings import Landings
from meanfield.terms.operators import Operator, Stage

MOST_SPILT, FEW_SPILT = 1e-3, 10
"""This share of the jumps may land past a wall and stop at it, and so many cells more."""

MOST_JUMPS = 1000
"""The most that one cell may make in half a step."""

TOO_FAST = f"a cell jumps over {MOST_JUMPS:,} times in half a step. Lower time.max_step"


class Jumping(NamedTuple):
    """The term's state among particles."""

    clocks: Clocks
    spilt: jax.Array
    """For each formula of a landing, how many cells it has sent outside the range, and in all."""
    faults: jax.Array


def bad_rate(formula: Written) -> str:
    return f"{formula} is negative or not finite for some cells, which a rate cannot be"


def is_bad(rate: jax.Array) -> Flag:
    return ~((rate >= 0) & (rate < jnp.inf)).all()


@dataclasses.dataclass(frozen=True)
class Jumps(Term):
    """A model's `jumps`. The flow of several populations sees to those that lead to another."""

    jumps: Sequence[Jump]

    name, description, is_random = "jumps", "jumps", True

    @property
    def own(self) -> list[Jump]:
        """Those that keep a cell in its population."""
        return [jump for jump in self.jumps if not jump.to]

    @property
    def conserves_cells(self) -> bool:  # type: ignore[override]
        return all(jump.offspring == 1 and not jump.to for jump in self.jumps)

    @property
    def abilities(self) -> Ability:  # type: ignore[override]
        found = Ability.APPLY | Ability.SPARSE | Ability.EVOLVE | Ability.MOVE
        return found | Ability.ORBIT if self.conserves_cells else found

    def check(self, model: Model) -> None:
        for jump in self.jumps:
            plain = len(jump.axes) == 1 and jump.offspring == 1 and not jump.to
            for axis, formula in zip(jump.axes, jump.values, strict=True):
                if model.variables[axis].has_exit and not plain:
                    raise InputError(
                        f"{formula.key} moves a variable that has an exit, so that jump can do "
                        "nothing else; make the rest a jump of its own."
                    )

    def complaints(self, model: Model) -> list[str]:
        rates = [bad_rate(jump.rate) for jump in self.jumps]
        return [*rates, *self._spills(model, self.own), TOO_FAST]

    def _spills(self, model: Model, jumps: Sequence[Jump]) -> list[str]:
        return [
            f"{formula} takes cells out of the range of {model.names[axis]}, or is not finite. "
            "Widen that range, or keep them in it with min and max"
            for jump in jumps
            for axis, formula in zip(jump.axes, jump.values, strict=True)
        ]

    # In a density

    def operators(self, stage: Stage) -> list[Operator]:
        return [Landings(stage, jump) for jump in self.own]

    def pinned_axes(self, model: Model) -> set[int]:
        if any(jump.to for jump in self.jumps):
            return super().pinned_axes(model)
        return {axis for jump in self.jumps for axis in jump.axes}

    def faults(self, stage: Stage) -> dict[str, Flag]:
        each = [Landings(stage, jump) for jump in self.jumps]
        spills = [x.spilt(axis) > MOST_SPILT for x in each for axis in x.jump.axes]
        found = {bad_rate(x.jump.rate): is_bad(x.rate) for x in each}
        return found | dict(zip(self._spills(stage.now.model, self.jumps), spills, strict=True))

    # Among particles

    def start_particles(self, start: ParticleStart) -> Jumping:
        clocks = Clocks.started(jax.random.fold_in(start.key, self.stream), start.zeros)
        spilt = jnp.zeros((sum(len(jump.axes) for jump in self.own), 2), start.zeros.dtype)
        return Jumping(clocks, spilt, jnp.zeros(len(self.complaints(start.model)), bool))

    def half_step(self, state: Jumping, step: ParticleStep) -> tuple[Jumping, ParticleStep]:
        now, fields = step.now, step.network.fields(step.now.model, step.cells)
        model, zeros = now.model, jnp.zeros_like(step.cells[0])

        def rates(cells: State) -> jax.Array:
            moving = jnp.where(past_an_exit(model.variables, cells), 0, now.pace + zeros)
            own = [now.read(jump.rate, cells, fields) for jump in self.jumps]
            return jnp.stack([jnp.where(moving > 0, moving * rate, 0) for rate in own])

        def hazards(rates: jax.Array) -> jax.Array:
            """A cell that would become two jumps twice as often, and `Turnover` adds the cell."""
            pairs = zip(self.jumps, rates, strict=True)
            return jnp.stack([zeros, *(j.offspring * x for j, x in pairs if not j.to)]).cumsum(0)

        def due(carried: tuple) -> PerCell:
            _, state, present, left, _ = carried
            return state.clocks.left < hazards(present)[-1] * left

        def jumped(carried: tuple) -> tuple:
            (cells, state, present, left, rounds), ringing = carried, due(carried)
            bounds, clocks = hazards(present), state.clocks
            levels = clocks.levels(1 + max(len(jump.draws) for jump in self.own))
            chosen = (levels[0] * bounds[-1] > bounds[1:-1]).sum(0)
            read, tallies = now.reader(cells, fields), []
            for number, jump in enumerate(self.own):
                standard = [*map(draws.standard_sample, jump.draws, levels[1:])]
                taking = ringing & (chosen == number)
                for axis, value in draws.landing(jump, standard, read).items():
                    kept, outside = within_range(model, axis, value)
                    cells = [
                        jnp.where(taking, kept, x) if i == axis else x for i, x in enumerate(cells)
                    ]
                    spilt = jnp.where(
                        taking, jnp.where(jnp.isnan(value), jnp.inf, outside.astype(zeros.dtype)), 0
                    )
                    tallies.append([spilt.sum(), taking.sum().astype(spilt.dtype)])
            left -= jnp.where(ringing, clocks.left / bounds[-1], 0)
            spilt = state.spilt + jnp.array(tallies, zeros.dtype).reshape(-1, 2)
            state = state._replace(clocks=clocks.rung(ringing, levels), spilt=spilt)
            return cells, state, rates(cells), left, rounds + 1

        def unfinished(carried: tuple) -> Flag:
            return due(carried).any() & (carried[-1] < MOST_JUMPS) & ~is_bad(carried[2])

        first = list(step.cells), state, rates(step.cells), zeros + step.dt / 2, jnp.int32(0)
        last = without_derivative(first, "that jump")
        last = lax.while_loop(unfinished, jumped, last) if self.own else last
        cells, state, present, left, rounds = last
        clocks = state.clocks._replace(left=state.clocks.left - hazards(present)[-1] * left)
        spills = state.spilt[:, 0] > FEW_SPILT + MOST_SPILT * state.spilt[:, 1]
        faults = jnp.hstack([jax.vmap(is_bad)(present), spills, rounds >= MOST_JUMPS])
        state = state._replace(clocks=clocks, faults=state.faults | faults)
        return state, step._replace(cells=cells).failing(state.faults.any())


def within_range(model: Model, axis: int, values: jax.Array) -> tuple[jax.Array, Flag]:
    """Return where particles stop that jump to these `values`, and which of them met a wall."""
    kept, variable = values, model.variables[axis]
    if variable.periodic:
        return variable.lower + (values - variable.lower) % variable.length, jnp.isinf(values)
    for boundary, end in variable.ends():
        if isinstance(boundary, Reflecting):
            kept = jnp.where(end.passed(values), end.position, kept)
    return kept, kept != values


def switching(stages: Mapping[str, Stage]) -> dict[str, Any]:
    """Return the rate at which the jumps between some populations change the masses of each."""
    changes: dict[str, Masses] = {name: 0 * x.density.masses for name, x in stages.items()}
    for name, stage in stages.items():
        for jump in stage.now.model.parsed_processes.switches:
            landings, masses, to = Landings(stage, jump), stage.density.masses, str(jump.to)
            changes[name] -= landings.departures(masses)
            changes[to] += stage.now.worth / stages[to].now.worth * landings.arrivals(masses)
    return changes


def fastest_switch(stages: Iterable[Stage]) -> Scalar:
    """Return the greatest rate at which any cell leaves one of some populations."""
    rates = [
        sum((Landings(x, jump).cfl_rate() for jump in x.now.model.parsed_processes.switches), 0.0)
        for x in stages
    ]
    return lax.stop_gradient(jnp.array(rates).max())
