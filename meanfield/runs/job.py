"""The settings that say how a run is carried out, and where it is kept."""

import contextlib
import dataclasses
import json
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from meanfield.backend import parallel, runtime
from meanfield.core.refusals import require_number
from meanfield.errors import InputError
from meanfield.population import Population
from meanfield.population.contents import contents
from meanfield.runs.keeper import Keeper
from meanfield.runs.parts import Parts
from meanfield.runs.resuming import Earlier
from meanfield.storage import checkpoints, files, layout, reading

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

    def earlier(self, attribute: str = "config") -> dict[str, Any]:
        """Return the settings of the result that it resumes, or another `attribute` in JSON."""
        folder = Path(self.output or "").expanduser()
        if not (self.resume and (folder / files.RESULT).exists()):
            return {}
        with reading.read_result(folder) as data:
            return json.loads(data.attrs.get(attribute, "{}"))

    def header(self, population: Population, command: str, config: dict[str, Any]) -> xr.Dataset:
        """Return all that is known of the result before its first save."""
        inputs = {} if self.output is None else {"contents": json.dumps(contents(population))}
        return layout.header(population.model, command, config).assign_attrs(inputs)

    def reserve(self) -> Path | None:
        """Refuse an output that cannot take the result. Return it, if this process writes there."""
        with parallel.all_or_none():
            if self.output is None or not parallel.leads():
                return None
            folder = files.require_free(self.output, overwrite=self.overwrite or self.resume)
            if not self.resume:
                files.remove(folder, files.PARTS)
            return folder

    def keeper(self) -> Keeper:
        stored = self.output is not None
        return Keeper(self.checkpoint_every if stored else None, active=stored, together=True)

    def parts(self, keeper: Keeper) -> Parts:
        """Return the store of the work that is done beside the run, such as its checks."""
        stored = self.output is not None and self.checkpoint_every is not None
        return Parts(Path(self.output or "").expanduser() if stored else None, keeper)

    def describe(self) -> dict[str, Any]:
        return {"precision": self.precision, "devices": self.devices}
