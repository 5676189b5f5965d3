"""One signal against time, from a table as a laboratory saves it. docs/fitting.md has the rules."""

import dataclasses
import os
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from meanfield.core.refusals import require_choice, suggestion
from meanfield.errors import InputError
from meanfield.readers import clocks, numerals
from meanfield.readers.cells import Row, read_rows
from meanfield.storage import files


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
) -> Recording:
    """Read a CSV, TSV or xlsx file. Where it is ambiguous, the error names the argument to give.

    Args:
        column: The signal's header, or else its position from 1. By default, the one after time.
        time_column: Likewise; by default the first.
        time_unit: `"ms"`, `"s"`, `"min"`, `"h"`, `"d"` or `"w"`. By default the header's, or hours.
        decimal: `"point"` or `"comma"`.
        day_first: Whether 01/02/2026 is in February.
        sheet: A workbook's sheet; by default the first with a table.
    """
    file = files.require_file(path, "a CSV, TSV or xlsx file")
    require_choice("decimal", decimal, (None, "point", "comma"))
    require_choice("time_unit", time_unit, (None, *clocks.HOURS))
    rows, separator = read_rows(file, sheet)
    try:
        table = _Table(rows, separator, {None: None, "point": ".", "comma": ","}[decimal])
        return table.recording(column, time_column, time_unit, day_first)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


@dataclasses.dataclass
class _Table:
    rows: list[Row]
    separator: str
    mark: str | None

    def __post_init__(self) -> None:
        """Split the rows into title, header and body."""
        rows = self.rows
        sample = rows[len(rows) // 4 :: max(1, len(rows) // 200)]
        width = max((len(row.cells) for row in sample), default=0)
        self.numeric = [i for i in range(width) if _mostly_values([row.cell(i) for row in sample])]
        if len(self.numeric) < 2:
            raise InputError(
                "there is no table of numbers; it needs a column of times and one of values."
            )
        sound = [self._holds_data(row) for row in rows[:1000]]
        start = next((i for i in range(len(sound)) if all(sound[i : i + 3])), None)
        if start is None:
            raise InputError(
                "the first 1,000 rows hold no table of numbers; remove the other text."
            )
        # Data that come before a stray row are data all the same, unless a header follows them.
        heads = [i for i in range(start) if not sound[i] and self._could_head(rows[i])]
        # Channels may be numbered, but a row of numbers under a header is data with a spoilt time.
        heads = [i for i in heads if i == heads[0] or not self._looks_spoilt(rows[i])]
        start = heads[-1] + 1 if heads else sound.index(True)
        self.headers = [
            rows[i] for i in heads if i >= start - 3 and set(range(i, start)) <= set(heads)
        ]
        self.body = [
            row
            for row in rows[start:]
            if not _remark(row) and not any(row.cells == h.cells for h in self.headers)
        ]
        if self.separator == " ":
            self.headers = [Row(h.line, h.cells[h.cells[0] == "#" :]) for h in self.headers]
        self.columns = [
            i for i in range(width) if self.header(i) or any(row.cell(i) for row in sample)
        ]
        self._require_even()

    def header(self, column: int) -> str:
        return " ".join(filter(None, (row.cell(column).lstrip("# ") for row in self.headers)))

    def recording(
        self,
        column: str | int | None,
        time_column: str | int | None,
        unit: str | None,
        day_first: bool | None,
    ) -> Recording:
        clock = [
            self._time_column() if time_column is None else self._find("time_column", time_column)
        ]
        first = next((row for row in self.body if row.cell(clock[0])), self.body[0])
        if numerals.DATE.match(first.cell(clock[0])) and numerals.CLOCK.fullmatch(
            first.cell(clock[0] + 1)
        ):
            clock.append(clock[0] + 1)  # a date, and the time of day beside it
        later = [i for i in self.columns if i > clock[-1]] or [
            i for i in self.columns if i not in clock
        ]
        if not later:
            raise InputError("there is no column of values beside the times.")
        numeric = [i for i in later if i in self.numeric] or later
        signal = numeric[0] if column is None else self._find("column", column)

        timed = [row for row in self.body if all(numerals.is_value(row.cell(i)) for i in clock)]
        for row in self.body:
            stray = timed and row.line < timed[-1].line and numerals.is_value(row.cell(signal))
            if stray and not (
                numerals.is_value(cell := row.cell(clock[0])) or numerals.is_missing(cell)
            ):
                raise InputError(
                    f"line {row.line} has {cell[:40]!r} for a time; correct or remove it."
                )
        kept = [row for row in timed if not numerals.is_missing(row.cell(signal))]
        if len(kept) < 2:
            raise InputError(
                f"{self._label(signal)} has no values with times; choose another column."
            )
        values = self._numbers(kept, signal)
        time, notes = self._hours(timed, clock, unit, day_first)
        time = time[[not numerals.is_missing(row.cell(signal)) for row in timed]]
        if len(np.unique(time)) < 0.75 * len(time):
            raise InputError(
                f"{self._label(clock[0])} repeats its times; give each recording a column of its "
                "own, or choose another time_column."
            )
        if len(kept) < len(self.body):
            notes.append(
                f"{len(self.body) - len(kept)} rows without a time or a value were left out."
            )
        order = np.argsort(time, kind="stable")
        return Recording(time[order], values[order], self.header(signal) or "signal", notes)

    def _holds_data(self, row: Row) -> bool:
        cells = [row.cell(i) for i in self.numeric]
        readable = all(numerals.is_value(cell) or numerals.is_missing(cell) for cell in cells)
        return readable and numerals.is_value(cells[0])

    def _could_head(self, row: Row) -> bool:
        cells = [row.cell(i) for i in self.numeric]
        return not numerals.is_value(cells[0]) and (any(cells[1:]) or clocks.names_time(cells[0]))

    def _looks_spoilt(self, row: Row) -> bool:
        first, *others = (row.cell(i) for i in self.numeric)
        counted = others == [str(n + 1) for n in range(len(others))] and len(others) > 1
        return all(map(numerals.is_value, others)) and not (counted or clocks.names_time(first))

    def _require_even(self) -> None:
        """Refuse rows whose cells may have slid into the wrong columns."""
        filled = [max(i for i, cell in enumerate(row.cells) if cell) + 1 for row in self.body]
        width = max(len(row.cells) for row in self.headers or self.body[:1])
        for row, count in zip(self.body, filled, strict=True):
            shifted = (
                self.separator == " " and 1 < count < width and self.headers and count != filled[0]
            )
            spilled = (
                count > width
                and self.separator in (",", " ")
                and numerals.is_value(row.cells[count - 1])
            )
            if (spilled or shifted) and numerals.is_value(row.cells[0]):
                raise InputError(
                    f"line {row.line} has {count} cells where the table has {width}; name every "
                    "column, and use semicolons or tabs if numbers hold commas or cells are empty."
                )

    def _time_column(self) -> int:
        first = self.columns[0]
        named = [i for i in self.numeric if clocks.names_time(self.header(i))]
        if not named or first in named:
            return first
        if first not in self.numeric or self.header(first).lower() in ("", "index", "unnamed: 0"):
            return named[0]  # the first holds labels, or a data frame's row numbers
        raise InputError(
            f"the first column is {self._label(first)}, but {self._label(named[0])} looks like the "
            "time; say which with time_column."
        )

    def _find(self, key: str, wanted: str | int) -> int:
        text = numerals.tidy(str(wanted))
        for fold in (str, str.casefold):
            names = {i: [self.header(i), *(h.cell(i) for h in self.headers)] for i in self.columns}
            found = [i for i in self.columns if fold(text) in map(fold, names[i])]
            if len(found) > 1:
                raise InputError(f"{key}={wanted} names several columns; give its position.")
            if found:
                return found[0]
        if text.isdecimal() and 1 <= int(text) <= len(self.columns):
            return self.columns[int(text) - 1]
        known = [self.header(i) or str(n) for n, i in enumerate(self.columns, 1)]
        raise InputError(f"{key}={wanted} is not a column; {suggestion(text, known)}")

    def _label(self, column: int) -> str:
        return repr(self.header(column)[:40]) if self.header(column) else f"column {column + 1}"

    def _numbers(self, rows: Sequence[Row], column: int) -> np.ndarray:
        cells = [row.cell(column) for row in rows]
        mark = self.mark or self._decimal_mark(cells)
        values = numerals.numbers(cells, mark)
        for index in np.flatnonzero(~np.isfinite(values))[:1]:
            raise InputError(
                f"line {rows[index].line} has {cells[index][:40]!r} in "
                f"{self._label(column)}, which "
                f"is not a number like 1{mark}5; correct it, empty it, or choose another column."
            )
        return values

    def _decimal_mark(self, cells: Sequence[str]) -> str:
        others = (row.cell(i) for row in self.body[:500] for i in self.numeric)
        proven = numerals.marks(cells) or numerals.marks(others)
        if len(proven) == 1:
            return proven.pop()
        doubtful = [c for c in cells if "," in c or ("." in c and self.separator == ";")]
        if doubtful and not numerals.marks(cells):
            raise InputError(
                f"numbers such as {doubtful[0]} are ambiguous; set decimal=point or comma."
            )
        return "," if 2 * len([c for c in cells if "," in c]) > len(cells) else "."

    def _hours(
        self, rows: Sequence[Row], clock: Sequence[int], unit: str | None, day_first: bool | None
    ) -> tuple[np.ndarray, list[str]]:
        cells = [" ".join(row.cell(i) for i in clock) for row in rows]
        header = self.header(clock[0])
        if len(clock) > 1:  # a workbook's dates come with a midnight of their own
            cells = [cell.replace("T00:00:00.000", "") for cell in cells]
        if all(map(numerals.CLOCK.fullmatch, cells)):
            return clocks.from_clock(cells, header), []
        if all(map(numerals.DATE.match, cells)):
            return clocks.from_timestamps(cells, day_first)
        values = self._numbers(rows, clock[0])
        return values * clocks.HOURS[unit or clocks.unit_of(header, values)], []


def _mostly_values(cells: Sequence[str]) -> bool:
    present = [cell for cell in cells if not numerals.is_missing(cell)]
    return bool(present) and sum(map(numerals.is_value, present)) > 0.6 * len(present)


def _remark(row: Row) -> bool:
    return row.cells[0].startswith(("#", "%", "//")) and not numerals.is_missing(row.cells[0])
