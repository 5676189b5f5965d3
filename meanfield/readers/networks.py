"""Users' own wiring, from an edge list or a matrix file."""

import csv
import math
import os
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from meanfield.core.refusals import require_choice
from meanfield.errors import InputError
from meanfield.readers.cells import fields_of, read_sheets, separator_of
from meanfield.readers.matrices import Row, square
from meanfield.readers.text import read_lines
from meanfield.storage import files

MAX_BYTES = 2**25
MAX_CELLS = 2**30
COLUMNS = {
    "source": ("source", "from", "pre"),
    "target": ("target", "to", "post"),
    "weight": ("weight", "strength"),
}
REMARK = re.compile(r"\s*(sep=|#(?![A-Z]+[/!?]))")
"""A comment, or Excel's note of its separator; but not a spreadsheet's error, such as #REF!."""


def read_network(
    path: str | os.PathLike[str], *, first: int | None = None, layout: str | None = None
) -> Any:
    """A sparse matrix whose entry (i, j) is how strongly cell j feeds cell i.

    Args:
        path: SciPy's .npz, Matrix Market's .mtx, or a table with a directed link on each row:
            source, target and, if you wish, weight. A header may name them in any order. A
            square table is that matrix itself, and its rows and columns may have labels.
        first: The number of a table's first cell, 0 or 1. Needed only if there is no cell 0.
        layout: `"links"` or `"matrix"`, for a small table that could be either.
    """
    path = files.require_file(path, "wiring.file an edge list, .npz or .mtx")
    if first is not None:
        require_choice("wiring.first", first, (0, 1))
    require_choice("wiring.layout", layout, (None, "links", "matrix"))
    readers = {".npz": scipy.sparse.load_npz, ".mtx": scipy.io.mmread}
    if path.suffix.lower() not in readers:
        rows = _rows(path)
        if (dense := None if layout == "links" else _dense(path, rows, layout, first)) is None:
            return _edge_list(path, rows, first)
        return scipy.sparse.coo_array(dense)
    try:
        return scipy.sparse.coo_array(readers[path.suffix.lower()](path))
    except (ValueError, OSError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is not a sparse matrix ({error}); save it again.") from None


def _dense(path: Path, rows: list[Row], layout: str | None, first: int | None) -> np.ndarray | None:
    """The matrix, unless the `rows` are links."""
    found = None if any(_is_header(cells) for _, cells in rows) else square(path, rows)
    if found is None and layout == "matrix":
        raise InputError(f"{path} is not a square table of numbers; leave out wiring.layout.")
    if found is None or layout == "matrix" or len(found) > 3:
        return found
    if len(rows) > len(found):  # under a header, a list of links has no labels on its rows
        labelled = sum(map(bool, rows[-1][1])) > len(found)
        return found if labelled or (found[:, :2] % 1).any() else None
    numbers, weights = found[:, :2], found[:, 2:]
    if (numbers % 1).any():
        return found
    # Nobody lists a link of no weight, or three links that leave most cells out.
    links = len({*map(tuple, numbers)}) == len(found) and len({*numbers.flat}) > np.ptp(numbers)
    matrix = not found.diagonal().any() or (found == found.T).all() or {*found.flat} <= {0, 1}
    if first is not None or (links and weights.all() and not matrix):
        return None
    if len(found) == 2 and (found.tolist() == [[0, 1], [1, 0]] or found.diagonal().any()):
        return None
    raise InputError(
        f"{path} may be a list of links or a matrix; name its columns source, target and weight, "
        "or give wiring.layout=links or matrix."
    )


def _edge_list(path: Path, rows: list[Row], first: int | None) -> Any:
    start = next((i for i, (_, cells) in enumerate(rows) if _is_header(cells)), None)
    if start is None:
        columns = _unnamed_columns(path, rows)
    else:
        header, rows = rows[start][1], rows[start + 1 :]
        columns = _named_columns(header)
        _require_understood(path, header, columns, rows)
    if not rows:
        raise InputError(f"{path} has no links; write source,target on each row.")
    weights = " ".join(" ".join(fields[columns.get("weight", 0) :][:1]) for _, fields in rows)
    if "," in weights and "." in weights:
        raise InputError(f"{path} has weights with both decimal marks; use points throughout.")

    links: dict[tuple[float, float], float] = {}
    for row in rows:
        source, target, *weight = (_number(path, row, name, i) for name, i in columns.items())
        if (target, source) in links:
            raise InputError(
                f"{path}, line {row[0]}: the link from {source:.0f} to {target:.0f} is there "
                "twice; keep one, with their weights added if you mean both."
            )
        links[target, source] = weight[0] if weight else 1.0
    cells = np.array(list(links), int).T
    if first is None and cells.min() > 0:
        raise InputError(
            f"{path} has no cell 0; add wiring.first=1 if it counts from 1, or else wiring.first=0."
        )
    cells -= first or 0
    if cells.min() < 0:
        raise InputError(f"{path} has a cell 0; leave out wiring.first=1.")
    return scipy.sparse.coo_array((list(links.values()), tuple(cells)), (cells.max() + 1,) * 2)


def _rows(path: Path) -> list[Row]:
    """The fields of each line that has any, with the line's number."""
    if zipfile.is_zipfile(path):
        sheet = next(read_sheets(path, None))
        return [(int(line), sheet.row(row)) for row, line in enumerate(sheet.lines)]
    numbered = enumerate(read_lines(path, max_bytes=MAX_BYTES), 1)
    lines = [(n, line) for n, line in numbered if line.strip(' \t,;|"') and not REMARK.match(line)]
    if any("\0" in line for _, line in lines[:20]):
        raise InputError(f"{path} is not text; save the edge list as CSV, in UTF-8.")
    try:
        separator = separator_of([line for _, line in lines], _is_header)
        return [(number, fields_of(line, separator)) for number, line in lines]
    except csv.Error as error:
        raise InputError(f"{path} is not a table ({error}); write source,target.") from None


def _named_columns(header: list[str]) -> dict[str, int]:
    names = [name.lower() for name in header]
    found = {
        column: [i for i, name in enumerate(names) if name in COLUMNS[column]] for column in COLUMNS
    }
    return {column: places[0] for column, places in found.items() if places}


def _is_header(fields: list[str]) -> bool:
    return {"source", "target"} <= _named_columns(fields).keys()


def _require_understood(
    path: Path, header: list[str], columns: dict[str, int], rows: list[Row]
) -> None:
    """Refuse values that would be dropped although they may be weights, or parts of them."""
    for line, fields in rows:
        if any(fields[len(header) :]):
            raise InputError(f"{path}, line {line}: more values than names; use decimal points.")
    for index, name in enumerate(header):
        values = ("".join(fields[index : index + 1]) for _, fields in rows)
        unread = name and index not in columns.values() and "weight" not in columns
        if unread and all(re.fullmatch(r"[-+]?[\d.,]+([eE][-+]?\d+)?", text) for text in values):
            raise InputError(
                f"{path} has numbers under {name[:40]!r}; name it weight, or remove the column."
            )


def _unnamed_columns(path: Path, rows: list[Row]) -> dict[str, int]:
    widths = {
        len(fields) - next(i for i, f in enumerate(reversed(fields)) if f) for _, fields in rows
    }
    if rows and widths not in ({2}, {3}):
        raise InputError(
            f"{path} needs 2 or 3 values on every row, or a header that names source and target; "
            "or as many rows as columns, if it is a matrix."
        )
    return dict(zip(COLUMNS, range(max(widths, default=2)), strict=False))


def _number(path: Path, row: Row, column: str, index: int) -> float:
    line, fields = row
    text = fields[index] if index < len(fields) else ""
    try:
        value = float(text.replace("\u2212", "-").replace(",", "."))
    except ValueError:
        value = math.nan
    if column == "weight":
        if math.isfinite(value):
            return value
        remedy = "give a number"
    else:
        # 1.000 may be a thousand.
        if (
            value.is_integer()
            and 0 <= value < MAX_CELLS
            and not re.fullmatch(r"[1-9]\d*[.,]\d{3}", text)
        ):
            return value
        remedy = "give a cell's number in plain digits, and name the columns source and target"
    raise InputError(f"{path}, line {line}: the {column} is {text[:40]!r}; {remedy}.")
