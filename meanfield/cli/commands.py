"""The commands that Hydra configures: each is a function of the Python interface and a table."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from rich.table import Table

import meanfield as mf
from meanfield.cli import build, cache, report, schema


class Command(NamedTuple):
    purpose: str
    function: Callable[..., mf.Result]
    table: Callable[[mf.Result], Table]


COMMANDS = {
    "solve": Command("Solve for the population's density.", mf.solve, report.run),
    "simulate": Command("Run the population as interacting cells.", mf.simulate, report.run),
    "compare": Command("Check the density against the cells.", mf.compare, report.comparison),
    "converge": Command("Measure the error over several meshes.", mf.converge, report.convergence),
}


def run(name: str, config: Mapping[str, Any], folder: Path) -> None:
    command = COMMANDS[name]
    build.require_schema(config, schema.COMMANDS[name])
    if config["cache"]:
        cache.enable()
    result = command.function(**build.arguments(config), output=folder)
    if config["plots"]:
        result.plot(folder)
    report.show(command.table(result), result.warnings, folder)
