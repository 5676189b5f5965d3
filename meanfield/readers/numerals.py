"""Numbers as they are written in different countries and programs."""

import enum
import functools
import re
import unicodedata
from collections.abc import Iterable

import numpy as np

MISSING = re.compile(
    r"(?i)|[-–—.?]+|n/?a|n\.a\.|[-+]?nan|null|none|nil|n\.?d\.?|missing|#[\w/]+[!?]?"
    r"|kz|k\.? ?a\.?|n\.? ?v\.?|n\. ?def\.?|neun"  # as German and French programs write it
)
CLOCK = re.compile(r"(?i)(-?)(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)?")
DATE = re.compile(
    r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}"
    r"|\d{1,2}[-. ]+[A-Za-z]{3,9}[-., ]+\d\d"
    r"|[A-Za-z]{3,9}\.? \d{1,2},? \d{4}"
)


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    thousands = rf"[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+"
    lakhs = rf"[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    whole = rf"{thousands}|{lakhs}|\d+"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?")


STYLES = {".": _pattern(".", ","), ",": _pattern(",", ".")}
"""A number, by its decimal mark. The other mark may group its digits."""


PLAIN = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


class Kind(enum.IntEnum):
    """What a cell holds. Those from `NUMBER` on are values."""

    EMPTY, MISSING, TEXT, NUMBER, CLOCK, DATE = range(6)


@functools.lru_cache(2**16)
def kind_of(cell: str) -> Kind:
    if not cell or is_missing(cell):
        return Kind.MISSING if cell else Kind.EMPTY
    if is_number(cell):
        return Kind.NUMBER
    return Kind.CLOCK if CLOCK.fullmatch(cell) else Kind.DATE if DATE.match(cell) else Kind.TEXT


def tidy(cell: str) -> str:
    """A cell without its padding, invisible marks, and what spreadsheets wrap round text."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", re.sub("[\ufeff\u200b-\u200f]", "", cell)).replace(
            "−", "-"
        )
    cell = cell.strip()
    return cell.removeprefix("=").strip("\"'").strip() if cell[:1] in "=\"'" else cell


def is_number(cell: str) -> bool:
    return any(style.fullmatch(cell) for style in STYLES.values())


def is_value(cell: str) -> bool:
    """Whether a cell is a number, a time or a date."""
    return kind_of(cell) >= Kind.NUMBER


def is_missing(cell: str) -> bool:
    return bool(MISSING.fullmatch(cell))


def marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell proves, by making no sense with the other."""
    fits = ([mark for mark, style in STYLES.items() if style.fullmatch(cell)] for cell in cells)
    return {found[0] for found in fits if len(found) == 1}


def numbers(cells: Iterable[str], mark: str) -> np.ndarray:
    """The cells' values, and NaN for those that are not numbers with this decimal `mark`."""
    plain = str.maketrans(mark, ".", " '’" + ("," if mark == "." else "."))
    return np.array(
        [float(c.translate(plain)) if STYLES[mark].fullmatch(c) else np.nan for c in cells]
    )
