"""The settings that say how a run is carried out, and where it is kept."""

import contextlib
import dataclasses
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from meanfield.backend import parallel, runtime
from meanfield.core.refusals import require_number
from meanfield.errors import InputError
from meanfield.runs.result import load
from meanfield.runs.resuming import Earlier
from meanfield.storage import checkpoints, files

Output = str | os.PathLike[str] | None


def require_resumable(output: Output, *, resume: bool) -> None:
    if resume and output is None:
        raise InputError("resume=true needs the output folder of the run.")


@dataclasses.dataclass(frozen=True)
class Job:
    """The arguments of `solve` that have these names."""

    precision: str
    devices: int = 1
    output: Output = None
    overwrite: bool = False
    resume: bool = False
    checkpoint_every: float | None = None
    progress: bool = False
    estimate_error: bool = False

    def __post_init__(self) -> None:
        parallel.mesh(self.devices)  # refuses devices that are not there
        if self.checkpoint_every is not None:
            require_number("checkpoint_every", self.checkpoint_every, at_least=0)
        require_resumable(self.output, resume=self.resume)

    @contextlib.contextmanager
    def opened(self, command: Callable) -> Iterator[tuple[np.dtype, Earlier]]:
        """Work in the job's precision, beside the run of `command` that it resumes, if any."""
        folder = Path(self.output or "").expanduser() if self.resume else None
        with contextlib.ExitStack() as stack:
            dtype = stack.enter_context(runtime.working_precision(self.precision))
            stack.enter_context(parallel.same_programs())
            with parallel.all_or_none():
                found = folder is not None and checkpoints.exists(folder)
                checkpoint = (
                    stack.enter_context(checkpoints.opened(folder)) if folder and found else None
                )
                earlier = Earlier(command, folder, checkpoint)
            if all(parallel.greatest(found, not found)):
                raise InputError(
                    f"Only some hosts see the checkpoint in {folder}; put it where all can read it."
                )
            yield dtype, earlier

    def earlier_config(self) -> dict[str, Any]:
        """Return the settings of the result that it resumes, if there is one."""
        folder = Path(self.output or "").expanduser()
        return load(folder).config if self.resume and (folder / files.RESULT).exists() else {}

    def describe(self) -> dict[str, Any]:
        return {"precision": self.precision, "devices": self.devices}
