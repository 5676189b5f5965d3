"""The error that a run of particles owes to its step, apart from sampling noise.

A sample of the population is run twice on the same Brownian paths, once with half the step. What
differs between the two by more than its own scatter is put down to the step.
"""

import dataclasses
import time
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

from meanfield.backend import loops, parallel
from meanfield.backend.programs import Program
from meanfield.models import Variable
from meanfield.models.faces import exit_faces
from meanfield.numerics import accuracy
from meanfield.numerics.accuracy import Moments
from meanfield.particles.burst import Batch, ChunkSchedule, RunSchedule, follow, start
from meanfield.particles.flow import Flow, State
from meanfield.particles.network import Draw, Network
from meanfield.particles.plan import Plan
from meanfield.population import Population
from meanfield.population.diversity import Values
from meanfield.population.switches import reads_time
from meanfield.population.wiring import AllToAll
from meanfield.terms.crossings import Crossings

GAP = 0.6
"""The gap between the runs over the first one's error: 0.3 at order ½, 0.5 at 1, and 0.94 at 4."""

SHARE = 6
"""The sample has one in so many of the cells, so the pair costs half as much as the run."""

MOST_CELLS = 2**16
GROUPS = 16
"""The scatter comes from so many parts of the sample: replicas, if it can have that many."""

NEGLIGIBLE = 0.002
"""A costly pair stops early if its error would stay under this."""

BURST_CELL_STEPS = 2**24

REMEDY = "tolerance=0.01, which shortens the step until it is under 1%"
SHORTER = "a shorter time.max_step; simulate with tolerance=0.01 names one"
"""The remedy that a warning names, for commands that take no `tolerance`."""

AIM, LEAST_STRIDE, MOST_STRIDE = 0.6, 1.5, 8
"""A shorter step aims for this share of the tolerance, and is shorter by a factor in this range."""

LEAST_DEVIATION = 1e-6
"""A standard deviation counts as at least this share of the variable's spread."""


def step_error(
    plan: Plan, dtype: np.dtype, *, least_cells: int = 0, poll: Callable[[], None] = lambda: None
) -> float:
    """Return the `error` of a run with this `plan`.

    `poll` is called often, and may raise to stop it.
    """
    population, replicas, noisy = _sample(plan, least_cells)
    variables, times = population.model.variables, plan.schedule.saves
    exits = len(exit_faces(variables))
    periodic = np.array([variable.periodic for variable in variables] + [False] * exits)
    saves = accuracy.checked_saves(times.size, 96)
    # A network that must be run whole would cost three times the run, so it may stop early.
    costly = population.size * replicas > max(
        1024, plan.population.size * plan.sampling.replicas / 2
    )
    steady = not (
        population.protocols or population.model.event_times or reads_time(population.model)
    )
    early = np.searchsorted(times[saves], times[-1] / SHARE) if costly and steady else None
    rows = []
    for index, row in enumerate(_pair(plan, population, replicas, dtype, saves, poll)):
        rows.append(row)
        if index == early and index > 0:
            so_far = _error(np.array(rows), periodic, noisy, dtype)
            if (whole := so_far * times[-1] / times[saves[index]]) < NEGLIGIBLE:
                return accuracy.rounded(whole)
    return accuracy.rounded(_error(np.array(rows), periodic, noisy, dtype))


def refined(plan: Plan, dtype: np.dtype, tolerance: float, budget: float) -> tuple[Plan, float]:
    """Return a plan whose step meets the `tolerance`, if `budget` seconds can find one; and its
    error.
    """
    started = time.monotonic()
    cells = int(min(0.5 / tolerance**2, MOST_CELLS))  # enough to tell the error from the scatter
    while True:
        clock, error = time.monotonic(), step_error(plan, dtype, least_cells=cells)
        times = parallel.greatest(*(int(1e3 * (time.monotonic() - t)) for t in (started, clock)))
        order = 4 if plan.sampling.integrator == "rk4" else 1
        wanted = np.clip((error / (AIM * tolerance)) ** (1 / order), LEAST_STRIDE, MOST_STRIDE)
        stride = min(wanted, (1e3 * budget - times[0]) / max(times[1], 1))
        if error <= tolerance or stride < LEAST_STRIDE or MOST_STRIDE * plan.steps.max() >= 2**30:
            return plan, error
        dt = (np.diff(plan.stops.times) / plan.steps[1:]).max() / stride
        schedule = dataclasses.replace(plan.schedule, max_step=float(f"{dt:.2g}"))
        plan = dataclasses.replace(plan, schedule=schedule)


def _sample(plan: Plan, least_cells: int) -> tuple[Population, int, bool]:
    """Return the network to try, how many replicas of it, and whether it is random as it runs."""
    population, total = plan.population, plan.population.size * plan.sampling.replicas
    noisy = plan.sampling.integrator != "rk4" or bool(population.fluctuations)
    cells = max(least_cells, min(total // SHARE, MOST_CELLS), 256)
    light = population.forcing.light
    particular = (
        population.tissue is not None
        or population.wiring != AllToAll()
        or (light is not None and light.cells != "all")
        or any(law.holds(Values) for law in population.laws.values())
    )
    count = population.size
    if not particular:
        count = min(count, cells // GROUPS if noisy else cells)
        population = dataclasses.replace(population, count=count)
    replicas = max(1, cells // count) if noisy else 1
    return population, replicas - replicas % GROUPS or replicas, noisy


def _pair(
    plan: Plan,
    population: Population,
    replicas: int,
    dtype: np.dtype,
    saves: np.ndarray,
    poll: Callable[[], None],
) -> Iterator[np.ndarray]:
    """Run the sample with whole steps and with half steps, and yield the `_sums` of both at each of
    the `saves`.
    """
    numbers, network = np.arange(replicas, dtype=np.int32), Network.of(population, dtype)
    draws, seed = Draw.of(population, numbers, dtype), np.uint32(population.seed)
    flow = Flow(network.stacked(), population.size, plan.sampling.integrator, slots=2 * plan.slots)
    first, _ = Program(start, effort="modest")(batch := Batch(flow, draws, seed, numbers))
    pair = [
        batch._replace(flow=dataclasses.replace(flow, halved=np.bool(halved)))  # type: ignore[arg-type]
        for halved in (False, True)
    ]
    wanted = np.isin(np.arange(plan.steps.size), np.flatnonzero(plan.stops.saved)[saves])
    intervals = plan.intervals(dtype)._replace(after_save=np.zeros_like(wanted))
    route = RunSchedule(intervals, wanted, wanted, loops.MOST_ROWS)
    states, stop, done = [first, first], 0, 0
    advance = Program(_burst, effort=flow.effort).compiled(pair[0], first, route.course(0, 0, 0)[0])
    burst = max(1, int(BURST_CELL_STEPS / (replicas * (population.size + population.links / 8))))
    while stop < wanted.size:
        # It ends at the next save, so that the caller can stop there.
        ahead = plan.steps[stop : stop + wanted[stop:].argmax() + 1].sum() - done
        course, _, stop, done = route.course(stop, done, int(min(burst, ahead)))
        states, sums = zip(*map(advance, pair, states, (course, _halved(course))), strict=True)  # type: ignore[assignment]
        jax.block_until_ready(states)
        poll()
        if course.saved.any():
            yield np.array(sums, float)


def _halved(course: ChunkSchedule) -> ChunkSchedule:
    steps, dt = course.intervals.steps, course.intervals.dt
    intervals = course.intervals._replace(steps=2 * steps, dt=dt / 2)
    return course._replace(intervals=intervals, done=2 * course.done)


def _burst(batch: Batch, state: State, course: ChunkSchedule) -> tuple[State, jax.Array]:
    state, _ = follow(batch, state, course, None, lambda *_: None)
    cells, variables = batch.flow.by_variable(state), batch.flow.network.model.variables
    if exits := len(exit_faces(variables)):
        # Each cell's crossings so far count as more variables. The absorbed stay on their walls.
        cells = jnp.concatenate([cells, jnp.moveaxis(state.terms[Crossings.name], -1, 0)[:exits]])
    return state, _sums(cells, variables)


def _sums(cells: jax.Array, variables: tuple[Variable, ...]) -> jax.Array:
    """Return the mean, and the mean square about the sample's mean, by variable and group of cells.

    For a phase, the first is its phasor's part along the sample's, and the second is 0.
    """

    def grouped(values: jax.Array) -> jax.Array:
        size = values.shape[-1]
        groups = min(size, GROUPS)
        return values[:, : size // groups * groups].reshape(len(values), groups, -1).mean(axis=2)

    x = cells.reshape(len(cells), -1)
    sums = jnp.stack([grouped(x), grouped((x - x.mean(axis=1, keepdims=True)) ** 2)])
    for axis in (axis for axis, variable in enumerate(variables) if variable.periodic):
        phasors = variables[axis].observed(x[axis : axis + 1])
        along = grouped((phasors * jnp.sign(phasors.mean()).conj()).real)
        sums = sums.at[:, axis].set(jnp.concatenate([along, 0 * along]))
    return sums


def _error(rows: np.ndarray, periodic: np.ndarray, noisy: bool, dtype: np.dtype) -> float:
    """Return the step's error, from both runs' `_sums` at each save.

    A gap counts only beyond its scatter.
    """
    if not np.isfinite(rows).all():
        return accuracy.MOST
    mean, variance = rows.mean(axis=-1).transpose(2, 1, 0, 3)
    deviation = np.sqrt(variance)
    spread = Moments(mean[0], deviation[0]).spread(periodic, float(np.finfo(dtype).eps))
    gaps = rows[:, 0] - rows[:, 1]
    gaps[:, 1] /= (deviation.sum(axis=0) + LEAST_DEVIATION * spread)[..., None]
    scatter = gaps.var(axis=-1, ddof=1) / gaps.shape[-1] if noisy and gaps.shape[-1] > 1 else 0
    # Three standard errors, which never fall: among so many saves, some would be low by chance.
    squares = gaps.mean(axis=-1) ** 2 - 9 * np.maximum.accumulate(scatter + 0 * gaps[..., 0])
    return accuracy.estimate(np.sqrt(np.maximum(squares, 0)), 0, scale=spread, gap=GAP)
