"""Taking a density through a run, in bursts that are short enough to report and stop between."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from meanfield.backend import loops, lowering, parallel
from meanfield.backend.programs import brief
from meanfield.core.timeline import Schedule
from meanfield.density import observation
from meanfield.density.burst import burst
from meanfield.density.coupled import CoupledFlow
from meanfield.density.error import checks
from meanfield.density.observation import Observation
from meanfield.density.problem import Problem
from meanfield.density.stepping import Stepping
from meanfield.runs.run import Run
from meanfield.storage import checkpoints, layout
from meanfield.storage.checkpoints import Checkpoint


class Driver:
    """Takes a density through a run, with saves, progress and checkpoints.

    Unless its saves are `whole`, they hold only what is needed to estimate another run's error.
    It is compiled with the problem's own `effort`, unless another is given.
    """

    def __init__(
        self,
        problem: Problem,
        schedule: Schedule,
        run: Run,
        dtype: np.dtype,
        *,
        whole: bool = True,
        effort: str | None = None,
    ):
        self._run, devices = run, parallel.mesh(run.job.devices)
        self._stops = problem.stops(schedule)
        self._intervals = self._stops.intervals(dtype)
        self._forcing = problem.population.series(self._stops.times)
        self._snapshots = np.flatnonzero(self._stops.saved)[sorted(schedule.snapshot_saves)]
        self._rows = loops.rows_for(problem.save_size * dtype.itemsize)
        self._flow, self._state = problem.start(schedule.dt_max, dtype, devices)
        if lowering.platform() != "cpu" and devices is None:
            self._flow = dataclasses.replace(self._flow, block=self._block(schedule.save_every))
        self._stop = 0
        """The stop that the density is heading for, and has not yet saved."""
        self._watched: dict[str, list] = {name: [] for name in checks.WATCHED if whole}
        if run.start:
            facts, arrays, _ = run.start
            self._stop, self._state = facts["stop"], checkpoints.restored(self._state, arrays)
            self._watched = {name: list(arrays[name][...]) for name in self._watched}
        if self._stop < len(self._stops.times):
            program = burst.with_effort(effort or problem.effort)
            self._burst = program.compiled(*self._next_burst(), devices=devices, whole=whole)

    def complete(self) -> Callable[[float | None], list[str]]:
        """Run to the end, and return a function that gives the warnings once the error is known."""
        run, times = self._run, self._stops.times
        while self._stop < len(times):
            with run.stepping():
                self._state, *outcome = self._burst(*self._next_burst())
                (stops, steps, seen), elapsed, controller = parallel.fetch(
                    (outcome, self._state.elapsed, self._state.controller)
                )
            run.count(int(steps))
            self._save(seen, int(stops))
            now = times[self._stop - 1] + float(elapsed[0])
            if math.isnan(controller.dt_max):
                raise run.diverged(now, self._cause())
            if controller.dt > 0:
                run.report(now, max(0, times[-1] - now) / float(controller.dt), self._checkpoint)
        run.checkpoint(self._checkpoint)
        return functools.partial(checks.warnings, self._flow, self._watched)

    def _cause(self) -> str:
        interval = jax.tree.map(lambda values: values[self._stop], self._intervals)
        for cause, happening in brief(type(self._flow).blow_ups)(
            self._flow, self._state, interval
        ).items():
            if happening:
                return cause
        return (
            "the drift or diffusion is NaN or infinite, or the diffusion is negative, "
            "somewhere on the grid. Check the model's parameters and domain"
        )

    def _block(self, save_every: float) -> int:
        """Return how many steps a GPU takes before it asks whether to go on.

        That follows from the run's first step, so it is the same after resuming.
        """
        dt = float(brief(Stepping.first_dt)(self._flow, self._state))
        return loops.block_for(self._state.size, save_every / dt if dt > 0 else 0)

    def _next_burst(self) -> tuple:
        """Return the arguments of the next burst, which ends at the next snapshot if not sooner."""
        first, later = self._stop, self._snapshots[self._snapshots >= self._stop]
        part = slice(first, min([first + self._rows, *later[:1] + 1]))
        columns = jax.tree.map(lambda values: values[part], (self._intervals, self._stops.saved))
        counts = np.int32(len(columns[1])), np.int32(self._run.burst)
        return self._flow, self._state, *loops.padded(columns, self._rows), *counts

    def _save(self, seen: list[Observation], stops: int) -> None:
        """Pass so many `stops`, and keep what was `seen` at those that are saved."""
        first, self._stop, model = self._stop, self._stop + stops, self._flow.equation.model
        rows = np.flatnonzero(self._stops.saved[first : self._stop])
        if not rows.size:
            return
        seen, times = jax.tree.map(lambda table: table[rows], seen), self._stops.times[first + rows]
        record = observation.record(self._flow.by_population(seen, axis=1), model, times)
        record |= layout.series(**{k: values[first + rows] for k, values in self._forcing.items()})
        if self._stop - 1 in self._snapshots:
            record |= observation.snapshot(self._flow, self._state, times[-1])
        self._run.save(record)
        for name, series in self._watched.items():
            series.extend(record[name][1])

    def _checkpoint(self) -> Checkpoint:
        watched = {name: np.array(series) for name, series in self._watched.items()}
        facts: dict[str, Any] = {"stop": self._stop}
        if isinstance(self._flow, CoupledFlow):
            facts["groups"] = [group.numbers for group in self._flow.groups]
        return Checkpoint(facts, checkpoints.named(self._state) | watched)
