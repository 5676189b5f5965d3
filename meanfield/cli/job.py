"""One job: a command's function on a composed configuration, and then its figures and table."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import meanfield as mf
from meanfield.backend import parallel
from meanfield.cli import build, hardware, messages
from meanfield.runs.command import writing
from meanfield.runs.tables import TABLES
from meanfield.storage import files


def run(name: str, config: Mapping[str, Any], folder: Path, placement: hardware.Placement) -> None:
    """Run a command in `folder`."""
    function, table = getattr(mf, name), TABLES[name]
    # Of several processes only the first could write to it, and all must run the same program.
    if config["cache"] and config.get("hosts", {}).get("count", 1) == 1:
        mf.enable_cache()
    with hardware.chosen(config, placement), writing(folder, name):
        with parallel.all_or_none():  # a file may be missing on some hosts
            arguments = build.arguments(config) | {"output": folder}
        if name == "reproduce":
            summary = function(**arguments, plots=config["plots"])
            messages.show(table(summary), summary["warnings"], folder / "report.html")
            return
        result = None
        if config["resume"] and (folder / files.REQUEST).exists():
            from meanfield.cli import requests  # it imports the reader of tables

            result = requests.finished(name, config, arguments, folder)
        result = result or function(**arguments, resume=config["resume"])
        if parallel.leads():
            if config["plots"]:
                result.plot(folder)
            messages.show(table(result), result.warnings, folder)
