"""Births, deaths and arrivals, which change the size of a population.

Particles keep their count, and each stands for an equal part of that size. So a cell that does
worse than the mean may give its place to a copy of one that does better, or to a newcomer.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from meanfield.backend.lowering import binned, kahan_sum
from meanfield.core.shapes import Flag, Masses, OnCells, PerCell, Scalar
from meanfield.errors import InputError
from meanfield.mesh.grid import Mesh
from meanfield.mesh.integrals import expectation
from meanfield.models.base import Model, State
from meanfield.models.fields import Delay
from meanfield.models.initial import Law
from meanfield.models.processes import Processes, Source
from meanfield.terms.base import Ability, ParticleStart, ParticleStep, Term, without_derivative
from meanfield.terms.draws import Clocks
from meanfield.terms.jumps import bad_rate, is_bad
from meanfield.terms.operators import GROWTH_STEPS, Operator, Sparse, Stage

POINTS_PER_CELL, TAIL = 8, 1e-9
"""A source's law is taken at so many points for each grid cell, out to this tail."""

LEAST_SIZE = 1e-30
"""A population that has all but died out counts as this large when newcomers join it."""

HEADROOM = 1e4
"""A size is too large once it is within this factor of the largest number."""

TOO_LARGE = "the population has grown too large to count. Use precision=float64, or an earlier end"

LEVELS = 4
"""The random numbers that a newcomer may use, besides one for each variable."""


class Sized(NamedTuple):
    """The term's state among particles."""

    clocks: Clocks
    growth: jax.Array
    """The logarithm of the size, as a sum and its rounding error."""
    faults: jax.Array

    @property
    def size(self) -> Scalar:
        """The population's size, over its own at the start."""
        return jnp.exp(self.growth.sum(-1))


class Newcomers(NamedTuple):
    """Cells that join in half a step. Their `amount` is a share of all cells at the start."""

    amount: Scalar
    drawn: Callable[[jax.Array], State]
    """Gives one of them for each present cell, from rows of uniform numbers."""


@dataclasses.dataclass(frozen=True)
class Growth(Operator):
    """Mass is born and dies where it is, and some is `supplied` in unit time."""

    births: OnCells
    deaths: OnCells
    supplied: Masses | float

    def apply(self, masses: Masses) -> Masses:
        return (self.births - self.deaths) * masses + self.supplied

    def source(self) -> Masses | float:
        return self.supplied

    def departures(self, masses: Masses) -> jax.Array:
        return (self.births + self.deaths) * masses

    def cfl_rate(self) -> Scalar:
        return jnp.max(self.deaths) + GROWTH_STEPS * self.deformation()

    def deformation(self) -> Scalar:
        return expectation(self.stage.density.masses, self.births + self.deaths)

    def evolve(self, masses: Masses, dt: Scalar) -> tuple[Masses, jax.Array]:
        gain = jnp.expm1((self.births - self.deaths) * dt / 2)  # exp would round alike in all steps
        middle = masses + gain * masses + dt * self.supplied
        return middle + gain * middle, dt * self.departures(masses)

    def sparse(self) -> Sparse:
        rate = self.deaths - self.births + jnp.zeros_like(self.stage.density.masses)
        nothing = jnp.zeros((0, *rate.shape), rate.dtype)
        return Sparse(rate, nothing.astype(jnp.int32), nothing, 0.0)


@dataclasses.dataclass(frozen=True)
class Turnover(Term):
    """A model's `birth`, `death` and `sources`; and among particles, the offspring of its jumps."""

    processes: Processes
    with_exits: bool

    name, description = "turnover", "births, deaths or switching"
    conserves_cells, makes_corners, is_random = False, False, True
    measures = ("mass",)

    @property
    def abilities(self) -> Ability:  # type: ignore[override]
        found = Ability.APPLY | Ability.SPARSE | Ability.EVOLVE
        return found if self.with_exits else found | Ability.MOVE

    @property
    def pins_window(self) -> bool:  # type: ignore[override]
        return bool(self.processes.sources)

    def refusal(self, needs: Ability) -> str | None:
        if needs == Ability.MOVE:
            return f"Particles cannot follow {self.description} together with an exit; use solve."
        return None

    def check(self, model: Model) -> None:
        for source in self.processes.sources:
            for law, v in zip(source.laws, model.variables, strict=True):
                law.check(f"{source.rate.key.removesuffix('rate')}at.{v.name}", v.lower, v.upper)

    @property
    def _rates(self) -> list:
        own = self.processes
        return [*own.births, *own.deaths, *(source.rate for source in own.sources)]

    def complaints(self, model: Model) -> list[str]:
        return [*map(bad_rate, self._rates), TOO_LARGE]

    # In a density

    def operators(self, stage: Stage) -> list[Operator]:
        (masses, mesh), now, own = stage.density, stage.now, self.processes
        zero = jnp.zeros((), masses.dtype)
        births, deaths = (
            sum(map(stage.read, x), zero) * now.pace for x in (own.births, own.deaths)
        )
        supplied: Masses | float = 0.0
        for source in own.sources:
            lines = [_on_axis(law, mesh, axis) for axis, law in enumerate(source.laws)]
            rate = stage.read(source.rate) * now.node_weights / jnp.maximum(now.worth, LEAST_SIZE)
            supplied += functools.reduce(jnp.multiply, lines, rate)
        return [Growth(stage, births, deaths, supplied)]

    def faults(self, stage: Stage) -> dict[str, Flag]:
        flags = [is_bad(stage.read(rate)) for rate in self._rates]
        size = jnp.asarray(stage.now.surviving, stage.density.masses.dtype)
        return dict(zip(self.complaints(stage.now.model), [*flags, _too_large(size)], strict=True))

    def density_series(self, state: None, stage: Stage) -> dict[str, jax.Array]:
        return {"mass": stage.now.surviving * stage.density.masses.sum()}

    # Among particles

    def start_particles(self, start: ParticleStart) -> Sized:
        clocks = Clocks.started(jax.random.fold_in(start.key, self.stream), start.zeros)
        faults = jnp.zeros(len(self.complaints(start.model)), bool)
        return Sized(clocks, jnp.zeros(2, start.zeros.dtype), faults)

    def before_move(self, state: Sized, step: ParticleStep) -> tuple[Sized, ParticleStep]:
        return state, step.with_network(size=state.size)

    def half_step(self, state: Sized, step: ParticleStep) -> tuple[Sized, ParticleStep]:
        own, now, half = self.processes, step.now, step.dt / 2
        read = now.reader(step.cells, step.network.fields(now.model, step.cells))
        gains = [*map(read, own.births), *(-read(rate) for rate in own.deaths)]
        gains += [
            (j.offspring - 1) * read(j.rate) for j in own.jumps if j.offspring != 1 and not j.to
        ]
        growth = half * now.pace * sum(gains, 0 * half)
        newcomers = [
            Newcomers(
                half * jnp.mean(read(source.rate)) * jnp.exp(jnp.mean(growth) / 2),
                functools.partial(_arriving, now.model, source),
            )
            for source in own.sources
        ]
        faults = jnp.array([*(is_bad(read(rate)) for rate in self._rates), _too_large(state.size)])
        state, step = renewed(state._replace(faults=state.faults | faults), step, growth, newcomers)
        return state, step.failing(state.faults.any())

    def size(self, state: Sized) -> Scalar:
        return state.size

    def cell_values(self, state: Sized, cells: jax.Array) -> list[PerCell]:
        return [state.size[..., None]]


def renewed(
    state: Sized, step: ParticleStep, growth: jax.Array, newcomers: Sequence[Newcomers]
) -> tuple[Sized, ParticleStep]:
    """Return the cells once each is multiplied by exp(`growth`), and the `newcomers` join."""
    cells, growth = without_derivative((list(step.cells), growth), "that are born, die or switch")
    zero, selects = jnp.zeros((), growth.dtype), growth.size > 1
    mean = jnp.mean(growth)
    excess = jnp.expm1(growth - mean)
    kept = mean + jnp.log1p(jnp.mean(excess))
    present = jnp.maximum(step.now.portion * state.size * jnp.exp(kept), LEAST_SIZE)
    amounts = jnp.stack([zero, *(each.amount for each in newcomers)]) / present
    joining = amounts.sum()
    state = state._replace(growth=kahan_sum(state.growth, kept + jnp.log1p(joining)))
    if not (selects or newcomers):
        return state, step.with_network(size=state.size)
    if selects:
        _require_copies(step)
    advantage = (excess - jnp.mean(excess)) / (1 + jnp.mean(excess))
    losing = jnp.maximum(-advantage, 0)
    clocks = state.clocks._replace(left=state.clocks.left - jnp.log1p(joining) + jnp.log1p(-losing))
    levels = clocks.levels(1 + LEVELS + len(cells))
    candidates = [each.drawn(levels[1:-1]) for each in newcomers]
    if selects:
        parents = chosen_by(jnp.maximum(advantage, 0), levels[1])
        candidates.append([x[parents] for x in cells])
    pick, new = levels[0] * (joining + losing), candidates[-1]
    for bound, own in [*zip(amounts.cumsum()[1:], candidates, strict=False)][::-1]:
        new = [jnp.where(pick < bound, a, b) for a, b in zip(own, new, strict=True)]
    replaced = clocks.left < 0
    cells = [jnp.where(replaced, a, b) for a, b in zip(new, cells, strict=True)]
    state = state._replace(clocks=clocks.rung(replaced, levels))
    return state, step._replace(cells=cells).with_network(size=state.size)


def chosen_by(weights: PerCell, levels: PerCell) -> jax.Array:
    """Return the numbers of cells that are drawn in proportion to their `weights`."""
    bounds = weights.cumsum()
    return jnp.minimum(jnp.searchsorted(bounds, levels * bounds[-1]), weights.size - 1)


def _require_copies(step: ParticleStep) -> None:
    """Refuse cells that have more to them than their variables, which a copy would lack."""
    network, equation = step.network, step.network.equation
    delays = network.model.extra_fields_of(Delay).values()
    own = {
        "diversity": equation.diverse or equation.time_scale is not None,
        "wiring": network.links is not None,
        "light on some of them": jnp.ndim(equation.lit),
        "fluctuations of their own": any(not each.common for each in network.fluctuations.values()),
        "a delayed variable": any(isinstance(delay.source, str) for delay in delays),
    }
    for name in (name for name, present in own.items() if present):
        remedy = "use solve" if name == "diversity" else "leave that out"
        raise InputError(
            f"Particles that are born or die at different rates cannot have {name}; {remedy}."
        )


def _arriving(model: Model, source: Source, levels: jax.Array) -> State:
    parts = zip(source.laws, levels, model.variables, strict=False)
    return [law.draw(level, v.lower, v.upper) for law, level, v in parts]


def _too_large(size: Scalar) -> Flag:
    return size > jnp.finfo(size.dtype).max / HEADROOM


def _on_axis(law: Law, mesh: Mesh, axis: int) -> OnCells:
    """Return a `law` as masses along an `axis`, with its mean kept however narrow it is."""
    count, (lower, upper) = mesh.shape[axis], law.span(TAIL)
    edges = np.linspace(lower, upper, POINTS_PER_CELL * count + 1 if upper > lower else 2)
    masses = law.masses(edges) if upper > lower else np.ones(1)
    centres, weights = (
        jnp.asarray(x, mesh.ends.dtype) for x in ((edges[1:] + edges[:-1]) / 2, masses)
    )
    places = (centres - mesh.ends[axis, 0]) / mesh.spacing(axis) - 0.5
    weights = jnp.where(jnp.abs(places - (count - 1) / 2) <= count / 2 + 1e-3, weights, 0)
    below = jnp.clip(jnp.floor(places), 0, count - 2)
    share, index = jnp.clip(places - below, 0, 1), below.astype(jnp.int32)
    line = binned(
        jnp.append(weights * (1 - share), weights * share), jnp.append(index, index + 1), count
    )
    return mesh.along(axis, line / line.sum())
