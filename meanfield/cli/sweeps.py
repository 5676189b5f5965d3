"""Keeping track of a sweep's jobs, wherever they run."""

import json
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig, read_write

from meanfield.cli.overrides import settings_of
from meanfield.storage import files

JOBS = ".jobs"

SLOT = "MEANFIELD_SLOT"
"""The environment variable that holds a worker's number."""

opened: list[Path] = []
"""The folder of the sweep that this process has launched."""


PARALLEL = ("hydra_plugins.hydra_joblib_launcher.", "hydra_plugins.hydra_submitit_launcher.")
"""The packages of launchers for which `hydra_plugins.meanfield_launchers` has one of the same name.
"""


class Opening(Callback):
    """Notes a sweep's folder, and chooses our launcher in place of one of Hydra's parallel ones."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        opened[:] = [Path(config.hydra.sweep.dir).resolve()]
        shutil.rmtree(opened[0] / JOBS, ignore_errors=True)
        if (target := config.hydra.launcher._target_).startswith(PARALLEL):
            with read_write(launcher := config.hydra.launcher):
                launcher._target_ = f"hydra_plugins.meanfield_launchers.{target.rpartition('.')[2]}"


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
