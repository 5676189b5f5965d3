"""Running a sample of a population twice on the same Brownian paths, once with half the step."""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from meanfield.backend import loops
from meanfield.backend.programs import Program
from meanfield.models import Model, Variable
from meanfield.models.faces import exit_faces
from meanfield.numerics import accuracy
from meanfield.numerics.accuracy import Moments
from meanfield.particles.burst import Batch, ChunkSchedule, RunSchedule, follow, start
from meanfield.particles.coupled import flow_of
from meanfield.particles.flow import Flow, State
from meanfield.particles.network import Draw
from meanfield.particles.plan import Plan
from meanfield.particles.step_choice import steps_for
from meanfield.population import Population
from meanfield.population.diversity import Values
from meanfield.population.switches import reads_time
from meanfield.population.wiring import AllToAll
from meanfield.runs.parts import Part, Parts, Task
from meanfield.storage import checkpoints
from meanfield.storage.checkpoints import Checkpoint
from meanfield.terms import terms_of
from meanfield.terms.crossings import Crossings
from meanfield.terms.turnover import Turnover

SHARE = 6
"""A sample has one in so many of the cells, so the pair costs half as much as the run."""

FEWEST_CELLS, MOST_CELLS = 256, 2**16
GROUPS = 16
"""The scatter comes from so many parts of the sample: replicas, if it can have that many."""

HARMONICS = 32
"""How many harmonics of a phase are compared: as many as the default bins can show."""

NEGLIGIBLE = 0.001
"""A costly pair stops early if its gap would stay under this."""

BURST_CELL_STEPS = 2**24

LEAST_DEVIATION = 1e-6
"""A standard deviation counts as at least this share of the variable's spread."""

CLEAR = 3
"""A gap is seen beyond so many of its standard errors. One more is counted as hidden."""


class Gap(NamedTuple):
    """The largest gap between a pair of runs, in the unit of `error`."""

    seen: float
    """The part that stands clear of the scatter."""
    hidden: float
    """How much more there may be, which the sample is too small to show."""

    @property
    def clear(self) -> bool:
        """Whether more samples would add little."""
        return self.seen > CLEAR * self.hidden


class Pairs:
    """Pairs of runs of a `plan`, on independent samples of its cells. `parts` keeps them."""

    def __init__(self, plan: Plan, dtype: np.dtype, parts: Parts):
        self._plan, self._dtype, self._parts = plan, dtype, parts
        self._population, self._replicas, self._noisy = _sample(plan)
        self._flow = functools.cache(
            functools.partial(flow_of, self._population, dtype, plan.sampling.integrator)
        )
        self._saves = accuracy.checked_saves(plan.schedule.saves.size, 96)
        self._rows: dict[float, list[np.ndarray]] = {}
        self.rough = any(any(member.rough_noise[0]) for member in plan.population.members)
        # A noisy path may cross a threshold and come back unseen, within a step.
        self.rough |= bool(plan.population.model.parsed_processes.triggers) and self._noisy
        self.run_cost = plan.population.size * plan.sampling.replicas * plan.steps.sum()

    def stretch(self, wanted: float) -> float:
        """Return how many times as long the steps become. They still land on every stop."""
        return self._plan.steps.sum() / self._steps(wanted).sum()

    def cost(self, stretch: float, samples: int) -> float:
        """Return the steps of one cell in so many `samples`, as `run_cost` has for the run."""
        return 3 * samples * self._replicas * self._population.size * self._steps(stretch).sum()

    def gap(self, stretch: float, samples: int) -> Gap:
        """Return the gap over so many `samples`, between steps of a `stretch` and their halves."""
        found = self._rows.setdefault(stretch, [])
        found += [self._measured(stretch, sample) for sample in range(len(found), samples)]
        saves = min(map(len, found))
        gap = self._gap(np.concatenate([rows[:saves] for rows in found], axis=-1))
        times = self._plan.schedule.saves[self._saves]
        return Gap(*np.multiply(gap, times[-1] / times[saves - 1]).tolist())

    def _steps(self, stretch: float) -> np.ndarray:
        return np.ceil(self._plan.steps / stretch)

    def _measured(self, stretch: float, sample: int) -> np.ndarray:
        """Return both runs' `_sums`, by save."""
        inputs = self._plan.stops.times, self._plan.steps, stretch, sample
        loop = functools.partial(self._run, stretch, sample)
        return self._parts.stepped("pair", inputs, loop)["rows"]

    def _seen_enough(self, rows: list[np.ndarray]) -> bool:
        """Whether a pair may stop after these `rows`.

        A network that must be run whole would cost three times the run, so it may stop early.
        """
        population, times = self._population, self._plan.schedule.saves[self._saves]
        if len(rows) - 1 != np.searchsorted(times, times[-1] / SHARE):
            return False
        costly = population.size * self._replicas > 1024 and self.cost(1, 1) > 1.5 * self.run_cost
        model, most = population.model, NEGLIGIBLE * times[len(rows) - 1] / times[-1]
        steady = not (population.protocols or model.event_times or reads_time(model))
        return costly and steady and sum(self._gap(np.array(rows))) < most

    def prepared(self, stretch: float = 1.0, sample: int = 0) -> tuple:
        """Return a sample's two batches, their start, their steps, and their compiled program."""
        plan, population, replicas = self._plan, self._population, self._replicas
        numbers = sample * replicas + np.arange(replicas, dtype=np.int32)
        draws, seed = Draw.of(population, numbers, self._dtype), np.uint32(population.seed)
        slots = round(2 * plan.slots / min(stretch, 1))
        flow = self._flow(slots=slots)
        first, _ = Program(start, effort="modest")(batch := Batch(flow, draws, seed, numbers))
        batch = batch.once_started()
        pair = [
            batch._replace(flow=dataclasses.replace(batch.flow, halved=np.bool(halved)))  # type: ignore[arg-type]
            for halved in (False, True)
        ]
        steps = self._steps(stretch)
        wanted = np.isin(np.arange(steps.size), np.flatnonzero(plan.stops.saved)[self._saves])
        intervals = plan.intervals(self._dtype, steps)._replace(after_save=np.zeros_like(wanted))
        route = RunSchedule(intervals, wanted, wanted, loops.MOST_ROWS)
        program = Program(_burst, effort=flow.effort)
        return pair, first, route, program.compiled(pair[0], first, route.course(0, 0, 0)[0])

    def _run(self, stretch: float, sample: int, task: Task) -> Part:
        """Run one sample with whole steps and with half steps, and return the `_sums` of both."""
        pair, first, route, advance = self.prepared(stretch, sample)
        population, replicas = self._population, self._replicas
        steps, wanted = self._steps(stretch), route.saved
        states, rows, stop, done = (first, first), list[np.ndarray](), 0, 0
        if task.start:
            facts, arrays, _ = task.start
            states, rows = checkpoints.restored(states, arrays), list(arrays["rows"][...])
            stop, done = facts["place"]

        def state() -> Checkpoint:
            arrays = checkpoints.named(states) | {"rows": np.array(rows)}
            return Checkpoint({"place": [stop, done]}, arrays)

        burst = BURST_CELL_STEPS / (replicas * (population.size + population.links / 8))
        while stop < wanted.size:
            # It ends at the next save, where the pair may stop.
            ahead = steps[stop : stop + wanted[stop:].argmax() + 1].sum() - done
            course, _, stop, done = route.course(stop, done, int(min(max(1, burst), ahead)))
            states, sums = zip(*map(advance, pair, states, (course, _halved(course))), strict=True)  # type: ignore[assignment]
            jax.block_until_ready(states)
            if course.saved.any():
                rows.append(np.array(sums, float))
                if self._seen_enough(rows):
                    break
            task.report(state)
        return {"rows": np.array(rows)}

    def _gap(self, rows: np.ndarray) -> Gap:
        """Return the gap, from `_sums` by save, run, kind, measure and group."""
        if not np.isfinite(rows).all():
            return Gap(accuracy.MOST, 0.0)
        rounding = float(np.finfo(self._dtype).eps)
        mean, variance = rows.mean(axis=-1).transpose(2, 1, 0, 3)
        deviation = np.sqrt(variance)
        spread = Moments(mean[0], deviation[0]).spread(rounding)
        spread[[x for member in self._population.members for x in _harmonics(member.model)]] = 1
        gaps = rows[:, 0] - rows[:, 1]
        gaps[:, 1] /= (deviation.sum(axis=0) + LEAST_DEVIATION * spread)[..., None]
        gaps /= spread[:, None]
        scatter, groups = np.zeros(gaps.shape[:-1]), gaps.shape[-1]
        if self._noisy and groups > 1:  # it never falls: of so many saves, some are low by chance
            scatter = np.maximum.accumulate(gaps.var(axis=-1, ddof=1) / groups)
        seen = np.sqrt(np.maximum(gaps.mean(axis=-1) ** 2 - CLEAR**2 * scatter, 0))
        most = (seen + np.sqrt(scatter)).max()
        return Gap(seen.max(), most - seen.max() + rounding)


def _sample(plan: Plan) -> tuple[Population, int, bool]:
    """Return the network to try, how many replicas of it, and whether it is random as it runs."""
    population, total = plan.population, plan.population.size * plan.sampling.replicas
    integrator = plan.sampling.integrator
    noisy = (
        steps_for(population, plan.stops).noisy if integrator == "implicit" else integrator != "rk4"
    )
    noisy = noisy or bool(population.fluctuations)
    noisy = noisy or any(term.is_random for term in terms_of(population.model))
    cells = min(max(total // SHARE, FEWEST_CELLS), MOST_CELLS)
    lights = (member.forcing.light for member in population.members)
    particular = (
        population.tissue is not None
        or population.wiring != AllToAll()
        or any(light is not None and light.cells != "all" for light in lights)
        or any(law.holds(Values) for law in population.laws.values())
        or population.has_outliers  # a smaller network would lack them, and they err the most
    )
    count = population.size
    if population.model.parsed_processes.singular and not particular:
        # Each network would cost a whole lattice, however few its cells.
        return dataclasses.replace(population, count=min(count, cells)), 1, noisy
    if not particular:
        fewest = math.ceil(FEWEST_CELLS / GROUPS * count / min(population.counts))
        count = min(count, max(cells // GROUPS if noisy else cells, fewest))
        population = dataclasses.replace(population, count=count)
    replicas = max(1, cells // count) if noisy else 1
    return population, replicas - replicas % GROUPS or replicas, noisy


def _halved(course: ChunkSchedule) -> ChunkSchedule:
    steps, dt = course.intervals.steps, course.intervals.dt
    intervals = course.intervals._replace(steps=2 * steps, dt=dt / 2)
    return course._replace(intervals=intervals, done=2 * course.done)


def _burst(batch: Batch, state: State, course: ChunkSchedule) -> tuple[State, jax.Array]:
    state, _ = follow(batch, state, course, None, lambda *_: None)
    groups = min(batch.replicas.size * batch.flow.fewest, GROUPS)

    def sums(flow: Flow, own: State) -> jax.Array:
        cells, variables = flow.by_variable(own), flow.network.model.variables
        if exits := len(exit_faces(variables)):
            # Each cell's crossings so far count as variables. The absorbed stay on their walls.
            cells = jnp.concatenate([cells, jnp.moveaxis(own.terms[Crossings.name], -1, 0)[:exits]])
        if Turnover.name in own.terms:
            growth = own.terms[Turnover.name].growth.sum(-1, keepdims=True)
            cells = jnp.concatenate([cells, growth + 0 * cells[:1]])
        return _sums(cells, variables, groups)

    found = batch.flow.by_group(sums, state, axis=1)
    return state, jnp.hstack(batch.flow.by_population(found, axis=1))


def _harmonics(model: Model) -> list[bool]:
    """Return which of one population's `_sums` need no scale: its growth, and the harmonics."""
    own = len(model.names) + len(exit_faces(model.variables))
    circles = sum(v.periodic for v in model.variables)
    sizes = sum(isinstance(term, Turnover) for term in terms_of(model))
    return [False] * own + [True] * (sizes + 3 * HARMONICS * circles)


def _sums(cells: jax.Array, variables: tuple[Variable, ...], groups: int) -> jax.Array:
    """Return the mean, and the mean square about the sample's mean, by measure and group of cells.

    The first measures are the `cells`' own. A phase has none there, but has three at the end for
    each harmonic. One is the part along that of the cell's own network, which gives its size. The
    others are its two parts over its order, so that a shift of all phases counts only once.
    """

    def grouped(values: jax.Array) -> jax.Array:
        values = values.reshape(len(values), -1)
        size = values.shape[-1]
        return values[:, : size // groups * groups].reshape(len(values), groups, -1).mean(axis=2)

    # About the first cell, or the sums would lose the digits of a variable that is far from zero.
    origin = cells[:, :1, :1]
    x = cells - origin
    sums = jnp.stack([grouped(x) + origin[:, 0], grouped((x - x.mean((1, 2), keepdims=True)) ** 2)])
    for axis in (axis for axis, variable in enumerate(variables) if variable.periodic):
        first = variables[axis].observed(cells[axis])
        phasors = jax.lax.scan(lambda z, by: (z * by, z), first, jnp.stack([first] * HARMONICS))[1]
        along = phasors * jnp.sign(phasors.mean(axis=-1, keepdims=True)).conj()
        orders = jnp.arange(1, HARMONICS + 1, dtype=cells.dtype)[:, None, None]
        parts = grouped(jnp.concatenate([phasors.real / orders, phasors.imag / orders, along.real]))
        sums = jnp.hstack([sums.at[:, axis].set(0), jnp.stack([parts, 0 * parts])])
    return sums
