"""Runs over a grid of one or two settings, batched on the device."""

import dataclasses
import itertools
import math
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
import xarray as xr

from meanfield import runtime, timeline
from meanfield.analysis.summary import measures
from meanfield.density import checks
from meanfield.density.grid import Grid
from meanfield.density.pure import PureSolve, pure_solve
from meanfield.density.scheme import Scheme
from meanfield.errors import InputError, require_choice, require_count, require_number
from meanfield.lowering import COMPILER_OPTIONS
from meanfield.models import Light, Model, Protocol
from meanfield.models.diversity import Diversity
from meanfield.models.forcing import Forcing
from meanfield.models.probing import has_noise
from meanfield.models.tissue import Tissue
from meanfield.particles.fluctuation import Fluctuation
from meanfield.particles.integrators import chosen
from meanfield.particles.population import Population
from meanfield.particles.pure import PureSimulate, pure_simulate
from meanfield.particles.survey import survey
from meanfield.particles.wiring import AllToAll, Wiring
from meanfield.progress import speaker
from meanfield.result import Result
from meanfield.run import Output, finish, reserve
from meanfield.storage import layout
from meanfield.variation import varied

MAX_RUNS = 100_000
NETWORK = ("count", "seed", "tissue", "wiring", "fluctuations", "common_noise")
DIMS = {"mean": ("variable",), "variance": ("variable",), "trace_readout": ("cell",)}
Pure = PureSolve | PureSimulate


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
    grid: Grid = Grid(),  # noqa: B008 (immutable)
    scheme: Scheme | str = "fifth",
    count: int | None = None,
    seed: int = 0,
    integrator: str = "auto",
    traces: int = 16,
    tissue: Tissue | str | None = None,
    wiring: Wiring = AllToAll(),  # noqa: B008 (immutable)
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
        system: `"density"` or `"cells"`. `"auto"` takes the density if the model has noise and at
            most three variables, and no network is described.
    """
    given = locals()
    axes = _axes(parameter, range, points, values, second_parameter, second_values)
    base = {key: given[key] for key in ("model", "light", "protocols", "diversity", *NETWORK)}
    settings = [_at(base, axes, place) for place in np.ndindex(*map(len, axes.values()))]
    times = timeline.save_times(end, save_every)
    span = timeline.describe(end, save_every, discard, timeline.step_limit(end, max_step))
    say, started = speaker(progress), time.perf_counter()

    with runtime.working_precision(precision) as dtype:
        corners = [_at(base, axes, c) for c in itertools.product(*[(0, -1)] * len(axes))]
        config: dict[str, Any] = {"system": _system(system, corners), "time": span}
        options: dict[str, Any] = {"end": end, "save_every": save_every, "mode": "forward"}
        if config["system"] == "density":
            scheme = Scheme.named(scheme)
            options |= {"grid": grid, "scheme": scheme, "max_step": max_step}
            shared = [{k: v for k, v in each.items() if k not in NETWORK} for each in settings]
            runs: Iterator[Pure] = (pure_solve(**each, **options) for each in shared)
            config |= {"grid": dataclasses.asdict(grid), "scheme": dataclasses.asdict(scheme)}
            config |= Forcing.on(model, light, protocols).describe()
        else:
            cells = [Population.of(**each) for each in corners]
            found = [survey(each, each.network(dtype), times, 1) for each in cells]
            span["max_step"] = max_step or min(span["max_step"], *(each.step for each in found))
            integrator = chosen(integrator, noisy=any(each.noisy for each in found))
            options |= {"discard": discard, "max_step": span["max_step"], "traces": traces}
            runs = (pure_simulate(**each, **options, integrator=integrator) for each in settings)
            config |= cells[0].describe() | {"seed": seed}
            config["particles"] = {"count": cells[0].count, "integrator": integrator}
        config |= {"parameter": parameter, "second_parameter": second_parameter}
        header = layout.header(model, "scan", config | {"precision": precision})
        needed = len(settings) * len(times) * (2 * len(model.names) + 4) * 2 * dtype.itemsize
        runtime.require_memory("The scan", needed, runtime.host_memory(), "raise time.save_every")
        reserve(output, overwrite=overwrite)
        say(
            f"Scanning {len(settings):,} runs of the {config['system']} on {header.attrs['device']}"
        )

        datasets, notes = {}, []
        for batch in _batched(runs):
            for index, series in batch.items():
                one = settings[index]
                forcing = Forcing.on(one["model"], one["light"], one["protocols"]).describe()
                datasets[index], problems = _measured(header, times, series, config | forcing)
                if "resolution" in series and not problems:
                    shape = grid.shape(
                        len(model.names),
                        default=Scheme.named(scheme).default_cells(len(model.names)),
                    )
                    problems = checks.coarse_grid(
                        model, grid, Scheme.named(scheme), shape, series["resolution"][1:]
                    )
                notes += [f"At {_label(axes, index)}: {problem}" for problem in problems]
            say(f"{len(datasets):,} of {len(settings):,} runs are done")

    coordinates = dict(zip(("value", "second_value"), map(list, axes.values()), strict=False))
    data = _gathered([datasets[index] for index in sorted(datasets)], coordinates)
    findings = {
        name: a.values.tolist() for name, a in data.variables.items() if "time" not in a.dims
    }
    notes = notes[:5] + [f"{len(notes) - 5} more runs have such warnings."] * (len(notes) > 5)
    data = header.merge(data.assign_coords(time=times), compat="no_conflicts")
    return finish(
        data, {"scan": findings}, notes, len(settings), time.perf_counter() - started, output
    )


def _axes(
    first: str,
    ends: Sequence[float],
    points: int,
    values: Sequence[float],
    second: str | None,
    second_values: Sequence[float],
) -> dict[str, list[Any]]:
    require_count("points", points, at_most=MAX_RUNS)
    if np.shape(ends) != (2,):
        raise InputError(f"range={list(ends)} must be two numbers, such as [0.1,1].")
    if bool(second) != bool(len(second_values)) or second == first:
        raise InputError("Give second_values together with a second_parameter of its own.")
    for key, listed in {"range": ends, "values": values, "second_values": second_values}.items():
        for value in listed:
            require_number(key, value)
    spaced = [float(f"{value:.12g}") for value in np.linspace(ends[0], ends[1], points)]
    axes = {first: np.array(values).tolist() or spaced}
    if second:
        axes[second] = np.array(second_values).tolist()
    require_count("The number of runs", math.prod(map(len, axes.values())), at_most=MAX_RUNS)
    return axes


def _at(settings: dict[str, Any], axes: Mapping[str, list], place: Sequence[int]) -> dict[str, Any]:
    for (key, values), index in zip(axes.items(), place, strict=True):
        settings = varied(settings, key, values[index])
    return settings


def _label(axes: Mapping[str, list], index: int) -> str:
    place = np.unravel_index(index, [len(values) for values in axes.values()])
    return ", ".join(f"{key}={axes[key][i]:g}" for key, i in zip(axes, place, strict=True))


def _system(system: str, corners: Sequence[Mapping[str, Any]]) -> str:
    require_choice("system", system, ("auto", "density", "cells"))
    network = any(
        any(each[key] for key in ("count", "tissue", "fluctuations", "common_noise"))
        or each["wiring"] != AllToAll()
        or each["seed"] != corners[0]["seed"]
        for each in corners
    )
    if system == "density" and network:
        raise InputError("system=density has no single cells, seeds or wiring; use system=cells.")
    if system != "auto":
        return system
    small = len(corners[0]["model"].names) <= 3
    return (
        "density"
        if small and not network and any(has_noise(c["model"]) for c in corners)
        else "cells"
    )


def _batched(runs: Iterator[Pure]) -> Iterator[dict[int, dict[str, np.ndarray]]]:
    """Each run's series by its number. Runs of one structure go together while they fit."""
    waiting: dict[Any, dict[int, Pure]] = defaultdict(dict)
    for index, run in enumerate(runs):
        leaves, structure = jax.tree.flatten(run)
        kind = (structure, *(np.shape(leaf) for leaf in leaves))
        waiting[kind][index] = run
        size = run.start.masses.size if isinstance(run, PureSolve) else run.count
        if (len(waiting[kind]) + 1) * size > runtime.batch_cells():
            yield _together(waiting.pop(kind))
    yield from map(_together, waiting.values())


def _together(runs: Mapping[int, Pure]) -> dict[int, dict[str, np.ndarray]]:
    first, *others = runs.values()
    if not others:
        return dict.fromkeys(runs, jax.device_get(_run(first, None)))
    # What the runs share stays unbatched. Above all the times, so that loops keep one counter.
    differs = jax.tree.map(
        lambda a, *rest: any(not np.array_equal(a, b) for b in rest), first, *others
    )
    own = jax.tree.map(
        lambda *each: np.stack(each), *(eqx.filter(r, differs) for r in runs.values())
    )
    if not jax.tree.leaves(own):
        return dict.fromkeys(runs, jax.device_get(_run(first, None)))
    series = jax.device_get(_run(eqx.filter(first, differs, inverse=True), own))
    return {index: {k: v[row] for k, v in series.items()} for row, index in enumerate(runs)}


def _call(shared: Pure, own: Pure | None) -> dict[str, jax.Array]:
    return shared() if own is None else jax.vmap(lambda part: eqx.combine(shared, part)())(own)


_run = jax.jit(_call, compiler_options=COMPILER_OPTIONS)


def _measured(
    header: xr.Dataset,
    times: np.ndarray,
    series: Mapping[str, np.ndarray],
    config: Mapping[str, Any],
) -> tuple[dict[str, Any], list[str]]:
    """One run's arrays and measures, and what went wrong with it."""
    arrays = {
        k: (("time", *DIMS.get(k, ())), v)
        for k, v in series.items()
        if k not in ("time", "resolution")
    }
    kept = {name: arrays[name] for name in ("mean", "variance", "readout")}
    finite = np.isfinite(series["mean"]).all(axis=1)
    if not finite.all():
        return kept, [f"the run diverged before t = {times[finite.argmin()]:g}."]
    found = measures(header.assign(arrays).assign_coords(time=times), config)
    return kept | {
        name: ((), np.nan if value is None else value) for name, value in found.items()
    }, []


def _gathered(runs: Sequence[Mapping[str, Any]], coordinates: Mapping[str, list]) -> xr.Dataset:
    shape, arrays = [len(values) for values in coordinates.values()], {}
    for name in dict.fromkeys(["period", "amplitude", *(name for run in runs for name in run)]):
        entries = [run.get(name, ((), np.nan)) for run in runs]
        stacked = np.array([values for _, values in entries])
        arrays[name] = ((*coordinates, *entries[0][0]), stacked.reshape(*shape, *stacked.shape[1:]))
    return xr.Dataset(arrays, coordinates)
