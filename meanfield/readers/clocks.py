"""A table's times in hours: from the unit in its header, from clock times, or from timestamps."""

import re
import warnings
from collections.abc import Sequence

import numpy as np

from meanfield.errors import InputError
from meanfield.readers.headings import words_of
from meanfield.readers.numerals import CLOCK

HOURS = {"ms": 1 / 3.6e6, "s": 1 / 3600, "min": 1 / 60, "h": 1.0, "d": 24.0, "w": 168.0}
WORDS = {
    "ms": r"ms|msecs?|milliseconds?",
    "s": r"s|secs?|second[eo]?s?|sekunden?|segundos?",
    "min": r"m|mins?|minut[eo]s?|minuten|minuti",
    "h": r"h|hrs?|hours?|std|stunden?|heures?|horas?|uur",
    "d": r"d|days?|tage?|jours?|d[ií]as?|dagen|giorni",
    "w": r"wks?|weeks?",
}

ABSURD_SPAN, LONG_SPAN, SPARSE = 43_800, 2000, 6
"""Without a unit, times that span the first number are refused. Those that span the second, and
are at least the third apart, are noted.
"""


def unit_of(header: str, values: np.ndarray) -> tuple[str, list[str]]:
    """The unit that a header names, in brackets or else anywhere; or hours, with any doubt."""
    header = re.sub(r"(?i)of day|['’]s\b", "", header)
    for text in (" ".join(re.findall(r"[(\[](.*?)[)\]]", header)), header):
        words = [re.sub(r"^times?(?=.)(?<!time(?=s$))", "", word) for word in words_of(text)]
        found = [
            unit for unit, names in WORDS.items() if any(re.fullmatch(names, w) for w in words)
        ]
        if len(found) == 1:
            return found[0], []
        if found:
            raise InputError(f"the header {header!r} names several units; set time_unit.")
    if values.min() > 2e4:  # far too late to be hours
        raise InputError(
            f"the times start at {values.min():g}, with no unit; "
            "set time_unit to d for Excel's dates, s for Unix time, or h."
        )
    span, step = np.ptp(values), np.median(np.diff(np.unique(values))) if np.ptp(values) else 0
    doubt = f"have no unit, and as hours they span {span / 24:,.0f} days"
    if span > ABSURD_SPAN:
        raise InputError(f"the times {doubt}; set time_unit to s, min or h.")
    sparse = span > LONG_SPAN and step >= SPARSE
    return "h", [f"The times {doubt}. If that is wrong, set time_unit."] * bool(sparse)


def from_clock(cells: Sequence[str], header: str) -> np.ndarray:
    """Durations such as 36:10:00, or times of day."""
    unit = 60 if re.search(r"(?i)(?<!:)\bm+(in)?:s", header) else 1
    text = "\n".join(cells)
    if text.count(":") == 2 * len(cells) and not re.search(r"[^0-9:.\n]", text):
        hours, minutes, seconds = np.loadtxt(cells, delimiter=":", ndmin=2).T
        return (hours + minutes / 60 + seconds / 3600) / unit
    return np.array([_hours(cell) for cell in cells]) / unit


def _hours(cell: str) -> float:
    match = CLOCK.fullmatch(cell)
    assert match
    sign, first, second, third, half = match.groups()
    whole = int(first) % 12 + 12 * (half.lower() == "pm") if half else int(first)
    value = whole + int(second) / 60 + float((third or "0").replace(",", ".")) / 3600
    return -value if sign else value


def past_midnights(hours: np.ndarray) -> np.ndarray:
    """Clock times, with a day added wherever they are times of day that start again."""
    return hours + 24 * ((np.diff(hours, prepend=hours[0]) < -12) & (hours.max() < 24)).cumsum()


def from_timestamps(
    cells: Sequence[str], forms: set[str], day_first: bool | None
) -> tuple[np.ndarray, list[str]]:
    """Hours since the earliest, and a note if the order of day and month had to be inferred.

    The `forms` are the `cells` with every digit written as 1.
    """
    import pandas as pd

    readings = {}
    iso = bool(re.match(r"\d{4}", cells[0]))
    standard = all(re.fullmatch(r"1111-11-11([T ]11:11(:11(\.1+)?)?Z?)?", each) for each in forms)
    dated = not (standard or all(cell[:4].isdigit() for cell in cells))
    form = "ISO8601" if standard else "mixed"
    for first in (False,) if iso else (True, False) if day_first is None else (day_first,):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                stamps = pd.to_datetime(list(cells), format=form, dayfirst=first, utc=True)
        except (ValueError, OverflowError) as error:
            raise InputError(
                f"a timestamp cannot be read ({str(error)[:80]}); correct it."
            ) from None
        # pandas swaps a day and a month that do not fit, one cell at a time.
        leading = [re.match(r"\d{1,2}(?=[-/.]\d)", cell) for cell in cells] if dated else []
        parts = stamps.day if first else stamps.month
        if all(m is None or int(m[0]) == part for m, part in zip(leading, parts, strict=False)):
            readings[first] = np.asarray((stamps - stamps.min()) / pd.Timedelta(hours=1))
    if not readings:
        raise InputError("the dates do not keep one order of day and month; check day_first.")
    if len(readings) == 1 or np.array_equal(readings[True], readings[False]):
        return next(iter(readings.values())), []
    gaps = {first: np.diff(np.sort(hours)).max() for first, hours in readings.items()}
    best = min(gaps, key=gaps.__getitem__)
    if 100 * gaps[best] > gaps[not best]:
        raise InputError(f"dates such as {cells[0]} are ambiguous; set day_first=true or false.")
    order = "day" if best else "month"
    return readings[best], [f"Dates were read with the {order} first; the other way leaves gaps."]
