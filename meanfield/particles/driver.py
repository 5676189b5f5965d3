"""Taking replicas through a run a batch at a time, so that memory does not grow with them."""

import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from meanfield.analysis.synchrony import History
from meanfield.backend import loops, lowering, parallel
from meanfield.backend.programs import Program
from meanfield.core.timeline import NEARLY_WHOLE
from meanfield.errors import DivergenceError, Interrupted
from meanfield.models.checks import mean_counts
from meanfield.particles import checks, statistics
from meanfield.particles.burst import Batch, RunSchedule, burst, start
from meanfield.particles.coupled import flow_of
from meanfield.particles.flow import State
from meanfield.particles.ledger import Ledger
from meanfield.particles.measures import measure_count
from meanfield.particles.network import Draw
from meanfield.particles.plan import Plan
from meanfield.particles.statistics import Tally
from meanfield.runs.run import Run
from meanfield.storage import checkpoints, layout
from meanfield.storage.checkpoints import Checkpoint
from meanfield.terms import terms_of


class Position(NamedTuple):
    """How far a run has come."""

    first: int = 0
    """The first replica of the batch in hand."""
    stop: int = 0
    """The stop that it is heading for, and has not yet saved."""
    done: int = 0
    """The steps that have been taken towards that stop."""


class Driver:
    """Takes one batch of replicas after another through the whole run."""

    def __init__(self, plan: Plan, run: Run, dtype: np.dtype):
        self._plan, self._run, self._dtype, sampling = plan, run, dtype, plan.sampling
        population, stack = plan.population, sampling.replicas >= run.job.devices
        count, steps = population.size, plan.schedule.save_every / plan.schedule.dt_max
        block = 1 if lowering.platform() == "cpu" else loops.block_for(count, steps)
        self._flow = flow_of(
            population, dtype, sampling.integrator, stack=stack, block=block, slots=plan.slots
        )
        self._chunk, sizes = sampling.chunk or 1, population.model.sizes
        row = sum(statistics.observation_bytes(size, count, sampling, dtype) for size in sizes)
        rows = loops.rows_for(row)
        self._route = RunSchedule(plan.intervals(dtype), plan.stops.saved, plan.measured, rows)
        self._total_steps = plan.steps.sum() * math.ceil(sampling.replicas / self._chunk)
        self._forcing = plan.population.series(plan.schedule.saves)
        self._position = Position(**run.start.facts["place"]) if run.start else Position()
        self._models = [member.model for member in population.members]
        widths = [measure_count(model) + mean_counts(model)[0] for model in self._models]
        self._ledger = Ledger(
            sampling.groups, widths, run.start.arrays["tallies"] if run.start else ()
        )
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
                        self._save(statistics.stacked([self._ledger[index]]), index)
                    raise
                checkpoint = None

    def _saves_passed(self) -> int:
        return int(self._plan.stops.saved[: self._position.stop].sum())

    def _batch(self, checkpoint: Checkpoint | None, final: bool) -> None:
        sampling, first = self._plan.sampling, self._position.first
        replicas = np.minimum(first + np.arange(self._chunk, dtype=np.int32), sampling.replicas - 1)
        batch, self._moving = self._start(replicas)
        if checkpoint:
            whole = checkpoints.restored(self._whole(), checkpoint.arrays)
            history = whole.pop("history")
            if self._flow.stacked:
                whole["cells"] = [parallel.put(np.stack(whole["cells"], axis=1), self._split)]
            self._moving = whole.get("groups") or State(**whole), history
        # The number of replicas is not part of the program, once they fill the groups.
        shapes = sampling._replace(replicas=sampling.groups)
        arguments = (batch, self._moving, self._route.course(0, 0, 0)[0])
        advance = burst.with_effort(self._flow.effort).compiled(*arguments, sampling=shapes)
        fresh = batch._replace(replicas=replicas).fresh
        self._to_the_end(advance, batch, lambda seen, index: self._tally(seen, fresh, index, final))
        if final and not first:
            self._run.checkpoint(self._checkpoint)

    def _start(self, replicas: np.ndarray) -> tuple[Batch, tuple[State, History]]:
        population = self._plan.population
        draws, seed = Draw.of(population, replicas, self._dtype), np.uint32(population.seed)
        batch = Batch(self._flow, draws, seed, replicas)
        if self._devices is None:
            return batch.once_started(), Program(start, effort="modest")(batch)
        whole, split = parallel.sharding(self._devices), self._split
        by_replica = split if self._by_replica else whole
        places: Any = Batch(whole, Draw(split, by_replica), whole, by_replica)  # type: ignore[arg-type]
        batch = jax.jit(lambda batch: batch, out_shardings=places)(batch)
        terms = jax.tree.map(
            lambda x: split if x.shape[1:2] == (self._flow.count,) else by_replica,
            jax.eval_shape(start, batch)[0].terms,
        )
        state: Any = State(split, by_replica, terms)  # type: ignore[arg-type]
        self._places = state, History(whole, split, split, by_replica)  # type: ignore[arg-type]
        return batch, jax.jit(start, out_shardings=self._places)(batch)

    def _to_the_end(
        self, advance: Callable, batch: Batch, keep: Callable[[Any, int], None]
    ) -> None:
        run, times, most = self._run, self._plan.stops.times, math.inf
        while self._position.stop < times.size:
            asked = int(min(run.burst, most))
            course, steps, stop, done = self._route.course(*self._position[1:], asked)
            with run.stepping():
                moved, *outcome = advance(batch, self._moving, course)
                seen, finite = parallel.fetch(outcome)
            now = times[stop - 1]
            if done:
                now += (times[stop] - now) * done / self._plan.steps[stop]
            if not finite and steps > 1:
                most = steps // 2  # go over it again in shorter bursts, to find the step
                continue
            if not finite:
                raise self._diverged(now, moved[0])
            self._moving = moved if self._devices is None else jax.device_put(moved, self._places)
            if course.saved.any():
                keep(statistics.row(seen, np.flatnonzero(course.saved)), self._saves_passed())
            self._position = Position(self._position.first, stop, done)
            if steps:
                run.count(steps)
                run.report(float(now), self._total_steps - run.steps, self._checkpoint)

    def _diverged(self, now: float, state: Any) -> DivergenceError:
        dt, causes = self._plan.schedule.dt_max, []
        for model, own in zip(self._models, self._flow.by_population(state, axis=1), strict=True):
            for term in terms_of(model):
                if (faults := getattr(own.terms[term.name], "faults", None)) is not None:
                    found = zip(
                        term.complaints(model), parallel.fetch(faults).any(axis=0), strict=True
                    )
                    causes += [words for words, flag in found if flag]
        causes.append(
            "a cell became NaN, or went far beyond the model's domain. The model may be "
            f"unbounded with these parameters; if it is not, lower time.max_step={dt:g}"
            + ", or try particles.integrator=implicit"
            * (self._flow.integrator != "implicit")
        )
        digits = math.ceil(-math.log10(dt) - NEARLY_WHOLE)  # it is known only to a step
        return self._run.diverged(round(float(now), max(digits, 0)), causes[0])

    def _tally(self, seen: Any, fresh: np.ndarray, index: int, final: bool) -> None:
        """Add the saves from the one numbered `index` to those of the earlier batches."""
        own = self._flow.by_population(seen, axis=2)
        numbers = range(index, index + len(own[0].measures))
        earlier = [self._ledger[number] for number in numbers] if self._position.first else []
        tallies = [
            statistics.tallies(own[i], fresh, [save[i] for save in earlier], model)
            for i, model in enumerate(self._models)
        ]
        if final:
            self._save(tallies, index)
        else:
            for number in numbers:
                self._ledger[number] = statistics.row(tallies, number - index)

    def _save(self, tallies: list[Tally], index: int) -> None:
        run, model = self._run, self._plan.population.model
        saves = slice(index, index + len(tallies[0].sums))
        times = self._plan.schedule.saves[saves]
        forcing = layout.series(**{name: values[saves] for name, values in self._forcing.items()})
        lapse = np.diff(self._plan.schedule.saves, prepend=0)[saves]
        run.save(statistics.record(tallies, self._plan.population, times, lapse) | forcing)
        extremes = np.concatenate([tally.extremes for tally in tallies], axis=-1)
        run.warnings = run.warnings or checks.warnings(model, times, extremes)

    def _checkpoint(self) -> Checkpoint:
        arrays = checkpoints.named(self._whole()) | {"tallies": self._ledger.rows()}
        return Checkpoint({"place": self._position._asdict()}, arrays)

    def _whole(self) -> dict[str, Any]:
        """Return what a checkpoint holds of the batch, with an array for each variable."""
        state, history = self._moving
        if self._flow.stacked:
            state = state._replace(cells=list(self._flow.by_variable(parallel.fetch(state))))
        return ({"groups": state} if isinstance(state, list) else state._asdict()) | {
            "history": history
        }
