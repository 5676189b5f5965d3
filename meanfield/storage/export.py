"""Tables for spreadsheets."""

import csv
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from meanfield.storage import files

ACROSS = {"variable", "cell", "eigenvalue"}
"""Dimensions that become columns. Densities, which have others, are left out."""


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Excel reads a byte-order mark as UTF-8, and other programs do best without one."""
    table = [list(map(_cell, row)) for row in (header, *rows)]
    path.parent.mkdir(parents=True, exist_ok=True)
    plain = all(cell.isascii() for row in table for cell in row)
    with (
        files.replacing(path) as temporary,
        temporary.open("w", newline="", encoding="utf-8" if plain else "utf-8-sig") as stream,
    ):
        csv.writer(stream).writerows(table)


def _cell(value: Any) -> str:
    if isinstance(value, str):
        # A spreadsheet would run text that starts like a formula.
        return (
            f"'{value}"
            if value.lstrip()[:1] in tuple("=+-@") or value[:1] in ("\t", "\r")
            else value
        )
    return "" if value is None or math.isnan(value) else str(value)


def write_series(data: xr.Dataset, path: Path) -> None:
    """A row for each time, and a column for each variable of each series.

    A scan has rows for each of its runs too, and a bifurcation diagram one for each point.
    """
    down = (
        ["point"]
        if "point" in data.dims
        else [d for d in ("value", "second_value", "time") if d in data.dims]
    )
    names = [
        str(n) for n, a in data.items() if down[-1] in a.dims and set(a.dims) <= {*down, *ACROSS}
    ]
    frame = data[names[0]].isel({d: 0 for d in ACROSS if d in data[names[0]].dims}, drop=True)
    columns = {
        d: data[d].broadcast_like(frame).transpose(*down).values.ravel()
        for d in down
        if d in data.coords
    }
    for name in names:
        array = data[name].transpose(*down, ...)
        across = [array[dim].values.tolist() for dim in array.dims[len(down) :]]
        for index in np.ndindex(*array.shape[len(down) :]):
            label = "_".join(
                [name, *(str(labels[i]) for labels, i in zip(across, index, strict=True))]
            )
            columns[label] = array.values[(..., *index)].ravel()
    write_csv(path, list(columns), zip(*columns.values(), strict=True))
