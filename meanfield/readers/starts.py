"""Starts from arrays and earlier results."""

import json
import os
from pathlib import Path
from typing import TypeVar

import numpy as np
import xarray as xr

from meanfield.analysis.remap import to_averages
from meanfield.errors import InputError
from meanfield.models import Model
from meanfield.models.table import Table, Tabulated
from meanfield.storage import checkpoints, files, reading

M = TypeVar("M", bound=Model)


def start_from(model: M, source: object) -> M:
    """The `model`, started from a density in which the variables need not be independent.

    Args:
        source: An array with an axis for each variable, of the density in equal cells that cover
            the model's domain; a .npy file of one; or a result, its file or its folder.
    """
    folder = None
    if isinstance(source, str | os.PathLike) and Path(source).suffix == ".npy":
        file = files.require_file(source, "a .npy file")
        try:
            source = np.load(file, allow_pickle=False)
        except (ValueError, EOFError):
            raise InputError(f"start={file} is not an array; write it with numpy.save.") from None
    elif isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        source, folder = reading.read_result(path), path if path.is_dir() else path.parent
    data = source if isinstance(source, xr.Dataset) else getattr(source, "data", None)
    if isinstance(data, xr.Dataset):
        values, ends = _last_density(data, model, folder)
    else:
        values, ends = np.asarray(source), model.domain
    if values.ndim != len(model.names) or values.dtype.kind not in "biuf":
        raise InputError(f"start needs numbers, with an axis for each of {', '.join(model.names)}.")
    if not (np.isfinite(values).all() and (values >= 0).all() and values.any()):
        raise InputError("start is not a density; give finite values of 0 or more, not all 0.")
    table = Table(values.astype(float), np.asarray(ends, float))
    return model.replace(initial={name: Tabulated(table, i) for i, name in enumerate(model.names)})


def _last_density(data: xr.Dataset, model: Model, folder: Path | None) -> tuple[np.ndarray, ...]:
    names = list(model.names)
    if "window" not in data or data["variable"].values.tolist() != names:
        raise InputError(f"start needs a run whose variables are {', '.join(names)}.")
    ends = data["window"].values[-1]
    if len(names) <= 2:
        kind = "marginal" if len(names) == 1 else "joint"
        return data["_".join([kind, *names])].values[-1], ends
    if "density" in data and np.isclose(data["snapshot"][-1], data["time"][-1], 1e-12, 0):
        return data["density"][-1].values, ends
    if folder is not None and data.attrs["command"] == "solve" and checkpoints.exists(folder):
        with checkpoints.opened(folder) as saved:
            masses = saved.arrays["masses"][...]
            masses = masses.sum(tuple(range(len(names), masses.ndim)))
            if json.loads(data.attrs["config"])["scheme"].get("method") == "remap":
                for axis, variable in enumerate(model.variables):
                    masses = to_averages(masses, axis, variable.periodic)
            return masses, saved.arrays["ends"][...]
    raise InputError(
        "start needs the whole last density; give the folder of a solve, "
        "or a result whose time.snapshots hold its end."
    )
