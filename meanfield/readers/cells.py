"""The sheets of a table file: from CSV and its kin in any common encoding, or from xlsx."""

import csv
import datetime
import re
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from meanfield.core.refusals import require_choice
from meanfield.errors import InputError
from meanfield.readers import numerals
from meanfield.readers.sheet import Sheet, TextSheet, fields
from meanfield.readers.text import read_text

MAX_BYTES = 2**26
MAX_CELLS = 10**7
SEPARATORS = ("\t", ";", "|", ",", " ")
"""In order of preference. A space stands for any run of blanks."""


def read_sheets(file: Path, sheet: str | None) -> Iterator[Sheet]:
    """A text file's one sheet; or a workbook's, with those that seem to be notes last."""
    with file.open("rb") as stream:
        signature = stream.read(4)
    if signature == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{file} is an old or encrypted Excel file; save it as .xlsx or CSV.")
    return _workbook(file, sheet) if signature == b"PK\x03\x04" else iter([_text(file)])


def _text(file: Path) -> Sheet:
    text = read_text(file, max_bytes=MAX_BYTES, legacy="cp1252")
    declared = re.match(r'"?sep=(.)"? *$', text[:20], re.MULTILINE)
    last = [line.rstrip() for line in text.rsplit("\n", 1000)[-1000:]]
    try:
        return TextSheet(text, declared[1] if declared else separator_of(last))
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
    (cells,) = csv.reader([line], delimiter=separator, skipinitialspace=True)
    return [cell.strip() for cell in cells]


def _merit(lines: list[str], separator: str) -> float:
    """How much of the text this separator turns into rows of several numbers or times."""
    merit = 0.0
    for cells in fields(lines, separator):
        filled = [cell for cell in map(numerals.tidy, cells) if cell]
        readable = sum(map(numerals.is_value, filled))
        merit += (readable / len(filled)) ** 2 if readable > 1 else 0
    return merit


def _workbook(file: Path, sheet: str | None) -> Iterator[Sheet]:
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
            short = []
            for found in (Sheet(_rows(file, page)) for page in pages):
                if np.count_nonzero(found.value_counts) > 7:
                    yield found
                else:
                    short.append(found)
            yield from short
    except InputError:
        raise
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError, ValueError):
        raise InputError(f"{file} is not an Excel workbook; save it as .xlsx or CSV.") from None


def _rows(file: Path, page: Any) -> Iterator[tuple[int, list[str]]]:
    page.reset_dimensions()  # some programs write wrong ones
    count = 0
    for line, cells in enumerate(page.iter_rows(), 1):
        if (count := count + len(cells) + 1) > MAX_CELLS:
            raise InputError(f"{file} has over {MAX_CELLS:,} cells; save the table alone.")
        yield line, [_as_text(cell, page.parent.epoch) for cell in cells]


def _as_text(cell: Any, epoch: datetime.datetime) -> str:
    value = cell.value
    if isinstance(value, datetime.datetime) and value.year <= epoch.year + 1:
        from openpyxl.utils.datetime import to_excel

        # Past 24 hours, a duration in a format such as h:mm is given as a date.
        if not re.search("(?i)[dy]", re.sub(r'\[.*?\]|".*?"', "", cell.number_format)):
            if value.date() == datetime.date(1900, 2, 28):  # Excel counts that day twice
                raise InputError(f"{cell.coordinate} is past 59 days; give it the format [h]:mm.")
            value = datetime.timedelta(seconds=round(86400 * to_excel(value, epoch), 3))
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(value, datetime.datetime | datetime.time):
        return value.isoformat(timespec="milliseconds")
    return "" if value is None else str(value)
