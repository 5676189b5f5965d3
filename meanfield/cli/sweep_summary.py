"""What a sweep leaves beside its jobs' folders: a table and a figure of their measures."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from rich.table import Table

from meanfield.analysis.summary import HEADLINE
from meanfield.cli import messages
from meanfield.errors import MeanfieldError
from meanfield.runs import tables
from meanfield.storage import files, reading
from meanfield.storage.export import write_csv

TABLE = "sweep.csv"
FIGURE = "sweep.png"


class Row(NamedTuple):
    job: int
    folder: Path
    settings: dict[str, Any]
    """Those that differ between the jobs."""
    measures: dict[str, Any]
    error: str | None


def conclude(sweep: Path, notes: Sequence[Mapping[str, Any]]) -> None:
    """Write and show the summary of the jobs that left these `notes`, and name any that failed."""
    rows = _rows(notes)
    failed = [row for row in rows if row.error]
    # A rerun that was refused as a whole leaves the first run's table alone.
    if len(failed) < len(rows):
        names = list(dict.fromkeys(name for row in rows for name in row.measures))
        lines = ([*_line(row, names), row.error, row.error] for row in rows)
        header = [*_header(rows, names), "failure", "error"]  # older readers know only the second
        write_csv(sweep / TABLE, pd.DataFrame(lines, columns=header, dtype=object))
        shown = [name for name in names if _is_shown(name, rows)]
        if shown and rows[0].settings and any(note["plots"] for note in notes):
            _draw(sweep / FIGURE, rows, shown)
        messages.show(_table(rows, shown), [], sweep / TABLE)
    if failed:
        causes = "".join(f"\n  job {row.job}: {row.error}" for row in failed)
        raise MeanfieldError(f"{len(failed)} of {len(rows)} jobs failed.{causes}")


def _rows(notes: Sequence[Mapping[str, Any]]) -> list[Row]:
    keys = dict.fromkeys(key for note in notes for key in note["settings"])
    swept = [key for key in keys if len({repr(note["settings"].get(key)) for note in notes}) > 1]
    return [
        Row(
            note["job"],
            Path(note["folder"]),
            {key: note["settings"].get(key) for key in swept},
            {} if note["error"] else _measures(Path(note["folder"])),
            note["error"],
        )
        for note in notes
    ]


def _measures(folder: Path) -> dict[str, Any]:
    summary = json.loads((folder / files.SUMMARY).read_text())
    found = {k: v for k, v in summary.items() if v is None or isinstance(v, int | float)}
    if "error" in found:  # the table's own column of that name says why a job failed
        found["estimated_error"] = found.pop("error")
    crossings = [crossing["value"] for crossing in summary.get("bifurcations", [])]
    found |= {"bifurcation": crossings[0]} if crossings else {}
    found |= {f"fitted_{name}": value for name, value in summary.get("parameters", {}).items()}
    return found | {"warnings": len(summary["warnings"])}


def _is_shown(name: str, rows: Sequence[Row]) -> bool:
    headline = name in (*HEADLINE, "bifurcation") or name.startswith("fitted_")
    return headline and any(row.measures.get(name) is not None for row in rows)


def _header(rows: Sequence[Row], names: Sequence[str]) -> list[str]:
    """Name the columns. A swept key is told from a measure of the same name, such as `period`."""
    return ["job", *(f"swept_{key}" if key in names else key for key in rows[0].settings), *names]


def _line(row: Row, names: Sequence[str]) -> list[Any]:
    return [row.job, *row.settings.values(), *map(row.measures.get, names)]


def _table(rows: Sequence[Row], names: Sequence[str]) -> Table:
    return tables.numbers(_header(rows, names), [_line(row, names) for row in rows])


def _draw(path: Path, rows: Sequence[Row], names: Sequence[str]) -> None:
    """The measures against the first swept key, with a line for each setting of the others."""
    import matplotlib  # slow to import
    from matplotlib.figure import Figure

    from meanfield.plotting import scans, style

    keys = sorted(rows[0].settings, key=lambda key: isinstance(rows[0].settings[key], str))
    places = [
        (row.settings[keys[0]], ", ".join(str(row.settings[key]) for key in keys[1:]))
        for row in rows
    ]
    if not all(isinstance(first, int | float) for first, _ in places):
        places = [(style.literal(str(first)), second) for first, second in places]
    across, others = sorted({p[0] for p in places}), list(dict.fromkeys(p[1] for p in places))
    table = np.full((len(names), len(across), len(others)), np.nan)
    for row, (first, second) in zip(rows, places, strict=True):
        table[:, across.index(first), others.index(second)] = [row.measures.get(n) for n in names]
    data = xr.Dataset(
        {name: (("value", "second_value"), part) for name, part in zip(names, table, strict=True)},
        {"value": across, "second_value": others},
    )
    done = next(row for row in rows if row.measures)
    with reading.read_result(done.folder) as sample, matplotlib.rc_context(style.SETTINGS):
        figure, labels = Figure(), {"value": keys[0], "second_value": ", ".join(keys[1:])}
        shown = data if keys[1:] else data.squeeze("second_value", drop=True)
        scans.panels(figure, shown, labels, scans.units(sample))
        figure.savefig(path)
