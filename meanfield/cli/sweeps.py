"""Keeping track of a sweep's jobs, wherever they run."""

import contextlib
import json
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from meanfield.cli.overrides import settings_of
from meanfield.storage import files

JOBS = ".jobs"

SLOT = "MEANFIELD_SLOT"
"""The environment variable that holds a worker's number."""

opened: list[Path] = []
"""The folder of the sweep that this process has launched."""


adjustments = contextlib.ExitStack()
"""What has been changed in this process for the sweep's sake."""


class Opening(Callback):
    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        from meanfield.cli import launchers

        opened[:] = [Path(config.hydra.sweep.dir).resolve()]
        shutil.rmtree(opened[0] / JOBS, ignore_errors=True)
        adjustments.enter_context(launchers.isolating(config.hydra.launcher._target_, opened[0]))


class Job:
    """A job's note to the launching process. It says that the job failed until it is told more."""

    def __init__(
        self, sweep: Path, number: int, folder: Path, settings: dict[str, Any], plots: bool
    ):
        self._path = sweep / JOBS / f"{number}.json"
        self.requeued = self._path.exists()
        self._note = {"job": number, "folder": str(folder), "settings": settings, "plots": plots}
        self.end("it was stopped")

    def end(self, error: str | None) -> None:
        self._path.parent.mkdir(exist_ok=True)
        files.write_json(self._path, self._note | {"error": error})


def note_loss(sweep: Path, number: int, overrides: Sequence[str]) -> None:
    """For a job that died, perhaps before it could leave a note of its own."""
    if not (sweep / JOBS / f"{number}.json").exists():
        Job(sweep, number, sweep / str(number), settings_of(overrides), plots=False)


def collect(sweep: Path) -> list[dict[str, Any]]:
    """The note of each job that started, in order. Their files are removed."""
    notes = [json.loads(path.read_text()) for path in (sweep / JOBS).glob("*.json")]
    shutil.rmtree(sweep / JOBS, ignore_errors=True)
    return sorted(notes, key=lambda note: note["job"])
