"""A spline, and its peaks. Importing SciPy's would take several times as long as a short run."""

import numpy as np


def spline(x: np.ndarray, y: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Return the values `at` some places of the not-a-knot cubic spline through the points.

    There must be four or more points, with rising `x`.
    """
    if not (np.isfinite([x, y]).all() and (np.diff(x) > 0).all()):
        raise ValueError("A spline needs finite values at rising times.")
    h, chords = np.diff(x), np.diff(y) / np.diff(x)

    def end(h: np.ndarray, chords: np.ndarray) -> float:
        return ((3 * h[0] + 2 * h[1]) * h[1] * chords[0] + h[0] ** 2 * chords[1]) / (h[0] + h[1])

    inner = 3 * (h[1:] * chords[:-1] + h[:-1] * chords[1:])
    slopes = _tridiagonal(
        below=np.r_[h[1:], h[-1] + h[-2]].tolist(),
        diagonal=np.r_[h[1], 2 * (h[:-1] + h[1:]), h[-2]].tolist(),
        above=np.r_[h[0] + h[1], h[:-1]].tolist(),
        right=np.r_[end(h, chords), inner, end(h[::-1], chords[::-1])].tolist(),
    )
    i = np.clip(np.searchsorted(x, at, "right") - 1, 0, h.size - 1)
    s, first, second = (at - x[i]) / h[i], slopes[i] - chords[i], slopes[i + 1] - chords[i]
    return y[i] + (at - x[i]) * (chords[i] + (1 - s) * ((1 - s) * first - s * second))


def _tridiagonal(below: list, diagonal: list, above: list, right: list) -> np.ndarray:
    for i, entry in enumerate(below):
        factor = entry / diagonal[i]
        diagonal[i + 1] -= factor * above[i]
        right[i + 1] -= factor * right[i]
    right[-1] /= diagonal[-1]
    for i in reversed(range(len(above))):
        right[i] = (right[i] - above[i] * right[i + 1]) / diagonal[i]
    return np.array(right)


def peaks(values: np.ndarray, prominence: float) -> np.ndarray:
    """Return the indices of the peaks that have at least this `prominence`.

    From such a peak the values fall that far, on both sides, before they rise above it.

    A flat peak is counted at its middle.
    """
    starts = np.flatnonzero(np.diff(values, prepend=np.nan))
    middles = (starts + np.append(starts[1:], values.size) - 1) // 2
    rising = np.diff(values[middles]) > 0
    turns = middles[np.r_[True, rising[1:] != rising[:-1], True][: middles.size]]
    heights = values[turns]
    fall = np.minimum(_falls(heights.tolist()), _falls(heights[::-1].tolist())[::-1])
    return turns[(fall >= prominence) & (fall > 0)]


def _falls(heights: list[float]) -> list[float]:
    """Return how far the heights before each one dip below it, back to the last higher one."""
    higher: list[tuple[float, float]] = []
    falls = []
    for height in heights:
        lowest = height
        while higher and higher[-1][0] <= height:
            lowest = min(lowest, higher.pop()[1])
        higher.append((height, lowest))
        falls.append(height - lowest)
    return falls
