"""The output of a command that writes its result only at the end, and until then keeps parts."""

import contextlib
import json
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import xarray as xr

from meanfield.errors import AccuracyWarning, InputError, MeanfieldError
from meanfield.population import Population
from meanfield.population.contents import Contents, contents
from meanfield.runs.changes import require_same_contents, require_unchanged
from meanfield.runs.job import Job, Output, require_resumable
from meanfield.runs.keeper import Keeper
from meanfield.runs.parts import Parts
from meanfield.runs.progress import speaker
from meanfield.runs.result import Result
from meanfield.storage import files, layout

EVERY = 60.0
"""The seconds between the checkpoints of a part that is a long loop."""

CONTENTS = "contents"
"""The key, among the stored settings, of what `population.contents` says of the inputs."""


class Journal(Parts):
    """A command's parts, with the settings that they belong to. The arguments are `solve`'s."""

    def __init__(
        self,
        output: Output = None,
        overwrite: bool = False,
        resume: bool = False,
        progress: bool = False,
    ):
        require_resumable(output, resume=resume)
        super().__init__(None, Keeper(EVERY, active=output is not None))
        self._output = None if output is None else Path(output).expanduser()
        self._overwrite, self._progress, self.say = overwrite, progress, speaker(progress)
        self._started, self._stored, self._resume = self.clock(), dict[str, Any](), resume
        if resume and self._output and (noted := self._output / files.SETTINGS).exists():
            self._stored = json.loads(noted.read_text()) if files.is_taken(self._output) else {}

    def earlier(self, key: str) -> Any:
        """Return a setting of the run that is being resumed, or `None`."""
        return self._stored.get(key)

    def begin(
        self,
        command: Callable,
        population: Population,
        config: Mapping[str, Any],
        inputs: Contents | None = None,
    ) -> bool:
        """Begin or resume the run of a `command`; or return `True` if it is finished.

        It is told from other runs by its `config`, and by the contents of its `population` and of
        any further `inputs`.
        """
        if (output := self._output) is None:
            return False
        settings = {"command": command.__name__, "model": population.model.describe(), **config}
        settings = json.loads(json.dumps(settings, default=layout.plain))
        inputs, stored = contents(population) | (inputs or {}), dict(self._stored)
        if stored:
            before = stored.pop(CONTENTS, None)
            require_unchanged(stored, settings, command, {}, output)
            require_same_contents(before, inputs, output)
            if (output / files.SUMMARY).exists():
                return True
            count = len(list(output.glob(f"{files.PARTS}/[!.]*")))
            self.say(f"Resuming with the {count:,} parts in {output / files.PARTS}")
        elif self._resume and not self._overwrite and files.is_taken(output):
            raise InputError(
                f"output={output} already holds a result, but no {files.SETTINGS} to show that it "
                f"is this {command.__name__}'s; choose another folder, or add overwrite=true."
            )
        else:
            files.require_free(output, overwrite=self._overwrite)
            # An old result stays until there is a new one, but must not pass for this run's.
            files.remove(output, files.SUMMARY, files.REQUEST, files.PARTS)
        files.write_json(output / files.SETTINGS, settings | {CONTENTS: inputs}, strict=False)
        self.folder = output / files.PARTS
        return False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: object) -> None:
        """After a failure that would only come again, leave the folder free for other settings."""
        if self._output and self.folder and isinstance(error, MeanfieldError) and not self._stored:
            with contextlib.suppress(MeanfieldError):  # the folder may have become another job's
                files.remove(self._output, files.PARTS, files.SETTINGS)

    def job(self, name: str, precision: str) -> Job:
        """Return the job for a part that is a whole run of a solver, in a folder of this `name`."""
        folder, shown = self.folder and self.folder / name, self._progress
        return Job(precision, 1, folder, False, folder is not None, EVERY, shown)

    def finish(
        self,
        data: xr.Dataset,
        findings: Mapping[str, Any],
        notes: Sequence[str],
        steps: int,
        seconds: float | None = None,
    ) -> Result:
        """Write and return the command's result. The `findings` go in its summary."""
        seconds = self.clock() - self._started if seconds is None else seconds
        texts = {"findings": json.dumps(_strict(findings)), "warnings": json.dumps(list(notes))}
        data = data.assign_attrs(status="finished", **texts, steps=steps, step_seconds=seconds)
        result = Result(data.load())  # some of it may still lie in the parts
        if self._output is not None:
            files.write_result(self._output, result.data, result.summary, keep=[files.SETTINGS])
        for message in notes:
            warnings.warn(message, AccuracyWarning, stacklevel=4)
        return result


def _strict(values: Any) -> Any:
    """Return nested data with `None` for what is not finite, which JSON lacks."""
    if isinstance(values, Mapping):
        return {key: _strict(value) for key, value in values.items()}
    if isinstance(values, list | tuple):
        return [_strict(value) for value in values]
    return None if isinstance(values, float) and not math.isfinite(values) else values
