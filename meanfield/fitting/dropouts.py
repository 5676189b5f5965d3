"""Brief stretches in which a recording leaves its course, as when a plate is taken out."""

import numpy as np
import scipy

from meanfield.analysis.periodogram import baselines

HOURS, FEWEST = 10, 7
"""A running median spans so many hours, or at least so many samples. It spans at most an eighth of
the recording. It ignores a dropout of under half that length.
"""

DEVIATIONS = 6
"""A dropout lies so many deviations of the noise, and half a swing, from that median."""


def deviation(values: np.ndarray) -> float:
    """Return the standard deviation of noise round 0, in a way that outliers cannot sway."""
    return float(np.median(np.abs(values)) / scipy.special.ndtri(0.75))


def bridged(time: np.ndarray, values: np.ndarray, trend: int) -> np.ndarray:
    """Return the `values` with a straight line in place of each dropout."""
    width = int(max(FEWEST, time.size * min(HOURS / np.ptp(time), 1 / 8))) // 2 * 2 + 1
    course = scipy.ndimage.median_filter(values, width, mode="mirror")
    trends = baselines(time, trend)
    rhythm = course - trends @ (trends.T @ course)
    swing = scipy.ndimage.morphological_gradient(rhythm, 3 * width)
    kept = np.abs(values - course) <= DEVIATIONS * deviation(np.diff(values)) / 2**0.5 + swing / 2
    return np.where(kept, values, np.interp(time, time[kept], values[kept]))


def in_words(time: np.ndarray, out: np.ndarray) -> str:
    """Return the stretches of samples that are `out`, as `exclude` takes them."""
    margin = np.median(np.diff(time)) / 2
    parts = scipy.ndimage.find_objects(scipy.ndimage.label(out)[0])
    ends = ((time[part][0] - margin, time[part][-1] + margin) for part in parts)
    return "[" + ",".join(f"[{lower:.6g},{upper:.6g}]" for lower, upper in ends) + "]"
