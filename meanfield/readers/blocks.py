"""Finding the blocks of a sheet, such as a plate reader's several reads, and their direction."""

import contextlib
import dataclasses
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from meanfield.errors import InputError
from meanfield.readers import across, clocks, headings, numerals, timing
from meanfield.readers.numerals import Kind
from meanfield.readers.sheet import Rows, Sheet
from meanfield.readers.table import REMARKS, Table
from meanfield.readers.timing import Clock, Times

MOST_BLOCKS = 2000


class Block(NamedTuple):
    table: Table
    clock: Clock
    times: Times | None = None
    """If they have been read already."""

    @property
    def is_timed(self) -> bool:
        return bool(timing.declared(self.table)) and len(self.table.numeric) > 1

    def describe(self) -> str:
        return f"{self.table.origin}: {self.table.body.size:,} samples of {self.table.listing()}"


def find_blocks(
    sheet: Sheet, clock: Clock, column: str | int | None, mark: str | None
) -> list[Block]:
    """The tables that may hold a recording. Beside any with a plain time, the rest are settings."""
    found = [
        block
        for rows in _sections(sheet)
        for block in _directed(sheet, rows, clock, column, mark)
        if block.table.numeric and block.table.body.size > 1
    ]
    if clock.interval is None or clock.column is not None:
        found = [block for block in found if block.is_timed] or found
    if named := [block.table.body.size for block in found if block.table.headers]:
        found = [b for b in found if b.table.headers or 2 * b.table.body.size > max(named)]
    return [part for block in found for part in _restarted(block)]


def _sections(sheet: Sheet) -> list[Rows]:
    """The sheet, cut above each new header that names the time."""
    rows, valued = np.arange(len(sheet)), np.append(0, np.cumsum(sheet.value_counts > 0))
    cuts, latest = [0], None
    for row in rows[sheet.each(rows, _names_time)] if rows.size else ():
        cells = sheet.row(row)
        at = next(i for i, cell in enumerate(cells) if headings.names_time(cell))
        runs_down = row + 1 < len(sheet) and numerals.is_value(sheet.cell(row + 1, at))
        if valued[row] - valued[cuts[-1]] > 1 and not (cells == latest and runs_down):
            cuts.append(_with_text_above(sheet, row, cuts[-1]))
        latest = cells
        _require_few(len(cuts))
    return np.split(rows, cuts[1:]) if rows.size else []


def _names_time(cells: list[str]) -> bool:
    """In a header. A remark beside a sample, such as "day 2", comes after some value."""
    filled = [cell for cell in cells if cell]
    before = itertools.takewhile(lambda cell: not numerals.is_value(cell), filled)
    plain = (cell for cell in before if not any(map(str.isdigit, cell)))
    named = any(map(headings.names_time, plain)) and not filled[0].startswith(REMARKS)
    if not named or len(filled) < 2:
        return False
    # A label before the time, as in "night,3,0.5" and "day,4,0.7", is no header.
    labels = {"day", "t", "ct", "zt", "tag"}
    return not any(map(numerals.is_value, filled)) or filled[0].lower() not in labels


def _with_text_above(sheet: Sheet, row: int, limit: int) -> int:
    """The first of the rows without values that end at this one."""
    while row - 1 > limit and not sheet.value_counts[row - 1]:
        row -= 1
    return row


def _directed(
    sheet: Sheet, rows: Rows, clock: Clock, column: str | int | None, mark: str | None
) -> Iterator[Block]:
    table, unnamed = Table(sheet, rows, mark), dataclasses.replace(clock, column=None)
    forced = clock.column == across.ACROSS and not table.named(across.ACROSS)
    head = None
    if forced:
        head = across.first_row(sheet, rows)
    elif clock.column is None or not _holds_numbers(table, clock.column):
        head = across.labelled_row(sheet, rows)
    down = bool(table.body.size) and (bool(timing.declared(table)) or _first_is_time(table))
    if head is not None and down and not forced and _header_over_times(table, head):
        head = None
    if head is None and not down and clock.column is None:
        head = across.bare_row(table, counted=clock.interval is not None)
        if head is not None and column is not None and _holds_numbers(table, column, by_name=True):
            labels = sheet.texts(rows[rows > head], 0)
            head = head if numerals.tidy(str(column)) in labels else None
    numbered = head is None and not down and clock.column is None and across.numbers_samples(table)
    if numbered and clock.interval is None:
        raise InputError(
            f"labels such as {table.label(table.numeric[1])} may be hours, or may only number the "
            "samples; give time_column=across if they are hours, and otherwise interval=HOURS."
        )
    if head is not None:
        if clock.interval is not None and headings.is_count(across.times_in(sheet.row(head))[1]):
            parts, own = across.turned(sheet, rows[rows > head], mark, timed=False), unnamed
        else:
            parts = across.turned(sheet, rows[rows >= head], mark)
            own = unnamed if forced else clock
        yield from (Block(part, own) for part in parts)
    elif (
        clock.interval is not None
        and not down
        and (_labels_a_row(table, column) or (numbered and not (column and table.named(column))))
    ):
        yield from (Block(t, clock) for t in across.turned(sheet, table.body, mark, timed=False))
    else:
        yield Block(table, clock)


def _holds_numbers(table: Table, column: str | int, *, by_name: bool = False) -> bool:
    if by_name or not str(column).isdecimal():
        return any(found in table.numeric for found in table.named(column))
    return bool(table.body.size) and int(column) - 1 in table.numeric


def _first_is_time(table: Table) -> bool:
    """Whether a column without a telling name runs like time, with no labels before it."""
    first = table.numeric[0]
    labelled = first != table.columns[0] and not headings.suggests_time(table.header(first))
    with contextlib.suppress(InputError):
        return not labelled and len(table.numeric) > 1 and timing.behaves_like_time(table, first)
    return False


def _header_over_times(table: Table, head: int) -> bool:
    """Whether the row `head` belongs to a table that runs down, as "time,6h,12h" may."""
    column = (timing.declared(table) or table.numeric)[0]
    return bool(
        column < across.times_in(table.sheet.row(head))[0]
        or (head in table.body and headings.names_time(table.header(column)))
        or (table.sheet.kinds(table.body[-2:], column) >= Kind.CLOCK).all()
    )


def _labels_a_row(table: Table, column: str | int | None) -> bool:
    if column is None or not table.body.size or table.named(column):
        return False
    labels = (table.sheet.texts(table.body, i) for i in table.columns if i < table.numeric[0])
    return any(numerals.tidy(str(column)) in cells for cells in labels)


def _restarted(block: Block) -> list[Block]:
    """The block, cut wherever its times start again after a gap, a title or a header."""
    table, sheet = block.table, block.table.sheet
    if block.clock.interval is not None and block.clock.column is None:
        heads = (sheet.value_counts[table.rows] == 0) & (table.rows > table.body[0])
        heads &= sheet.each(table.rows, lambda cells: Kind.TEXT in map(numerals.kind_of, cells))
        heads &= ~sheet.each(table.rows, lambda cells: cells[0].startswith(REMARKS))
        for row in table.rows[heads & (table.rows < table.body[-1])]:
            if re.fullmatch(r"[\d.,]+ *[^\W\d_]{1,2}|[\d.,]+ *[*!]", cell := sheet.cell(row, 0)):
                raise InputError(
                    f"{sheet.place(row)} has {cell!r}, a number with a mark; remove such marks."
                )
        starts = table.rows[heads & ~np.roll(heads, 1) & (table.rows < table.body[-1] - 1)]
        return _cut(block, starts)
    try:
        times = timing.times(table, block.clock)
    except InputError:
        return [block]  # it is raised again if this block is the one that is wanted
    if np.ptp(sheet.lines[times.rows[[0, -1]]]) < times.rows.size:
        return [block._replace(times=times)]
    sampled = sheet.value_counts[times.rows] > len(times.columns)
    rows, hours = times.rows[sampled], times.hours[sampled]
    gaps, steps = np.diff(sheet.lines[rows]), np.diff(hours)
    if rows.size < 4 or gaps.max() == gaps.min():
        return [block._replace(times=times)]
    steps *= np.sign(np.median(steps)) or 1
    again, usual = (gaps > gaps.min()) & (steps < 0), np.median(np.abs(steps))
    if times.of_day and hours[0] >= usual:  # a new page at midnight
        again &= ~np.isclose(np.diff(clocks.past_midnights(hours)), usual, rtol=0.1)
    if times.of_day:
        steps = np.where(again, steps, np.diff(clocks.past_midnights(hours)))
    ends = np.flatnonzero(again)
    pieces = np.split(hours, ends + 1)
    spans = sorted((piece.min(), piece.max()) for piece in pieces)
    overlap = any(b[0] <= a[1] for a, b in itertools.pairwise(spans))
    # Rows in any order are one recording, and so are pages in any order.
    shuffled = (steps[~again] < 0).mean() > 0.2 or min(map(len, pieces)) < 2
    if not overlap or shuffled:
        return [block._replace(times=times)]
    return _cut(block, rows[ends] + 1)


def _cut(block: Block, starts: Rows) -> list[Block]:
    table, found = block.table, []
    _require_few(starts.size)
    for rows in np.split(table.rows, starts - table.rows[0]) if starts.size else ():
        part = Table(table.sheet, rows, table.mark)
        part.inherit(table)
        found.append(Block(part, block.clock))
    return [each for each in found if each.table.body.size] or [block]


def _require_few(count: int) -> None:
    if count > MOST_BLOCKS:
        raise InputError(f"it has over {MOST_BLOCKS:,} blocks; save the one that you want alone.")
