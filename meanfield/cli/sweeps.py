"""Keeping track of a sweep's jobs, wherever they run."""

import functools
import itertools
import json
import os
import shutil
from pathlib import Path
from typing import Any

import psutil
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from meanfield.storage import files

JOBS = ".jobs"

opened: list[Path] = []
"""The folder of the sweep that this process has launched."""


class Opening(Callback):
    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        opened[:] = [Path(config.hydra.sweep.dir).resolve()]
        shutil.rmtree(opened[0] / JOBS, ignore_errors=True)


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


@functools.cache
def slot(sweep: Path) -> int:
    """The lowest number that no other living worker of this node has taken."""
    for number in itertools.count():
        claims = sorted((sweep / JOBS).glob(f"slot-{number}-*"), key=lambda p: len(p.name))
        if not any(psutil.pid_exists(int(claim.readlink().name)) for claim in claims):
            try:  # making a link is atomic, even on a file system without locks
                (sweep / JOBS / f"slot-{number}-{len(claims)}").symlink_to(str(os.getpid()))
            except FileExistsError:
                continue
            return number
    raise AssertionError


def collect(sweep: Path) -> list[dict[str, Any]]:
    """The note of each job that started, in order. Their files are removed."""
    notes = [json.loads(path.read_text()) for path in (sweep / JOBS).glob("*.json")]
    shutil.rmtree(sweep / JOBS, ignore_errors=True)
    return sorted(notes, key=lambda note: note["job"])
