"""A dense matrix of weights, as NumPy, pandas, R and spreadsheets save one."""

from pathlib import Path

import numpy as np

from meanfield.errors import InputError
from meanfield.readers import headings, numerals

Row = tuple[int, list[str]]
"""A line's number, and its cells."""


def square(path: Path, rows: list[Row]) -> np.ndarray | None:
    """The numbers, if there are as many rows as columns of them, beside any titles and labels."""
    if not rows or len(rows) > len(rows[-1][1]) + 20:
        return None
    lines, cells = [line for line, _ in rows], [[*map(numerals.tidy, row)] for _, row in rows]
    while len(cells) > 1 and sum(map(bool, cells[0])) == 1 and not numerals.is_value(max(cells[0])):
        lines, cells = lines[1:], cells[1:]
    width = max(i + 1 for row in cells for i, cell in enumerate(row) if cell or not i)
    cells = [row[:width] for row in cells]
    while len(cells[0]) > 1 and not any(row[0] for row in cells):
        cells, width = [row[1:] or [""] for row in cells], width - 1
    top, labels = cells[0], [row[0] for row in cells]
    worded = not any(map(numerals.is_value, filter(None, top)))
    ids = sorted(top[1:]) == sorted(labels[1:]) and len({*top[1:]}) == len(top) - 1
    ids &= all(cell.isdecimal() for cell in top[1:]) and not (
        top[0] and numerals.is_missing(top[0])
    )
    named = worded or ids or not any(map(numerals.is_value, labels[1:]))
    cornered = named and not numerals.is_value(top[0]) and len(cells) == width
    # R leaves out the corner, and pandas numbers the columns of a matrix without labels.
    short = len(top) == width - 1 and len(cells) == width and sorted(top) == sorted(labels[1:])
    headed = (
        worded
        or cornered
        or short
        or (len(cells) == width + 1 > 4 and headings.is_count(top, (0, 1)))
    )
    size = len(cells) - headed
    labelled = width == size + 1 and (cornered or short or not any(map(numerals.is_value, labels)))
    if width != size + labelled or size < 2:
        return None
    body = [(row[labelled:] + [""] * size)[:size] for row in cells[headed:]]
    mark = "," if numerals.marks(cell for row in body for cell in row) == {","} else "."
    if mark == "." and (doubtful := next((c for row in body for c in row if "," in c), None)):
        raise InputError(
            f"{path} has weights with both decimal marks, or doubtful ones such as {doubtful}; "
            "use points throughout."
        )
    matrix = np.array([numerals.numbers(row, mark) for row in body])
    if not np.isfinite(matrix).all():
        if size < 4:
            return None
        i, j = np.argwhere(~np.isfinite(matrix))[0]
        raise InputError(
            f"{path}, line {lines[headed + i]}: a weight is {body[i][j][:40]!r}; "
            "give a number, or 0 for no link."
        )
    return matrix[:, _order(path, top[-size:], labels[1:])] if headed and labelled else matrix


def _order(path: Path, columns: list[str], rows: list[str]) -> list[int]:
    """Of the columns, so that they name the cells as the rows do."""
    if not {*columns} & {*rows} or columns == rows:
        return list(range(len(rows)))
    if sorted(columns) != sorted(rows) or len({*rows}) < len(rows):
        raise InputError(
            f"{path} names other cells in its rows than in its columns; make them alike."
        )
    return [columns.index(name) for name in rows]
