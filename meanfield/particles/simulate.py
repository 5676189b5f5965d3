"""The particle simulator's driver: from a model to a result."""

import math
from collections.abc import Mapping, Sequence

from meanfield.core import parallel, runtime, timeline
from meanfield.core.refusals import require_count
from meanfield.models.base import Model
from meanfield.models.checks import check_digits, check_functions
from meanfield.models.diversity import Diversity
from meanfield.models.forcing import Protocol
from meanfield.models.light import Light
from meanfield.models.tissue import Tissue
from meanfield.particles.batches import Batches, Plan
from meanfield.particles.fluctuation import Fluctuation
from meanfield.particles.integrators import chosen
from meanfield.particles.population import Population
from meanfield.particles.survey import survey
from meanfield.particles.wiring import AllToAll, Wiring
from meanfield.runs.result import Result, load
from meanfield.runs.resuming import earlier_run
from meanfield.runs.run import Output, Run
from meanfield.storage import layout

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
    wiring: Wiring = AllToAll(),
    diversity: Mapping[str, Diversity] | None = None,
    fluctuations: Mapping[str, Fluctuation] | None = None,
    common_noise: bool = False,
    light: Light | None = None,
    protocols: Sequence[Protocol] = (),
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
        devices: How many share the replicas; or if there are too few of those, the cells.

    Raises:
        InputError: A setting cannot be used.
        DivergenceError: A cell stopped being finite, or went far beyond the domain.
    """
    require_count("particles.replicas", replicas, at_most=2**30)
    require_count("particles.bins", bins, at_least=4, at_most=1024)
    population = Population.of(
        model,
        count=count,
        seed=seed,
        tissue=tissue,
        wiring=wiring,
        diversity=diversity,
        fluctuations=fluctuations,
        common_noise=common_noise,
        light=light,
        protocols=protocols,
    )
    count, forcing = population.count, population.forcing

    with (
        runtime.working_precision(precision) as dtype,
        parallel.same_programs(),
        earlier_run(simulate, output, resume=resume) as earlier,
    ):
        ends = earlier.ends(end)
        times = timeline.save_times(end, save_every, ends)
        stops = timeline.stops(times, forcing.switches(end))
        max_step, discard = (
            earlier.setting("time.max_step", max_step),
            earlier.setting("time.discard", discard),
        )
        span = timeline.describe(end, save_every, discard, timeline.step_limit(end, max_step))
        check_functions(model)
        check_digits(model, dtype)
        mesh, by_replica = parallel.mesh(devices), replicas >= devices
        if not by_replica:
            parallel.require_even("particles.count", count, devices)
        cell_bytes = (len(model.variables) + 1) * dtype.itemsize
        chunk = earlier.setting("particles.chunk", chunk)
        chunk = _batch_size(population, replicas, chunk, cell_bytes, devices)
        network = population.network(dtype)
        found = survey(population, network, stops.times, replicas)
        if max_step is None:
            span["max_step"] = min(span["max_step"], found.step)
        plan = Plan(
            population=population,
            network=network,
            stops=stops,
            steps=timeline.steps(stops.times, span["max_step"]),
            discard=span["discard"],
            max_step=span["max_step"],
            integrator=chosen(integrator, noisy=found.noisy),
            replicas=replicas,
            chunk=chunk,
            bins=bins,
            traces=_traced(
                earlier.setting("particles.traces", traces), count, len(times) * cell_bytes
            ),
            devices=mesh,
            split_axis=0 if by_replica else 1,
        )
        settings = ("replicas", "integrator", "chunk", "bins", "traces")
        config = {
            "particles": {"count": count} | {name: getattr(plan, name) for name in settings},
            "time": span | {"earlier_ends": ends},
            "seed": seed,
            "precision": precision,
            "devices": devices,
            **population.describe(),
        }
        header = layout.header(model, "simulate", config).assign(population.traced(plan.traces))
        earlier.require_same(header, vars(population) | vars(forcing))
        if earlier.finished(end):
            return load(output or "")
        # Only the batch in hand is ever kept, so several of them must start again to go further.
        start = earlier.checkpoint
        if start and chunk < replicas and start.facts["end"] != end:
            start = None
        with Run(
            header, end, output, overwrite or resume, progress, checkpoint_every, start
        ) as run:
            run.progress.say(
                f"Simulating {replicas:,} × {count:,} cells with {plan.integrator} steps of up to "
                f"{plan.max_step:g} in {dtype} on {header.attrs['device']}"
            )
            Batches(plan, run, dtype).complete(start)
    return run.result()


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


def _batch_size(
    population: Population, replicas: int, chunk: int | None, cell_bytes: int, devices: int
) -> int:
    """The replicas in a batch, evened out so that the last batch needs little padding."""
    count, links = population.count, population.links
    if chunk is None:
        chunk = max(1, int(devices * runtime.batch_cells() / (count + links / 8)))
    require_count("particles.chunk", chunk)
    chunk = math.ceil(replicas / math.ceil(replicas / chunk))
    if replicas >= devices:
        chunk = devices * math.ceil(chunk / devices)
    runtime.require_memory(
        f"particles.count={count}" + (f" with particles.chunk={chunk}" if chunk > 1 else ""),
        chunk * (WORKING_ARRAYS * count * cell_bytes + 32 * links) / devices,
        runtime.device_memory(),
        "use a smaller particles.chunk" if chunk > 1 else "use fewer cells and more replicas",
    )
    return chunk
