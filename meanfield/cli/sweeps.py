"""Keeping track of a sweep's jobs, wherever they run, and gathering their summaries at the end."""

import functools
import itertools
import json
import os
import shutil
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import xarray as xr
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from meanfield.analysis.summary import HEADLINE
from meanfield.storage import files
from meanfield.storage.export import write_csv

JOBS = ".jobs"
TABLE = "sweep.csv"

opened: list[Path] = []
"""The folder of the sweep that this process has launched."""


class Opening(Callback):
    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        opened[:] = [Path(config.hydra.sweep.dir).resolve()]
        shutil.rmtree(opened[0] / JOBS, ignore_errors=True)


class Job:
    """A job's note to the launching process. It says that the job failed until it is told more."""

    def __init__(self, sweep: Path, number: int, folder: Path, settings: dict[str, Any]):
        self._path = sweep / JOBS / f"{number}.json"
        self.requeued = self._path.exists()
        self._note = {"job": number, "folder": str(folder), "settings": settings}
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


def gather(sweep: Path) -> list[dict[str, Any]]:
    """A row for each job that started: its swept settings, its measures, and any `error`."""
    notes = [json.loads(path.read_text()) for path in (sweep / JOBS).glob("*.json")]
    notes.sort(key=lambda note: note["job"])
    shutil.rmtree(sweep / JOBS, ignore_errors=True)
    keys = dict.fromkeys(key for note in notes for key in note["settings"])
    swept = [key for key in keys if len({repr(note["settings"].get(key)) for note in notes}) > 1]
    rows = []
    for note in notes:
        summary = Path(note["folder"]) / files.SUMMARY
        measures = {} if note["error"] else _numbers(json.loads(summary.read_text()))
        settings = {key: note["settings"].get(key) for key in swept}
        rows.append(
            {"job": note["job"], "settings": settings, "measures": measures, "error": note["error"]}
        )
    return rows


def _numbers(summary: dict[str, Any]) -> dict[str, Any]:
    found = {k: v for k, v in summary.items() if v is None or isinstance(v, int | float)}
    crossings = [crossing["value"] for crossing in summary.get("bifurcations", [])]
    found |= {"bifurcation": crossings[0]} if crossings else {}
    found |= {f"fitted_{name}": value for name, value in summary.get("parameters", {}).items()}
    return found | {"warnings": len(summary["warnings"])}


def write(sweep: Path, rows: list[dict[str, Any]]) -> None:
    names = list(dict.fromkeys(name for row in rows for name in row["measures"]))
    header = ["job", *rows[0]["settings"], *names, "error"]
    lines = (
        [row["job"], *row["settings"].values(), *map(row["measures"].get, names), row["error"]]
        for row in rows
    )
    write_csv(sweep / TABLE, header, lines)


def draw(sweep: Path, rows: list[dict[str, Any]]) -> None:
    """The measures against the first swept key, with a line for each setting of the others."""
    import matplotlib  # slow to import
    from matplotlib.figure import Figure

    from meanfield.plotting import scans, style

    keys = sorted(rows[0]["settings"], key=lambda key: isinstance(rows[0]["settings"][key], str))
    wanted = (*HEADLINE, "bifurcation", "fitted_")
    names = list(
        dict.fromkeys(
            n
            for row in rows
            for n in row["measures"]
            if n.startswith(wanted) and n != "synchrony_error"
        )
    )
    if not keys or not names:
        return
    places = [
        (row["settings"][keys[0]], ", ".join(str(row["settings"][key]) for key in keys[1:]))
        for row in rows
    ]
    if not all(isinstance(first, int | float) for first, _ in places):
        places = [(style.literal(str(first)), second) for first, second in places]
    across, others = sorted({p[0] for p in places}), list(dict.fromkeys(p[1] for p in places))
    table = np.full((len(names), len(across), len(others)), np.nan)
    for row, (first, second) in zip(rows, places, strict=True):
        table[:, across.index(first), others.index(second)] = [
            row["measures"].get(n) for n in names
        ]
    data = xr.Dataset(
        {name: (("value", "second_value"), part) for name, part in zip(names, table, strict=True)},
        {"value": across, "second_value": others},
    )
    done = next(row for row in rows if row["measures"])
    with (
        files.read_result(sweep / str(done["job"])) as sample,
        matplotlib.rc_context(style.SETTINGS),
    ):
        figure, labels = Figure(), {"value": keys[0], "second_value": ", ".join(keys[1:])}
        shown = data if keys[1:] else data.squeeze("second_value", drop=True)
        scans.panels(figure, shown, labels, scans.units(sample))
        figure.savefig(sweep / "sweep.png")
