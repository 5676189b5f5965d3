"""The commands that Hydra configures: each is a function of the Python interface and a table."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from rich.table import Table

import meanfield as mf
from meanfield.cli import build, cache, hardware, report, schema
from meanfield.core import parallel
from meanfield.runs.changes import require_unchanged
from meanfield.storage import files


class Command(NamedTuple):
    purpose: str
    function: Callable[..., Any]
    table: Callable[[Any], Table]


COMMANDS = {
    "solve": Command("Solve for the population's density.", mf.solve, report.run),
    "simulate": Command("Run the population as interacting particles.", mf.simulate, report.run),
    "compare": Command("Check the density against the particles.", mf.compare, report.comparison),
    "converge": Command("Measure the error over several grids.", mf.converge, report.convergence),
    "steady": Command("Find a stationary density and its eigenvalues.", mf.steady, report.steady),
    "bifurcate": Command("Find where stability changes.", mf.bifurcate, report.bifurcations),
    "scan": Command("Run at many values of one or two settings.", mf.scan, report.scan),
    "fit": Command("Fit parameters to a recording.", mf.fit, report.estimates),
    "reproduce": Command("Regenerate the five papers.", mf.reproduce, report.claims),
}


def run(name: str, config: Mapping[str, Any], folder: Path, *, slot: int | None = None) -> None:
    """Run a command in `folder`. In a parallel sweep, `slot` numbers this worker."""
    command = COMMANDS[name]
    build.require_schema(config, schema.of_command(command.function))
    # Of several processes only the first could write to it, and all must run the same program.
    if config["cache"] and config.get("hosts", {}).get("count", 1) == 1:
        cache.enable()
    with hardware.chosen(config, slot):
        arguments = build.arguments(config) | {"output": folder}
        if name == "reproduce":
            summary = command.function(**arguments, plots=config["plots"])
            report.show(command.table(summary), summary["warnings"], folder / "report.html")
            return
        if "checkpoint_every" in config:
            result = command.function(**arguments, resume=config["resume"])
        else:
            result = _unless_finished(name, config, arguments, folder)
        if parallel.leads():
            if config["plots"]:
                result.plot(folder)
            report.show(command.table(result), result.warnings, folder)


def _unless_finished(
    name: str, config: Mapping[str, Any], arguments: dict[str, Any], folder: Path
) -> mf.Result:
    request = {"command": name} | {k: v for k, v in config.items() if k not in build.NOT_THE_RUNS}
    if config["resume"] and (folder / files.REQUEST).exists() and (folder / files.SUMMARY).exists():
        stored = json.loads((folder / files.REQUEST).read_text())
        require_unchanged(stored, request, COMMANDS[name].function, arguments, folder)
        return mf.load(folder)
    result = COMMANDS[name].function(**arguments)
    files.write_json(folder / files.REQUEST, request)
    return result
