"""One job: a command's function on a composed configuration, and then its figures and table."""

import inspect
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import meanfield as mf
from meanfield.backend import parallel
from meanfield.cli import build, hardware, messages
from meanfield.density.choice import AUTO
from meanfield.runs.changes import require_unchanged
from meanfield.runs.tables import TABLES
from meanfield.storage import files


def run(name: str, config: Mapping[str, Any], folder: Path, placement: hardware.Placement) -> None:
    """Run a command in `folder`."""
    function, table = getattr(mf, name), TABLES[name]
    # Of several processes only the first could write to it, and all must run the same program.
    if config["cache"] and config.get("hosts", {}).get("count", 1) == 1:
        mf.enable_cache()
    with hardware.chosen(config, placement):
        with parallel.all_or_none():  # a file may be missing on some hosts
            arguments = build.arguments(config) | {"output": folder}
        if name == "reproduce":
            summary = function(**arguments, plots=config["plots"])
            messages.show(table(summary), summary["warnings"], folder / "report.html")
            return
        if "checkpoint_every" in config:
            result = function(**arguments, resume=config["resume"])
        else:
            result = _unless_finished(name, config, arguments, folder)
        if parallel.leads():
            if config["plots"]:
                result.plot(folder)
            messages.show(table(result), result.warnings, folder)


def _unless_finished(
    name: str, config: Mapping[str, Any], arguments: dict[str, Any], folder: Path
) -> mf.Result:
    function = getattr(mf, name)
    request = {"command": name} | {k: v for k, v in config.items() if k not in build.NOT_THE_RUNS}
    if config["resume"] and (folder / files.REQUEST).exists() and (folder / files.SUMMARY).exists():
        stored = json.loads((folder / files.REQUEST).read_text())
        if arguments.get("scheme") == AUTO:  # it would keep the scheme of the run that it resumes
            request["scheme"] = stored.get("scheme")
        require_unchanged(stored, request, function, arguments, folder)
        return mf.load(folder)
    keeps_parts = "resume" in inspect.signature(function).parameters
    result = function(**arguments, **({"resume": config["resume"]} if keeps_parts else {}))
    files.write_json(folder / files.REQUEST, request)
    return result
