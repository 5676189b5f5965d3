"""The particle simulator's driver: from a model to a result."""

import math

import numpy as np

from meanfield import runtime, timeline
from meanfield.errors import InputError, require_choice, require_count
from meanfield.models.base import Model, check_functions
from meanfield.particles.batches import Batches, Plan
from meanfield.particles.integrators import INTEGRATORS
from meanfield.particles.survey import survey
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
    count: int = 10_000,
    replicas: int = 1,
    seed: int = 0,
    integrator: str = "auto",
    chunk: int | None = None,
    bins: int = 64,
    traces: int = 16,
    precision: str = "float32",
    output: Output = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Result:
    """Integrate dXᵢ = drift(t, Xᵢ, m) dt + √(2 diffusion) dWᵢ, with m the network's mean signal.

    The noise is read as the model's `calculus` says, whichever integrator is used. Cost is linear
    in cells, replicas and steps. Arguments that are not listed here are those of `solve`.

    Args:
        max_step: The longest step. By default it follows from the model's fastest rates.
        count: The cells in one network.
        replicas: The number of independent networks. Statistics are pooled over them.
        seed: Fixes every random number, whatever the `chunk`.
        integrator: `"euler"`, `"heun"` or `"rk4"`. `"auto"` takes Heun's, or RK4 without noise.
        chunk: How many replicas run at once. By default, what suits the device.
        bins: The bins of each marginal. They follow the cells, which fill at least half of them.
        traces: How many cells of the first replica have their paths saved.

    Raises:
        InputError: A setting cannot be used.
        DivergenceError: A cell stopped being finite, or jumped across the whole domain.
    """
    require_count("particles.count", count, at_most=2**30)
    require_count("particles.replicas", replicas, at_most=2**30)
    require_count("particles.bins", bins, at_least=4, at_most=1024)
    require_count("particles.traces", traces, at_least=0)
    require_count("seed", seed, at_least=0, at_most=2**32 - 1)
    require_choice("particles.integrator", integrator, ["auto", *INTEGRATORS])
    if chunk is not None:
        require_count("particles.chunk", chunk)
    times = timeline.save_times(end, save_every)
    longest = timeline.step_limit(end, max_step)

    with runtime.working_precision(precision) as dtype:
        check_functions(model)
        runtime.require_digits(model, dtype)
        chunk = _batch_size(count, replicas, chunk, len(model.variables) * dtype.itemsize)
        found = survey(model.astype(dtype), end)
        max_step = min(longest, found.step) if max_step is None else longest
        plan = Plan(
            model=model.astype(dtype),
            times=times,
            steps=_steps(times, max_step),
            max_step=max_step,
            integrator=_integrator(integrator, noisy=found.noisy),
            count=count,
            replicas=replicas,
            chunk=chunk,
            seed=seed,
            bins=bins,
            traces=traces,
        )
        settings = ("count", "replicas", "integrator", "chunk", "bins", "traces")
        config = {
            "particles": {name: getattr(plan, name) for name in settings},
            "time": timeline.describe(end, save_every, discard, plan.max_step),
            "seed": seed,
            "precision": precision,
        }
        header = layout.header(model, "simulate", config)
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


def _batch_size(count: int, replicas: int, chunk: int | None, cell_bytes: int) -> int:
    """The replicas in a batch, evened out so that the last batch needs little padding."""
    if chunk is None:
        chunk = max(1, BATCH_CELLS.get(runtime.device().platform, 2**24) // count)
    chunk = math.ceil(replicas / math.ceil(replicas / chunk))
    runtime.require_memory(
        f"particles.count={count}" + (f" with particles.chunk={chunk}" if chunk > 1 else ""),
        WORKING_ARRAYS * chunk * count * cell_bytes,
        runtime.device_memory(),
        "use a smaller particles.chunk" if chunk > 1 else "use fewer cells and more replicas",
    )
    return chunk
