"""Taking a density through a run, in bursts that are short enough to report and stop between."""

import dataclasses
import functools
import math
from collections.abc import Collection

import jax
import numpy as np

from meanfield.core import parallel, runtime
from meanfield.core.lowering import COMPILER_OPTIONS
from meanfield.core.timeline import Stops
from meanfield.density import checks, stepping
from meanfield.density.grid import Mesh
from meanfield.density.observation import observe
from meanfield.density.problem import Problem
from meanfield.density.start import initial_state
from meanfield.density.stepping import Interval, State
from meanfield.runs.run import Run
from meanfield.storage import layout
from meanfield.storage.checkpoints import Checkpoint

SMALL = ("elapsed", "ceiling", "duration", "swept", "steps")
WATCHED = ("resolution", "swept_mass")
"""The series that the warnings are drawn from."""


@dataclasses.dataclass(frozen=True)
class Plan:
    """The settings of `solve`, with every default worked out."""

    problem: Problem
    stops: Stops
    snapshots: Collection[int]
    """The numbers of the saves that keep the whole density."""
    max_step: float
    devices: jax.sharding.Mesh | None


class March:
    def __init__(self, plan: Plan, run: Run, dtype: np.dtype, checkpoint: Checkpoint | None):
        self._plan, self._run, self._number = plan, run, dtype.type
        problem = plan.problem
        self._stop: int = checkpoint.facts["stop"] if checkpoint else 0
        """The stop that the density is heading for, and has not yet saved."""
        self._watched = {k: list(checkpoint.arrays[k][...]) if checkpoint else [] for k in WATCHED}

        split, whole = parallel.sharding(plan.devices, 0), parallel.sharding(plan.devices)
        if checkpoint:
            masses, ends = checkpoint.arrays["masses"], checkpoint.arrays["ends"][...]
            small = {name: checkpoint.arrays[name][...] for name in SMALL}
            state = State(parallel.put(masses, split), Mesh(ends, masses.shape), **small)
        else:
            state = initial_state(problem.model, problem.grid, dtype, problem.nodes, split)
        self._state = parallel.put(state._replace(masses=None), whole)._replace(masses=state.masses)  # type: ignore[arg-type]
        given = runtime.on_device((problem.model, problem.forcing, problem.nodes.values), dtype)
        parameters, *self._given = parallel.put(given, whole)
        lowered = stepping.advance.lower(
            parameters,
            self._state,
            self._interval(1),
            np.int32(0),
            grid=problem.grid,
            scheme=problem.scheme,
            devices=plan.devices,
        )
        self._advance = functools.partial(lowered.compile(COMPILER_OPTIONS), parameters)

    def complete(self) -> None:
        plan, (times, saved) = self._plan, self._plan.stops
        problem = plan.problem
        lights = problem.forcing.series(times[saved])
        while self._stop < len(times):
            if self._stop > 0:
                self._to_stop()
            if saved[self._stop]:
                index = len(self._watched["resolution"])
                record = observe(
                    self._state, problem.model, times[self._stop], snapshot=index in plan.snapshots
                )
                self._run.save(record | layout.series(**lights[index]))
                for name, series in self._watched.items():
                    series.append(record[name][1])
                self._state = self._state.cleared("swept")
            self._state, self._stop = self._state.cleared("elapsed"), self._stop + 1
        self._run.checkpoint(self._checkpoint)
        resolution, swept = (np.array(self._watched[name]) for name in WATCHED)
        self._run.warnings += checks.coarse_grid(
            problem.model, problem.grid, problem.scheme, resolution
        )
        self._run.warnings += checks.swept_mass(problem.model, swept)

    def _to_stop(self) -> None:
        run, interval, times = self._run, self._interval(self._stop), self._plan.stops.times
        while True:
            with run.stepping():
                state = self._state = self._advance(self._state, interval, np.int32(run.burst))
                elapsed, ceiling, duration, taken = jax.device_get(
                    (state.elapsed, state.ceiling, state.duration, state.steps)
                )
            run.count(int(taken))

            now = times[self._stop - 1] + float(elapsed[0])
            if math.isnan(ceiling):
                raise run.diverged(
                    now,
                    "the drift or diffusion is NaN or infinite, or the diffusion is negative, "
                    "somewhere on the grid. Check the model's parameters and domain",
                )
            run.report(now, max(0, times[-1] - now) / float(duration), self._checkpoint)
            if elapsed[0] >= interval.length:
                return

    def _interval(self, stop: int) -> Interval:
        start, end = self._plan.stops.times[stop - 1 : stop + 1]
        lengths = (start, end - start, self._plan.max_step)
        return Interval(*map(self._number, lengths), *self._given)  # type: ignore[arg-type,call-arg]

    def _checkpoint(self) -> Checkpoint:
        arrays = {name: getattr(self._state, name) for name in ("masses", *SMALL)}
        watched = {name: np.array(series) for name, series in self._watched.items()}
        return Checkpoint({"stop": self._stop}, arrays | watched | {"ends": self._state.mesh.ends})
