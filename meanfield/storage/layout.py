"""The names and shapes in a result. docs/results.md describes them for users."""

import itertools
import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from meanfield.core import runtime
from meanfield.models import Model

FORMAT_VERSION = 1

Record = dict[str, tuple[tuple[str, ...], Any]]
"""One save. Each array comes with its dimensions, led by the one along which saves are stacked."""


def header(model: Model, command: str, config: Mapping[str, Any]) -> xr.Dataset:
    """All that is known of a result before its first save."""
    return xr.Dataset(
        coords={
            "variable": list(model.names),
            "unit": ("variable", [variable.unit for variable in model.variables]),
        },
        attrs={
            "format_version": FORMAT_VERSION,
            "command": command,
            "status": "running",
            "time_unit": model.time_unit,
            "readout": model.names[model.readout_axis],
            "config": json.dumps({"model": model.describe(), **config}, default=plain),
            "versions": json.dumps(runtime.versions()),
            "device": runtime.device_name(config.get("devices", 1)),
        },
    )


def plain(value: Any) -> Any:
    """Arrays as lists, and what JSON cannot hold, such as a function, by its name."""
    return value.tolist() if hasattr(value, "tolist") else getattr(value, "__name__", repr(value))


def pairs(dimensions: int) -> list[tuple[int, int]]:
    """The pairs of axes that have a joint marginal: all, unless there would be more than six."""
    if dimensions > 4:
        return [(0, dimensions - 1)]
    return list(itertools.combinations(range(dimensions), 2))


def series(**values: Any) -> Record:
    """Numbers that are saved at each time: single ones, or one for each variable."""
    return {
        name: (("time", "variable")[: 1 + np.ndim(value)], np.asarray(value))
        for name, value in values.items()
    }


def distributions(
    names: Sequence[str],
    ends: np.ndarray,
    marginals: Sequence[np.ndarray],
    joints: Sequence[np.ndarray],
) -> Record:
    """Marginal densities in physical coordinates, from the masses of cells between `ends`."""
    widths = (ends[:, 1] - ends[:, 0]) / np.array([m.size for m in marginals], ends.dtype)
    record: Record = {"window": (("time", "variable", "end"), ends)}
    for name, (lower, _), width, masses in zip(names, ends, widths, marginals, strict=True):
        dims = ("time", f"cell_{name}")
        centres = lower + width * (np.arange(masses.size, dtype=ends.dtype) + 0.5)
        record[f"centres_{name}"] = (dims, centres)
        record[f"marginal_{name}"] = (dims, masses / width)
    for (i, j), masses in zip(pairs(len(names)), joints, strict=True):
        record[f"joint_{names[i]}_{names[j]}"] = (
            ("time", f"cell_{names[i]}", f"cell_{names[j]}"),
            masses / (widths[i] * widths[j]),
        )
    return record


def snapshot(names: Sequence[str], time: float, density: Any) -> Record:
    """The whole density. Its coordinates are the `centres_*` at the same time."""
    return {
        "snapshot": (("snapshot",), np.asarray(time, float)),
        "density": (("snapshot", *(f"cell_{name}" for name in names)), density),
    }


def stack(records: Sequence[Record]) -> Record:
    """Saves joined along their leading dimensions."""
    dims = {name: entry[0] for record in records for name, entry in record.items()}
    return {
        name: (dims[name], np.stack([record[name][1] for record in records if name in record]))
        for name in dims
    }


def size(record: Record) -> int:
    """The bytes in a save."""
    return sum(values.nbytes for _, values in record.values())
