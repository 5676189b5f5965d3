"""The times at which a run is saved, and on which its steps land."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from meanfield.core.refusals import require_number
from meanfield.errors import InputError

MAX_SAVES = 1_000_000


def save_times(end: float, save_every: float, snapshots: Sequence[float] = ()) -> np.ndarray:
    """0, every multiple of `save_every` before `end`, `end` itself and the `snapshots`.

    Multiples are rounded to 15 digits, so that three times 0.1 is the 0.3 that a user would type.
    """
    require_number("time.end", end, above=0)
    require_number("time.save_every", save_every, above=0)
    for time in snapshots:
        require_number("time.snapshots", time, at_least=0, at_most=end)
    if end / save_every > MAX_SAVES:
        raise InputError(
            f"time.save_every={save_every} asks for more than {MAX_SAVES:,} saves; "
            f"give {end / MAX_SAVES:.3g} or more."
        )
    count = max(1, math.ceil(end / save_every - 1e-9))
    multiples = [float(f"{index * save_every:.15g}") for index in range(count)]
    times = np.array([*multiples, end], float)
    extra = [time for time in snapshots if np.abs(times - time).min() > 1e-12 * end]
    return np.union1d(times, extra)


class Stops(NamedTuple):
    """The times on which steps must land, and which of them are saved."""

    times: np.ndarray
    saved: np.ndarray


def stops(saves: np.ndarray, switches: np.ndarray) -> Stops:
    """The `saves`, and those `switches` that fall between them by more than rounding."""
    switches = np.unique(switches[(switches > 0) & (switches < saves[-1])])
    after, tolerance = np.searchsorted(saves, switches), 1e-12 * saves[-1]
    clear = np.minimum(saves[after] - switches, switches - saves[after - 1]) > tolerance
    times = np.union1d(saves, switches[clear & (np.diff(switches, prepend=0) > tolerance)])
    return Stops(times, np.isin(times, saves))


def step_limit(end: float, max_step: float | None) -> float:
    """The longest step. By default short enough to notice a drift that is on for 1% of the run."""
    if max_step is None:
        return end / 200
    require_number("time.max_step", max_step, above=0)
    return float(max_step)


def steps(times: np.ndarray, max_step: float) -> np.ndarray:
    """The fewest equal steps from each of the `times` to the next."""
    counts = np.maximum(1, np.ceil(np.diff(times) / max_step - 1e-9))
    if counts.max() >= 2**31:
        raise InputError(
            f"time.max_step={max_step:g} needs over 2³¹ steps between saves; "
            "raise it, or lower time.save_every."
        )
    return counts.astype(int)


def describe(end: float, save_every: float, discard: float | None, max_step: float) -> dict:
    """The `time` section of a result's configuration."""
    discard = _transient(end, discard)
    return {"end": end, "save_every": save_every, "discard": discard, "max_step": max_step}


def _transient(end: float, discard: float | None) -> float:
    """The time that measures skip: by default, the first quarter of the run."""
    if discard is None:
        return end / 4
    require_number("time.discard", discard, at_least=0)
    if discard >= end:
        raise InputError(f"time.discard={discard} leaves nothing; give less than time.end={end}.")
    return float(discard)
