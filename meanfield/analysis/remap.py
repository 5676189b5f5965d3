"""Moving cell masses to other bins, or between averages and point values, without losing any."""

from typing import Any

import numpy as np
import scipy

from meanfield.analysis.curves import spline


def remap(
    masses: np.ndarray, edges: np.ndarray, new_edges: np.ndarray, axis: int = 0
) -> np.ndarray:
    """Return the masses between `new_edges` along an `axis`. The outer bins take any beyond.

    A spline through the cumulative mass makes this exact where edges coincide and fourth order
    elsewhere, so it adds nothing to a second-order error. In near-vacuum it may dip below zero.
    """
    points = np.clip([edges[0], *new_edges[1:-1], edges[-1]], edges[0], edges[-1])
    if masses.ndim == 1:  # a long line would make too large a matrix
        return np.diff(spline(edges, np.append(0, masses.cumsum()), points))
    cumulative = np.tri(len(edges), len(edges) - 1, k=-1)
    shares = np.diff(scipy.interpolate.CubicSpline(edges, cumulative)(points), axis=0)
    return np.moveaxis(np.tensordot(shares, masses, (1, axis)), 0, axis)


def to_point_values(masses: np.ndarray, axis: int) -> np.ndarray:
    """Turn cell averages m into values at the centres, m − δ²m/24, along one axis.

    On a cliff the correction is limited to what a cell can give.
    """
    lines = np.moveaxis(masses, axis, 0)
    flux = np.clip(np.diff(lines, axis=0) / 24, -lines[1:] / 2, lines[:-1] / 2)
    return np.moveaxis(lines - np.diff(flux, axis=0, prepend=0, append=0), 0, axis).astype(
        masses.dtype
    )


def to_averages(masses: Any, axis: int, periodic: bool) -> Any:
    """Turn values m at the centres into cell averages, m + δ²m/24, in NumPy or in JAX."""
    xp = masses.__array_namespace__()
    lines = xp.moveaxis(masses, axis, 0)
    before, after = (lines[-1:], lines[:1]) if periodic else (lines[:1], lines[-1:])
    bends = xp.concat([before, lines[:-1]]) - 2 * lines + xp.concat([lines[1:], after])
    return xp.moveaxis(lines + bends / 24, 0, axis)
