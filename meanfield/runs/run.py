"""What every solver does around its numerical loop: record, report, and end in good order."""

import contextlib
import json
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, Self

import xarray as xr

from meanfield.backend import parallel
from meanfield.errors import AccuracyWarning, DivergenceError
from meanfield.runs.job import Job
from meanfield.runs.parts import Task
from meanfield.runs.progress import Progress
from meanfield.runs.result import Result
from meanfield.storage import checkpoints, files, layout
from meanfield.storage.checkpoints import Checkpoint
from meanfield.storage.recorder import FileRecorder, Recorder

BURST_SECONDS = 0.5
"""About how long the device steps before it returns, to show progress and notice Ctrl-C."""

IDENTITY = ("command", "config", "contents")
"""The attributes of a result that tell its run from any other."""


class Run:
    """A run in progress, from its beginning or from a `start`. However it ends, its saves are kept.

    Across hosts every process has one, and only the first writes.
    """

    def __init__(self, header: xr.Dataset, end: float, job: Job, start: Checkpoint | None):
        self.job, self.start, output = job, start, job.output
        facts = start.facts if start else {}
        self.steps: int = facts.get("steps", 0)
        self.step_seconds: float = facts.get("step_seconds", 0.0)
        self.warnings: list[str] = facts.get("warnings", [])
        self.findings: dict[str, Any] = {}
        """What goes into the summary."""
        self.burst, self._burst_seconds = 1, 0.0
        self._end, self._unit = end, header.attrs["time_unit"]
        self._identity = {name: header.attrs[name] for name in IDENTITY if name in header.attrs}
        self.progress = Progress(end, self._unit, show=job.progress and parallel.leads())
        self._keeper, self._folder = job.keeper(), job.reserve()
        self.parts = job.parts(self._keeper)
        """The store of its checks."""
        self._recorder = Recorder(header, snapshots=parallel.leads())
        with parallel.all_or_none():
            if self._folder is not None:
                files.clear(self._folder, [files.PARTS, *[files.CHECKPOINT] * (start is not None)])
                self._recorder = FileRecorder(header, self._folder, facts.get("saves", {}))
        if start:
            self.progress.say(
                f"Resuming from the checkpoint in {output}, after {self.steps:,} steps"
            )

    def __enter__(self) -> Self:
        self.progress.__enter__()
        self._keeper.__enter__()
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: object) -> None:
        self.progress.__exit__()
        cause = str(error) if isinstance(error, Exception) else "interrupted"
        try:
            self._recorder.close(
                status="finished" if error is None else f"stopped: {cause}",
                steps=self.steps,
                step_seconds=self.step_seconds,
                warnings=json.dumps(self.warnings),
                findings=json.dumps(self.findings),
            )
        finally:
            self._keeper.__exit__()

    def saved(self) -> xr.Dataset:
        """All that has been saved so far. Across hosts, only the first has it after resuming."""
        return self._recorder.dataset()

    @contextlib.contextmanager
    def stepping(self) -> Iterator[None]:
        """Time a burst of steps. The block must wait for the device."""
        clock = time.perf_counter()
        yield
        self._burst_seconds = time.perf_counter() - clock
        self.step_seconds += self._burst_seconds

    def count(self, steps: int) -> None:
        """Count the steps of the latest burst, and size the next one by its speed."""
        self.steps += steps
        fitting = BURST_SECONDS * steps / max(self._burst_seconds, 1e-9)
        if steps:
            self.burst = max(1, int(min(fitting, 4 * self.burst, 10**6)))

    def save(self, record: layout.Record) -> None:
        self._recorder.add(record)

    def report(self, now: float, steps_left: float, state: Callable[[], Checkpoint]) -> None:
        """Show that the run has reached `now`, and write or stop if it is time to."""
        self.progress.update(now, self.steps, steps_left)
        self._recorder.poll()
        (self.burst,) = parallel.greatest(self.burst)
        self._keeper.report(lambda: self.checkpoint(state))

    def checkpoint(self, state: Callable[[], Checkpoint]) -> None:
        """Publish the saves, and only then the solver's `state`, which counts on them."""
        if self.job.output is None or self.job.checkpoint_every is None:
            return
        if self.start:
            self.start.close()  # Windows cannot replace a file that is open
        facts, arrays, _ = state()
        if isinstance(self._recorder, FileRecorder):
            facts |= self._facts() | {"end": self._end, "header": self._identity}
            facts["saves"] = self._recorder.publish()
        checkpoints.write(self._folder, Checkpoint(facts, arrays))

    def _facts(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("steps", "step_seconds", "warnings")}

    def diverged(self, now: float, cause: str) -> DivergenceError:
        """The error that ends a run which cannot go past the time `now`."""
        stays = self._folder and self._folder.parent.name != files.PARTS
        kept = f" What was saved is in {self._folder}/{files.RESULT}." if stays else ""
        moment = f"{now:.6g} {self._unit}".rstrip()
        return DivergenceError(f"The run diverged at t = {moment}: {cause}.{kept}")

    def result(self) -> Result:
        """The finished run. Call it after the block has ended."""
        result = Result(self._recorder.dataset())
        if self._folder is not None:
            files.write_json(self._folder / files.SUMMARY, result.summary)
            files.remove(self._folder, files.PARTS)
        for message in self.warnings:
            warnings.warn(message, AccuracyWarning, stacklevel=5)
        self._keeper.deliver_late()
        return result


class Aside(Run):
    """A run that checks another. It is kept in memory, and in its `task`'s checkpoint.

    It is not entered, since the other's signals stop it.
    """

    def __init__(self, header: xr.Dataset, end: float, job: Job, task: Task | None = None):
        self._task = task
        super().__init__(header, end, Job(job.precision, job.devices), task and task.start)
        if self.start:
            facts, arrays, _ = self.start
            saves = facts["dimensions"].items()
            self.save({name: (tuple(dims), arrays[f"saves/{name}"][...]) for name, dims in saves})

    def report(self, now: float, steps_left: float, state: Callable[[], Checkpoint]) -> None:
        def with_saves() -> Checkpoint:
            (facts, arrays, _), saves = state(), self.saves()
            facts |= self._facts() | {"dimensions": {name: x.dims for name, x in saves.items()}}
            return Checkpoint(
                facts, {**arrays, **{f"saves/{k}": x.values for k, x in saves.items()}}
            )

        (self.burst,) = parallel.greatest(self.burst)
        if self._task:
            self._task.report(with_saves)

    def saves(self) -> dict[str, xr.Variable]:
        return {str(name): x for name, x in self.saved().variables.items() if "time" in x.dims}
