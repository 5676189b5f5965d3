"""The density solver's driver: from a model to a result."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import jax
import numpy as np

from meanfield import runtime, timeline
from meanfield.density import checks, stepping
from meanfield.density.grid import Grid
from meanfield.density.observation import observe
from meanfield.density.scheme import Scheme
from meanfield.density.stepping import Interval, State
from meanfield.lowering import COMPILER_OPTIONS
from meanfield.models import Light, Protocol
from meanfield.models.base import Model, check_functions
from meanfield.models.forcing import Forcing
from meanfield.result import Result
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
    grid: Grid = Grid(),  # noqa: B008 (immutable)
    scheme: Scheme | str = "paper",
    precision: str = "float32",
    output: Output = None,
    overwrite: bool = False,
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
        grid: The cells, and the window that they cover.
        scheme: The numerical method, or its name.
        precision: `"float32"` or `"float64"`.
        output: A folder for result.h5, which is written as the run goes, and summary.json.
        overwrite: Whether a result that is already in `output` may be replaced.
        progress: Whether to show progress and the time left on standard error.

    Raises:
        InputError: A setting cannot be used.
        DivergenceError: The drift or diffusion stopped being finite.

    Warns:
        AccuracyWarning: The grid was too coarse, or the window swept up noticeable mass.
    """
    scheme = Scheme.named(scheme)
    shape = grid.shape(len(model.variables), default=scheme.default_cells)
    times = timeline.save_times(end, save_every, snapshots)
    snapshot_saves = {int(np.abs(times - wanted).argmin()) for wanted in snapshots}
    max_step = timeline.step_limit(end, max_step)
    forcing = Forcing.on(model, light, protocols)
    checks.require_even_light(light)
    stops = timeline.stops(times, forcing.switches(end))
    config = {
        "grid": dataclasses.asdict(grid) | {"cells": shape, "tail": grid.tail_for(shape)},
        "scheme": dataclasses.asdict(scheme),
        "time": timeline.describe(end, save_every, discard, max_step) | {"snapshots": [*snapshots]},
        "precision": precision,
        **forcing.describe(),
    }

    with runtime.working_precision(precision) as dtype:
        check_functions(model)
        runtime.require_digits(model, dtype)
        checks.require_room(
            shape, dtype, saves=len(times), snapshots=len(snapshot_saves), to_file=bool(output)
        )
        header = layout.header(model, "solve", config)
        with Run(header, end=end, output=output, overwrite=overwrite, progress=progress) as run:
            cells = " × ".join(map(str, shape))
            run.progress.say(f"Solving on {cells} cells in {dtype} on {header.attrs['device']}")
            state = stepping.initial_state(model, grid, shape, dtype)
            stepper = _Stepper(model, forcing, state, grid, scheme, max_step, end, run)
            lights = forcing.series(times)
            resolution: list[np.ndarray] = []
            swept: list[np.ndarray] = []
            for stop, (time, saved) in enumerate(zip(*stops, strict=True)):
                if stop > 0:
                    state = stepper.advance(state, stops.times[stop - 1], time)
                if saved:
                    index = len(swept)
                    record = observe(state, model, time, snapshot=index in snapshot_saves)
                    run.save(record | layout.series(**lights[index]))
                    resolution.append(record["resolution"][1])
                    swept.append(record["swept_mass"][1])
                    state = state.cleared("swept")
            run.warnings += checks.coarse_grid(model, grid, scheme, shape, np.array(resolution[1:]))
            run.warnings += checks.swept_mass(model, np.array(swept))
    return run.result()


class _Stepper:
    """Runs the compiled time loop in bursts that are short enough to report between."""

    def __init__(
        self,
        model: Model,
        forcing: Forcing,
        state: State,
        grid: Grid,
        scheme: Scheme,
        max_step: float,
        end: float,
        run: Run,
    ):
        self._number = state.masses.dtype.type
        self._max_step, self._end, self._run = max_step, end, run
        parameters, self._forcing = runtime.on_device((model, forcing), state.masses.dtype)
        self._advance: Callable[..., State] = functools.partial(
            stepping.advance.lower(
                parameters, state, self._interval(0, end), np.int32(0), grid=grid, scheme=scheme
            ).compile(COMPILER_OPTIONS),
            parameters,
        )

    def advance(self, state: State, start: float, stop: float) -> State:
        """The state at the time `stop`, from the one at `start`."""
        interval, state = self._interval(start, stop), state.cleared("elapsed")
        while True:
            with self._run.stepping():
                state = self._advance(state, interval, np.int32(self._run.burst))
                elapsed, ceiling, duration, taken = jax.device_get(
                    (state.elapsed, state.ceiling, state.duration, state.steps)
                )
            self._run.count(int(taken))

            now = start + float(elapsed[0])
            if math.isnan(ceiling):
                raise self._run.diverged(
                    now,
                    "the drift or diffusion is NaN or infinite, or the diffusion is negative, "
                    "somewhere on the grid. Check the model's parameters and domain",
                )
            self._run.report(now, max(0, self._end - now) / float(duration))
            if elapsed[0] >= interval.length:
                return state

    def _interval(self, start: float, stop: float) -> Interval:
        number = self._number
        return Interval(number(start), number(stop - start), number(self._max_step), self._forcing)
