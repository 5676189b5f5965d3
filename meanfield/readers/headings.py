"""What the words in a table's header say of their column."""

import re
from collections.abc import Sequence

TIME = re.compile(
    r"time.*|t|elapsed|date.*|datum|zt|ct|hours?|days?|minutes?|seconds?"
    r"|zeit.*|uhrzeit|stunden?|temps|heures?|tiempo|fecha|horas?|tempo|tijd|czas|tid|aika"
    r"|время|時間|时间|시간"
)
UNIT = re.compile(r"(?i)(h|hrs?|mins?|secs?|hp[a-z])|.*[(\[] ?(h|hrs?|hours?|min|s|d|days?) ?[)\]]")
COUNTER = re.compile(
    r"(?i)#|n[or°]\.?|unnamed: 0|(.*[ _])?ids?:?"
    r"|(index|row|line|zeile|frame|slice|cycle|epoch|read|sample|well|track|cell|gene)"
    r"([ _]?(no|nr|number|#)\.?)?"
)
IDENTITY = re.compile(r"(?i)(.*[ _])?(ids?|channel|well|sample|label|name)s?( n[or]\.?)?:?")
WELL = re.compile(r"[A-P]{1,2}\d\d?")
MOMENT = re.compile(
    r"(?i)(?:.*[ _.-])??(?P<clock>zt|ct|t|time|tp|hour|hr|day)?[ _.=]?(?P<number>\d+(?:[.,]\d+)?) ?"
    r"(?P<unit>h|hrs?|hours?|min|s|d|days?)?(?:[ _.-]?(?:rep|r)[ _]?\d+|[_.-]\d+|[_ -]?[a-c])?"
)


def words_of(header: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header).lower())


def names_time(header: str) -> bool:
    words = words_of(header)
    return bool(words and TIME.fullmatch(words[0]))


def suggests_time(header: str) -> bool:
    """Whether it has a unit of time, or says "time" anywhere. So does many a signal's."""
    return bool(UNIT.fullmatch(header) or {"time", "zt", "ct"} & {*words_of(header)}) or header in (
        "x",
        "X",
    )


def is_duration(header: str) -> bool:
    return bool({"elapsed", "duration", "since", "relative"} & {*words_of(header)})


def counts(header: str) -> bool:
    """Whether its column numbers the rows, or says whose they are."""
    return bool(COUNTER.fullmatch(header))


def are_siblings(first: str, second: str) -> bool:
    """Whether two headers differ only in their numbers, as those of two channels do."""
    wells = all(map(WELL.fullmatch, (first, second)))
    return wells or (first != second and re.sub(r"\d+", "1", first) == re.sub(r"\d+", "1", second))


def is_readers_temperature(header: str, others: Sequence[str]) -> bool:
    """Whether it is what a plate reader notes beside its wells."""
    wells = any(WELL.fullmatch(word) for other in others for word in other.split())
    return bool(re.match(r"T ?Â?[°ºo˚�](\W|$)", header) or (wells and is_temperature(header)))


def is_temperature(header: str) -> bool:
    return bool(re.match(r"T($|[^A-Za-z0-9])|(?i:temp\b|temperatur)", header))


def moments(cells: Sequence[str], *, counted: bool = False) -> tuple[list[str], str] | None:
    """The numbers and the unit of labels such as ZT6, CT4_rep2 or 12h, if all are of one kind.

    T0, T1, T2 may only number the samples, so they count only if they may be `counted`.
    """
    found = [MOMENT.fullmatch(cell) for cell in cells]
    matches = [match for match in found if match and (match["clock"] or match["unit"])]
    series = {(m.string[: m.start("number")].lower(), (m["unit"] or "").lower()) for m in matches}
    if len(matches) < len(cells) or len(series) != 1:
        return None
    clock, numbers = (matches[0]["clock"] or "").lower(), [match["number"] for match in matches]
    unit = matches[0]["unit"] or ("d" if clock == "day" else "")
    if clock in ("t", "tp", "time") and not (unit or counted) and is_count(numbers, first=(0, 1)):
        return None
    return numbers, unit or "h"


def is_count(cells: Sequence[str], first: Sequence[int] = (1,)) -> bool:
    numbers = [cell.lstrip("0") for cell in cells]
    counted = ([str(n).lstrip("0") for n in range(a, a + len(cells))] for a in first)
    return len(cells) > 1 and numbers in counted
