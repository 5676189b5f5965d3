"""What every solver does around its numerical loop: record, report, and end in good order."""

import json
import os
import warnings
from types import TracebackType
from typing import Self

import xarray as xr

from meanfield.errors import AccuracyWarning, DivergenceError
from meanfield.progress import Progress
from meanfield.result import Result
from meanfield.storage import files, layout
from meanfield.storage.recorder import FileRecorder, Recorder

Output = str | os.PathLike[str] | None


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
        self.warnings: list[str] = []
        self._unit = header.attrs["time_unit"]
        self.progress = Progress(end, self._unit, show=progress)
        self._folder = None if output is None else files.claim_folder(output, overwrite=overwrite)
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

    def save(self, record: layout.Record) -> None:
        self._recorder.add(record)

    def report(self, now: float, steps_left: float) -> None:
        """Show that the run has reached `now`, and bring its file up to date."""
        self.progress.update(now, self.steps, steps_left)
        self._recorder.poll()

    def diverged(self, now: float, cause: str) -> DivergenceError:
        """The error that ends a run which cannot go past the time `now`."""
        kept = f" What was saved is in {self._folder / files.RESULT}." if self._folder else ""
        time = f"{now:.6g} {self._unit}".rstrip()
        return DivergenceError(f"The run diverged at t = {time}: {cause}.{kept}")

    def result(self) -> Result:
        """The finished run. Call it after the block has ended."""
        result = Result(self._recorder.dataset())
        if self._folder is not None:
            files.write_json(self._folder / files.SUMMARY, result.summary)
        for message in self.warnings:
            warnings.warn(message, AccuracyWarning, stacklevel=3)
        return result
