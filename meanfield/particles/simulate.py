"""The particle simulator's driver: from a model to a result."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from meanfield import runtime, timeline
from meanfield.errors import InputError, require_choice, require_count
from meanfield.models import Light, Protocol
from meanfield.models.base import Model, check_functions
from meanfield.models.forcing import Forcing
from meanfield.particles.batches import Batches, Plan
from meanfield.particles.diversity import Diversity
from meanfield.particles.fluctuation import Fluctuation
from meanfield.particles.integrators import INTEGRATORS
from meanfield.particles.population import Population, cell_count
from meanfield.particles.survey import survey
from meanfield.particles.tissue import Tissue
from meanfield.particles.wiring import AllToAll, Wiring
from meanfield.result import Result
from meanfield.run import Output, Run
from meanfield.storage import layout

BATCH_CELLS = {"cpu": 2**16}
"""Cells to a batch: what fits in a CPU's cache. Any other device gets enough to fill it."""

WORKING_ARRAYS = 6
"""How many copies of a batch's state a step holds at its peak, rounded up."""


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
    wiring: Wiring = AllToAll(),  # noqa: B008 (immutable)
    diversity: Mapping[str, Diversity] | None = None,
    fluctuations: Mapping[str, Fluctuation] | None = None,
    common_noise: bool = False,
    light: Light | None = None,
    protocols: Sequence[Protocol] = (),
    precision: str = "float32",
    output: Output = None,
    overwrite: bool = False,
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
        integrator: `"euler"`, `"heun"` or `"rk4"`. `"auto"` takes Heun's, or RK4 without noise.
        chunk: How many replicas run at once. By default, what suits the device.
        bins: The bins of each marginal. They follow the cells, which fill at least half of them.
        traces: How many cells of the first replica have their paths saved. By default all, if
            there are at most 1,024 and their paths fit in 256 MB, and otherwise 16.
        tissue: Where the cells sit: `"slice"`, `"lobes"`, or a `Tissue` of your own.
        wiring: Who hears whom.
        diversity: Laws for per-cell values, by the name of a parameter or `"time_scale"`.
        fluctuations: Coloured noise, by the same names.
        common_noise: Whether the model's white noise is the same for all cells of a network.

    Raises:
        InputError: A setting cannot be used.
        DivergenceError: A cell stopped being finite, or went far beyond the domain.
    """
    require_count("particles.replicas", replicas, at_most=2**30)
    require_count("particles.bins", bins, at_least=4, at_most=1024)
    require_count("seed", seed, at_least=0, at_most=2**32 - 1)
    require_choice("particles.integrator", integrator, ["auto", *INTEGRATORS])
    tissue = Tissue.named(tissue) if isinstance(tissue, str) else tissue
    count = cell_count(count, tissue, wiring)
    forcing = Forcing.on(model, light, protocols)
    population = Population(
        model,
        count,
        seed,
        tissue,
        wiring,
        diversity or {},
        fluctuations or {},
        common_noise,
        forcing,
    )
    times = timeline.save_times(end, save_every)
    stops = timeline.stops(times, forcing.switches(end))
    span = timeline.describe(end, save_every, discard, timeline.step_limit(end, max_step))

    with runtime.working_precision(precision) as dtype:
        check_functions(model)
        runtime.require_digits(model, dtype)
        cell_bytes = (len(model.variables) + 1) * dtype.itemsize
        chunk = _batch_size(population, replicas, chunk, cell_bytes)
        network = population.network(dtype)
        found = survey(population, network, stops.times, replicas)
        if max_step is None:
            span["max_step"] = min(span["max_step"], found.step)
        plan = Plan(
            population=population,
            network=network,
            stops=stops,
            steps=_steps(stops.times, span["max_step"]),
            discard=span["discard"],
            max_step=span["max_step"],
            integrator=_integrator(integrator, noisy=found.noisy),
            replicas=replicas,
            chunk=chunk,
            bins=bins,
            traces=_traced(traces, count, len(times) * cell_bytes),
        )
        settings = ("replicas", "integrator", "chunk", "bins", "traces")
        config = {
            "particles": {"count": count} | {name: getattr(plan, name) for name in settings},
            "time": span,
            "seed": seed,
            "precision": precision,
            **population.describe(),
        }
        header = layout.header(model, "simulate", config).assign(population.traced(plan.traces))
        with Run(header, end=end, output=output, overwrite=overwrite, progress=progress) as run:
            run.progress.say(
                f"Simulating {replicas:,} × {count:,} cells with {plan.integrator} steps of up to "
                f"{plan.max_step:g} in {dtype} on {header.attrs['device']}"
            )
            Batches(plan, run, dtype).complete()
    return run.result()


def _integrator(name: str, *, noisy: bool) -> str:
    if name == "auto":
        return "heun" if noisy else "rk4"
    if name == "rk4" and noisy:
        raise InputError("particles.integrator=rk4 cannot follow noise; use heun or euler.")
    return name


def _steps(times: np.ndarray, max_step: float) -> np.ndarray:
    steps = np.maximum(1, np.ceil(np.diff(times) / max_step - 1e-9))
    if steps.max() >= 2**31:
        raise InputError(
            f"time.max_step={max_step:g} needs over 2³¹ steps between saves; "
            "raise it, or lower time.save_every."
        )
    return steps.astype(int)


def _traced(traces: int | None, count: int, path_bytes: int) -> int:
    if traces is None:
        traces = count if count <= 1024 and count * path_bytes <= 2**28 else 16
    require_count("particles.traces", traces, at_least=0)
    traces = min(traces, count)
    runtime.require_memory(
        f"particles.traces={traces}",
        2 * traces * path_bytes,
        runtime.host_memory(),
        "trace fewer cells, or raise time.save_every",
    )
    return traces


def _batch_size(population: Population, replicas: int, chunk: int | None, cell_bytes: int) -> int:
    """The replicas in a batch, evened out so that the last batch needs little padding."""
    count, links = population.count, population.links
    if chunk is None:
        chunk = max(1, int(BATCH_CELLS.get(runtime.device().platform, 2**24) / (count + links / 8)))
    require_count("particles.chunk", chunk)
    chunk = math.ceil(replicas / math.ceil(replicas / chunk))
    runtime.require_memory(
        f"particles.count={count}" + (f" with particles.chunk={chunk}" if chunk > 1 else ""),
        chunk * (WORKING_ARRAYS * count * cell_bytes + 32 * links),
        runtime.device_memory(),
        "use a smaller particles.chunk" if chunk > 1 else "use fewer cells and more replicas",
    )
    return chunk
