"""Values against time, from a result or a table: a schedule to replay, or a target to follow."""

import inspect
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from meanfield.core.refusals import require_choice
from meanfield.errors import AccuracyWarning, InputError
from meanfield.population import Protocol
from meanfield.readers.tables import read_columns, read_table
from meanfield.storage import reading

Source = Any
"""A result, its folder or file, a table's file, or a pair of times and values."""

TABLE_KEYS = [*inspect.signature(read_table).parameters][1:]


def read_protocol(source: Source, parameter: str, **table: Any) -> Protocol:
    """Read the schedule of a `parameter`, to replay it in a run.

    Args:
        source: A result of `control` or its folder, whose schedule stops where that run ended. Or a
            table, in which each value holds from its time until the next, and the last for ever.
        table: Arguments of `read_table`. The default column bears the `parameter`'s name.
    """
    if (data := _result(source)) is not None:
        if "piece" not in data.dims:
            raise InputError(f"A result of {data.attrs['command']} has no schedule; use control's.")
        name = table.get("column", parameter)
        names = [str(x).removeprefix("control_") for x in data if str(x).startswith("control_")]
        require_choice("The parameter to replay", name, names)
        starts, stop = data["piece_start"].values, data["piece_end"].values[-1].item()
        return Protocol(parameter, data[f"control_{name}"].values, starts, stop)
    if "column" not in table and isinstance(source, str | os.PathLike):
        headers = [each.name for each in read_columns(source, None, **table, signals=False)[0]]
        own = [name for name in (parameter, f"schedule_{parameter}") if name in headers]
        if len(headers) > 1:
            require_choice(f"The column of {source}", [*own, parameter][0], headers)
        table["column"] = [*own, None][0]
    time, values = _pair(source, table)
    return Protocol(parameter, values, time)


def read_target(source: Source) -> tuple[np.ndarray, np.ndarray]:
    """Return the times and values of a result's readout, or of a table's signal."""
    if (data := _result(source)) is None:
        return _pair(source, {})
    if "readout" not in data or data["readout"].dims != ("time",):
        raise InputError(f"A result of {data.attrs['command']} is no target; use one of solve.")
    return _pair((data["time"].values, data["readout"].values), {})


def _result(source: Source) -> xr.Dataset | None:
    if not isinstance(source, str | os.PathLike):
        return data if isinstance(data := getattr(source, "data", None), xr.Dataset) else None
    path = Path(source).expanduser()
    return reading.read_result(path) if path.is_dir() or path.suffix == ".h5" else None


def _pair(source: Source, table: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    given = source
    if isinstance(source, str | os.PathLike):
        given = read_table(source, **table)
        for note in given.notes:
            warnings.warn(f"{source}: {note}", AccuracyWarning, stacklevel=3)
    try:
        time, values = np.array(given[:2], float)
        sound = time.size > 1 and np.isfinite(values).all() and (np.diff(time) > 0).all()
    except (TypeError, ValueError):
        sound = False
    if not sound:
        raise InputError("A schedule or a target needs rising times, and a finite value for each.")
    return time, values
