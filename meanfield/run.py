"""What every solver does around its numerical loop: record, report, and end in good order."""

import contextlib
import json
import os
import time
import warnings
from collections.abc import Iterator
from types import TracebackType
from typing import Self

import xarray as xr

from meanfield.errors import AccuracyWarning, DivergenceError
from meanfield.progress import Progress
from meanfield.result import Result
from meanfield.storage import files, layout
from meanfield.storage.recorder import FileRecorder, Recorder

Output = str | os.PathLike[str] | None

BURST_SECONDS = 0.5
"""About how long the device steps before it returns, to show progress and notice Ctrl-C."""


class Run:
    """A run in progress. However its block ends, what it has saved is kept."""

    def __init__(
        self,
        header: xr.Dataset,
        *,
        end: float,
        output: Output,
        overwrite: bool,
        progress: bool,
    ):
        self.steps = 0
        self.step_seconds = 0.0
        self.burst = 1
        self._burst_seconds = 0.0
        self.warnings: list[str] = []
        self._unit = header.attrs["time_unit"]
        self.progress = Progress(end, self._unit, show=progress)
        self._folder = None if output is None else files.require_free(output, overwrite=overwrite)
        if self._folder is not None:
            (self._folder / files.SUMMARY).unlink(missing_ok=True)  # it marks a finished run
        self._recorder = (
            Recorder(header) if self._folder is None else FileRecorder(header, self._folder)
        )

    def __enter__(self) -> Self:
        self.progress.__enter__()
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self.progress.__exit__(kind, error, traceback)
        self._recorder.close(
            status="finished" if error is None else f"stopped: {str(error) or repr(error)}",
            steps=self.steps,
            step_seconds=self.step_seconds,
            warnings=json.dumps(self.warnings),
        )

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
        self.burst = max(1, int(min(fitting, 4 * self.burst, 10**6)))

    def save(self, record: layout.Record) -> None:
        self._recorder.add(record)

    def report(self, now: float, steps_left: float) -> None:
        """Show that the run has reached `now`, and bring its file up to date."""
        self.progress.update(now, self.steps, steps_left)
        self._recorder.poll()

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
            warnings.warn(message, AccuracyWarning, stacklevel=3)
        return result
