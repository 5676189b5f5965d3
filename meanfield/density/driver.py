"""Taking a density through a run, in bursts that are short enough to report and stop between."""

import functools
import math
from collections.abc import Callable

import jax
import numpy as np

from meanfield.core import parallel
from meanfield.core.lowering import COMPILER_OPTIONS
from meanfield.core.timeline import Interval, Schedule
from meanfield.density import checks, flow
from meanfield.density.observation import observe
from meanfield.density.problem import Problem
from meanfield.runs.run import Run
from meanfield.storage import checkpoints, layout
from meanfield.storage.checkpoints import Checkpoint

_lag = jax.jit(flow.Flow.lag)


class Driver:
    def __init__(self, problem: Problem, schedule: Schedule, run: Run, dtype: np.dtype):
        self._population, self._run = problem.population, run
        devices = parallel.mesh(run.job.devices)
        self._stops = self._population.stops(schedule)
        self._intervals = np.array(self._stops.intervals(dtype)).T
        self._snapshots = schedule.snapshot_saves
        self._flow, self._state = problem.start(schedule.dt_max, dtype, devices)
        self._stop = 0
        """The stop that the density is heading for, and has not yet saved."""
        self._watched: dict[str, list] = {name: [] for name in checks.WATCHED}
        if run.start:
            facts, arrays = run.start
            self._stop, self._state = facts["stop"], checkpoints.restored(self._state, arrays)
            self._watched = {name: list(arrays[name][...]) for name in checks.WATCHED}
        arguments = (self._flow, self._state, Interval(*self._intervals[1]), np.int32(0))
        compiled = flow.advance.lower(*arguments, devices=devices).compile(COMPILER_OPTIONS)
        self._advance = functools.partial(compiled, self._flow)

    def complete(self) -> Callable[[float | None], list[str]]:
        """Run to the end. What is returned gives the warnings, once the error is known."""
        (times, saved, _), model = self._stops, self._flow.equation.model
        lights = self._population.forcing.series(times[saved])
        while self._stop < len(times):
            if self._stop > 0:
                self._to_stop()
            if saved[self._stop]:
                index = len(self._watched["resolution"])
                snapshot = index in self._snapshots
                record = observe(
                    self._state, self._flow.method, model, times[self._stop], snapshot=snapshot
                )
                self._run.save(record | layout.series(**lights[index]))
                for name, series in self._watched.items():
                    series.append(record[name][1])
                self._state = self._state.cleared("swept")
            self._stop += 1
        self._run.checkpoint(self._checkpoint)
        return functools.partial(checks.warnings, self._flow, self._watched)

    def _to_stop(self) -> None:
        run, interval, times = self._run, Interval(*self._intervals[self._stop]), self._stops.times
        while True:
            asked = run.burst
            with run.stepping():
                state = self._state = self._advance(self._state, interval, np.int32(asked))
                elapsed, controller, taken = jax.device_get(
                    (state.elapsed, state.controller, state.steps)
                )
            run.count(int(taken))

            now = times[self._stop - 1] + float(elapsed[0])
            if math.isnan(controller.dt_max):
                raise run.diverged(
                    now,
                    "the drift or diffusion is NaN or infinite, or the diffusion is negative, "
                    "somewhere on the grid. Check the model's parameters and domain",
                )
            run.report(now, max(0, times[-1] - now) / float(controller.dt), self._checkpoint)
            if taken < asked or elapsed[0] >= interval.length:
                self._state = state._replace(elapsed=_lag(self._flow, state, interval))
                return

    def _checkpoint(self) -> Checkpoint:
        watched = {name: np.array(series) for name, series in self._watched.items()}
        return Checkpoint({"stop": self._stop}, checkpoints.named(self._state) | watched)
