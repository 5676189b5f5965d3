"""The period and amplitude of a sampled signal."""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from meanfield.analysis import curves

NOISE_FLOOR = 1e-4
"""Swings below this fraction of the signal's size are taken for rounding."""

LASTING, LASTING_ONCE = 0.995, 0.95
"""A swing that keeps this share of the one before is not dying: in general, and among only two."""


class Rhythm(NamedTuple):
    period: float | None
    """The mean length of a cycle, or `None` unless the signal has a regular, lasting rhythm."""
    amplitude: float
    """Peak to trough, averaged over the swings; the whole range if there are no swings."""


def rhythm(time: ArrayLike, values: ArrayLike, *, discard: float = 0.0) -> Rhythm:
    """Measure the rhythm of `values` after the time `discard`.

    A period needs three swings or more, four samples to a cycle, swings that are not dying away,
    and three cycles in four within 25% of the median length. The period is the mean of those.
    """
    time, values = np.asarray(time, float), np.asarray(values, float)
    kept = (time >= discard) & ~np.isnan(values)  # there may be no cell left to take a mean of
    time, values = time[kept], values[kept]
    if time.size < 4:
        return Rhythm(None, float(np.ptp(values)) if time.size else 0.0)

    fine_time = np.linspace(time[0], time[-1], 16 * time.size)
    fine = curves.spline((time - time[0]) / np.ptp(time), values, np.linspace(0, 1, fine_time.size))
    turns = _turning_points(fine, max(0.2 * np.ptp(fine), NOISE_FLOOR * np.abs(fine).max()))
    swings = np.abs(np.diff(fine[turns]))
    if swings.size == 0:
        return Rhythm(None, float(np.ptp(values)))
    amplitude = float(swings.mean())
    if swings.size < 3:
        return Rhythm(None, amplitude)

    # A signal is steepest, and so best timed, half way through a swing.
    crossings = np.array(
        [_half_way(fine_time[a : b + 1], fine[a : b + 1]) for a, b in itertools.pairwise(turns)]
    )
    cycles = crossings[2:] - crossings[:-2]
    usual = np.abs(cycles / np.median(cycles) - 1) < 0.25
    if usual.mean() < 0.75:
        return Rhythm(None, amplitude)
    period = float(cycles[usual].mean())
    sampled = period >= 4 * np.median(np.diff(time))
    lasts = time[-1] - fine_time[turns[-1]] < period and not _dying(swings)
    return Rhythm(period if sampled and lasts else None, amplitude)


def _turning_points(values: np.ndarray, prominence: float) -> np.ndarray:
    """Return the indices of peaks and troughs in turn, without wiggles under `prominence`."""
    found = [(index, sign) for sign in (1, -1) for index in curves.peaks(sign * values, prominence)]
    runs = itertools.groupby(sorted(found), key=lambda turn: turn[1])
    return np.array([max(run, key=lambda t: t[1] * values[t[0]])[0] for _, run in runs], int)


def _half_way(time: np.ndarray, values: np.ndarray) -> float:
    """Return the time at which a swing passes its middle level."""
    progress = (values - values[0]) / (values[-1] - values[0])
    return float(np.interp(0.5, np.maximum.accumulate(progress), time))


def _dying(swings: np.ndarray) -> bool:
    """Whether the swings shrink by over 1% a cycle, and head for under half of their last size."""
    sizes = (swings[1:] + swings[:-1]) / 2  # a rise with a fall, so that a trend cancels
    gap = max(1, (sizes.size - 1) // 2)
    middle, last = sizes[-1 - gap], sizes[-1]
    if last > middle * LASTING**gap or sizes.argmin() < sizes.size - 1:
        return False
    if sizes.size < 3:
        return bool(last < LASTING_ONCE * middle)
    earlier, later = sizes[-1 - 2 * gap] - middle, middle - last
    if earlier <= later:
        return bool(earlier > later / 2)
    # Aitken's limit of a geometric approach.
    return bool(last - later**2 / (earlier - later) < last / 2)


def cell_periods(time: ArrayLike, traces: ArrayLike, *, discard: float = 0.0) -> np.ndarray:
    """Return the period of each column of `traces` (time × cell), or NaN if it has no rhythm."""
    periods = [rhythm(time, trace, discard=discard).period for trace in np.asarray(traces).T]
    return np.array(periods, float)
