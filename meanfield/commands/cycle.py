"""`cycle`: one periodic orbit, with its multipliers and its phase response."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from meanfield.backend import runtime
from meanfield.backend.programs import meanwhile
from meanfield.core.refusals import require_choice, require_count, require_kind, require_number
from meanfield.cycles import estimate, orbits
from meanfield.cycles.orbits import Closed, Orbit
from meanfield.cycles.response import phase_response
from meanfield.cycles.shooters import CellShooter, DensityShooter, Shooter
from meanfield.density.choice import chosen_scheme
from meanfield.density.methods import Method
from meanfield.errors import ConvergenceError, InputError, NotConverged
from meanfield.mesh.grid import MAX_VARIABLES, Grid
from meanfield.models import Model
from meanfield.population import Diversity, Light, Population, Tissue
from meanfield.population.choice import chosen_system, without_noise
from meanfield.population.probing import scattered_rates
from meanfield.population.switches import reads_time
from meanfield.population.wiring import AllToAll, Wiring
from meanfield.runs.command import command
from meanfield.runs.job import Output
from meanfield.runs.journal import Journal
from meanfield.runs.result import Result, load
from meanfield.storage import layout

WHOLE = 1e-9
"""A ratio of periods that is this near to a whole number is one."""


@command
def cycle(
    model: Model,
    *,
    period: float | None = None,
    response: str | None = None,
    multipliers: int = 4,
    system: str = "auto",
    light: Light | None = None,
    diversity: Mapping[str, Diversity] | None = None,
    grid: Grid = Grid(),
    scheme: Method | str = "remap",
    count: int | None = None,
    seed: int = 0,
    tissue: Tissue | str | None = None,
    wiring: Wiring = AllToAll(),
    estimate_error: bool = True,
    output: Output = None,
    overwrite: bool = False,
    resume: bool = False,
    progress: bool = False,
) -> Result:
    """Find a periodic orbit of a density or of cells without noise, by shooting, in float64.

    Under a light that cycles, it is the orbit with the light's period. Arguments that are not
    listed here are those of `solve` and `bifurcate`.

    Args:
        period: A guess, with which the search begins at the model's start, so that an unstable
            orbit can be found. For a model that reads the time, it is the forcing's own period.
        response: A parameter, such as `"L"`, to which the phase response is wanted.
        multipliers: How many of the largest Floquet multipliers to find.
        estimate_error: Whether a density's orbit is found again on a coarser grid, for its errors.

    Returns:
        The moments round the orbit, from the readout's peak or from dawn. The summary has the
        `period`, `amplitude` and `multipliers`, their errors, and whether it is `stable`.

    Raises:
        ConvergenceError: No orbit was found.
    """
    population = Population(model, light, (), diversity, count, seed, tissue, wiring)
    require_kind("grid", grid, Grid, "mf.Grid(24)")
    require_count("multipliers", multipliers, at_least=2, at_most=40)
    forced = _forcing_period(population, period)
    if response is not None:
        require_choice("response", response, model.forceable)
        if forced:
            raise InputError(
                "An entrained orbit has no phase to shift; drop response, or the light."
            )
    journal = Journal(output, overwrite, resume, progress)
    say = journal.say
    with journal, runtime.working_precision("float64"):
        kind = chosen_system(
            system, [model], network=population.is_network, most_variables=MAX_VARIABLES
        )
        shooter: Shooter
        if kind == "density":
            method = chosen_scheme(scheme, [population], forced or period or 0.0)
            shooter = DensityShooter(lambda _: population, 0.0, forced, grid, method)
            config = shooter.problem.describe()
        else:
            cells = without_noise(population)
            shooter = CellShooter(lambda _: cells, 0.0, forced)
            config = cells.describe(network=True)
        config |= {"system": kind, "period": period, "response": response, "forced": bool(forced)}
        config |= {"multipliers": multipliers, "time": {"discard": 0}, "precision": "float64"}
        if journal.begin(cycle, population, config | {"estimate_error": estimate_error}):
            return load(output or "")
        shooter.parts = journal
        checked: Any = shooter if estimate_error and kind == "density" else None
        try:
            say("Looking for a rhythm")
            with meanwhile(lambda: checked.compile_coarser(0.0), bool(checked)):
                found, errors = _found(shooter, period), estimate.Errors()
            if isinstance(shooter, CellShooter):
                found, errors = estimate.with_shorter_steps(shooter, found)
            found = found if forced else orbits.from_peak(shooter, found)
            say(f"The period is {found.orbit.period:.7g}; finding its multipliers")
            values = orbits.multipliers(shooter, found, multipliers)
        except NotConverged as cause:
            finer = " It may also need more grid.cells." if kind == "density" else ""
            raise ConvergenceError(
                f"No periodic orbit was found: {cause}. Check with solve or simulate that there is "
                f"a rhythm, and give its last state by start= and its period by period=.{finer}"
            ) from None
        arrays, curve = _record(shooter, found), None
        coarse = functools.cache(lambda: estimate.on_a_coarser_grid(checked, found.orbit, response))
        if response is not None:
            say("Running the adjoint")
            with meanwhile(coarse, bool(checked)):
                curve = phase_response(shooter, found, response)
            arrays = arrays.assign(phase_response=("phase", curve.curve))
            arrays = arrays.assign_coords(phase=curve.phase)
        measures = estimate.Measures(found, values if forced else orbits.nontrivial(values), curve)
        check = None
        if checked:
            say("Checking on a coarser grid")
            errors = estimate.from_two(measures, check := coarse(), forced=bool(forced))
        header = layout.header(model, "cycle", config)
    findings: dict[str, Any] = {
        "period": found.orbit.period,
        "amplitude": found.amplitude,
        "multipliers": [[float(value.real), float(value.imag)] for value in values],
        "stable": measures.stable,
        **errors._asdict(),
    }
    data = header.merge(arrays, compat="no_conflicts")
    notes = estimate.warnings(measures, check, errors, values, forced=bool(forced))
    return journal.finish(data, findings, notes, shooter.shots)


def _forcing_period(population: Population, period: float | None) -> float | None:
    if period is not None:
        require_number("period", period, above=0)
    light = population.forcing.light
    if light is not None and light.shifts:
        raise InputError("light.shifts is not periodic; leave it out.")
    if light is not None and light.shape != "constant":
        if period is not None and abs((ratio := period / light.period) - round(ratio)) > WHOLE:
            raise InputError(
                f"period={period:g} must be a multiple of light.period={light.period:g}."
            )
        return period or light.period
    if reads_time(population.model) and period is None:
        raise InputError("The model depends on time; give the period of that by period=.")
    return period if reads_time(population.model) else None


def _found(shooter: Shooter, period: float | None) -> Closed:
    if period is not None and not shooter.forced:
        return orbits.closed(shooter, Orbit(shooter.start(0.0), period))
    stretch = shooter.forced or 2 * math.pi / (scattered_rates(shooter.model)[0] or 1)
    return orbits.reached(shooter, stretch, 0.0)


def _record(shooter: Shooter, found: Closed) -> xr.Dataset:
    """Return an orbit's series, each with its first value repeated at the end."""
    series = {name: np.append(x, x[:1], axis=0) for name, x in found.path.series.items()}
    times = found.orbit.period * np.append(shooter.spans[:, 0], 1)
    kept = ("mean", "variance", "readout", "population_readout")
    record = layout.series(time=times, **{name: series[name] for name in kept if name in series})
    record |= layout.series(**shooter.population(0.0).forcing.series(times))
    if "window" in series:
        lines = [series[f"line_{axis}"] for axis in range(len(shooter.model.names))]
        record |= layout.distributions(shooter.model.names, series["window"], lines, [])
    return xr.Dataset(record)
