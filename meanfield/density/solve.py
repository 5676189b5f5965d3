"""The density solver's driver: from a model to a result."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from meanfield import devices as hardware
from meanfield import runtime, timeline
from meanfield.density import checks
from meanfield.density.grid import Grid
from meanfield.density.march import March, Plan
from meanfield.density.nodes import quadrature
from meanfield.density.scheme import Scheme
from meanfield.models import Light, Protocol
from meanfield.models.base import Model, check_functions
from meanfield.models.diversity import Diversity
from meanfield.models.forcing import Forcing
from meanfield.result import Result, load
from meanfield.resuming import earlier_run
from meanfield.run import Output, Run
from meanfield.storage import layout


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
    grid: Grid = Grid(),  # noqa: B008 (immutable)
    scheme: Scheme | str = "paper",
    precision: str = "float32",
    devices: int = 1,
    output: Output = None,
    overwrite: bool = False,
    resume: bool = False,
    checkpoint_every: float | None = 300.0,
    progress: bool = False,
) -> Result:
    """Solve ∂ρ/∂t + Σᵢ ∂ᵢ(driftᵢ ρ) = Σᵢ ∂ᵢ²(diffusionᵢ ρ) for the density of a model's cells.

    The finite-volume scheme is second order in space and third in time. It conserves mass and keeps
    the density non-negative. Cost grows as cells⁴ in three variables, and as cells⁵ once diffusion
    sets the step.

    Args:
        model: What one cell does, and where the cells start.
        end: The last time, in the model's unit.
        save_every: The time between saves of the moments and marginals.
        discard: The time that period and amplitude skip; by default a quarter of the run.
        snapshots: Times at which to keep the whole density.
        max_step: The longest step; by default `end / 200`. Positivity usually sets a shorter one.
        light: A light schedule.
        protocols: Parameters that change for a while. Steps land on these changes, and the light's.
        diversity: Laws for per-cell values. Each multiplies the cost by `grid.nodes`.
        grid: The cells, and the window that they cover.
        scheme: The numerical method, or its name.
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
        AccuracyWarning: The grid was too coarse, or the window swept up noticeable mass.
    """
    scheme, size = Scheme.named(scheme), len(model.variables)
    shape = grid.shape(size, default=scheme.default_cells(size))
    forcing, nodes = Forcing.on(model, light, protocols), quadrature(model, diversity, grid.nodes)
    checks.require_even_light(light)

    with (
        runtime.working_precision(precision) as dtype,
        earlier_run("solve", output, resume=resume) as earlier,
    ):
        ends = earlier.ends(end)
        times = timeline.save_times(end, save_every, [*snapshots, *ends])
        max_step = timeline.step_limit(end, earlier.setting("time.max_step", max_step))
        span = timeline.describe(end, save_every, discard, max_step)
        config = {
            "grid": dataclasses.asdict(grid) | {"cells": shape, "tail": grid.tail_for(shape)},
            "scheme": dataclasses.asdict(scheme),
            "time": span | {"snapshots": [*snapshots], "earlier_ends": ends},
            "precision": precision,
            "devices": devices,
            "diversity": {name: law.describe() for name, law in (diversity or {}).items()},
            **forcing.describe(),
        }
        plan = Plan(
            model=model,
            forcing=forcing,
            nodes=nodes,
            grid=grid,
            shape=shape,
            scheme=scheme,
            stops=timeline.stops(times, forcing.switches(end)),
            snapshots={int(np.abs(times - wanted).argmin()) for wanted in snapshots},
            max_step=max_step,
            mesh=hardware.mesh(devices),
        )
        check_functions(model)
        runtime.require_digits(model, dtype)
        hardware.require_even("grid.cells", shape[0], devices, least=3)
        checks.require_room(
            shape,
            dtype,
            nodes=nodes.weights.size,
            devices=devices,
            saves=len(times),
            snapshots=0 if output else len(plan.snapshots),
        )
        header = layout.header(model, "solve", config)
        earlier.require_same(header, free=["time.discard"])
        if earlier.finished(end):
            return load(output or "")
        start = earlier.checkpoint
        with Run(
            header, end, output, overwrite or resume, progress, checkpoint_every, start
        ) as run:
            cells = " × ".join(map(str, shape + nodes.shape))
            run.progress.say(f"Solving on {cells} cells in {dtype} on {header.attrs['device']}")
            March(plan, run, dtype, start).complete()
    return run.result()
