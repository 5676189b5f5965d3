"""The driver: from a model and one or two ranges to a result."""

import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from meanfield.core import runtime, timeline
from meanfield.density import checks
from meanfield.density.grid import Grid
from meanfield.density.problem import Problem
from meanfield.density.pure import pure_solve
from meanfield.density.scheme import Scheme
from meanfield.models import Model
from meanfield.models.checks import require_model
from meanfield.models.diversity import Diversity
from meanfield.models.forcing import Forcing, Protocol
from meanfield.models.light import Light
from meanfield.models.tissue import Tissue
from meanfield.particles.fluctuation import Fluctuation
from meanfield.particles.integrators import chosen
from meanfield.particles.population import Population, is_network
from meanfield.particles.pure import pure_simulate
from meanfield.particles.survey import survey
from meanfield.particles.wiring import AllToAll, Wiring
from meanfield.runs.choice import chosen_system
from meanfield.runs.progress import speaker
from meanfield.runs.result import Result
from meanfield.runs.run import Output, finish, reserve
from meanfield.scanning.axes import Axes, Settings
from meanfield.scanning.batches import Pure, batched
from meanfield.scanning.gathering import gathered, measured
from meanfield.storage import layout

MAX_WARNINGS = 5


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
    scheme: Scheme | str = "fifth",
    count: int | None = None,
    seed: int = 0,
    integrator: str = "auto",
    traces: int = 16,
    tissue: Tissue | str | None = None,
    wiring: Wiring = AllToAll(),
    fluctuations: Mapping[str, Fluctuation] | None = None,
    common_noise: bool = False,
    precision: str = "float32",
    output: Output = None,
    overwrite: bool = False,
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
    """
    require_model(model)
    axes = Axes(parameter, range, points, values, second_parameter, second_values)
    forced: Settings = {
        "model": model,
        "light": light,
        "protocols": protocols,
        "diversity": diversity,
    }
    network: Settings = {"count": count, "seed": seed, "tissue": tissue, "wiring": wiring}
    network |= {"fluctuations": fluctuations, "common_noise": common_noise}
    settings, corners = axes.each(forced | network), axes.corners(forced | network)
    times = timeline.save_times(end, save_every)
    span = timeline.describe(end, save_every, discard, timeline.step_limit(end, max_step))
    say, started = speaker(progress), time.perf_counter()

    with runtime.working_precision(precision) as dtype:
        single = any(is_network(each) or each["seed"] != corners[0]["seed"] for each in corners)
        system = chosen_system(system, [each["model"] for each in corners], network=single)
        options: dict[str, Any] = {"end": end, "save_every": save_every, "mode": "forward"}
        runs: Iterator[Pure]
        if system == "density":
            options |= {"grid": grid, "scheme": scheme, "max_step": max_step}
            runs = (
                pure_solve(**{key: each[key] for key in forced}, **options) for each in settings
            )
            problem = Problem.of(grid=grid, scheme=scheme, **forced)
            config = problem.describe()
        else:
            config, step = _for_particles(corners, times, integrator, dtype)
            span["max_step"] = max_step or min(span["max_step"], step)
            options |= {"discard": discard, "max_step": span["max_step"], "traces": traces}
            options["integrator"] = config["particles"]["integrator"]
            runs = (pure_simulate(**each, **options) for each in settings)
        config |= {"system": system, "time": span, "precision": precision}
        config |= {"parameter": parameter, "second_parameter": second_parameter}
        header = layout.header(model, "scan", config)
        needed = len(settings) * len(times) * (2 * len(model.names) + 4) * 2 * dtype.itemsize
        runtime.require_memory("The scan", needed, runtime.host_memory(), "raise time.save_every")
        reserve(output, overwrite=overwrite)
        say(f"Scanning {len(settings):,} runs of the {system} on {header.attrs['device']}")

        outcomes, notes = {}, []
        for batch in batched(runs):
            for index, series in batch.items():
                one = settings[index]
                forcing = Forcing.on(one["model"], one["light"], one["protocols"]).describe()
                outcomes[index], doubts = measured(header, times, series, config | forcing)
                if system == "density" and not doubts:
                    doubts = checks.coarse_grid(
                        model, problem.grid, problem.scheme, series["resolution"]
                    )
                notes += [f"At {axes.label(index)}: {doubt}" for doubt in doubts]
            say(f"{len(outcomes):,} of {len(settings):,} runs are done")

    data = gathered([outcomes[index] for index in sorted(outcomes)], axes.coordinates)
    found = {name: a.values.tolist() for name, a in data.variables.items() if "time" not in a.dims}
    if len(notes) > MAX_WARNINGS:
        notes[MAX_WARNINGS:] = [f"{len(notes) - MAX_WARNINGS} more runs have such warnings."]
    data = header.merge(data.assign_coords(time=times), compat="no_conflicts")
    seconds = time.perf_counter() - started
    return finish(data, {"scan": found}, notes, len(settings), seconds, output)


def _for_particles(
    corners: Sequence[Settings], times: np.ndarray, integrator: str, dtype: np.dtype
) -> tuple[dict[str, Any], float]:
    """The configuration, with an integrator that suits all of the `corners`; and such a step."""
    populations = [Population.of(**each) for each in corners]
    surveys = [survey(each, each.network(dtype), times, 1) for each in populations]
    first, integrator = populations[0], chosen(integrator, noisy=any(s.noisy for s in surveys))
    own = {"seed": first.seed, "particles": {"count": first.count, "integrator": integrator}}
    return first.describe() | own, min(each.step for each in surveys)
