"""The samples that a fit uses."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from meanfield.core.refusals import require_count, require_range
from meanfield.errors import InputError
from meanfield.readers.tables import Recording, read_columns

STRAIGHT = 1 - 1e-7
"""A signal whose correlation with the time is over this is a straight line."""

ALL = "all"

MOST_WELLS = 1536


class Samples(NamedTuple):
    """The recordings that a fit uses, and what to tell the user of each."""

    recordings: list[Recording]
    read: list[dict[str, Any]]
    several: bool
    """Whether they were asked for as wells, even if there is only one."""
    notes: list[str]


def selected(
    data: Any,
    table: Mapping[str, Any],
    span: Sequence[float] | None,
    unknowns: int,
    exclude: Sequence[Sequence[float]] = (),
) -> Samples:
    """Return the finite samples of `data` within the `span`, in order. Too few are refused.

    Those in the ranges to `exclude` are left out. Of `all` columns, so are any that cannot be used.
    """
    if not isinstance(exclude, list | tuple) or not all(np.ndim(each) for each in exclude):
        raise InputError(f"exclude={exclude} must list ranges of time, such as [[71,74]].")
    for each in exclude:
        require_range("exclude", each)
    given, block, several = _recordings(data, table)
    require_count("The number of columns", len(given), at_most=MOST_WELLS)
    found, problems, names = [], [], [each.name for each in given]
    for number, each in enumerate(given, 1):
        name = each.name if names.count(each.name) == 1 else f"{each.name} ({number})"
        try:
            found.append(_within(each._replace(name=name), span, exclude, unknowns))
        except InputError as error:
            if not several:
                raise
            problems.append(f"Column {name}: {error}")
    if problems and not (found and table.get("column") == ALL):
        raise InputError(problems[0])
    read = [
        {"block": block, "column": name, "samples": time.size, "span": time[[0, -1]].tolist()}
        | {"spacing": float(np.median(np.diff(time)))}
        for time, _, name, _ in found
    ]
    return Samples(found, read, several, [f"{each} It was left out." for each in problems])


def _recordings(data: Any, table: Mapping[str, Any]) -> tuple[list[Recording], int | None, bool]:
    """Return what the `data` hold, the number of its block in a file, and whether it is wells."""
    if data is None:
        raise InputError("data is missing; give data=FILE, a table of times and values.")
    if isinstance(data, str | os.PathLike):
        keys = dict(table)
        column = keys.pop("column", None)
        if isinstance(column, list | tuple):
            require_count("The number of columns", len(column), at_most=MOST_WELLS)
            return *read_columns(data, [*dict.fromkeys(column)], **keys), True
        found, block = read_columns(data, None if column == ALL else [column], **keys)
        named = [each for each in found if each.name.casefold() == ALL]  # that may be a header
        return named[:1] or found, block, column == ALL and not named
    if table := {key: value for key, value in table.items() if value is not None}:
        raise InputError(
            f"{next(iter(table))} has no meaning, unless data is a file; leave it out."
        )
    if isinstance(data, Mapping):
        return [_given(x)._replace(name=str(name)) for name, x in data.items()], None, True
    return [_given(data)], None, False


def _given(data: Any) -> Recording:
    try:
        return Recording(*data)
    except (TypeError, KeyError):
        raise InputError("data must be a table's file, or a pair of times and values.") from None


def _within(
    recording: Recording,
    span: Sequence[float] | None,
    exclude: Sequence[Sequence[float]],
    unknowns: int,
) -> Recording:
    time, values = np.asarray(recording.time, float), np.asarray(recording.values, float)
    if time.ndim != 1 or time.shape != values.shape:
        raise InputError("data needs a flat array of times, and one of values as long.")
    kept = np.isfinite(time) & np.isfinite(values)
    if span is not None:
        require_range("time_range", span)
        kept &= (time >= span[0]) & (time <= span[1])
    for lower, upper in exclude:
        kept &= (time < lower) | (time > upper)
    order = np.argsort(time[kept], kind="stable")
    time, values = time[kept][order], values[kept][order]
    if len(np.unique(time)) < unknowns + 4:
        raise InputError(
            f"The data have {time.size} samples{' in time_range' * (span is not None)}"
            f"{' besides exclude' * bool(exclude)}, and this fit needs {unknowns + 4} or more."
        )
    if not np.ptp(values) or abs(np.corrcoef(time, values)[0, 1]) > STRAIGHT:
        raise InputError(
            f"The signal {recording.name[:40]!r} is a straight line, like a count of frames; "
            "choose another with column=NAME."
        )
    return recording._replace(time=time, values=values)
