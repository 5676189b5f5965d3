"""The error that a run of particles owes to its step, apart from sampling noise.

A sample of the population is run twice on the same Brownian paths, once with half the step. What
differs between the two by more than its own scatter is put down to the step.
"""

import dataclasses
import functools
import time
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

from meanfield.analysis import accuracy
from meanfield.analysis.accuracy import Moments
from meanfield.core import parallel
from meanfield.core.lowering import COMPILER_OPTIONS
from meanfield.models import Variable
from meanfield.particles import flow
from meanfield.particles.flow import Flow, State
from meanfield.particles.network import Draw, Network
from meanfield.particles.plan import Plan
from meanfield.population import Population
from meanfield.population.diversity import Values
from meanfield.population.jumps import reads_time
from meanfield.population.wiring import AllToAll

GAP = 0.6
"""The gap between the runs over the first one's error: 0.3 at order ½, 0.5 at 1, and 0.94 at 4."""

SHARE = 6
"""The sample has one in so many of the cells, so the pair costs half as much as the run."""

MOST_CELLS = 2**16
GROUPS = 16
"""The scatter comes from so many parts of the sample: replicas, if it can have that many."""

NEGLIGIBLE = 0.002
BURST_CELL_STEPS = 2**24

REMEDY = "tolerance=0.01, which shortens the step until it is under 1%"
SHORTER = "a shorter time.max_step; simulate with tolerance=0.01 names one"
"""For commands that take no `tolerance`."""


def step_error(
    plan: Plan, dtype: np.dtype, *, least_cells: int = 0, poll: Callable[[], None] = lambda: None
) -> float:
    """The `error` of a run with this `plan`. `poll` is called often, and may raise to stop it."""
    population, replicas, noisy = _sample(plan, least_cells)
    variables, times = population.model.variables, plan.schedule.saves
    periodic = np.array([variable.periodic for variable in variables])
    saves = accuracy.checked_saves(times.size, 96)
    # A network that must be run whole would cost three times the run, so it may stop early.
    costly = population.size * replicas > max(
        1024, plan.population.size * plan.sampling.replicas / 2
    )
    steady = not (population.protocols or reads_time(population.model))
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
    """A plan whose step meets the `tolerance`, if `budget` seconds can find one; and its error."""
    started = time.monotonic()
    cells = int(min(0.5 / tolerance**2, MOST_CELLS))  # enough to tell the error from the scatter
    while True:
        clock, error = time.monotonic(), step_error(plan, dtype, least_cells=cells)
        times = parallel.greatest(*(int(1e3 * (time.monotonic() - t)) for t in (started, clock)))
        order = 4 if plan.sampling.integrator == "rk4" else 1
        wanted = np.clip((error / (0.6 * tolerance)) ** (1 / order), 1.5, 8)
        stride = min(wanted, (1e3 * budget - times[0]) / max(times[1], 1))
        if error <= tolerance or stride < 1.5 or 8 * plan.steps.max() >= 2**30:
            return plan, error
        dt = (np.diff(plan.stops.times) / plan.steps[1:]).max() / stride
        schedule = dataclasses.replace(plan.schedule, max_step=float(f"{dt:.2g}"))
        plan = dataclasses.replace(plan, schedule=schedule)


def _sample(plan: Plan, least_cells: int) -> tuple[Population, int, bool]:
    """The network to try, how many replicas of it, and whether it is random as it runs."""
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
    """At each of the `saves`, the `_sums` of both runs."""
    numbers, network = np.arange(replicas, dtype=np.int32), Network.of(population, dtype)
    keys = flow.replica_keys(np.uint32(population.seed), numbers)
    draws, intervals = Draw.of(population, numbers, dtype), plan.intervals(dtype)
    flows = [
        Flow(network, population.size, plan.sampling.integrator, jnp.asarray(halved))
        for halved in (False, True)
    ]
    batches = [flow.start(flows[0], keys)] * 2
    burst = max(1, int(BURST_CELL_STEPS / (replicas * (population.size + population.links / 8))))
    wanted = set(np.flatnonzero(plan.stops.saved)[saves].tolist())
    for stop, steps in enumerate(plan.steps.astype(int).tolist()):
        interval = flow.Interval(*(values[stop] for values in intervals))  # type: ignore[index]
        for first in range(0, steps, burst):
            for side, k in enumerate((1, 2)):
                last = np.int32(k * min(first + burst, steps))
                part = interval._replace(steps=last, dt=interval.dt / dtype.type(k))
                moved = _advance(flows[side], draws, keys, batches[side], part, np.int32(k * first))
                batches[side] = jax.block_until_ready(moved[0])
            poll()
        if stop in wanted:
            yield np.array(_sums(batches, population.model.variables), float)


_advance = jax.jit(flow.advance, compiler_options=COMPILER_OPTIONS)


@functools.partial(jax.jit, static_argnums=1)
def _sums(batches: list[State], variables: tuple[Variable, ...]) -> jax.Array:
    """By run, kind, variable and group: the mean and the mean square about the sample's mean.

    For a phase, the first is its phasor's part along the sample's, and the second is 0.
    """

    def grouped(values: jax.Array) -> jax.Array:
        groups = min(values.size, GROUPS)
        return values.ravel()[: values.size // groups * groups].reshape(groups, -1).mean(axis=1)

    def one(x: jax.Array, variable: Variable) -> jax.Array:
        if variable.periodic:
            phasors = variable.observed(x)
            along = grouped((phasors * jnp.sign(phasors.mean()).conj()).real)
            return jnp.stack([along, 0 * along])
        return jnp.stack([grouped(x), grouped((x - x.mean()) ** 2)])

    return jnp.stack([jnp.stack([*map(one, batch.cells, variables)], 1) for batch in batches])


def _error(rows: np.ndarray, periodic: np.ndarray, noisy: bool, dtype: np.dtype) -> float:
    """From the `_sums` at each save."""
    if not np.isfinite(rows).all():
        return accuracy.MOST
    mean, variance = rows.mean(axis=-1).transpose(2, 1, 0, 3)
    deviation = np.sqrt(variance)
    spread = Moments(mean[0], deviation[0]).spread(periodic, float(np.finfo(dtype).eps))
    gaps = rows[:, 0] - rows[:, 1]
    gaps[:, 1] /= (deviation.sum(axis=0) + 1e-6 * spread)[..., None]
    scatter = gaps.var(axis=-1, ddof=1) / gaps.shape[-1] if noisy and gaps.shape[-1] > 1 else 0
    # Three standard errors, which never fall: among so many saves, some would be low by chance.
    squares = gaps.mean(axis=-1) ** 2 - 9 * np.maximum.accumulate(scatter + 0 * gaps[..., 0])
    return float((np.sqrt(np.maximum(squares, 0)) / spread).max() / GAP)
