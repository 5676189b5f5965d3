"""Taking replicas through a run a batch at a time, so that memory does not grow with them."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from meanfield.analysis.synchrony import History
from meanfield.core import parallel
from meanfield.core.lowering import COMPILER_OPTIONS
from meanfield.errors import DivergenceError, Interrupted
from meanfield.particles import checks, flow, statistics
from meanfield.particles.flow import Flow, Interval, State
from meanfield.particles.ledger import Ledger
from meanfield.particles.network import Draw, Network
from meanfield.particles.plan import Plan
from meanfield.particles.statistics import Observer, Tally
from meanfield.runs.run import Run
from meanfield.storage import checkpoints, layout
from meanfield.storage.checkpoints import Checkpoint


class Position(NamedTuple):
    """How far a run has come."""

    first: int = 0
    """The first replica of the batch in hand."""
    stop: int = 0
    """The stop that it is heading for, and has not yet saved."""
    done: int = 0
    """Steps on the way there."""


class Driver:
    """Takes one batch of replicas after another through the whole run."""

    def __init__(self, plan: Plan, network: Network, run: Run, dtype: np.dtype):
        self._plan, self._run, self._dtype, sampling = plan, run, dtype, plan.sampling
        self._flow = Flow(network, plan.population.size, sampling.integrator)
        self._chunk, self._intervals = sampling.chunk or 1, plan.intervals(dtype)
        self._total_steps = plan.steps.sum() * math.ceil(sampling.replicas / self._chunk)
        self._forcing = plan.population.forcing.series(plan.schedule.saves)
        self._position = Position(**run.start.facts["place"]) if run.start else Position()
        self._ledger = Ledger(run.start.arrays["tallies"] if run.start else ())
        # The devices share out the replicas; or if there are too few of those, the cells.
        self._devices = parallel.mesh(run.job.devices)
        self._by_replica = sampling.replicas >= run.job.devices
        self._split = parallel.sharding(self._devices, 0 if self._by_replica else 1)

    def complete(self) -> None:
        """Run every batch. The last one saves; if an earlier one stops, what it has is saved."""
        checkpoint, replicas = self._run.start, self._plan.sampling.replicas
        with contextlib.closing(self._ledger), parallel.partitioning_noise(self._devices):
            for first in range(self._position.first, replicas, self._chunk):
                final = first + self._chunk >= replicas
                self._position = self._position if checkpoint else Position(first)
                try:
                    self._batch(checkpoint, final)
                except (DivergenceError, KeyboardInterrupt, Interrupted) as error:
                    reached = self._saves_passed()
                    # After a divergence, the earlier batches are only the ones that survived.
                    last = reached if isinstance(error, DivergenceError) else len(self._ledger)
                    for index in range(reached if final else 0, last):
                        self._save(self._ledger[index], index)
                    raise
                checkpoint = None

    def _saves_passed(self) -> int:
        return int(self._plan.stops.saved[: self._position.stop].sum())

    def _batch(self, checkpoint: Checkpoint | None, final: bool) -> None:
        plan, sampling, first = self._plan, self._plan.sampling, self._position.first
        replicas = np.minimum(first + np.arange(self._chunk, dtype=np.int32), sampling.replicas - 1)
        fixed, batch = self._start(replicas)
        history = History.empty(batch.cells[0].shape, self._dtype)
        if checkpoint:
            whole = checkpoints.restored(_whole(batch, history), checkpoint.arrays)
            history, batch = whole.pop("history"), State(**whole)
        lowered = flow.advance.lower(*fixed, batch, self._interval(1), np.int32(0))
        advance = functools.partial(lowered.compile(COMPILER_OPTIONS), *fixed)
        observer = Observer(plan.population.model, replicas, sampling, history)
        index, measured = self._saves_passed(), plan.measured
        for stop in range(self._position.stop, len(measured)):
            if stop > 0:
                batch = self._to_stop(advance, batch, observer)
            if plan.stops.saved[stop]:
                earlier = self._ledger[index] if first else None
                tally = observer.tally(earlier, batch.cells, measured=measured[stop])
                if final:
                    self._save(tally, index)
                else:
                    self._ledger[index] = tally
                index += 1
            self._position = Position(first, stop + 1)
        if final and not first:
            self._run.checkpoint(lambda: self._checkpoint(batch, observer))

    def _start(self, replicas: np.ndarray) -> tuple[tuple, State]:
        """What stays the same through a batch, and its first state."""
        population, start = self._plan.population, flow.start
        keys = flow.replica_keys(np.uint32(population.seed), replicas)
        fixed = (self._flow, Draw.of(population, replicas, self._dtype), keys)
        if self._devices is not None:
            whole = parallel.sharding(self._devices)
            by_replica = self._split if self._by_replica else whole
            places = (whole, Draw(self._split, by_replica), by_replica)  # type: ignore[arg-type]
            fixed = jax.jit(lambda *parts: parts, out_shardings=places)(*fixed)
            start = jax.jit(start, out_shardings=State(self._split, by_replica))  # type: ignore[arg-type]
        return fixed, start(fixed[0], fixed[2])

    def _checkpoint(self, batch: State, observer: Observer) -> Checkpoint:
        arrays = checkpoints.named(_whole(batch, observer.history))
        arrays["tallies"] = self._ledger.rows()
        return Checkpoint({"place": self._position._asdict()}, arrays)

    def _to_stop(self, advance: Callable[..., tuple], batch: State, observer: Observer) -> State:
        """The batch at the stop that it is heading for."""
        run, (_, stop, done) = self._run, self._position
        interval = self._interval(stop)
        steps = most = int(interval.steps)  # type: ignore[arg-type]
        while done < steps:
            burst = min(run.burst, steps - done, most)
            with run.stepping():
                part = interval._replace(steps=np.int32(done + burst))
                moved, finite = advance(batch, part, np.int32(done))
                finite = bool(finite)
            now = np.interp(done + burst, [0, steps], self._plan.stops.times[stop - 1 : stop + 1])
            if finite:
                batch, done = moved, done + burst
                if self._split is not None:
                    batch = batch._replace(cells=jax.device_put(batch.cells, self._split))
                self._position = self._position._replace(done=done)
                run.count(burst)
                saving = functools.partial(self._checkpoint, batch, observer)
                run.report(float(now), self._total_steps - run.steps, saving)
            elif burst > 1:
                most = burst // 2  # go over it again in shorter bursts, to find the step
            else:
                digits = math.ceil(-math.log10(self._plan.schedule.dt_max) - 1e-9)
                raise run.diverged(
                    round(float(now), max(digits, 0)),  # it is known only to a step
                    "a cell became NaN, or went far beyond the model's domain. The model may be "
                    "unbounded with these parameters; if it is not, lower "
                    f"time.max_step={self._plan.schedule.dt_max:g}",
                )
        return batch

    def _interval(self, stop: int) -> Interval:
        return jax.tree.map(lambda values: values[stop], self._intervals)

    def _save(self, tally: Tally, index: int) -> None:
        run, model, time = self._run, self._plan.population.model, self._plan.schedule.saves[index]
        run.save(statistics.record(tally, model, time) | layout.series(**self._forcing[index]))
        run.warnings = run.warnings or checks.warnings(model, [time], [tally.extremes])


def _whole(batch: State, history: History) -> dict[str, Any]:
    return batch._asdict() | {"history": history}
