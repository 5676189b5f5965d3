"""Tables for spreadsheets."""

import collections
import itertools
import re
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from meanfield.models.fields import SIDES
from meanfield.storage import files

DOWN = ("value", "second_value", "time")
ACROSS = {"variable", "cell", "eigenvalue", "end", "population", "field", "well"}
"""Dimensions that become columns. Densities, which have others, are left out."""


def write_csv(path: Path, frame: pd.DataFrame) -> None:
    """Excel reads a byte-order mark as UTF-8, and other programs do best without one."""
    frame = frame.apply(lambda column: column if column.dtype.kind in "biuf" else _inert(column))
    text = frame.rename(columns=_as_text).to_csv(index=False, lineterminator="\r\n")
    path.parent.mkdir(parents=True, exist_ok=True)
    with files.replacing(path) as temporary:
        temporary.write_bytes(text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def _inert(column: pd.Series) -> pd.Series:
    return pd.Series([_as_text(value) for value in column], column.index, object)


def _as_text(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    risky = isinstance(value, str) and re.match(r"\s*[-=+@]|[\t\r]", value)
    return f"'{value}" if risky else value


def write_series(data: xr.Dataset, path: Path) -> None:
    """A row for each time, and a column for each variable of each series.

    A scan has rows for each of its runs too, and a bifurcation diagram one for each point.
    Columns that would have the same name take dots between their parts, in place of `_`.
    """
    rows = ["point"] if "point" in data.dims else [d for d in DOWN if d in data.dims]
    columns: dict[tuple[str, ...], xr.DataArray] = {}
    for name, array in data.items():
        if name != "window" and rows[-1] in array.dims and set(array.dims) <= {*rows, *ACROSS}:
            across = [dim for dim in array.dims if dim not in rows]
            for labels in itertools.product(*(array[dim].values for dim in across)):
                place = dict(zip(across, labels, strict=True))
                words = [SIDES[label] if dim == "end" else label for dim, label in place.items()]
                columns[tuple(map(str, (name, *words)))] = array.sel(place, drop=True)
    uses = collections.Counter(map("_".join, columns))
    named = {("_" if uses["_".join(k)] == 1 else ".").join(k): x for k, x in columns.items()}
    frame = xr.Dataset(named).reset_coords(drop=True).to_dataframe(rows)
    write_csv(path, frame.reset_index([dim for dim in rows if dim in data.coords]))
