"""The rows of a file or a worksheet, and what kind of thing each cell holds.

With every digit written as 1, millions of rows have only a few *forms*. So each form is examined
once, and a row's own text is split only when its values are wanted.
"""

import csv
import functools
import io
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from meanfield.readers import numerals
from meanfield.readers.numerals import Kind

MASK = bytes.maketrans(b"0123456789", b"1" * 10)
MANY_ROWS = 2000

Rows = np.ndarray
"""The numbers of some rows of a sheet, in rising order."""


class Sheet:
    """Rows that hold anything. `lines` are their places in the file, counted in the `unit`."""

    separator, unit = "", "line"

    def __init__(self, rows: Iterable[tuple[int, Sequence[str]]]):
        filled = [(line, _tidied(cells)) for line, cells in rows]
        self._cells = [cells for _, cells in filled if any(cells)]
        self.lines = np.array([line for line, cells in filled if any(cells)], int)
        self._form_of = np.arange(len(self._cells))
        self._forms = [
            [cell.encode(errors="replace").translate(MASK).decode() for cell in cells]
            for cells in self._cells
        ]

    def __len__(self) -> int:
        return self.lines.size

    def row(self, row: int) -> list[str]:
        return self._cells[row]

    def cell(self, row: int, column: int) -> str:
        return cell_at(self.row(row), column)

    def place(self, row: int) -> str:
        return f"{self.unit} {self.lines[row]}"

    def each(self, rows: Rows, measure: Callable[[list[str]], Any]) -> np.ndarray:
        """A `measure` of each row's cells that does not depend on their digits."""
        of_row = self._form_of[_span(rows)]
        used = range(len(self._forms)) if len(self._forms) < rows.size / 50 else np.unique(of_row)
        found = np.array([measure(self._forms[form]) for form in used])
        table = np.zeros(len(self._forms), found.dtype)
        table[used] = found
        return table.take(of_row)

    def kinds(self, rows: Rows, column: int) -> np.ndarray:
        return self.each(rows, lambda cells: np.int8(numerals.kind_of(cell_at(cells, column))))

    @functools.cached_property
    def value_counts(self) -> np.ndarray:
        def count(cells: list[str]) -> int:
            return sum(kind >= Kind.NUMBER for kind in map(numerals.kind_of, cells))

        return self.each(np.arange(len(self)), count)

    def forms(self, rows: Rows, column: int) -> set[str]:
        used = np.flatnonzero(np.bincount(self._form_of[_span(rows)]))
        return {cell_at(self._forms[form], column) for form in used.tolist()}

    def texts(self, rows: Rows, column: int) -> list[str]:
        return [self.cell(row, column) for row in rows.tolist()]

    def numbers(self, rows: Rows, column: int, mark: str) -> np.ndarray:
        """NaN for the cells that are not numbers with this decimal `mark`."""
        return numerals.numbers(self.texts(rows, column), mark)

    def iso_stamps(self, rows: Rows, column: int) -> np.ndarray | None:
        """The timestamps, if there are many and all are sound and in ISO 8601's plain form."""
        return None


class TextSheet(Sheet):
    """It keeps the file's bytes, and leaves to pandas whatever must be done to every row."""

    def __init__(self, text: str, separator: str):
        self.separator, self._bytes = separator, (text + "\n").encode(errors="replace")
        ends = np.flatnonzero(np.frombuffer(self._bytes, np.uint8) == 10) + 1
        lines = np.arange(1, ends.size + 1)
        form_of, forms = _forms_of_lines(self._bytes.translate(MASK))
        if any(form.count('"') % 2 for form in forms):  # a cell may run over several lines
            reader = csv.reader(
                io.StringIO(text + "\n"), delimiter=separator, skipinitialspace=True
            )
            lines = np.array([reader.line_num for _ in reader])
            ends, masked = ends[lines - 1], self._bytes.translate(MASK)
            forms = [masked[a:b].decode() for a, b in itertools.pairwise([0, *ends])]
            form_of = np.arange(len(forms))
        split, tidy = list(fields(forms, separator)), functools.cache(numerals.tidy)
        tidied = [list(map(tidy, cells)) for cells in split]
        self._regular = split == tidied and separator != " " and separator.isascii()
        self._regular &= not any("\0" in form or form != form.rstrip(" ") for form in forms)
        filled = np.array([any(cells) for cells in tidied])
        kept = filled[form_of] if not filled.all() else slice(None)
        self._forms = [cells for cells in tidied if any(cells)]
        self._form_of, self.lines = (np.cumsum(filled) - 1).take(form_of[kept]), lines[kept]
        self._starts, self._ends = np.append(0, ends[:-1])[kept], ends[kept]

    def row(self, row: int) -> list[str]:
        record = self._bytes[self._starts[row] : self._ends[row]].decode()
        return _tidied(next(fields([record], self.separator)))

    def texts(self, rows: Rows, column: int) -> list[str]:
        if self._in_bulk(rows, self.forms(rows, column)):
            return self._parsed(rows, column, dtype=object).tolist()
        spans = zip(self._starts[rows].tolist(), self._ends[rows].tolist(), strict=True)
        split = fields((self._bytes[a:b].decode() for a, b in spans), self.separator)
        return [numerals.tidy(cell_at(cells, column)) for cells in split]

    def numbers(self, rows: Rows, column: int, mark: str) -> np.ndarray:
        forms, other = self.forms(rows, column), "," if mark == "." else "."
        plain = all(other not in f and numerals.PLAIN.fullmatch(f.replace(",", ".")) for f in forms)
        if not (plain and mark != self.separator and self._in_bulk(rows, forms)):
            return super().numbers(rows, column, mark)
        return self._parsed(rows, column, dtype=float, decimal=mark, **_exact_rounding(forms))

    def iso_stamps(self, rows: Rows, column: int) -> np.ndarray | None:
        forms = self.forms(rows, column)
        if not self._in_bulk(rows, forms) or forms - {"1111-11-11 11:11:11", "1111-11-11T11:11:11"}:
            return None
        # Given a false date, NumPy's own conversion crashes the process.
        digits = self._parsed(rows, column, dtype="S19").view(np.uint8).reshape(-1, 19) - ord("0")
        century, year, month, day, hour, minute, second = (
            (10 * digits[:, i] + digits[:, i + 1]).astype(int) for i in (0, 2, 5, 8, 11, 14, 17)
        )
        months = ((100 * century + year - 1970) * 12 + month - 1).astype("datetime64[M]")
        days = months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
        sound = (days.astype(months.dtype) == months) & (month >= 1) & (month <= 12)
        if not (sound & (hour < 24) & (minute < 60) & (second < 60)).all():
            return None
        return days + (3600 * hour + 60 * minute + second).astype("timedelta64[s]")

    def _in_bulk(self, rows: Rows, forms: set[str]) -> bool:
        return rows.size > MANY_ROWS and self._regular and "" not in forms

    def _parsed(self, rows: Rows, column: int, **options: Any) -> np.ndarray:
        import pandas as pd

        cuts = np.flatnonzero(self._starts[_span(rows)][1:] != self._ends[_span(rows)][:-1])
        firsts, lasts = rows[np.append(0, cuts + 1)], rows[np.append(cuts, -1)]
        spans = zip(self._starts[firsts].tolist(), self._ends[lasts].tolist(), strict=True)
        stream = io.BytesIO(b"".join(self._bytes[a:b] for a, b in spans))
        options |= {"header": None, "skipinitialspace": True, "na_filter": False}
        return pd.read_csv(stream, sep=self.separator, usecols=[column], **options)[
            column
        ].to_numpy()


def _exact_rounding(forms: set[str]) -> dict[str, str]:
    """Before pandas 3.1, the quick parser is exact only where one exact division will do."""
    import pandas as pd

    short = all(form.count("1") <= 15 and "e" not in form.lower() for form in forms)
    recent = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
    return {} if short or recent else {"float_precision": "round_trip"}


def _forms_of_lines(masked: bytes) -> tuple[np.ndarray, list[str]]:
    """The number of each line's form, and the forms."""
    if masked.count(b"\n", 0, 2**20) < MANY_ROWS or b"\0" in masked or b"\1" in masked:
        numbers: dict[str, int] = {}
        lines = masked.decode().split("\n")[:-1]
        return np.array([numbers.setdefault(line, len(numbers)) for line in lines]), list(numbers)
    import pandas as pd

    whole_lines: dict[str, Any] = {
        "sep": "\1",
        "quoting": csv.QUOTE_NONE,
        "skip_blank_lines": False,
    }
    found = pd.read_csv(
        io.BytesIO(masked), names=[0], dtype="category", na_filter=False, **whole_lines
    )
    return found[0].cat.codes.to_numpy(), found[0].cat.categories.tolist()


def fields(records: Iterable[str], separator: str) -> Iterator[list[str]]:
    """The cells of each record. A space stands for any run of blanks."""
    records = map(str.rstrip, records)
    if separator == " ":
        # A header's units, and the clock of a timestamp, belong to the word before them.
        joined = re.compile(r"\s+(?=[(\[])|(?<=\d) (?=\d\d?:\d\d)")
        records = (joined.sub("\xa0", record.lstrip()) for record in records)
    return csv.reader(records, delimiter=separator, skipinitialspace=True)


def _span(rows: Rows) -> Rows | slice:
    """The same rows, as a slice if they can be."""
    return slice(rows[0], rows[-1] + 1) if rows.size and rows[-1] - rows[0] < rows.size else rows


def _tidied(cells: Sequence[str]) -> list[str]:
    return [numerals.tidy(cell) for cell in cells]


def cell_at(cells: Sequence[str], column: int) -> str:
    return cells[column] if column < len(cells) else ""
