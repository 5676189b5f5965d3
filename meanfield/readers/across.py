"""Tables in which time runs across, with a row for each channel. They are read by turning them."""

import numpy as np

from meanfield.errors import InputError
from meanfield.readers import headings, numerals
from meanfield.readers.numerals import Kind
from meanfield.readers.sheet import Rows, Sheet, cell_at
from meanfield.readers.table import MOST_ABOVE, Table

ACROSS = "across"
"""As `time_column`, this says that the first row of numbers holds the times."""

MOST_CELLS = 10**7


def labelled_row(sheet: Sheet, rows: Rows) -> int | None:
    """The first row of times that says so: by its label, or by cells such as ZT6 or 10:30."""
    for index, row in enumerate(rows[:-1][:MOST_ABOVE]):
        cells = sheet.row(row)
        first, times = times_in(cells)
        if len(times) < 2:
            continue
        kinds, below = {*map(numerals.kind_of, times)}, rows[index + 1 : index + 4]
        named = first > 0 and headings.names_time(cells[first - 1]) and _rises(times)
        if named and (sheet.kinds(below, first - 1) >= Kind.NUMBER).mean() > 0.5:
            _require_one_direction(sheet, rows[index + 1 :], first - 1, times)
            continue  # these are numbered channels, and the times run down
        stamps = kinds in ({Kind.CLOCK}, {Kind.DATE}) and len({*times}) > 2
        under = sheet.kinds(below, first + len(times) - 1) == Kind.NUMBER
        if (named or stamps or headings.moments(times)) and under.any():
            return int(row)
    return None


def first_row(sheet: Sheet, rows: Rows) -> int | None:
    """The row of times, once the user has said that they run across."""
    for row in rows[:MOST_ABOVE]:
        times = times_in(sheet.row(row))[1]
        if len(times) > 1 and (_rises(times) or headings.moments(times, counted=True)):
            return int(row)
        if sheet.value_counts[row] > 2:
            raise InputError(
                f"{sheet.place(row)} is the first row of numbers, but they do not rise as times "
                "do; put a row of times above it, or give interval=HOURS and a row's label as "
                "column."
            )
    return None


def numbers_samples(table: Table) -> bool:
    """Whether a header such as T0, T1, T2 stands over rows that each have a label."""
    headers = [*map(table.header, table.numeric)]
    labelled = len(headers) > 5 and table.numeric[0] != table.columns[0]
    if not (labelled and table.body.size and headings.moments(headers, counted=True)):
        return False
    labels = table.sheet.texts(table.body[:200], table.columns[0])
    return len({*labels}) == len(labels)


def bare_row(table: Table, *, counted: bool) -> int | None:
    """A header of rising numbers over labelled rows; 1, 2, 3 only if they may be `counted`."""
    sheet = table.sheet
    wide = table.rows[sheet.value_counts[table.rows] >= 3][:1]
    if not wide.size or wide[0] == table.rows[-1]:
        return None
    first, times = times_in(sheet.row(row := int(wide[0])))
    above = sheet.row(row - 1) if row > table.rows[0] else []
    if not first or not _rises(times) or all(cell_at(above, first + i) for i in range(len(times))):
        return None
    steps = np.diff(_rough(times))
    even = np.isclose(steps, np.median(steps[steps > 0]), rtol=0.05) | (steps == 0)
    plausible = (even.mean() >= 0.7 or _rough(times)[0] == 0) and not headings.is_count(times)
    return row if plausible or counted else None


def turned(sheet: Sheet, rows: Rows, mark: str | None, *, timed: bool = True) -> list[Table]:
    """The `rows` as tables that run down. If they are `timed`, the first holds the times.

    Wherever such a row comes again, another table begins.
    """
    cells = [sheet.row(row) for row in rows]
    first, _ = times_in(cells[0])
    again = [
        i
        for i, row in enumerate(cells)
        if not i or (timed and first and row[:first] == cells[0][:first] and _are_times(row))
    ]
    tables = []
    for start, stop in zip(again, [*again[1:], len(cells)], strict=True):
        head, *part = cells[start:stop]
        part = [row for row in part if any(map(numerals.is_value, row[first:]))]
        if timed:
            label = cell_at(head, first - 1) if first else ""
            times, unit = headings.moments(times_in(head)[1], counted=True) or (
                times_in(head)[1],
                "",
            )
            label = f"time ({unit})" if unit else label if headings.names_time(label) else "time"
            head = [*[""] * (first - 1), label, *times]
            part = part if first else [["", *row] for row in part]
        tables.append(_table(sheet, rows[start], [head, *part], max(first, timed), mark))
    return tables


def _table(sheet: Sheet, top: int, rows: list[list[str]], labels: int, mark: str | None) -> Table:
    width = max(map(len, rows))
    if width * len(rows) > MOST_CELLS:
        raise InputError(f"time runs across over {MOST_CELLS:,} cells; save fewer rows.")
    own = Sheet((i + 1, [cell_at(row, i) for row in rows]) for i in range(width))
    own.unit, own.separator = "column", ";" * (sheet.separator == ";")
    table = Table(own, np.arange(len(own)), mark, header_rows=int((own.lines <= labels).sum()))
    table.origin = f"from {sheet.place(top)}, with time running across"
    return table


def times_in(cells: list[str]) -> tuple[int, list[str]]:
    """Where the values or labelled moments of a row begin, and the cells up to the last one."""

    def fits(cell: str) -> bool:
        return numerals.is_value(cell) or bool(headings.moments([cell]))

    first = next((i for i, cell in enumerate(cells[:20]) if fits(cell)), len(cells))
    last = next((i for i in range(len(cells), first, -1) if fits(cells[i - 1])), first)
    return first, cells[first:last]


def _are_times(cells: list[str]) -> bool:
    times = times_in(cells)[1]
    return _rises(times) or bool(times and headings.moments(times))


def _rough(cells: list[str]) -> np.ndarray:
    return numerals.numbers(cells, "," if numerals.marks(cells) == {","} else ".")


def _rises(cells: list[str]) -> bool:
    if {*map(numerals.kind_of, cells)} in ({Kind.CLOCK}, {Kind.DATE}):
        return len({*cells}) > 1
    steps = np.diff(_rough([cell for cell in cells if not numerals.is_missing(cell)]))
    return bool(steps.size and (steps >= 0).all() and steps.any())


def _require_one_direction(sheet: Sheet, below: Rows, column: int, header: list[str]) -> None:
    numbered = headings.is_count(sheet.texts(below[:200], column))
    if (
        numbered
        and len(header) > 3
        and _rough(header)[0] == 0
        and not headings.is_count(header, (0,))
    ):
        raise InputError(
            "time may run down the first column, or across the header over numbered rows; "
            f"give time_column={column + 1} or time_column={ACROSS}."
        )
