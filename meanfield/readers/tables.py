"""One signal against time, from a table as a laboratory saves it. docs/fitting.md has the rules."""

import contextlib
import functools
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from meanfield.core.refusals import require_choice, require_count, require_number
from meanfield.errors import InputError
from meanfield.readers import clocks, headings, timing
from meanfield.readers.blocks import Block, find_blocks
from meanfield.readers.cells import read_sheets
from meanfield.readers.numerals import Kind
from meanfield.readers.table import Table
from meanfield.readers.timing import Clock, Times
from meanfield.storage import files

MARKS = {None: None, "point": ".", "comma": ","}


class Recording(NamedTuple):
    time: np.ndarray
    """In hours, and in rising order."""
    values: np.ndarray
    name: str = "signal"
    notes: Sequence[str] = ()
    """What was left out or inferred."""


def read_table(
    path: str | os.PathLike[str],
    *,
    column: str | int | None = None,
    time_column: str | int | None = None,
    time_unit: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    sheet: str | None = None,
    block: int | None = None,
    interval: float | None = None,
) -> Recording:
    """Read a CSV, TSV or xlsx file. Where it is ambiguous, the error names the argument to give.

    Time may run down or across; where it runs across, a "column" is a row. Values that share a time
    are averaged.

    Args:
        column: The signal's header, or else its position from 1. By default, the one after time.
        time_column: Likewise; by default the one that is plainly the time.
        time_unit: `"ms"`, `"s"`, `"min"`, `"h"`, `"d"` or `"w"`. By default the header's, or hours.
        decimal: `"point"` or `"comma"`.
        day_first: Whether 01/02/2026 is in February.
        sheet: A workbook's sheet; by default the first with a table.
        block: Which of several tables in the file, from 1.
        interval: The hours between rows that have no times, or to one count of a `time_column`.
    """
    return read_columns(
        path, [column], time_column, time_unit, decimal, day_first, sheet, block, interval
    )[0][0]


def read_columns(
    path: str | os.PathLike[str],
    columns: Sequence[str | int | None] | None,
    time_column: str | int | None = None,
    time_unit: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    sheet: str | None = None,
    block: int | None = None,
    interval: float | None = None,
    *,
    signals: bool = True,
) -> tuple[list[Recording], int]:
    """Do what `read_table` does for several `columns`, and give the number of their block too.

    `None` stands for all that are `signals`; or else for all that hold numbers, but for the time.
    """
    column = columns[0] if columns else None
    file = files.require_file(path, "a CSV, TSV or xlsx file")
    require_choice("decimal", decimal, MARKS)
    require_choice("time_unit", time_unit, (None, *clocks.HOURS))
    if block is not None:
        require_count("block", block)
    if interval is not None:
        require_number("interval", interval, above=0)
        if time_unit is not None:
            raise InputError("interval is in hours; leave out time_unit.")
    clock, blocks = Clock(time_column, time_unit, day_first, interval), list[Block]()
    for page in read_sheets(file, sheet):
        with _naming(file):
            found = find_blocks(page, clock, column, MARKS[decimal])
        if any(each.is_timed or each.times for each in found):
            blocks = found
            break
        blocks = blocks or found
    with _naming(file):
        number = _chosen(blocks, block, column)
        table = (chosen := blocks[number - 1]).table
        table.require_even()
        times = chosen.times or timing.times(table, chosen.clock)
        if columns is None:
            beside = [i for i in table.numeric if i not in times.columns]
            places = _signals(table, times) if signals else beside
        else:
            places = [
                _default_signal(table, times) if x is None else table.find("column", x)
                for x in columns
            ]
        return [_recording(chosen, times, place) for place in places], number


@contextlib.contextmanager
def _naming(file: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


def _chosen(blocks: Sequence[Block], number: int | None, column: str | int | None) -> int:
    if not blocks:
        raise InputError(
            "there is no table of numbers; it needs a column of times and one of values, "
            "within the first 1,000 rows."
        )
    if number is None and not str(column).isdecimal():
        having = [n for n, block in enumerate(blocks, 1) if column and block.table.named(column)]
        number = having[0] if len(having) == 1 else None
    if len(blocks) == 1 and number is None:
        return 1
    if number is not None and number <= len(blocks):
        return number
    if len(blocks) == 1:
        timing.times(blocks[0].table, blocks[0].clock)  # without times, no restart can be seen
    listed = "; ".join(f"block={n} {block.describe()}" for n, block in enumerate(blocks[:10], 1))
    count = f"{len(blocks)} block{'s' * (len(blocks) > 1)}"
    raise InputError(f"it has {count}, so choose from {listed}{'; and more' * (len(blocks) > 10)}.")


def _recording(block: Block, times: Times, signal: int) -> Recording:
    table, sheet, clock = block.table, block.table.sheet, block.clock
    if clock.column is None and (own := _own_time_column(table, times, signal)) is not None:
        times = timing.times(table, clock, own)
    if clock.column is None and signal in times.columns and not timing.declared(table):
        raise InputError(
            f"only {table.label(signal)} itself runs like time; name the time with time_column, or "
            "if the rows are evenly spaced give interval=HOURS."
        )
    _require_no_stray(table, times, signal)
    kept = sheet.kinds(times.rows, signal) > Kind.MISSING
    if kept.sum() < 2:
        raise InputError(
            f"{table.label(signal)} has no values with times; the columns are {table.listing()}."
        )
    values, notes = table.numbers(times.rows[kept], signal), [*times.notes, *table.notes]
    time = (clocks.past_midnights(times.hours) if times.of_day else times.hours)[kept]
    if left_out := table.body.size - values.size:
        notes.append(f"{left_out} rows without a time or a value were left out.")
    if not (np.diff(time) > 0).all():
        if (
            0 < np.count_nonzero(np.diff(time) < 0) < time.size / 4
            and len({*time}) > 0.75 * time.size
        ):
            notes.append("The times go back and forth; the rows were put in order.")
        time, which, counts = np.unique(time, return_inverse=True, return_counts=True)
        values = np.bincount(which, values) / counts
        if counts.max() > 1:
            _require_replicates(table, times, counts, clock)
            notes.append(f"Up to {counts.max()} values at one time were averaged.")
    return Recording(time, values, table.header(signal) or "signal", notes)


def _default_signal(table: Table, times: Times) -> int:
    """The first signal with over two values; or else with two. The rest are flags and settings."""
    signals = _signals(table, times)

    @functools.cache
    def variety(column: int) -> int:
        rows = table.filled(column)
        spread = rows[:: max(1, rows.size // 1000)]
        if len(seen := {*table.sheet.texts(spread, column)}) < 3:  # such as rare counts
            seen = {*table.sheet.texts(rows, column)}
        return len(seen)

    varied = (i for fewest in (3, 2, 0) for i in signals if not signals[1:] or variety(i) >= fewest)
    return next(varied)


def _signals(table: Table, times: Times) -> list[int]:
    """The columns after the time that are neither another clock, a count, nor an instrument's."""
    others = [i for i in table.columns if i not in times.columns]
    later = [i for i in others if i > max(times.columns, default=-1)] or others
    if not later:
        raise InputError("there is no column of values beside the times.")
    numeric, names = [i for i in later if i in table.numeric] or later, [*map(table.header, later)]
    clocks_too = timing.declared(table)
    signals = [
        i
        for i in numeric
        if not (i in clocks_too or timing.is_counter(table, i))
        and not headings.is_readers_temperature(table.header(i), names)
    ]
    first = (signals or numeric)[0]
    if signals[1:] and headings.is_temperature(table.header(first)):
        held = table.numbers(table.filled(first), first)
        if np.ptp(held) <= 1 and 15 < held.min() < 45:
            raise InputError(
                f"{table.label(first)} seems to be an instrument's temperature; choose a column "
                f"from {table.listing()}."
            )
    return signals or [first]


def _own_time_column(table: Table, times: Times, signal: int) -> int | None:
    """In tables that stand side by side, the time column of the one that holds the `signal`."""
    if not times.columns:
        return None
    first = times.columns[0]
    starts = [
        i
        for i in timing.declared(table)
        if times.columns[-1] + 1 < i < signal
        and (
            table.header(i) == table.header(first)
            or i - 1 not in table.columns
            or headings.are_siblings(table.header(i), table.header(first))
        )
    ]
    return max(starts, default=None)


def _require_no_stray(table: Table, times: Times, signal: int) -> None:
    sheet, rows = table.sheet, table.body[table.body < times.rows[-1]]
    for column in times.columns[:1]:
        stray = (sheet.kinds(rows, column) == Kind.TEXT) & (
            sheet.kinds(rows, signal) >= Kind.NUMBER
        )
        if stray.any():
            row = rows[stray][0]
            raise InputError(
                f"{sheet.place(row)} has {sheet.cell(row, column)[:40]!r} for a time; "
                "correct or remove it."
            )


def _require_replicates(table: Table, times: Times, counts: np.ndarray, clock: Clock) -> None:
    """Refuse to average rows that another column of times tells apart, such as a day's hours."""
    if counts.size < 2:
        raise InputError(
            f"{table.label(times.columns[0])} never changes; choose another time_column."
        )
    for other in timing.declared(table) if clock.column is None else ():
        if other in times.columns or counts.size >= 0.75 * counts.sum():
            continue
        pairs = {*zip(times.hours, table.sheet.texts(times.rows, other), strict=True)}
        if len(pairs) > len({*times.hours}):
            raise InputError(
                f"{table.label(times.columns[0])} repeats its times, but {table.label(other)} "
                "tells those rows apart; join the two into one column, or choose a time_column."
            )
