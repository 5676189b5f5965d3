"""Taking replicas through a run a batch at a time, so that memory does not grow with them."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from meanfield.analysis.synchrony import History
from meanfield.core import parallel
from meanfield.core.lowering import COMPILER_OPTIONS
from meanfield.core.timeline import Stops
from meanfield.errors import DivergenceError, Interrupted
from meanfield.particles import statistics, stepping
from meanfield.particles.ledger import Ledger
from meanfield.particles.network import Draw, Network
from meanfield.particles.population import Population
from meanfield.particles.statistics import Tally
from meanfield.particles.stepping import Batch, Interval
from meanfield.runs.run import Run
from meanfield.storage import layout
from meanfield.storage.checkpoints import Checkpoint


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
    devices: jax.sharding.Mesh | None
    split_axis: int
    """What the devices share out: 0 for the replicas, 1 for the cells."""


class Place(NamedTuple):
    """How far a run has come."""

    first: int = 0
    """The first replica of the batch in hand."""
    stop: int = 0
    """The stop that it is heading for, and has not yet saved."""
    done: int = 0
    """Steps on the way there."""


class Batches:
    """Takes one batch of replicas after another through the whole run."""

    def __init__(self, plan: Plan, run: Run, dtype: np.dtype):
        self._plan, self._run, self._dtype = plan, run, dtype
        self._total_steps = plan.steps.sum() * math.ceil(plan.replicas / plan.chunk)
        self._times = plan.stops.times[plan.stops.saved]
        self._forcing = plan.population.forcing.series(self._times)
        self._place, self._ledger = Place(), Ledger()
        self._split = parallel.sharding(plan.devices, plan.split_axis)

    def complete(self, checkpoint: Checkpoint | None) -> None:
        """Run every batch. The last one saves; if an earlier one stops, what it has is saved."""
        plan = self._plan
        if checkpoint:
            self._place = Place(**checkpoint.facts["place"])
            self._ledger = Ledger(checkpoint.arrays["tallies"])
        with contextlib.closing(self._ledger), parallel.partitioning_noise(plan.devices):
            for first in range(self._place.first, plan.replicas, plan.chunk):
                final = first + plan.chunk >= plan.replicas
                self._place = self._place if checkpoint else Place(first)
                try:
                    self._batch(checkpoint, final)
                except (DivergenceError, KeyboardInterrupt, Interrupted) as error:
                    reached = int(plan.stops.saved[: self._place.stop].sum())
                    # After a divergence, the earlier batches are only the ones that survived.
                    last = reached if isinstance(error, DivergenceError) else len(self._ledger)
                    for index in range(reached if final else 0, last):
                        self._save(self._ledger[index], index)
                    raise
                checkpoint = None

    def _batch(self, checkpoint: Checkpoint | None, final: bool) -> None:
        plan, first = self._plan, self._place.first
        replicas = np.minimum(first + np.arange(plan.chunk, dtype=np.int32), plan.replicas - 1)
        fixed, batch, history = self._start(replicas, checkpoint)
        lowered = stepping.advance.lower(
            *fixed, batch, self._interval(1), np.int32(0), np.int32(0), integrator=plan.integrator
        )
        advance = functools.partial(lowered.compile(COMPILER_OPTIONS), *fixed)
        observer = statistics.Observer(
            plan.population.model, replicas, plan.bins, plan.traces, history
        )
        index = int(plan.stops.saved[: self._place.stop].sum())
        for stop in range(self._place.stop, len(plan.stops.times)):
            if stop > 0:
                batch = self._to_stop(advance, batch, observer)
            if plan.stops.saved[stop]:
                earlier = self._ledger[index] if first else None
                tally = observer.tally(
                    earlier, batch.cells, measured=plan.stops.times[stop] >= plan.discard
                )
                if final:
                    self._save(tally, index)
                else:
                    self._ledger[index] = tally
                index += 1
            self._place = Place(first, stop + 1)
        if final and not first:
            self._run.checkpoint(lambda: self._checkpoint(batch, observer))

    def _start(
        self, replicas: np.ndarray, checkpoint: Checkpoint | None
    ) -> tuple[tuple, Batch, History]:
        """What stays the same through a batch, and its cells and their history so far."""
        plan, population = self._plan, self._plan.population
        keys = stepping.replica_keys(np.uint32(population.seed), replicas)
        fixed = (plan.network, population.draw(replicas, self._dtype), keys)
        start = functools.partial(stepping.initial_batch, count=population.count)
        if plan.devices is not None:
            whole = parallel.sharding(plan.devices)
            by_replica = self._split if plan.split_axis == 0 else whole
            places = (whole, Draw(self._split, by_replica), by_replica)  # type: ignore[arg-type]
            fixed = jax.jit(lambda *parts: parts, out_shardings=places)(*fixed)
            start = jax.jit(start, out_shardings=Batch(self._split, by_replica))  # type: ignore[arg-type,assignment]
        batch = start(fixed[0], fixed[2])
        if not checkpoint:
            return fixed, batch, History.empty(batch.cells[0].shape, self._dtype)

        def restored(name: str, like: jax.Array) -> jax.Array:
            return parallel.put(checkpoint.arrays[name], plan.devices and like.sharding)  # type: ignore[arg-type]

        cells = [restored(f"cells/{axis}", x) for axis, x in enumerate(batch.cells)]
        etas = {name: restored(f"fluctuations/{name}", eta) for name, eta in batch.etas.items()}
        history = History(*(checkpoint.arrays[f"history/{name}"][...] for name in History._fields))
        return fixed, Batch(cells, etas), history

    def _checkpoint(self, batch: Batch, observer: statistics.Observer) -> Checkpoint:
        arrays = {f"cells/{axis}": x for axis, x in enumerate(batch.cells)}
        arrays |= {f"fluctuations/{name}": eta for name, eta in batch.etas.items()}
        arrays |= {f"history/{name}": part for name, part in observer.history._asdict().items()}
        return Checkpoint(
            {"place": self._place._asdict()}, {**arrays, "tallies": self._ledger.rows()}
        )

    def _to_stop(
        self, advance: Callable[..., tuple], batch: Batch, observer: statistics.Observer
    ) -> Batch:
        """The batch at the stop that it is heading for."""
        run, (_, stop, done) = self._run, self._place
        interval, steps = self._interval(stop), int(self._plan.steps[stop - 1])
        most = steps
        while done < steps:
            burst = min(run.burst, steps - done, most)
            with run.stepping():
                moved, finite = advance(batch, interval, np.int32(done), np.int32(done + burst))
                finite = bool(finite)
            now = np.interp(done + burst, [0, steps], self._plan.stops.times[stop - 1 : stop + 1])
            if finite:
                batch, done = moved, done + burst
                if self._split is not None:
                    batch = batch._replace(cells=jax.device_put(batch.cells, self._split))
                self._place = self._place._replace(done=done)
                run.count(burst)
                saving = functools.partial(self._checkpoint, batch, observer)
                run.report(float(now), self._total_steps - run.steps, saving)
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

    def _save(self, tally: Tally, index: int) -> None:
        model, time = self._plan.population.model, self._times[index]
        self._run.save(
            statistics.record(tally, model, time) | layout.series(**self._forcing[index])
        )
        if not self._run.warnings and (name := statistics.runaway(tally, model)):
            self._run.warnings.append(
                f"At t = {time:g} some cell's {name} was far outside the model's domain. A few "
                "such cells can dominate the means, and the marginals hold them in their outer "
                f"bins. Use weaker noise, or if such values are sound, "
                f"widen model.variables.{name}."
            )
