"""The names and shapes in a result. docs/results.md describes them for users."""

import itertools
import json
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from meanfield.backend import runtime
from meanfield.backend.native import loading
from meanfield.backend.parallel import Pieces
from meanfield.core.versions import versions
from meanfield.models import Model, Populations

FORMAT_VERSION = 1

WITH_FIELDS = ("solve", "simulate", "steady", "scan")
"""The commands whose results hold `fields`."""

Record = dict[str, tuple[tuple[str, ...], Any]]
"""Some saves. Each array comes with its dimensions, led by the one along which saves follow."""


class Patch(NamedTuple):
    """Saves of a joint density that are zero outside one rectangle, as those of a few cells are."""

    shape: tuple[int, ...]
    place: tuple[slice, slice]
    values: np.ndarray

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def nbytes(self) -> int:
        return self.values.nbytes

    @property
    def unstored(self) -> int:
        """The bytes of the zeros round it."""
        return math.prod(self.shape) * self.dtype.itemsize - self.nbytes


Part = np.ndarray | Patch | Pieces
"""Some saves of an array. `Pieces` are one save, and have no axis for it."""


def header(model: Model, command: str, config: Mapping[str, Any]) -> xr.Dataset:
    """All that is known of a result before its first save."""
    kernels = {}
    if "scheme" in config:
        kernels["kernels"] = loading.form() if config["scheme"].get("method") == "remap" else "jax"
    coords: dict[str, Any] = {}
    if command in WITH_FIELDS and (fields := model.saved_fields()):
        coords["field"] = list(fields)
    if isinstance(model, Populations):
        readouts = [model.names[axis] for axis in model.readouts]
        coords |= {
            "population": list(model.populations),
            "share": ("population", list(model.shares)),
        }
        coords |= {"readout_variable": ("population", readouts)}
    return xr.Dataset(
        coords={
            **coords,
            "variable": list(model.names),
            "unit": ("variable", [variable.unit for variable in model.variables]),
        },
        attrs={
            "format_version": FORMAT_VERSION,
            "command": command,
            "status": "running",
            "time_unit": model.time_unit,
            "readout": model.names[model.readout_axis],
            "config": described(model, config),
            "versions": json.dumps(versions()),
            "device": runtime.device_name(config.get("devices", 1)),
            **kernels,
            **({"turnover": 1} if model.parsed_processes.has_turnover else {}),
        },
    )


def described(model: Model, config: Mapping[str, Any]) -> str:
    """Return all of a run's settings, in JSON."""
    return json.dumps({"model": model.describe(), **config}, default=plain)


def plain(value: Any) -> Any:
    """Arrays as lists, and what JSON cannot hold, such as a function, by its name."""
    return value.tolist() if hasattr(value, "tolist") else getattr(value, "__name__", repr(value))


def pairs(dimensions: int) -> list[tuple[int, int]]:
    """The pairs of axes that have a joint marginal: all, unless there would be more than six."""
    if dimensions > 4:
        return [(0, dimensions - 1)]
    return list(itertools.combinations(range(dimensions), 2))


def joint_name(names: Sequence[str], i: int, j: int) -> str:
    """Return the name of the joint density of the variables on two axes.

    If a later pair would have the same one, a dot parts the two, as in `joint_a_b.c`.
    """
    plain = {f"{names[a]}_{names[b]}": (a, b) for a, b in pairs(len(names))}
    parting = "_" if plain[f"{names[i]}_{names[j]}"] == (i, j) else "."
    return f"joint_{names[i]}{parting}{names[j]}"


def error_name(name: str, names: Collection[str]) -> str:
    """Return the name of a marginal's error. It too takes a dot, if another's marginal has it."""
    return f"marginal_error{'.' if f'error_{name}' in names else '_'}{name}"


def series(**values: Any) -> Record:
    """Numbers by save: single ones, or one for each variable, its ends, field or population."""
    return {
        name: (("time", *across(name))[: np.ndim(value)], np.asarray(value))
        for name, value in values.items()
    }


def across(name: str) -> tuple[str, ...]:
    """Return the dimensions that the series of this `name` can have after the time."""
    if name.startswith("population_"):
        return ("population", "cell")
    return {"fields": ("field",), "trace_readout": ("cell",)}.get(name, ("variable", "end"))


def distributions(
    names: Sequence[str],
    ends: np.ndarray,
    marginals: Sequence[np.ndarray],
    joints: Sequence[np.ndarray | Patch],
) -> Record:
    """Marginal densities in physical coordinates, from the masses of cells between `ends`."""
    counts = np.array([masses.shape[1] for masses in marginals], ends.dtype)
    lowers, widths = ends[..., 0].T[..., None], (np.ptp(ends, axis=-1) / counts).T[..., None]
    record: Record = {"window": (("time", "variable", "end"), ends)}
    for name, lower, width, masses in zip(names, lowers, widths, marginals, strict=True):
        dims = ("time", f"cell_{name}")
        centres = lower + width * (np.arange(masses.shape[1], dtype=ends.dtype) + 0.5)
        record[f"centres_{name}"] = (dims, centres)
        record[f"marginal_{name}"] = (dims, masses / width)
    for (i, j), joint in zip(pairs(len(names)), joints, strict=False):
        area = (widths[i] * widths[j])[..., None]
        record[joint_name(names, i, j)] = (
            ("time", f"cell_{names[i]}", f"cell_{names[j]}"),
            joint._replace(values=joint.values / area)
            if isinstance(joint, Patch)
            else joint / area,
        )
    return record


def snapshot(
    names: Sequence[str], time: float, density: np.ndarray | Pieces, name: str = "density"
) -> Record:
    """The whole density. Its coordinates are the `centres_*` at the same time."""
    values = density if isinstance(density, Pieces) else density[None]
    return {
        "snapshot": (("snapshot",), np.array([time], float)),
        name: (("snapshot", *(f"cell_{name}" for name in names)), values),
    }


def blocks(records: Sequence[Record]) -> Record:
    """Each array's dimensions, and a list of its parts in the `records`."""
    dims = {name: entry[0] for record in records for name, entry in record.items()}
    return {
        name: (dims[name], [each[name][1] for each in records if name in each]) for name in dims
    }


def saves_in(part: Part) -> int:
    return 1 if isinstance(part, Pieces) else part.shape[0]


def write(target: Any, start: int, parts: Sequence[Part]) -> None:
    """Put the `parts` one after another into an array of zeros, from the save numbered `start`."""
    for part in parts:
        saves = slice(start, start := start + saves_in(part))
        if isinstance(part, Pieces):
            part.fill(target, saves.start)
        elif isinstance(part, Patch):
            target[(saves, *part.place)] = part.values
        else:
            target[saves] = part


def joined(records: Sequence[Record]) -> Record:
    """All the saves in the `records`, as plain arrays."""
    found: Record = {}
    for name, (dims, parts) in blocks(records).items():
        shape = (sum(part.shape[0] for part in parts), *parts[0].shape[1:])
        found[name] = (dims, np.zeros(shape, parts[0].dtype))
        write(found[name][1], 0, parts)
    return found


def size(record: Record) -> int:
    """The bytes in some saves."""
    return sum(values.nbytes for _, values in record.values())
