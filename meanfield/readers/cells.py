"""The cells of a table file, as text: from CSV and its kin in any common encoding, or from xlsx."""

import csv
import datetime
import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from meanfield.core.refusals import require_choice
from meanfield.errors import InputError
from meanfield.readers import numerals
from meanfield.readers.text import read_lines

MAX_BYTES = 2**26
MAX_CELLS = 10**7
SEPARATORS = ("\t", ";", "|", ",", " ")
"""In order of preference. A space stands for any run of blanks."""


class Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def read_rows(file: Path, sheet: str | None) -> tuple[list[Row], str]:
    """The rows that hold anything, and the separator between cells, which a workbook lacks."""
    with file.open("rb") as stream:
        signature = stream.read(4)
    if signature == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{file} is an old or encrypted Excel file; save it as .xlsx or CSV.")
    rows, separator = (_workbook(file, sheet), "") if signature == b"PK\x03\x04" else _text(file)
    cleaned = (Row(line, [numerals.tidy(cell) for cell in cells]) for line, cells in rows)
    return [row for row in cleaned if any(row.cells)], separator


def _text(file: Path) -> tuple[list[tuple[int, list[str]]], str]:
    lines = read_lines(file, max_bytes=MAX_BYTES, legacy="cp1252")
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0]) if lines else None
    try:
        separator = declared[1] if declared else separator_of(lines)
        return _split(lines, separator), separator
    except csv.Error as error:
        raise InputError(f"{file} is not a table ({error}); save it as CSV or .xlsx.") from None


def separator_of(lines: list[str], is_header: Callable[[list[str]], bool] | None = None) -> str:
    """The separator that makes the best table of the `lines`: above all, one with a header."""
    sample = [line for line in lines if line]

    def headed(separator: str) -> bool:
        rows = (fields_of(line, separator) for line in sample[:200])
        return is_header is not None and any(map(is_header, rows))

    return max(SEPARATORS, key=lambda each: (headed(each), _merit(sample[-200:], each)))


def fields_of(line: str, separator: str) -> list[str]:
    (fields,) = csv.reader([line], delimiter=separator, skipinitialspace=True)
    return [field.strip() for field in fields]


def _split(lines: list[str], separator: str) -> list[tuple[int, list[str]]]:
    if separator == " ":
        # A header's units, and the clock of a timestamp, belong to the word before them.
        lines = [
            re.sub(r"\s+(?=[(\[])|(?<=\d) (?=\d\d?:\d\d)", "\xa0", line.strip()) for line in lines
        ]
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=separator, skipinitialspace=True)
    return [(reader.line_num, cells) for cells in reader]


def _merit(lines: list[str], separator: str) -> float:
    """How much of the text this separator turns into rows of several numbers or times."""
    merit = 0.0
    for _, cells in _split(lines, separator):
        filled = [cell for cell in map(numerals.tidy, cells) if cell]
        readable = sum(map(numerals.is_value, filled))
        merit += (readable / len(filled)) ** 2 if readable > 1 else 0
    return merit


def _workbook(file: Path, sheet: str | None) -> list[tuple[int, list[str]]]:
    import openpyxl  # slow to import

    try:
        with zipfile.ZipFile(file) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
        if size > 4 * MAX_BYTES:
            raise InputError(f"{file} unpacks to over {MAX_BYTES >> 18} MB; save the table alone.")
        with file.open("rb") as stream:
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            if sheet is not None:
                require_choice("sheet", sheet, book.sheetnames)
            pages = [book[sheet]] if sheet is not None else book.worksheets
            for rows in (_sheet(file, page) for page in pages):  # a sheet of notes may come first
                if sum(any(map(numerals.is_value, cells)) for _, cells in rows) > 7:
                    return rows
            return []
    except InputError:
        raise
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError, ValueError):
        raise InputError(f"{file} is not an Excel workbook; save it as .xlsx or CSV.") from None


def _sheet(file: Path, page: Any) -> list[tuple[int, list[str]]]:
    page.reset_dimensions()  # some programs write wrong ones
    rows, count = [], 0
    for line, values in enumerate(page.iter_rows(values_only=True), 1):
        if (count := count + len(values) + 1) > MAX_CELLS:
            raise InputError(f"{file} has over {MAX_CELLS:,} cells; save the table alone.")
        rows.append((line, [_as_text(value) for value in values]))
    return rows


def _as_text(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(value, datetime.datetime | datetime.time):
        return value.isoformat(timespec="milliseconds")
    return "" if value is None else str(value)
