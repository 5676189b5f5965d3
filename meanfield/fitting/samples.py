"""The samples that a fit uses."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from meanfield.core.refusals import require_range
from meanfield.errors import InputError
from meanfield.readers.tables import Recording, read_block

STRAIGHT = 1 - 1e-7
"""A signal whose correlation with the time is over this is a straight line."""


def selected(
    data: Any, table: Mapping[str, Any], span: Sequence[float] | None, unknowns: int
) -> tuple[Recording, dict[str, Any]]:
    """Return the finite samples of `data` within the `span`, in order. Too few are refused.

    Also returned is what to tell the user of them.
    """
    block = None
    if data is None:
        raise InputError("data is missing; give data=FILE, a table of times and values.")
    if isinstance(data, str | os.PathLike):
        data, block = read_block(data, **table)
    elif table := {key: value for key, value in table.items() if value is not None}:
        raise InputError(
            f"{next(iter(table))} has no meaning, unless data is a file; leave it out."
        )
    recording = Recording(*data)
    time, values = np.asarray(recording.time, float), np.asarray(recording.values, float)
    if time.ndim != 1 or time.shape != values.shape:
        raise InputError("data needs a flat array of times, and one of values as long.")
    kept = np.isfinite(time) & np.isfinite(values)
    if span is not None:
        require_range("time_range", span)
        kept &= (time >= span[0]) & (time <= span[1])
    order = np.argsort(time[kept], kind="stable")
    time, values = time[kept][order], values[kept][order]
    if len(np.unique(time)) < unknowns + 4:
        raise InputError(
            f"The data have {time.size} samples{' in time_range' * (span is not None)}, and this "
            f"fit needs {unknowns + 4} or more."
        )
    if not np.ptp(values) or abs(np.corrcoef(time, values)[0, 1]) > STRAIGHT:
        raise InputError(
            f"The signal {recording.name[:40]!r} is a straight line, like a count of frames; "
            "choose another with column=NAME."
        )
    read = {"block": block, "column": recording.name, "samples": time.size}
    read |= {"span": [float(time[0]), float(time[-1])], "spacing": float(np.median(np.diff(time)))}
    return recording._replace(time=time, values=values), read
