"""What every solver does around its numerical loop: record, report, and end in good order."""

import contextlib
import json
import math
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Self

import xarray as xr

from meanfield.backend import parallel
from meanfield.backend.parallel import Pieces
from meanfield.errors import AccuracyWarning, DivergenceError
from meanfield.runs.interruption import Interruption
from meanfield.runs.job import Job, Output
from meanfield.runs.progress import Progress
from meanfield.runs.result import Result
from meanfield.storage import checkpoints, files, layout
from meanfield.storage.checkpoints import Checkpoint
from meanfield.storage.recorder import FileRecorder, Recorder

BURST_SECONDS = 0.5
"""About how long the device steps before it returns, to show progress and notice Ctrl-C."""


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
        self._identity = {name: header.attrs[name] for name in ("command", "config")}
        self.progress = Progress(end, self._unit, show=job.progress and parallel.leads())
        self._every = None if output is None else job.checkpoint_every
        self._checkpointed = time.monotonic()
        self._interruption = Interruption(active=output is not None)
        self._folder, self._recorder = None, Recorder(header, snapshots=parallel.leads())
        with parallel.all_or_none():
            if output is not None and parallel.leads():
                self._folder = files.require_free(output, overwrite=job.overwrite or job.resume)
                files.clear(self._folder, keep_checkpoint=start is not None)
                self._recorder = FileRecorder(header, self._folder, facts.get("saves", {}))
        if start:
            self.progress.say(
                f"Resuming from the checkpoint in {output}, after {self.steps:,} steps"
            )

    def __enter__(self) -> Self:
        self.progress.__enter__()
        self._interruption.__enter__()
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
            self._interruption.__exit__()

    def aside(self, header: xr.Dataset, end: float) -> "Run":
        """A run that is kept in memory, and is stopped by this one's signals. Do not enter it."""
        run = Run(header, end, Job(self.job.precision, self.job.devices), None)
        run._interruption = self._interruption
        return run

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
        due = self._every is not None and time.monotonic() - self._checkpointed >= self._every
        self.burst, agreed, signal = parallel.greatest(self.burst, due, self._interruption.pending)
        if agreed or signal:
            self.checkpoint(state)
        if signal:
            self._interruption.deliver(signal)

    def poll(self) -> None:
        """Stop if a signal has come, during work that has no checkpoint of its own."""
        (signal,) = parallel.greatest(self._interruption.pending)
        if signal:
            self._interruption.deliver(signal)

    def checkpoint(self, state: Callable[[], Checkpoint]) -> None:
        """Publish the saves, and only then the solver's `state`, which counts on them."""
        if self._every is None:
            return
        if self.start:
            self.start.close()  # Windows cannot replace a file that is open
        facts, arrays, _ = state()
        arrays = {
            k: a if isinstance(a, Pieces) else parallel.streamed(a) for k, a in arrays.items()
        }
        if isinstance(self._recorder, FileRecorder) and self._folder is not None:
            own = {name: getattr(self, name) for name in ("steps", "step_seconds", "warnings")}
            facts |= own | {"end": self._end, "header": self._identity}
            facts["saves"] = self._recorder.publish()
            checkpoints.write(self._folder, Checkpoint(facts, arrays))
        for array in arrays.values():
            if isinstance(array, Pieces):
                array.discard()
        self._checkpointed = time.monotonic()

    def diverged(self, now: float, cause: str) -> DivergenceError:
        """The error that ends a run which cannot go past the time `now`."""
        kept = f" What was saved is in {self._folder / files.RESULT}." if self._folder else ""
        moment = f"{now:.6g} {self._unit}".rstrip()
        return DivergenceError(f"The run diverged at t = {moment}: {cause}.{kept}")

    def result(self) -> Result:
        """The finished run. Call it after the block has ended."""
        result = Result(self._recorder.dataset())
        if self._folder is not None:
            files.write_json(self._folder / files.SUMMARY, result.summary)
        for message in self.warnings:
            warnings.warn(message, AccuracyWarning, stacklevel=4)
        if self._interruption.pending:  # it came too late to cut the run short
            self._interruption.deliver(self._interruption.pending)
        return result


def reserve(output: Output, *, overwrite: bool) -> None:
    """Refuse an `output` that cannot take a result, before the work that would fill it."""
    if output is not None:
        files.require_free(output, overwrite=overwrite)


def finish(
    data: xr.Dataset,
    findings: Mapping[str, Any],
    notes: Sequence[str],
    steps: int,
    seconds: float,
    output: Output,
) -> Result:
    """The result of a command that writes only when it ends. `findings` go in its summary."""
    texts = {"findings": json.dumps(_strict(findings)), "warnings": json.dumps(list(notes))}
    result = Result(
        data.assign_attrs(status="finished", **texts, steps=steps, step_seconds=seconds)
    )
    if output is not None:
        result.save(output, overwrite=True)
    for message in notes:
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return result


def _strict(values: Any) -> Any:
    """Nested data with `None` for what is not finite, which JSON lacks."""
    if isinstance(values, Mapping):
        return {key: _strict(value) for key, value in values.items()}
    if isinstance(values, list | tuple):
        return [_strict(value) for value in values]
    return None if isinstance(values, float) and not math.isfinite(values) else values
