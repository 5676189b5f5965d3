"""Recognising a run that the command line of release 0.1 or 0.2 finished.

Those noted the config keys of a command that has no checkpoint, in `.request.json`.
"""

import inspect
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

import meanfield as mf
from meanfield.density.choice import AUTO
from meanfield.fitting.samples import selected
from meanfield.runs.changes import require_same_contents, require_unchanged
from meanfield.storage import files
from meanfield.wiring import Custom

NOT_THE_RUNS = ("plots", "output", "cache", "device", "resume", "overwrite", "progress")
"""Keys that have no bearing on a result."""


def finished(
    name: str, config: Mapping[str, Any], arguments: Mapping[str, Any], folder: Path
) -> mf.Result | None:
    """Return such a result if it is in the `folder`. It is refused if it is of another run."""
    if not (folder / files.SUMMARY).exists():
        return None
    stored = json.loads((folder / files.REQUEST).read_text())
    request = {"command": name} | {k: v for k, v in config.items() if k not in NOT_THE_RUNS}
    if arguments.get("scheme") == AUTO:  # it would keep the scheme of the run that it resumes
        request["scheme"] = stored.get("scheme")
    require_unchanged(stored, request, getattr(mf, name), arguments, folder)

    # The keys name some files. What was read from them is in the result.
    result, then, now = mf.load(folder), {}, {}
    if config["start"]:
        then["start"] = result.config["model"]["initial"]
        now["start"] = arguments["model"].describe()["initial"]
    if isinstance(wiring := arguments.get("wiring"), Custom):
        then["wiring"], now["wiring"] = result.config["wiring"], wiring.describe()
        require_same_contents(None, {"wiring": ""}, folder)  # that has only the number of links
    if name == "fit":
        keys = inspect.signature(mf.read_table).parameters.keys() & arguments
        table = {key: arguments[key] for key in keys}
        recording = selected(arguments["data"], table, arguments["time_range"], 0).recordings[0]
        then["data"] = np.append(result.time, result["data"]).tolist()
        now["data"] = np.append(recording.time, recording.values).tolist()
    require_same_contents(then, now, folder)
    return result
