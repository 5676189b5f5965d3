"""Taking replicas through a run a batch at a time, so that memory does not grow with them."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from meanfield.errors import DivergenceError
from meanfield.lowering import COMPILER_OPTIONS
from meanfield.particles import statistics, stepping
from meanfield.particles.network import Network
from meanfield.particles.population import Population
from meanfield.particles.statistics import Spool, Tally
from meanfield.particles.stepping import Batch, Interval
from meanfield.run import Run
from meanfield.storage import layout
from meanfield.timeline import Stops


@dataclasses.dataclass(frozen=True)
class Plan:
    """The settings of `simulate`, with every default worked out."""

    population: Population
    network: Network
    stops: Stops
    steps: np.ndarray
    """The number of steps to each stop from the one before."""
    discard: float
    max_step: float
    integrator: str
    replicas: int
    chunk: int
    bins: int
    traces: int


class Batches:
    """Takes one batch of replicas after another through the whole run."""

    def __init__(self, plan: Plan, run: Run, dtype: np.dtype):
        self._plan, self._run, self._dtype = plan, run, dtype
        self._total_steps = plan.steps.sum() * math.ceil(plan.replicas / plan.chunk)
        self._times = plan.stops.times[plan.stops.saved]
        self._forcing = plan.population.forcing.series(self._times)
        self._runaway = False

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
        plan, population = self._plan, self._plan.population
        replicas = np.minimum(first + np.arange(plan.chunk, dtype=np.int32), plan.replicas - 1)
        keys = stepping.replica_keys(np.uint32(population.seed), replicas)
        fixed = (plan.network, population.draw(replicas, self._dtype), keys)
        batch = stepping.initial_batch(plan.network, keys, population.count)
        lowered = stepping.advance.lower(
            *fixed, batch, self._interval(1), np.int32(0), np.int32(0), integrator=plan.integrator
        )
        advance = functools.partial(lowered.compile(COMPILER_OPTIONS), *fixed)
        observer = statistics.Observer(population.model, replicas, plan.bins, plan.traces)
        for stop, (time, saved) in enumerate(zip(*plan.stops, strict=True)):
            if stop > 0:
                batch = self._to_stop(advance, batch, stop)
            if saved:
                yield observer.tally(
                    next(earlier, None), batch.cells, measured=time >= plan.discard
                )

    def _to_stop(self, advance: Callable[..., tuple], batch: Batch, stop: int) -> Batch:
        """The batch at stop number `stop`, from that at the one before."""
        run, interval, steps = self._run, self._interval(stop), self._plan.steps[stop - 1]
        done, most = 0, steps
        while done < steps:
            burst = min(run.burst, steps - done, most)
            with run.stepping():
                moved, finite = advance(batch, interval, np.int32(done), np.int32(done + burst))
                finite = bool(finite)
            now = np.interp(done + burst, [0, steps], self._plan.stops.times[stop - 1 : stop + 1])
            if finite:
                batch, done = moved, done + burst
                run.count(int(burst))
                run.report(float(now), self._total_steps - run.steps)
            elif burst > 1:
                most = burst // 2  # go over it again in shorter bursts, to find the step
            else:
                raise run.diverged(
                    float(now),
                    "a cell became NaN, or went far beyond the model's domain. The model may be "
                    "unbounded with these parameters; if it is not, lower "
                    f"time.max_step={self._plan.max_step:g}",
                )
        return batch

    def _interval(self, stop: int) -> Interval:
        start, end = self._plan.stops.times[stop - 1 : stop + 1]
        step = (end - start) / self._plan.steps[stop - 1]
        return Interval(np.int32(stop), *np.array([start, step, (start + end) / 2], self._dtype))

    def _save(self, tallies: Iterable[Tally], first: int) -> None:
        model = self._plan.population.model
        for index, tally in enumerate(tallies, first):
            time = self._times[index]
            self._run.save(
                statistics.record(tally, model, time) | layout.series(**self._forcing[index])
            )
            if not self._runaway and (name := statistics.runaway(tally, model)):
                self._runaway = True
                self._run.warnings.append(
                    f"At t = {time:g} some cell's {name} was far outside the model's domain. A few "
                    "such cells can dominate the means, and the marginals hold them in their outer "
                    "bins. Use weaker noise, or if such values are sound, "
                    f"widen model.variables.{name}."
                )
