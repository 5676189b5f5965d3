"""When each row of a table was sampled. A column is taken for the time only on evidence."""

import dataclasses
import re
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
        named = clock.column is not None
        first = table.find("time_column", clock.column) if named else _time_column(table, clock)  # type: ignore[arg-type]
    sheet, columns = table.sheet, _with_its_date(table, first)
    first, rows = columns[0], table.filled(columns[0])
    rows = (
        rows[sheet.kinds(rows, columns[-1]) >= Kind.NUMBER] if columns[1:] and rows.size else rows
    )
    if rows.size < 2:
        raise InputError(f"{table.label(first)} holds no times; the columns are {table.listing()}.")
    kinds, header = sheet.kinds(rows, first), table.header(first)
    if (kinds == Kind.CLOCK).any():
        plain = rows[kinds != Kind.CLOCK]
        if clock.interval is not None:
            raise InputError(f"{table.label(first)} holds clock times; leave out interval.")
        for row in (row for row in plain if sheet.cell(row, first).strip("0.,")):
            raise InputError(
                f"{sheet.place(row)} has {sheet.cell(row, first)[:40]!r} among the clock times in "
                f"{table.label(first)}; write them all in one way."
            )
        hours = np.zeros(rows.size)
        hours[kinds == Kind.CLOCK] = clocks.from_clock(
            sheet.texts(rows[kinds == Kind.CLOCK], first), header
        )
        return Times(rows, hours, columns, [], True)
    if clock.interval is not None:
        return Times(rows, clock.interval * table.numbers(rows, first), columns, [])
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
    unit, notes = (clock.unit, []) if clock.unit else clocks.unit_of(header, values)
    if headings.counts(header) and clock.column is None:
        notes.append(f"The numbers under {table.label(first)} were taken for the times.")
    return Times(rows, values * clocks.HOURS[unit], columns, notes)


def _with_its_date(table: Table, column: int) -> list[int]:
    """The columns of a date and of a time of day, if this is one of such a pair; or else itself."""
    sheet, rows = table.sheet, table.filled(column)
    kinds = {i: sheet.kinds(rows[:1], i) for i in table.numeric} if rows.size else {}
    dates, hours = ([i for i in kinds if kinds[i] == kind] for kind in (Kind.DATE, Kind.CLOCK))
    if column in dates and column + 1 in hours:
        return [column, column + 1]
    dates = [i for i in dates if not re.search(":(?!00:00.000$)", sheet.cell(rows[0], i)[-10:])]
    hours = [i for i in hours if not headings.is_duration(table.header(i))]
    if column in hours and column - 1 in dates:
        dates, hours = [column - 1], [column]
    if len(dates) == len(hours) == 1 and column in dates + hours:
        some = table.filled(hours[0])
        some = some[sheet.kinds(some, hours[0]) == Kind.CLOCK]
        dated = (sheet.kinds(some, dates[0]) == Kind.DATE).mean() > 0.9
        if dated and clocks.from_clock(sheet.texts(some, hours[0]), "").max() < 24:
            return dates + hours
    return [column]


def _keeps_time(table: Table, clock: Clock, column: int, dated: int) -> bool:
    """Whether a `column` of numbers tells the time that one of dates or clock times does."""
    ours = times(table, dataclasses.replace(clock, unit=clock.unit or "h"), column)
    try:
        theirs = times(table, clock, dated)
    except InputError:  # the dates' own fault is worth telling, if the column only counts the rows
        return not (np.diff(table.numbers(ours.rows, column)) == 1).all()
    hours = clocks.past_midnights(theirs.hours) if theirs.of_day else theirs.hours
    steps = np.diff(hours)
    if (steps < 0).mean() > 0.2 or not steps.any():  # then that is no clock
        return True
    gaps = ours.hours[np.isin(ours.rows, theirs.rows)] - hours[np.isin(theirs.rows, ours.rows)]
    return bool(np.ptp(gaps) <= 1.5 * steps[steps > 0].min(initial=np.inf) + 0.01 * np.ptp(hours))


def is_counter(table: Table, column: int) -> bool:
    """Whether a column numbers the rows, or says whose they are."""
    if header := table.header(column):
        return headings.counts(header)
    cells = table.sheet.texts(table.body[:200], column)
    return bool(table.headers) and headings.is_count(cells, first=(0, 1))


def behaves_like_time(table: Table, column: int) -> bool:
    """Whether a column that is not named for the time runs as times do, and no signal would."""
    header, beside = table.header(column), table.header(column + 1)
    if (is_counter(table, column) and header.lower() != "id") or headings.are_siblings(
        header, beside
    ):
        return False
    steps = np.diff(table.numbers(table.filled(column), column))
    if header.lower() == "id":  # a transposed table keeps that word in its corner
        return bool(steps.size > 5 and 1 < steps[0] <= 6 and (steps == steps[0]).all())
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


def _time_column(table: Table, clock: Clock) -> int:
    first, named = table.numeric[0], declared(table)
    if first in named:
        return first
    if named and not table.headers and behaves_like_time(table, first):
        return first if _keeps_time(table, clock, first, named[0]) else named[0]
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
