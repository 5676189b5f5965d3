"""Taking replicas through a run a batch at a time, so that memory does not grow with them."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Iterator

import jax
import numpy as np

from meanfield.errors import DivergenceError
from meanfield.lowering import COMPILER_OPTIONS
from meanfield.models.base import Model, State
from meanfield.particles import statistics, stepping
from meanfield.particles.statistics import Spool, Tally
from meanfield.particles.stepping import Interval
from meanfield.run import Run


@dataclasses.dataclass(frozen=True)
class Plan:
    """The settings of `simulate`, with every default worked out."""

    model: Model
    times: np.ndarray
    steps: np.ndarray
    """The number of steps to each save from the one before."""
    max_step: float
    integrator: str
    count: int
    replicas: int
    chunk: int
    seed: int
    bins: int
    traces: int


class Batches:
    """Takes one batch of replicas after another through the whole run."""

    def __init__(self, plan: Plan, run: Run, dtype: np.dtype):
        self._plan, self._run, self._number = plan, run, dtype.type
        self._total_steps = plan.steps.sum() * math.ceil(plan.replicas / plan.chunk)
        _, keys, cells = self._start(0)
        lowered = stepping.advance.lower(
            plan.model,
            cells,
            keys,
            self._interval(1),
            np.int32(0),
            np.int32(0),
            integrator=plan.integrator,
        )
        self._advance = functools.partial(lowered.compile(COMPILER_OPTIONS), plan.model)

    def complete(self) -> None:
        """Run every batch. The last one saves; if an earlier one stops, what it has is saved."""
        plan, earlier = self._plan, Spool().drain()
        for first in range(0, plan.replicas, plan.chunk):
            final, spool, index = first + plan.chunk >= plan.replicas, Spool(), 0
            try:
                for tally in self._batch(first, earlier):
                    if final:
                        self._save([tally], index)
                    else:
                        spool.append(tally)
                    index += 1
            except (DivergenceError, KeyboardInterrupt) as error:
                self._save(spool.drain(), 0)
                # After a divergence, the earlier batches are only the ones that survived.
                if isinstance(error, KeyboardInterrupt):
                    self._save(earlier, index)
                raise
            earlier = spool.drain()

    def _batch(self, first: int, earlier: Iterator[Tally]) -> Iterator[Tally]:
        plan = self._plan
        replicas, keys, cells = self._start(first)
        for index in range(len(plan.times)):
            if index > 0:
                cells = self._to_save(cells, keys, index)
            yield statistics.tally(
                next(earlier, None),
                cells,
                plan.model.variables,
                replicas,
                bins=plan.bins,
                traces=plan.traces,
            )

    def _start(self, first: int) -> tuple[np.ndarray, jax.Array, State]:
        plan = self._plan
        replicas = np.minimum(first + np.arange(plan.chunk, dtype=np.int32), plan.replicas - 1)
        keys = stepping.replica_keys(np.uint32(plan.seed), replicas)
        return replicas, keys, stepping.initial_cells(plan.model, keys, plan.count)

    def _to_save(self, cells: State, keys: jax.Array, index: int) -> State:
        """The cells at save number `index`, from those at the one before."""
        run, interval, steps = self._run, self._interval(index), self._plan.steps[index - 1]
        done, most = 0, steps
        while done < steps:
            burst = min(run.burst, steps - done, most)
            with run.stepping():
                moved, finite = self._advance(
                    cells, keys, interval, np.int32(done), np.int32(done + burst)
                )
                finite = bool(finite)
            now = self._plan.times[index - 1] + (done + burst) * np.asarray(interval.step).item()
            if finite:
                cells, done = moved, done + burst
                run.count(int(burst))
                run.report(now, self._total_steps - run.steps)
            elif burst > 1:
                most = burst // 2  # go over it again in shorter bursts, to find the step
            else:
                raise run.diverged(
                    now,
                    "a cell became NaN or infinite, or crossed the whole domain in one step. "
                    f"Check the model's parameters, or lower time.max_step={self._plan.max_step:g}",
                )
        return cells

    def _interval(self, index: int) -> Interval:
        start, stop = self._plan.times[index - 1 : index + 1]
        step = (stop - start) / self._plan.steps[index - 1]
        return Interval(np.int32(index), self._number(start), self._number(step))

    def _save(self, tallies: Iterable[Tally], first: int) -> None:
        for time, tally in zip(self._plan.times[first:], tallies, strict=False):
            self._run.save(statistics.record(tally, self._plan.model.variables, time))
