"""The commands that Hydra configures. Each takes its configuration and its output folder."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import meanfield as mf
from meanfield.cli import build, report, schema

Task = Callable[[Mapping[str, Any], Path], None]


def solve(config: Mapping[str, Any], folder: Path) -> None:
    """Solve for the population's density."""
    build.require_schema(config, schema.SolveConfig)
    result = mf.solve(
        build.model(config["model"]),
        **config["time"],
        grid=mf.Grid(**config["grid"]),
        scheme=mf.Scheme(**config["scheme"]),
        precision=config["precision"],
        output=folder,
        overwrite=config["overwrite"],
        progress=config["progress"],
    )
    if config["plots"]:
        result.plot(folder)
    report.show(result, folder)


TASKS: dict[str, Task] = {"solve": solve}
