"""Keeping track of a sweep's jobs, wherever they run."""

import contextlib
import json
import math
import os
import shutil
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import ChoiceSweep, RangeSweep
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, read_write

from meanfield.cli import messages
from meanfield.cli.overrides import settings_of
from meanfield.errors import InputError
from meanfield.storage import files
from meanfield.storage.claims import claimed

JOBS = ".jobs"

SLOT = "MEANFIELD_SLOT"
"""The environment variable that holds a worker's number."""

MOST_JOBS, MANY_JOBS = 10_000, 200
"""A sweep may have so many jobs. With over the second number, Hydra's check of them takes a while.
"""

opened: list[Path] = []
"""The folder of the sweep that this process has launched."""

held = contextlib.ExitStack()
"""Holds the claim on that folder."""

PARALLEL = ("hydra_plugins.hydra_joblib_launcher.", "hydra_plugins.hydra_submitit_launcher.")
"""The packages of launchers for which `hydra_plugins.meanfield_launchers` has one of the same name.
"""


class Opening(Callback):
    """Claims a sweep's folder, and chooses our launcher in place of a parallel one of Hydra's."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        try:
            _require_few(config)
            held.enter_context(claimed(config.hydra.sweep.dir, "a sweep"))
        except (InputError, OSError) as error:
            messages.fail(error)  # Hydra would turn an exception into a warning, and go on
        opened[:] = [Path(config.hydra.sweep.dir).resolve()]
        shutil.rmtree(opened[0] / JOBS, ignore_errors=True)
        if (target := config.hydra.launcher._target_).startswith(PARALLEL):
            with read_write(launcher := config.hydra.launcher):
                launcher._target_ = f"hydra_plugins.meanfield_launchers.{target.rpartition('.')[2]}"


def _require_few(config: DictConfig) -> None:
    """Refuse a sweep of over `MOST_JOBS`, before Hydra makes a list of them."""
    sweeper = config.hydra.sweeper
    if not sweeper._target_.endswith(".BasicSweeper"):  # another may try only a few of the values
        return
    listed = [f"{key}={values}" for key, values in (sweeper.get("params") or {}).items()]
    parsed = OverridesParser.create().parse_overrides([*listed, *config.hydra.overrides.task])
    count = math.prod({each.get_key_element(): _choices(each.value()) for each in parsed}.values())
    if count > MOST_JOBS:
        raise InputError(
            f"This sweep has {count:,} jobs, and the most is {MOST_JOBS:,}; split it, or use scan, "
            "which runs many values in one job."
        )
    if count > MANY_JOBS:
        print(f"Checking the keys of {count:,} jobs", file=sys.stderr)


def _choices(value: Any) -> int:
    if isinstance(value, RangeSweep):
        length = (value.stop or 0) - (value.start or 0)
        return max(math.ceil(length / value.step), 1) if value.step else 1
    return len(value.list) if isinstance(value, ChoiceSweep) else 1


class Job:
    """A job's note to the launching process. It says that the job failed until it is told more."""

    def __init__(
        self, sweep: Path, number: int, folder: Path, settings: dict[str, Any], plots: bool
    ):
        self._path = sweep / JOBS / f"{number}.json"
        restarts = os.environ.get("SLURM_RESTART_COUNT", "0")  # a later sweep may delete its note
        self.requeued = self._path.exists() or restarts != "0"
        self._note = {"job": number, "folder": str(folder), "settings": settings, "plots": plots}
        self.end("it was stopped")

    def end(self, error: str | None) -> None:
        self._path.parent.mkdir(exist_ok=True)
        files.write_json(self._path, self._note | {"error": error})


def note_loss(sweep: Path, number: int, overrides: Sequence[str], cause: str = "") -> None:
    """Write the note of a job that died before it could, or that never began for some `cause`."""
    if not (sweep / JOBS / f"{number}.json").exists():
        job = Job(sweep, number, sweep / str(number), settings_of(overrides), plots=False)
        if cause:
            job.end(cause)


def collect(sweep: Path) -> list[dict[str, Any]]:
    """The note of each job that started, in order. Their files are removed."""
    notes = [json.loads(path.read_text()) for path in (sweep / JOBS).glob("*.json")]
    shutil.rmtree(sweep / JOBS, ignore_errors=True)
    return sorted(notes, key=lambda note: note["job"])
