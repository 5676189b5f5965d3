"""The driver: from a model and one or two ranges to a result."""

import dataclasses
import functools
import json
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import xarray as xr

from meanfield.backend import runtime
from meanfield.backend.programs import meanwhile
from meanfield.core.timeline import Schedule
from meanfield.density.choice import chosen_scheme
from meanfield.density.error.estimate import Estimate
from meanfield.density.error.moments import RunMoments
from meanfield.density.methods import Method
from meanfield.density.problem import Problem
from meanfield.density.pure import PureSolve
from meanfield.mesh.grid import Grid
from meanfield.models import Model
from meanfield.particles.estimate import step_error
from meanfield.particles.plan import Plan, Sampling
from meanfield.particles.pure import PureSimulate
from meanfield.particles.step_choice import integrator_and_step
from meanfield.population import Diversity, Fluctuation, Light, Population, Protocol, Tissue
from meanfield.population.choice import chosen_system
from meanfield.population.clock import by_the_clock
from meanfield.population.wiring import AllToAll, Wiring
from meanfield.runs.command import command
from meanfield.runs.job import Output
from meanfield.runs.journal import Journal
from meanfield.runs.parts import QUICK, Part, Parts
from meanfield.runs.result import Result, load
from meanfield.scanning.axes import Axes
from meanfield.scanning.batches import Batch, Pure, Series, batched
from meanfield.scanning.gathering import entrainment_ranges, finite, gathered, measured
from meanfield.storage import layout

MAX_WARNINGS = 5

ERRORS = {"density": ("error", "density_error"), "particles": ("error",)}
"""The estimates of error that each run has, by the system."""


@command
def scan(
    model: Model,
    *,
    parameter: str = "K",
    range: Sequence[float] = (0.1, 1.0),
    points: int = 10,
    values: Sequence[float] = (),
    second_parameter: str | None = None,
    second_values: Sequence[float] = (),
    system: str = "auto",
    end: float = 96.0,
    save_every: float = 1.0,
    discard: float | None = None,
    max_step: float | None = None,
    light: Light | None = None,
    protocols: Sequence[Protocol] = (),
    diversity: Mapping[str, Diversity] | None = None,
    grid: Grid = Grid(),
    scheme: Method | str = "auto",
    count: int | None = None,
    seed: int = 0,
    integrator: str = "auto",
    traces: int = 16,
    tissue: Tissue | str | None = None,
    wiring: Wiring = AllToAll(),
    fluctuations: Mapping[str, Fluctuation] | None = None,
    common_noise: bool = False,
    estimate_error: bool = True,
    precision: str = "float32",
    output: Output = None,
    overwrite: bool = False,
    resume: bool = False,
    progress: bool = False,
) -> Result:
    """Run at each value of one or two settings, and gather the moments and measures in one result.

    Arguments that are not listed here are those of `solve` and `simulate`. A run that diverges
    gives NaN and a warning, and the others go on.

    Args:
        parameter: A parameter of the model, or a key such as `"light.level"` or `"seed"`.
        range: Its first and last value, of `points` evenly spaced ones; unless `values` lists them.
        second_parameter: Another such key, with its `second_values`.
        system: `"density"` or `"particles"`. `"auto"` takes the density if the model has noise and
            at most three variables, and no network is described.
        resume: Whether to go on from the runs that were finished in `output`.
    """
    base = Population(
        model, light, protocols, diversity, count, seed, tissue, wiring, fluctuations, common_noise
    )
    schedule = Schedule(end, save_every, discard, max_step)
    base = by_the_clock(base, schedule) if system == "density" else base
    model, axes = (
        base.model,
        Axes(parameter, range, points, values, second_parameter, second_values),
    )
    populations, corners = axes.each(base), axes.corners(base)
    journal = Journal(output, overwrite, resume, progress)
    times, say = schedule.saves, journal.say

    with runtime.working_precision(precision) as dtype:
        network = any(each.is_network or each.seed != corners[0].seed for each in corners)
        if system == "density" and base.has_common_paths:  # a density can follow those too
            network = any(dataclasses.replace(x, fluctuations=None).is_network for x in corners)
        system = chosen_system(system, [each.model for each in corners], network=network)
        runs: Iterator[Pure]
        if system == "density":
            method = chosen_scheme(scheme, corners, end, earlier=journal.earlier("scheme"))
            problem = Problem.of(base, grid, method)
            problems = [dataclasses.replace(problem, population=each) for each in populations]
            schedule, config = problem.with_longest_step(schedule), problem.describe()
            runs = (PureSolve.of(each, schedule, "forward", estimate_error) for each in problems)
        else:
            # One integrator and one step, which suit all of the corners.
            name, step = integrator_and_step(corners, schedule, integrator)
            sampling = Sampling(name, traces)
            plan = Plan.of(corners[0], schedule.limited(step), sampling)
            plans = [dataclasses.replace(plan, population=each) for each in populations]
            runs = (PureSimulate.of(each, "forward") for each in plans)
            schedule, config = plan.schedule, corners[0].describe(network=True)
            config["particles"]["integrator"] = sampling.integrator
        config |= {"system": system, "time": schedule.describe(), "precision": precision}
        config |= {"parameter": parameter, "second_parameter": second_parameter}
        header = layout.header(model, "scan", config)
        needed = len(populations) * len(times) * (2 * len(model.names) + 4) * 2 * dtype.itemsize
        runtime.require_memory("The scan", needed, "raise time.save_every")
        more = {"values": axes.coordinates, "traces": traces, "estimate_error": estimate_error}
        if journal.begin(scan, base, config | more):
            return load(output or "")
        say(f"Scanning {len(populations):,} runs of the {system} on {header.attrs['device']}")

        def completed(batch: Mapping[int, Pure]) -> Part:
            def compile_checks() -> None:
                checks = (
                    Estimate.ahead(problems[index], schedule).second.pure() for index in batch
                )
                Batch(next(batched(checks))).prepared()

            with meanwhile(compile_checks, estimate_error and system == "density"):
                found, errors = Batch(batch).series(journal, "batch"), dict[int, dict[str, float]]()
            sound = {i: series for i, series in found.items() if finite(series).all()}
            if estimate_error and system == "density":
                errors = _density_errors(
                    problems, schedule, sound, dtype, journal.about(list(batch))
                )
            elif estimate_error:
                errors = {
                    i: {"error": step_error(plans[i], dtype, journal.about(i))} for i in sound
                }
            unknown = dict.fromkeys(ERRORS[system], np.nan)
            rows = [found[i] | unknown | errors.get(i, {}) for i in batch]
            return {name: np.stack([row[name] for row in rows]) for name in rows[0]}

        with journal:
            outcomes, notes = {}, []
            for batch in batched(runs):
                part = journal.kept("runs", list(batch), functools.partial(completed, batch))
                for row, (index, run) in enumerate(batch.items()):
                    series = {name: values[row] for name, values in part.items()}
                    forcing, error = populations[index].forcing.describe(), float(series["error"])
                    outcomes[index], failures = measured(header, times, series, config | forcing)
                    outcomes[index] |= {
                        k: ((), float(series.get(k, np.nan))) for k in ERRORS[system]
                    }
                    warnings = failures or run.warnings(series, None if np.isnan(error) else error)
                    notes += [f"At {axes.label(index)}: {warning}" for warning in warnings]
                say(f"{len(outcomes):,} of {len(populations):,} runs are done")
            data = gathered([outcomes[index] for index in sorted(outcomes)], axes.coordinates)
            return journal.finish(*_completed(header, data, times, notes), data["error"].size)


def _completed(
    header: xr.Dataset, data: xr.Dataset, times: np.ndarray, notes: list[str]
) -> tuple[xr.Dataset, dict, list[str]]:
    """Return a scan's whole dataset, its findings, and the warnings that are shown."""
    table = {name: a.values.tolist() for name, a in data.variables.items() if "time" not in a.dims}
    if len(notes) > MAX_WARNINGS:
        notes[MAX_WARNINGS:] = [f"{len(notes) - MAX_WARNINGS} more runs have such warnings."]
    data = header.merge(data.assign_coords(time=times), compat="no_conflicts")
    findings = {"scan": table} | {k: data[k].max().item() for k in ERRORS["density"] if k in data}
    if "entrained" in data and json.loads(header.attrs["config"])["parameter"] == "light.period":
        findings["entrainment_range"] = entrainment_ranges(data["entrained"])
    return data, findings, notes


def _density_errors(
    problems: Sequence[Problem],
    schedule: Schedule,
    found: Mapping[int, Series],
    dtype: np.dtype,
    parts: Parts,
) -> dict[int, dict[str, float]]:
    """Return the errors of each run that was `found`, from coarser runs that are batched too."""
    estimates = [Estimate.of_series(problems[i], schedule, series) for i, series in found.items()]

    def judged(index: int, series: Series) -> Part:
        own = estimates[index].errors(RunMoments.of_series(series), dtype)
        return {name: getattr(own, name) for name in ERRORS["density"]}

    errors = {}
    for batch in batched(each.second.pure() for each in estimates):
        for index, series in Batch(batch).series(parts, "checks").items():
            errors[index] = parts.kept(
                "errors", index, functools.partial(judged, index, series), QUICK
            )
    return {number: errors[index] for index, number in enumerate(found)}
