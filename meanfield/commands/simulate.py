"""`simulate`: from a model to the result of its particles."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from meanfield.backend import parallel, runtime
from meanfield.backend.programs import meanwhile
from meanfield.core.refusals import require_count
from meanfield.core.timeline import Schedule
from meanfield.errors import InputError
from meanfield.models.base import Model
from meanfield.models.fields import Delay
from meanfield.numerics import accuracy
from meanfield.particles import estimate
from meanfield.particles.driver import Driver
from meanfield.particles.plan import Plan, Sampling
from meanfield.population import (
    Diversity,
    Fluctuation,
    Light,
    Population,
    Protocol,
    Tissue,
    moved_changes,
)
from meanfield.population.wiring import AllToAll, Wiring
from meanfield.runs.command import command
from meanfield.runs.job import Job, Output
from meanfield.runs.progress import speaker
from meanfield.runs.result import Result, load
from meanfield.runs.run import IDENTITY, Run
from meanfield.storage import layout

WORKING_ARRAYS = 6
"""How many copies of a batch's state a step holds at its peak, rounded up."""

SOONER = "fewer cells or replicas, or a longer time.max_step; error will say if that is too long"


@command
def simulate(
    model: Model,
    *,
    end: float = 96.0,
    save_every: float = 1.0,
    discard: float | None = None,
    max_step: float | None = None,
    count: int | None = None,
    replicas: int = 1,
    seed: int = 0,
    integrator: str = "auto",
    chunk: int | None = None,
    bins: int = 64,
    traces: int | None = None,
    tissue: Tissue | str | None = None,
    wiring: Wiring = AllToAll(),
    diversity: Mapping[str, Diversity] | None = None,
    fluctuations: Mapping[str, Fluctuation] | None = None,
    common_noise: bool = False,
    light: Light | None = None,
    protocols: Sequence[Protocol] = (),
    tolerance: float | None = None,
    budget: float = 600.0,
    estimate_error: bool = True,
    precision: str = "float32",
    devices: int = 1,
    output: Output = None,
    overwrite: bool = False,
    resume: bool = False,
    checkpoint_every: float | None = 300.0,
    progress: bool = False,
) -> Result:
    """Integrate dXᵢ = drift(t, Xᵢ, m) dt + √(2 diffusion) dWᵢ, with m the signal that i hears.

    The noise is read as the model's `calculus` says, whichever integrator is used. Cost is linear
    in cells, replicas and steps. Arguments that are not listed here are those of `solve`.

    Args:
        max_step: The longest step. By default it follows from the model's fastest rates.
        count: The cells in one network: by default those of the tissue or wiring, or 10,000.
        replicas: The number of independent networks. Statistics are pooled over them.
        seed: Fixes every random number, whatever the `chunk`.
        integrator: `"euler"`, `"heun"`, `"rk4"` or `"implicit"`. `"auto"` takes Heun's, or RK4
            without noise; or the implicit one if the cells are stiff.
        chunk: How many replicas run at once. By default, what suits the device.
        bins: The bins of each marginal. They follow the cells, which fill at least half of them.
        traces: How many cells of the first replica have their paths saved. By default all, if
            there are at most 1,024 and their paths fit in 256 MB, and otherwise 16.
        tissue: Where the cells sit: `"slice"`, `"lobes"`, or a `Tissue` of your own.
        wiring: Who hears whom.
        diversity: Laws for per-cell values, by the name of a parameter or `"time_scale"`.
        fluctuations: Coloured noise, by the same names.
        common_noise: Whether the model's white noise is the same for all cells of a network.
        tolerance: The `error` to get below, by shortening the step before the run.
        estimate_error: Whether to measure the summary's `error`, which is that of the step alone.
        devices: How many share the replicas; or if there are too few of those, the cells.

    Raises:
        InputError: A setting cannot be used.
        DivergenceError: A cell stopped being finite, or went far beyond the domain.
    """
    population = Population(
        model, light, protocols, diversity, count, seed, tissue, wiring, fluctuations, common_noise
    )
    schedule = population.until_walls_meet(Schedule(end, save_every, discard, max_step))
    job = Job(
        precision, devices, output, overwrite, resume, checkpoint_every, progress, estimate_error
    )
    sampling = Sampling(integrator, traces, replicas, chunk, bins)
    accuracy.require_tolerance(tolerance, budget, estimated=estimate_error)
    return run_particles(population, schedule, sampling, job, tolerance, budget)


def run_particles(
    population: Population,
    schedule: Schedule,
    given: Sampling,
    job: Job,
    tolerance: float | None = None,
    budget: float = 0.0,
) -> Result:
    """Do what `simulate` does, for settings that have been checked and gathered."""
    model, count, replicas = population.model, population.size, given.replicas
    require_count("particles.replicas", replicas, at_most=2**30)
    require_count("particles.bins", given.bins, at_least=4, at_most=1024)
    if model.populations and job.devices > 1:
        raise InputError(f"Populations run on one device, so devices={job.devices} must be 1.")
    if replicas < job.devices:
        parallel.require_even("particles.count", count, job.devices)

    with job.opened(simulate) as (dtype, earlier):
        if tolerance is not None and earlier.setting("time.max_step", None) is not None:
            schedule = dataclasses.replace(schedule, max_step=None)  # it was only the first try
        schedule = earlier.continued(schedule, "max_step", "discard")
        cell_bytes = (max(model.sizes) + 1) * dtype.itemsize
        chunk = earlier.setting("particles.chunk", given.chunk)
        traces = earlier.setting("particles.traces", given.traces)
        with parallel.all_or_none():  # the hosts' memory may differ
            kept = _past_bytes(population, schedule, given, dtype) // WORKING_ARRAYS
            chunk = _batch_size(population, replicas, chunk, cell_bytes + kept, job.devices)
            traces = _traced(
                traces, min(population.counts), len(schedule.saves) * cell_bytes * len(model.sizes)
            )
        if given.integrator == "auto":  # the choice may depend on the end
            given = given._replace(
                integrator=earlier.setting("particles.integrator", None) or "auto"
            )
        plan = Plan.of(population, schedule, given._replace(chunk=chunk, traces=traces))
        config = population.describe(network=True) | job.describe()
        config["particles"] |= plan.sampling._asdict()
        header, error = job.header(population, "simulate", config), None
        # The pairs of a search for the step come before any result that could say whose they are.
        subject = [header.attrs.get(name) for name in IDENTITY]
        if tolerance is not None and earlier.setting("time.max_step", None) is None:
            job.reserve()
            job = dataclasses.replace(job, overwrite=True)  # what the search leaves is this run's
            speaker(job.progress and parallel.leads())("Choosing the step")
            parts = job.parts(job.keeper()).about(subject)
            plan, error = estimate.refined(plan, dtype, parts, tolerance, budget)
        integrator = plan.sampling.integrator
        config["time"] = plan.schedule.describe() | schedule.history()
        header = header.assign(_about_cells(population, traces))
        header.attrs["config"] = layout.described(model, config)
        earlier.require_same(header, vars(population))
        if earlier.finished(schedule.end):
            return _within(load(job.output or ""), tolerance)
        # Only the batch in hand is ever kept, so several of them must start again to go further.
        start = earlier.checkpoint
        if start and chunk < replicas and start.facts["end"] != schedule.end:
            start = None
        with Run(header, schedule.end, job, start) as run:
            run.progress.say(
                f"Simulating {replicas:,} × {count:,} cells with {integrator} steps of up to "
                f"{plan.schedule.dt_max:g} in {dtype} on {header.attrs['device']}"
            )
            run.progress.remedy = lambda: SOONER
            measuring = job.estimate_error and error is None
            ahead = functools.partial(estimate.compile_ahead, plan, dtype)
            with meanwhile(ahead, measuring and job.devices == 1):
                Driver(plan, run, dtype).complete()
            if measuring:
                run.progress.say("Measuring the step's error on a sample")
                parts, limit = run.parts.about(subject), tolerance or accuracy.LIMIT
                error = estimate.step_error(plan, dtype, parts, limit)
            _judge(run, error, tolerance, plan)
            run.warnings += moved_changes.of_an_earlier_release(population, plan.schedule)
    return run.result()


def _within(finished: Result, tolerance: float | None) -> Result:
    """Return a run that had `finished` before, unless it falls short of a new `tolerance`."""
    error, aim = finished.summary.get("error"), finished.summary.get("chosen", {}).get("tolerance")
    if tolerance in (None, aim) or (error is not None and error <= tolerance):
        return finished
    raise InputError(
        f"The finished run has not met tolerance={tolerance:g}, and a resumed run keeps its step; "
        "start again with overwrite=true."
    )


def _judge(run: Run, error: float | None, tolerance: float | None, plan: Plan) -> None:
    run.findings["error"] = error
    if tolerance is None or error is None:
        run.warnings += accuracy.warnings(
            error, estimate.remedy(error, plan), plan.population.model.variables
        )
        return
    run.findings["chosen"] = {"tolerance": tolerance, "max_step": plan.schedule.dt_max}
    if error > tolerance:
        cause = "the budget ran out; raise that"
        if run.start:
            cause = "a resumed run keeps its step; start again with overwrite=true"
        run.warnings.append(accuracy.shortfall(error, tolerance, cause))


def _about_cells(population: Population, traces: int) -> xr.Dataset:
    """Return what never changes about the first `traces` cells of the first replica."""
    arrays: dict[str, Any] = {
        f"diversity_{name}": ("cell", population.values(name, 0)[:traces])
        for name in population.laws
    }
    if (tissue := population.anatomy) is not None:
        arrays["position"] = (("cell", "axis"), tissue.positions[:traces])
        arrays["core"] = ("cell", np.asarray(tissue.core, np.int8)[:traces])
    return xr.Dataset(arrays if traces else {})


def _past_bytes(
    population: Population, schedule: Schedule, given: Sampling, dtype: np.dtype
) -> int:
    """Return the bytes that each cell's delayed past takes, with the copy that a burst makes."""
    wired = population.wiring != AllToAll()
    sources = {delay.source for delay in population.model.extra_fields_of(Delay).values()}
    own = sum(wired or isinstance(source, str) for source in sources)
    return own and 3 * own * dtype.itemsize * Plan.of(population, schedule, given).slots


def _traced(traces: int | None, count: int, path_bytes: int) -> int:
    if traces is None:
        traces = count if count <= 1024 and count * path_bytes <= 2**28 else 16
    require_count("particles.traces", traces, at_least=0)
    traces = min(traces, count)
    remedy = "trace fewer cells, or raise time.save_every"
    runtime.require_memory(f"particles.traces={traces}", 2 * traces * path_bytes, remedy)
    return traces


def _batch_size(
    population: Population, replicas: int, chunk: int | None, cell_bytes: int, devices: int
) -> int:
    """Return how many replicas make a batch, evened out so that the last needs little padding."""
    count, links = population.size, population.links
    if chunk is None:
        chunk = max(1, int(devices * runtime.batch_cells() / (count + links / 8)))
    require_count("particles.chunk", chunk)
    chunk = math.ceil(replicas / math.ceil(replicas / chunk))
    if replicas >= devices:
        chunk = devices * math.ceil(chunk / devices)
    runtime.require_memory(
        f"particles.count={count}" + (f" with particles.chunk={chunk}" if chunk > 1 else ""),
        chunk * (WORKING_ARRAYS * count * cell_bytes + 32 * links) / devices,
        "use a smaller particles.chunk" if chunk > 1 else "use fewer cells and more replicas",
        runtime.device_memory(),
    )
    return chunk
