"""One table whose samples run down its rows: its header, its body and its columns."""

import re
from collections.abc import Sequence

import numpy as np

from meanfield.core.refusals import suggestion
from meanfield.errors import InputError
from meanfield.readers import headings, numerals
from meanfield.readers.numerals import Kind
from meanfield.readers.sheet import Rows, Sheet, cell_at

MOST_ABOVE = 1000
"""Rows of text above the numbers."""

REMARKS = ("#", "%", "//")
SETTING = re.compile(r"(?i)(?!inf(inity)?$)[^\W\d]\D*")


class Table:
    """Some `rows` of a sheet, which may begin with titles and settings.

    Without `numeric` columns and a `body`, they hold no table.
    """

    def __init__(self, sheet: Sheet, rows: Rows, mark: str | None, *, header_rows: int = 0):
        self.sheet, self.rows, self.mark = sheet, rows, mark
        later = rows[max(len(rows) // 4, header_rows) :]
        sample = [sheet.row(row) for row in later[:: max(1, len(rows) // 200)]]
        width = max(map(len, sample), default=0)
        cells = [[row[i] for row in sample if i < len(row)] for i in range(width)]
        self.numeric = [
            i for i in range(width) if _mostly_values(cells[i]) or _ends_in_values(cells[i])
        ]
        self.headers: list[list[str]] = [sheet.row(row) for row in rows[:header_rows]]
        self._names = self.headers
        self.notes: list[str] = []
        self.origin = f"from {sheet.place(rows[0])}"
        start = header_rows or (self._find_header() if self.numeric else len(rows))
        self.body = self._without_remarks(rows[start:])
        if sheet.separator == " ":
            self.headers = [cells[cells[0] == "#" :] for cells in self.headers]
            self._names = [cells[cells[0] == "#" :] for cells in self._names]
        self.columns = [i for i in range(width) if self.header(i) or any(cells[i])]

    def inherit(self, whole: "Table") -> None:
        """Take the header of the table that this was cut from, unless it has its own."""
        if not self.headers:
            self.headers, self._names, self.columns = whole.headers, whole._names, whole.columns

    def header(self, column: int) -> str:
        return " ".join(filter(None, (cell_at(row, column).lstrip("# ") for row in self.headers)))

    def label(self, column: int) -> str:
        return repr(self.header(column)[:40]) if self.header(column) else f"column {column + 1}"

    def listing(self) -> str:
        names = [self.header(i)[:30] or str(n) for n, i in enumerate(self.columns, 1)]
        return ", ".join(names[:12]) + (f" and {len(names) - 12} more" if names[12:] else "")

    def named(self, wanted: str | int) -> list[int]:
        """The columns that have this name, in any row of the header."""
        text = numerals.tidy(str(wanted))
        names = {
            i: [self.header(i), *(cell_at(row, i) for row in self._names)] for i in self.columns
        }
        for fold in (str, str.casefold):
            if found := [i for i in self.columns if fold(text) in map(fold, names[i])]:
                return found
        return []

    def find(self, key: str, wanted: str | int) -> int:
        """A column by its name, or else by its position."""
        text, found = numerals.tidy(str(wanted)), self.named(wanted)
        if len(found) > 1:
            places = ", ".join(str(self.columns.index(i) + 1) for i in found[:12])
            raise InputError(f"{key}={wanted} names several columns; give its position: {places}.")
        if found:
            return found[0]
        if text.isdecimal() and 1 <= int(text) <= len(self.columns):
            return self.columns[int(text) - 1]
        hint = suggestion(text, [self.header(i) for i in self.columns if self.header(i)])
        close = f"; {hint}" if hint.startswith("did") else "."
        raise InputError(
            f"{key}={wanted} is not among the columns, which are {self.listing()}{close}"
        )

    def filled(self, column: int) -> Rows:
        """The rows of the body that have a value in this `column`."""
        return self.body[self.sheet.kinds(self.body, column) >= Kind.NUMBER]

    def numbers(self, rows: Rows, column: int) -> np.ndarray:
        mark = self.mark or self._decimal_mark(rows, column)
        values = self.sheet.numbers(rows, column, mark)
        if not np.isfinite(values).all():
            row = rows[~np.isfinite(values)][0]
            raise InputError(
                f"{self.sheet.place(row)} has {self.sheet.cell(row, column)[:40]!r} in "
                f"{self.label(column)}, which is not a number like 1{mark}5; correct it, empty "
                "it, or choose another column."
            )
        return values

    def require_even(self) -> None:
        """Refuse rows whose cells may have slid into the wrong columns."""
        sheet, body = self.sheet, self.body
        filled = sheet.each(body, _extent)
        width = max(map(len, self.headers or [sheet.row(body[0])]))
        ends_in_value = sheet.each(body, lambda cells: numerals.is_value(cells[_extent(cells) - 1]))
        wrong = (filled > width) & ends_in_value & (sheet.separator in (",", " "))
        if sheet.separator == " " and self.headers:
            wrong |= (filled > 1) & (filled < width) & (filled != filled[0])
        wrong = wrong & (sheet.kinds(body, 0) >= Kind.NUMBER)
        if wrong.any():
            index = wrong.argmax()
            raise InputError(
                f"{sheet.place(body[index])} has {filled[index]} cells where the table has "
                f"{width}; name every column, and use semicolons or tabs if numbers hold commas "
                "or cells are empty."
            )

    def _find_header(self) -> int:
        """Take the header from above the numbers, and say where those start."""
        rows = [self.sheet.row(row) for row in self.rows[:MOST_ABOVE]]
        lines = [[cell_at(row, i) for i in self.numeric] for row in rows]
        sound = [_holds_data(cells) for cells in lines]
        start = next((i for i in range(len(sound)) if all(sound[i : i + 3])), None)
        if start is None:
            return len(self.rows)
        # Data that come before a stray row are data all the same, unless a header follows them.
        above = [i for i in range(start) if not sound[i] and _could_head(lines[i])]
        # Under a header, a row of numbers holds settings, or else is data with a spoilt time.
        heads = [i for i in above if i == above[0] or not _only_numbers(lines[i])]
        if heads:  # the header may come again within the first few rows
            heads = heads[: [rows[i] for i in heads].index(rows[heads[-1]]) + 1]
        start = heads[-1] + 1 if heads else sound.index(True)
        while not heads and start and numerals.kind_of(lines[start - 1][0]) == Kind.MISSING:
            start -= 1
        settings = {i for i in above if i not in heads and SETTING.fullmatch(lines[i][0])}
        while start in settings:
            if not rows[start][self.numeric[0]].endswith(":"):
                self.notes.append(
                    f"The numbers on {self.sheet.place(self.rows[start])} were taken for settings."
                )
            start += 1
        joined = [i for i in heads if set(range(i, start)) <= {*heads, *settings}]
        # An empty line ends a header, unless there is one after every row.
        gaps = np.diff(self.sheet.lines[self.rows[: start + 3]])
        whole = [i for i in joined[-3:] if not (gaps[i : joined[-1]] > gaps.min(initial=9)).any()]
        joined = [i for i in joined if i in whole or len(rows[i]) > self.numeric[-1]]
        self.headers = [rows[i] for i in whole if set(range(i, joined[-1])) <= set(heads)]
        self._names = [rows[i] for i in joined] + self._identities(self.rows[0] + start)
        return start

    def _identities(self, start: int) -> list[list[str]]:
        """Rows that name the channels, however many rows of notes lie between them and the data."""
        above = (self.sheet.row(row) for row in range(max(0, start - 30), start))
        first, *others = self.numeric
        return [
            row
            for row in above
            if headings.IDENTITY.fullmatch(cell_at(row, first))
            and all(cell_at(row, i) for i in others[:2])
            if len(others) > 1
        ]

    def _without_remarks(self, rows: Rows) -> Rows:
        """Nor with the header, where it comes again."""
        if not rows.size:
            return rows
        rows = rows[~self.sheet.each(rows, _is_remark)]
        if not (self.headers and self.numeric and rows.size):
            return rows
        odd = rows[self.sheet.kinds(rows, self.numeric[0]) < Kind.NUMBER]
        return rows[~np.isin(rows, [row for row in odd if self.sheet.row(row) in self.headers])]

    def _decimal_mark(self, rows: Rows, column: int) -> str:
        sheet = self.sheet
        cells = sheet.texts(rows[:: max(1, rows.size // 5000)], column)
        own = numerals.marks([*cells, *sheet.forms(rows, column)])
        others = (cell for i in self.numeric[:100] for cell in sheet.texts(self.body[:500], i))
        if len(proven := own or numerals.marks(others)) == 1:
            return next(iter(proven))
        texts = [*cells, *sheet.forms(rows, column)]
        doubtful = [c for c in texts if "," in c or ("." in c and sheet.separator == ";")]
        if doubtful and not own:
            raise InputError(
                f"numbers such as {doubtful[0]} are ambiguous; set decimal=point or comma."
            )
        return "," if 2 * len([c for c in cells if "," in c]) > len(cells) else "."


def _mostly_values(cells: Sequence[str]) -> bool:
    present = [kind for kind in map(numerals.kind_of, cells) if kind > Kind.MISSING]
    return bool(present) and sum(kind > Kind.TEXT for kind in present) > 0.6 * len(present)


def _ends_in_values(cells: Sequence[str]) -> bool:
    """As a short table does that lies under many rows of settings."""
    return len(cells) > 3 and all(map(numerals.is_value, cells[-max(3, len(cells) // 3) :]))


def _holds_data(cells: Sequence[str]) -> bool:
    return numerals.is_value(cells[0]) and Kind.TEXT not in map(numerals.kind_of, cells)


def _could_head(cells: Sequence[str]) -> bool:
    lone = len(cells) == 1 and numerals.kind_of(cells[0]) == Kind.TEXT
    named = any(cells[1:]) or headings.names_time(cells[0]) or lone
    gap = numerals.kind_of(cells[0]) == Kind.MISSING and _only_numbers(cells)
    return named and not (numerals.is_value(cells[0]) or gap)


def _only_numbers(cells: Sequence[str]) -> bool:
    first, *others = cells
    heads = headings.is_count(others) or headings.names_time(first)
    readable = others and Kind.TEXT not in map(numerals.kind_of, others)
    return bool(readable) and any(map(numerals.is_value, others)) and not heads


def _is_remark(cells: Sequence[str]) -> bool:
    return cells[0].startswith(REMARKS) and not numerals.is_missing(cells[0])


def _extent(cells: Sequence[str]) -> int:
    return next(i for i in range(len(cells), 0, -1) if cells[i - 1])
