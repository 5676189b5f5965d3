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
from meanfield.fitting import outcome, plate, starting
from meanfield.fitting.intervals import of_all
from meanfield.fitting.optimiser import Iterate
from meanfield.fitting.rates import rates_among
from meanfield.fitting.samples import selected
from meanfield.fitting.solver import Solver
from meanfield.fitting.unknowns import Unknowns
from meanfield.fitting.well import Search, Well
from meanfield.mesh.grid import Grid
from meanfield.models import Model
from meanfield.particles.estimate import step_error
from meanfield.particles.plan import Plan, Sampling
from meanfield.particles.pure import PureSimulate
from meanfield.population import Diversity, Light, Population, Protocol
from meanfield.population.choice import chosen_system, with_one_noise
from meanfield.population.probing import depends_on_time
from meanfield.readers.tables import Recording
from meanfield.runs.command import command
from meanfield.runs.job import Output
from meanfield.runs.journal import Journal
from meanfield.runs.parts import digest
from meanfield.runs.result import Result, load
from meanfield.runs.tables import in_words
from meanfield.storage import layout


@command
def fit(
    model: Model,
    data: str | os.PathLike[str] | Recording | tuple[Any, Any] | Mapping[str, Any],
    *,
    column: str | int | Sequence[str | int] | None = None,
    time_column: str | int | None = None,
    time_unit: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    sheet: str | None = None,
    block: int | None = None,
    interval: float | None = None,
    free: str | Sequence[str] = ("K",),
    shared: str | Sequence[str] = (),
    bounds: Mapping[str, Sequence[float]] | None = None,
    readout: str | None = None,
    calibrate: bool = True,
    trend: int = 2,
    time_range: Sequence[float] | None = None,
    exclude: Sequence[Sequence[float]] = (),
    period_range: Sequence[float] | None = None,
    loss: str = "squares",
    intervals: str = "linear",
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
        data: A table's file, what `read_table` gave, or a pair of times and values. For several
            wells, a dictionary of those pairs by name.
        column: As for `read_table`; or for several wells, a list of columns or `"all"`.
        shared: The `free` parameters that several wells have in common. The rest may differ.
        bounds: `[lower, upper]` by name; by default a tenth of the start and ten times it.
        readout: The variable whose mean was recorded; by default the model's own readout.
        calibrate: Whether to fit a scale, an offset, a trend, the starting phase and the clock's
            rate too. Without, the data are the mean itself, from the model's own start.
        trend: The degree of the baseline's polynomial.
        time_range: The first and last time to use.
        exclude: Ranges of time to leave out, such as `[[71, 74]]`.
        loss: `"squares"`, or `"robust"` for one that outliers hardly sway.
        intervals: How each parameter's 95% interval is found: `"linear"`, from its standard error;
            or `"profile"`, by fitting the others again at values on each side.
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
    shared = [shared] if isinstance(shared, str) else [*dict.fromkeys(shared)]
    for name in shared:
        require_choice("shared", name, unknowns.names)
    require_choice("loss", loss, ("squares", "robust"))
    require_choice("intervals", intervals, ("linear", "profile"))
    require_count("trend", trend, at_least=0, at_most=10)
    require_count("iterations", iterations)
    if period_range is not None:
        require_range("period_range", period_range, above=0)
    table: dict[str, Any] = {"column": column, "time_column": time_column, "time_unit": time_unit}
    table |= {"decimal": decimal, "day_first": day_first, "sheet": sheet}
    table |= {"block": block, "interval": interval}
    needed = len(unknowns.names) + calibrate * (trend + 4)
    samples = selected(data, table, time_range, needed, exclude)
    recordings = samples.recordings
    if shared and not samples.several:
        raise InputError("shared is for several wells; give column=[a,b] or column=all.")
    # Forcing ties the model to the recording's own clock.
    timed = not calibrate or bool(light or protocols) or depends_on_time(model)
    if timed and min(each.time[0] for each in recordings) < 0:
        raise InputError("The data begin before the model's time 0; cut them with time_range.")

    widest = model.replace(**{name: max(ends) for name, ends in unknowns.bounds.items()})
    system = chosen_system(system, [widest], network=bool(count))
    journal = Journal(output, overwrite, resume, progress)
    say = journal.say
    if system == "density":
        span, earlier = max(np.ptp(each.time) for each in recordings), journal.earlier("scheme")
        problem = Problem.of(
            population, grid, chosen_scheme(scheme, [population], span, 1, earlier)
        )
        config = problem.describe()
    else:
        population, noisy = with_one_noise(population, widest, count)
        config, sampling = population.describe(network=True), Sampling("heun" if noisy else "auto")

    def plan(schedule: Schedule, cells: Population) -> Plan:
        """Return the plan for some `cells`, with the step that suits the starting values."""
        return dataclasses.replace(Plan.of(population, schedule, sampling), population=cells)

    def steps_of(schedule: Schedule) -> Schedule:
        """Land on every save where steps are cheap. One between two steps is a little damped."""
        longest = min(problem.with_longest_step(schedule).dt_max, schedule.save_every)
        return (
            dataclasses.replace(schedule, max_step=longest) if max(model.sizes) == 1 else schedule
        )

    def pure(schedule: Schedule, cells: Population) -> PureSolve | PureSimulate:
        if system == "density":
            posed = dataclasses.replace(problem, population=cells)
            return PureSolve.of(posed, steps_of(schedule), "forward", estimate_error)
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
        **{"shared": shared, "exclude": exclude, "loss": loss, "intervals": intervals},
        "data": str(data) if isinstance(data, str | os.PathLike) else None,
        **table,
        "system": system,
        "precision": precision,
    }
    more = {
        "samples": digest([x for each in recordings for x in each[:2]]),
        "iterations": iterations,
        "estimate_error": estimate_error,
    }
    if journal.begin(fit, population, config | more):
        return load(output or "")
    more_wells = f", and {len(recordings) - 1} more columns" * (len(recordings) > 1)
    say(f"Read {in_words(samples.read[0])}{more_wells}")
    say(f"Fitting {', '.join(unknowns.names)} on {runtime.device_name()}")

    def report(at: Iterate) -> None:
        values = ", ".join(f"{k} = {v:.5g}" for k, v in unknowns.values(at.point).items())
        say(f"{values}: residual {at.loss**0.5:.4g}")

    def errors_at(best: Iterate) -> dict[str, Any]:
        solver(best.point[:-2])
        if not estimate_error:
            return {"error": None}
        best_fit = dataclasses.replace(
            population, model=model.replace(**unknowns.values(best.point))
        )
        with runtime.working_precision(precision) as dtype:
            if system == "density":
                posed = dataclasses.replace(problem, population=best_fit)
                return of_series(posed, steps_of(solver.schedule), solver.series, dtype).findings()
            return {"error": step_error(plan(solver.schedule, best_fit), dtype, journal)}

    def compile_check() -> None:
        Estimate.ahead(problem, steps_of(solver.schedule)).second.prepared()

    with journal, meanwhile(compile_check, estimate_error and system == "density"):
        common, robust = [*map(unknowns.names.index, shared)], loss == "robust"
        starts = starting.starts(
            solver, recordings, trend, period_range, common, calibrate=calibrate, timed=timed
        )
        search = Search(solver, iterations, robust)
        wells = [Well.of(start, robust=robust) for start in starts]
        wells, converged = plate.fitted(wells, search._replace(report=report), common)
        covariances = plate.covariances(wells, common)
        if intervals == "profile":
            say("Following the profile of each parameter")
        ends = of_all(wells, covariances, common, search if intervals == "profile" else None)
        stretched = any(well.movable[-1] for well in wells)
        rates, outcomes = rates_among(model, unknowns.names) if stretched else [], {}
        for i, (well, recording) in enumerate(zip(wells, recordings, strict=True)):
            own = outcome.of_well(well, covariances[i], ends[i], unknowns, trend, rates)
            own.findings["read"] = samples.read[i]
            rhythm = outcome.about_the_rhythm(well.start, period_range, calibrate)
            own.notes[:0] = *recording.notes, *rhythm, *outcome.about_dropouts(well, recording.time)
            outcomes[recording.name] = own
        if samples.several:
            arrays, findings, notes = outcome.together(
                outcomes, [x.time for x in recordings], shared
            )
        else:
            arrays, findings, notes = (
                outcome.arrays_of(own, recording.time),
                own.findings,
                own.notes,
            )

        # The solver's error is measured where each parameter is least, and where it is greatest.
        points, errors = np.array([well.best.point[:-2] for well in wells]), list[dict]()
        for number in sorted({*points.argmin(axis=0), *points.argmax(axis=0)}):
            errors.append(errors_at(wells[number].best))
            notes += solver.warnings(errors[-1]["error"])
        if not converged:
            notes.append(f"The fit had not converged after iterations={iterations}; raise it.")
        findings |= {"converged": converged} | max(errors, key=lambda each: each["error"] or 0)

        header = layout.header(model.replace(**findings["parameters"]), "fit", config)
        result = header.merge(arrays).assign_attrs(
            signal="signal" if samples.several else recording.name
        )
        if not timed:
            result.attrs["time_unit"] = "h"  # the recording's, whatever the model's
        return journal.finish(
            result, findings, [*dict.fromkeys(samples.notes + notes)], solver.runs
        )
