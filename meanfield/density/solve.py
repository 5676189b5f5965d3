"""The density solver's driver: from a model to a result."""

from collections.abc import Mapping, Sequence

import numpy as np

from meanfield.core import parallel, runtime, timeline
from meanfield.density import checks
from meanfield.density.grid import Grid
from meanfield.density.march import March, Plan
from meanfield.density.problem import Problem
from meanfield.density.scheme import Scheme
from meanfield.models.base import Model
from meanfield.models.checks import check_digits
from meanfield.models.diversity import Diversity
from meanfield.models.forcing import Protocol
from meanfield.models.light import Light
from meanfield.runs.result import Result, load
from meanfield.runs.resuming import earlier_run
from meanfield.runs.run import Output, Run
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
    grid: Grid = Grid(),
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
    problem = Problem.of(
        model, grid=grid, scheme=scheme, light=light, protocols=protocols, diversity=diversity
    )
    shape, nodes = problem.grid.shape, problem.nodes

    with (
        runtime.working_precision(precision) as dtype,
        parallel.same_programs(),
        earlier_run(solve, output, resume=resume) as earlier,
    ):
        ends = earlier.ends(end)
        times = timeline.save_times(end, save_every, [*snapshots, *ends])
        max_step = timeline.step_limit(end, earlier.setting("time.max_step", max_step))
        span = timeline.describe(end, save_every, discard, max_step)
        config = problem.describe() | {
            "time": span | {"snapshots": [*snapshots], "earlier_ends": ends},
            "precision": precision,
            "devices": devices,
        }
        plan = Plan(
            problem=problem,
            stops=timeline.stops(times, problem.forcing.switches(end)),
            snapshots={int(np.abs(times - wanted).argmin()) for wanted in snapshots},
            max_step=max_step,
            devices=parallel.mesh(devices),
        )
        check_digits(model, dtype)
        parallel.require_even("grid.cells", shape[0], devices, least=3)
        checks.require_room(
            shape,
            dtype,
            nodes=nodes.weights.size,
            devices=devices,
            saves=len(times),
            snapshots=0 if output else len(plan.snapshots),
        )
        header = layout.header(model, "solve", config)
        earlier.require_same(header, vars(problem) | vars(problem.forcing), free=["time.discard"])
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
