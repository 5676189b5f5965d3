"""`solve`: from a model to the result of its density."""

import functools
import math
import warnings
from collections.abc import Mapping, Sequence

from meanfield.backend import parallel
from meanfield.backend.programs import meanwhile
from meanfield.core.timeline import Schedule
from meanfield.density.choice import AUTO, chosen_scheme, sooner
from meanfield.density.driver import Driver
from meanfield.density.error import estimate
from meanfield.density.error.tolerance import Search
from meanfield.density.methods import METHODS, Method
from meanfield.density.problem import Problem
from meanfield.errors import AccuracyWarning
from meanfield.mesh.grid import MAX_VARIABLES, Grid
from meanfield.models.base import Model
from meanfield.numerics import accuracy
from meanfield.population import Diversity, Fluctuation, Light, Population, Protocol
from meanfield.population.clock import by_the_clock
from meanfield.population.precision import require_precision
from meanfield.runs.command import command
from meanfield.runs.job import Job, Output
from meanfield.runs.result import Result, load
from meanfield.runs.run import Run


@command
def solve(
    model: Model,
    *,
    end: float = 96.0,
    save_every: float = 1.0,
    discard: float | None = None,
    snapshots: Sequence[float] = (),
    max_step: float | None = None,
    light: Light | None = None,
    protocols: Sequence[Protocol] = (),
    diversity: Mapping[str, Diversity] | None = None,
    fluctuations: Mapping[str, Fluctuation] | None = None,
    seed: int = 0,
    grid: Grid = Grid(),
    scheme: Method | str = "paper",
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
    """Solve ∂ρ/∂t + Σᵢ ∂ᵢ(driftᵢ ρ) = Σᵢ ∂ᵢ²(diffusionᵢ ρ) for the density of a model's cells.

    Every scheme is second order, conserves mass and keeps the density non-negative. In three
    variables the cost of `"remap"` grows as cells³. That of the others grows as cells⁴, and as
    cells⁵ once diffusion sets the step.

    Args:
        model: What one cell does, and where the cells start.
        end: The last time, in the model's unit.
        save_every: The time between saves of the moments and marginals.
        discard: The time that period and amplitude skip; by default a quarter of the run.
        snapshots: Times at which to keep the whole density.
        max_step: The longest step; by default `end / 200`, or more for `"remap"` and `"implicit"`.
        light: A light schedule.
        protocols: Parameters that change for a while. Steps land on these changes, and the light's.
        diversity: Laws for per-cell values. Each multiplies the cost by `grid.nodes`.
        fluctuations: Coloured noise on parameters. For a density, each must be `common`.
        seed: Fixes the path of any noise that all cells share. `simulate` follows the same one.
        grid: The cells, and the window that they cover.
        scheme: `"paper"`, `"fifth"`, `"remap"` or `"implicit"`; one from `Scheme.named`; or
            `"auto"`, for the one that suits the model.
        tolerance: The `error` to get below, by finer and finer runs. Unless you have named another
            than `"paper"`, the scheme is chosen too.
        budget: About the most seconds to spend on that.
        estimate_error: Whether to measure the summary's `error`, by a second and coarser run.
        precision: `"float32"` or `"float64"`.
        devices: How many share the density, each holding a slab of the first axis.
        output: A folder for result.h5, which is written as the run goes, and summary.json.
        overwrite: Whether a result that is already in `output` may be replaced.
        resume: Whether to go on from the run in `output`, if there is one, perhaps to a later end.
        checkpoint_every: Seconds between checkpoints, which are also written at the end and when
            a signal stops the run. `None` writes none.
        progress: Whether to show progress and the time left on standard error.

    Raises:
        InputError: A setting cannot be used.
        DivergenceError: The drift or diffusion stopped being finite.

    Warns:
        AccuracyWarning: The `error` is over 0.02 or the `tolerance`, or the window swept up mass.
    """
    population = Population(
        model, light, protocols, diversity, seed=seed, fluctuations=fluctuations
    )
    job = Job(
        precision, devices, output, overwrite, resume, checkpoint_every, progress, estimate_error
    )
    schedule = population.until_walls_meet(Schedule(end, save_every, discard, max_step, snapshots))
    population = by_the_clock(population, schedule)
    if tolerance and (
        scheme == AUTO or Method.named(scheme) == METHODS["paper"]
    ):  # the search chooses
        scheme = "paper" if max(population.model.sizes) <= MAX_VARIABLES else "remap"
    earlier = job.earlier().get("scheme") if scheme == AUTO else None
    method = chosen_scheme(scheme, [population], end, devices, earlier)
    problem = Problem.of(population, grid, method)
    accuracy.require_tolerance(tolerance, budget, estimated=estimate_error)
    if tolerance is None:
        return run_density(problem, schedule, job)
    search = Search(problem, schedule, job, tolerance, budget)
    while search.next is not None:
        result = run_quietly(*search.take(), search)
    for message in result.warnings:
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return result


def run_density(
    problem: Problem, schedule: Schedule, job: Job, search: Search | None = None
) -> Result:
    """Do what `solve` does with gathered settings, perhaps as one attempt in a `search`."""
    with job.opened(solve) as (dtype, earlier):
        schedule = earlier.continued(problem.with_longest_step(schedule), "max_step")
        free = ["time.discard"]
        if problem.grid.rule == "auto" and earlier.setting("grid.rule", None) == "gauss":
            problem = problem.regridded(rule="gauss")
        elif earlier.lacks("grid.rule") and problem.grid.rule != "even":  # release 0.1 had no other
            problem, free = problem.regridded(rule="gauss"), [*free, "grid.rule"]
        if schedule.snapshots:
            require_precision(problem.population.model, dtype, densities=True)
        kept = 0 if job.output else len(schedule.snapshot_saves)
        with parallel.all_or_none():  # the hosts' memory may differ
            problem.require_runnable(
                dtype, devices=job.devices, saves=len(schedule.saves), snapshots=kept
            )
        lists = {"snapshots": [*schedule.snapshots], **schedule.history()}
        config = problem.describe() | {"time": schedule.describe() | lists} | job.describe()
        header = job.header(problem.population, "solve", config)
        header.attrs |= {"search": search.history()} if search else {}
        earlier.require_same(header, vars(problem.population) | vars(problem), free)
        if earlier.finished(schedule.end) and (search is None or search.accepts(job.output)):
            return load(job.output or "")
        with Run(header, schedule.end, job, earlier.checkpoint) as run:
            cells = problem.cells_in_words
            run.progress.say(f"Solving on {cells} cells in {dtype} on {header.attrs['device']}")
            run.progress.remedy = functools.partial(sooner, problem, schedule.end, job.devices)
            ahead = functools.partial(estimate.compile_ahead, problem, schedule, run, dtype)
            with meanwhile(ahead, job.estimate_error):
                warned = Driver(problem, schedule, run, dtype).complete()
            measure = functools.partial(estimate.of_run, problem, schedule, run, dtype)
            run.findings |= {"error": None, "density_error": None}
            if job.estimate_error:
                run.progress.say("Measuring the error on a coarser grid")
                # A search goes on to a finer run, which is worth more than a coarser third.
                run.findings |= measure(limit=math.inf if search else accuracy.LIMIT).findings()
            if search is None:
                run.warnings += warned(run.findings["error"])
            else:
                run.warnings += search.review(run, measure) + warned(0)
    return run.result()


def run_quietly(
    problem: Problem, schedule: Schedule, job: Job, search: Search | None = None
) -> Result:
    """Solve, and keep the warnings in the result, for a caller that judges them itself."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        return run_density(problem, schedule, job, search)
