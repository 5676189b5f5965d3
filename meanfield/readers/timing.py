"""When each row of a table was sampled. A column is taken for the time only on evidence."""

import dataclasses
from typing import NamedTuple

import numpy as np

from meanfield.errors import InputError
from meanfield.readers import clocks, headings, numerals
from meanfield.readers.numerals import Kind
from meanfield.readers.sheet import Rows
from meanfield.readers.table import Table


@dataclasses.dataclass(frozen=True)
class Clock:
    """The arguments of `read_table` that bear on the time."""

    column: str | int | None = None
    unit: str | None = None
    day_first: bool | None = None
    interval: float | None = None


class Times(NamedTuple):
    rows: Rows
    hours: np.ndarray
    columns: list[int]
    """Where they are written: nowhere, in one column, or in a date's and a clock's."""
    notes: list[str]
    of_day: bool = False
    """Whether they are clock times, which may start again at midnight."""


def declared(table: Table) -> list[int]:
    """The columns whose header names the time, or that hold clock times or dates."""

    def is_time(column: int) -> bool:
        header, kinds = table.header(column), table.sheet.kinds(table.body[:200], column)
        if 2 * np.count_nonzero(kinds >= Kind.CLOCK) > np.count_nonzero(kinds >= Kind.NUMBER):
            return True
        # T1 and T2 are channels, and a T that follows the time is a temperature.
        lettered = header[:1] in "tT" and not header[1:2].isalpha()
        lettered &= header[1:2].isdigit() or (header[:1] == "T" and column != table.numeric[0])
        return headings.names_time(header) and not lettered

    return [column for column in table.numeric if is_time(column)]


def times(table: Table, clock: Clock, first: int | None = None) -> Times:
    """From the column that is `first`, or else the one that the `clock` or the evidence names."""
    if clock.column is None and clock.interval is not None:
        return _counted(table, clock.interval)
    if first is None:
        first = (
            _time_column(table) if clock.column is None else table.find("time_column", clock.column)
        )
    sheet, columns, rows = table.sheet, [first], table.filled(first)
    if rows.size and sheet.kinds(rows[:1], first) == Kind.DATE:
        columns += [first + 1] * bool(sheet.kinds(rows[:1], first + 1) == Kind.CLOCK)
    rows = (
        rows[sheet.kinds(rows, columns[-1]) >= Kind.NUMBER] if columns[1:] and rows.size else rows
    )
    if rows.size < 2:
        raise InputError(f"{table.label(first)} holds no times; the columns are {table.listing()}.")
    kinds, header = sheet.kinds(rows, first), table.header(first)
    if clock.interval is not None:
        return Times(rows, clock.interval * table.numbers(rows, first), columns, [])
    if (kinds == Kind.CLOCK).all():
        return Times(rows, clocks.from_clock(sheet.texts(rows, first), header), columns, [], True)
    if not columns[1:] and (stamps := sheet.iso_stamps(rows, first)) is not None:
        return Times(rows, (stamps - stamps.min()) / np.timedelta64(1, "h"), columns, [])
    if (kinds == Kind.DATE).all():
        cells, forms = sheet.texts(rows, first), sheet.forms(rows, first)
        if columns[1:]:  # a workbook's dates come with a midnight of their own
            both = zip(cells, sheet.texts(rows, columns[1]), strict=True)
            cells = [f"{day.replace('T00:00:00.000', '')} {hour}" for day, hour in both]
            of_clock = sheet.forms(rows, columns[1])
            forms = {f"{day} {hour}" for day in forms for hour in of_clock}
        hours, notes = clocks.from_timestamps(cells, forms, clock.day_first)
        return Times(rows, hours, columns, notes)
    values = table.numbers(rows, first)
    unit = clock.unit or clocks.unit_of(header, values)
    return Times(rows, values * clocks.HOURS[unit], columns, [])


def is_counter(table: Table, column: int) -> bool:
    """Whether a column numbers the rows, or says whose they are."""
    if header := table.header(column):
        return headings.counts(header)
    cells = table.sheet.texts(table.body[:200], column)
    return bool(table.headers) and headings.is_count(cells, first=(0, 1))


def behaves_like_time(table: Table, column: int) -> bool:
    """Whether a column that is not named for the time runs as times do, and no signal would."""
    header, beside = table.header(column), table.header(column + 1)
    if is_counter(table, column) or headings.are_siblings(header, beside):
        return False
    steps = np.diff(table.numbers(table.filled(column), column))
    moves = steps[steps != 0]
    if not moves.size:
        return False
    even = np.isclose(moves, np.median(moves), rtol=0.05).mean() >= 0.8
    if headings.suggests_time(header):
        return bool(
            even or (moves > 0).all() or (moves < 0).all() or headings.UNIT.fullmatch(header)
        )
    if (steps > 0).all() and not header:
        return True
    return bool(
        even and moves.size > 1 and ((moves > 0).all() or (moves < 0).all() or moves.size > 5)
    )


def _time_column(table: Table) -> int:
    first, named = table.numeric[0], declared(table)
    if first in named:
        return first
    if named and not table.headers and behaves_like_time(table, first):
        return first
    if named and (is_counter(table, first) or not table.header(first)):
        return named[0]
    hinted = headings.suggests_time(table.header(first)) and behaves_like_time(table, first)
    if named and (headings.names_time(table.header(named[0])) or not hinted):
        raise InputError(
            f"the first column is {table.label(first)}, but {table.label(named[0])} looks like the "
            "time; say which with time_column."
        )
    if len(table.numeric) < 2:
        raise InputError(
            f"there is no table of times and values, only the numbers in {table.label(first)}; "
            "if they are evenly spaced, give interval=HOURS."
        )
    if not behaves_like_time(table, first):
        raise InputError(
            f"none of the columns ({table.listing()}) is plainly the time; name it with "
            "time_column, or if the rows are evenly spaced give interval=HOURS."
        )
    return first


def _counted(table: Table, interval: float) -> Times:
    """Rows that are an `interval` apart."""
    sheet, rows = table.sheet, table.body
    if timed := declared(table):
        raise InputError(
            f"{table.label(timed[0])} holds times; leave out interval, or if it counts frames, "
            "name it with time_column too."
        )
    last = np.flatnonzero(sheet.kinds(rows, table.numeric[0]) >= Kind.NUMBER)
    words = sheet.each(rows, lambda cells: Kind.TEXT in map(numerals.kind_of, cells))
    data = np.flatnonzero(sheet.value_counts[rows] > 0)
    footer = (sheet.kinds(rows, table.numeric[0]) == Kind.TEXT) & (np.arange(rows.size) > last[-1])
    rows = rows[
        ~footer & ~(words & (sheet.value_counts[rows] == 0)) & (np.arange(rows.size) <= data[-1])
    ]
    blanks = np.diff(sheet.lines[rows]) - np.diff(rows)
    if (gaps := rows[1:][blanks > blanks.min(initial=2**30)]).size:
        raise InputError(
            f"the row before {sheet.place(gaps[0])} is empty; remove it, or if a sample is "
            "missing there, write NA."
        )
    for column in (i for i in table.numeric if is_counter(table, i)):
        if len(set(np.diff(table.numbers(table.filled(column), column)))) > 1:
            raise InputError(
                f"{table.label(column)} skips or starts again, so the rows are not evenly spaced; "
                "name the column that counts frames with time_column."
            )
    return Times(rows, interval * np.arange(rows.size), [], [])
