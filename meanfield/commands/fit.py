"""The driver: from a model and a recording to estimates."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from meanfield.backend import runtime
from meanfield.backend.programs import meanwhile
from meanfield.core.refusals import require_choice, require_count, require_range
from meanfield.core.timeline import Schedule
from meanfield.density.choice import chosen_scheme
from meanfield.density.error.estimate import Estimate, of_series
from meanfield.density.methods import Method
from meanfield.density.problem import Problem
from meanfield.density.pure import PureSolve
from meanfield.errors import InputError
from meanfield.fitting import optimiser, starting
from meanfield.fitting.optimiser import Iterate
from meanfield.fitting.outcome import about_the_rhythm, outcome
from meanfield.fitting.samples import selected
from meanfield.fitting.solver import Solver
from meanfield.fitting.unknowns import Unknowns
from meanfield.mesh.grid import Grid
from meanfield.models import Model
from meanfield.particles.estimate import step_error
from meanfield.particles.plan import Plan, Sampling
from meanfield.particles.pure import PureSimulate
from meanfield.population import Diversity, Light, Population, Protocol
from meanfield.population.choice import chosen_system
from meanfield.population.probing import depends_on_time, has_noise
from meanfield.readers.tables import Recording
from meanfield.runs.command import command
from meanfield.runs.job import Output
from meanfield.runs.journal import Journal
from meanfield.runs.parts import digest
from meanfield.runs.result import Result, load
from meanfield.runs.tables import in_words
from meanfield.storage import layout

NOISY_CELLS = 1000


@command
def fit(
    model: Model,
    data: str | os.PathLike[str] | Recording | tuple[Any, Any],
    *,
    column: str | int | None = None,
    time_column: str | int | None = None,
    time_unit: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    sheet: str | None = None,
    block: int | None = None,
    interval: float | None = None,
    free: str | Sequence[str] = ("K",),
    bounds: Mapping[str, Sequence[float]] | None = None,
    readout: str | None = None,
    calibrate: bool = True,
    trend: int = 2,
    time_range: Sequence[float] | None = None,
    period_range: Sequence[float] | None = None,
    iterations: int = 20,
    system: str = "auto",
    grid: Grid = Grid(),
    scheme: Method | str = "auto",
    count: int | None = None,
    seed: int = 0,
    light: Light | None = None,
    protocols: Sequence[Protocol] = (),
    diversity: Mapping[str, Diversity] | None = None,
    estimate_error: bool = True,
    precision: str = "float32",
    output: Output = None,
    overwrite: bool = False,
    resume: bool = False,
    progress: bool = False,
) -> Result:
    """Fit the `free` parameters so that the population's mean follows a recording.

    Arguments that are not listed here are those of `solve`, `simulate` and `read_table`.

    Args:
        model: Its values are the start of the search.
        data: A table's file, what `read_table` gave, or a pair of times and values.
        bounds: `[lower, upper]` by name; by default a tenth of the start and ten times it.
        readout: The variable whose mean was recorded; by default the model's own readout.
        calibrate: Whether to fit a scale, an offset, a trend, the starting phase and the clock's
            rate too. Without, the data are the mean itself, from the model's own start.
        trend: The degree of the baseline's polynomial.
        time_range: The first and last time to use.
        period_range: The shortest and longest period, in hours, at which to look for the data's
            rhythm. By default it is looked for near the model's own.
        resume: Whether to go on from the runs of the solver that were finished in `output`.
        iterations: The most steps of the search, each with a run for every free parameter.
        system: `"density"` or `"particles"`. `"auto"` takes the density if the model has noise and
            at most three variables, and no `count` is given.

    Warns:
        AccuracyWarning: The data cannot tell parameters apart, or the fit is poor or unfinished.
    """
    population = Population(model, light, protocols, diversity, seed=seed)
    unknowns = Unknowns(model, free, bounds or {})
    require_choice("readout", readout or model.names[0], model.names)
    require_count("trend", trend, at_least=0, at_most=10)
    require_count("iterations", iterations)
    if period_range is not None:
        require_range("period_range", period_range, above=0)
    table: dict[str, Any] = {"column": column, "time_column": time_column, "time_unit": time_unit}
    table |= {"decimal": decimal, "day_first": day_first, "sheet": sheet}
    table |= {"block": block, "interval": interval}
    recording, read = selected(
        data, table, time_range, len(unknowns.names) + calibrate * (trend + 4)
    )
    # Forcing ties the model to the recording's own clock.
    timed = not calibrate or bool(light or protocols) or depends_on_time(model)
    if timed and recording.time[0] < 0:
        raise InputError("The data begin before the model's time 0; cut them with time_range.")

    widest = model.replace(**{name: max(ends) for name, ends in unknowns.bounds.items()})
    system = chosen_system(system, [widest], network=bool(count))
    journal = Journal(output, overwrite, resume, progress)
    say = journal.say
    if system == "density":
        span, earlier = np.ptp(recording.time), journal.earlier("scheme")
        problem = Problem.of(
            population, grid, chosen_scheme(scheme, [population], span, 1, earlier)
        )
        config = problem.describe()
    else:
        noisy = has_noise(widest)
        count = count or (NOISY_CELLS if noisy or diversity else 1)
        population = dataclasses.replace(population, count=count, divided=count > 1)
        config, sampling = population.describe(network=True), Sampling("heun" if noisy else "auto")

    def plan(schedule: Schedule, cells: Population) -> Plan:
        """Return the plan for some `cells`, with the step that suits the starting values."""
        return dataclasses.replace(Plan.of(population, schedule, sampling), population=cells)

    def pure(schedule: Schedule, cells: Population) -> PureSolve | PureSimulate:
        if system == "density":
            posed = dataclasses.replace(problem, population=cells)
            return PureSolve.of(posed, schedule, "forward", estimate_error)
        return PureSimulate.of(plan(schedule, cells), "forward")

    effort = problem.effort if system == "density" else "full"
    solver = Solver(pure, population, unknowns, readout, precision, journal, effort)
    config |= {
        "free": unknowns.names,
        "bounds": unknowns.bounds,
        "readout": readout,
        "calibrate": calibrate,
        "trend": trend,
        "time_range": time_range,
        "period_range": period_range,
        "data": str(data) if isinstance(data, str | os.PathLike) else None,
        **table,
        "system": system,
        "precision": precision,
    }
    more = {
        "samples": digest(recording[:2]),
        "iterations": iterations,
        "estimate_error": estimate_error,
    }
    if journal.begin(fit, population, config | more):
        return load(output or "")
    say(f"Read {in_words(read)}")
    say(f"Fitting {', '.join(unknowns.names)} on {runtime.device_name()}")

    def report(at: Iterate) -> None:
        values = ", ".join(f"{k} = {v:.5g}" for k, v in unknowns.values(at.point).items())
        say(f"{values}: residual {at.loss**0.5:.4g}")

    def errors_at(fitted: Model) -> dict[str, float]:
        best_fit = dataclasses.replace(population, model=fitted)
        with runtime.working_precision(precision) as dtype:
            if system == "density":
                posed = dataclasses.replace(problem, population=best_fit)
                return of_series(posed, solver.schedule, solver.series, dtype).findings()
            return {"error": step_error(plan(solver.schedule, best_fit), dtype, journal)}

    def compile_check() -> None:
        Estimate.ahead(problem, solver.schedule).second.prepared()

    with journal, meanwhile(compile_check, estimate_error and system == "density"):
        start = starting.start(
            solver, recording, trend, period_range, calibrate=calibrate, timed=timed
        )
        best, runs, converged = optimiser.minimise(solver, *start[:3], iterations, report)
        arrays, findings, notes = outcome(start.calibration, best, start.box, unknowns, trend)
        fitted = model.replace(**findings["parameters"])
        errors: dict[str, Any] = errors_at(fitted) if estimate_error else {"error": None}
        rhythm = about_the_rhythm(start, period_range, calibrate)
        notes = [*recording.notes, *rhythm, *notes, *solver.warnings(errors["error"])]
        if not converged:
            notes.append(f"The fit had not converged after iterations={iterations}; raise it.")

        result = layout.header(fitted, "fit", config).assign(arrays)
        result = result.assign_coords(time=recording.time).assign_attrs(signal=recording.name)
        if not timed:
            result.attrs["time_unit"] = "h"  # the recording's, whatever the model's
        findings |= {"read": read, "data_period": start.rhythm.period}
        findings |= {"converged": converged, **errors}
        return journal.finish(result, findings, notes, runs + 1)
