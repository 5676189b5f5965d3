"""Moving cell masses from one set of bins to another, without losing any."""

import numpy as np
import scipy


def remap(
    masses: np.ndarray, edges: np.ndarray, new_edges: np.ndarray, axis: int = 0
) -> np.ndarray:
    """The masses between `new_edges` along `axis`. What lies beyond goes to the outer bins.

    A spline through the cumulative mass makes this exact where edges coincide and fourth order
    elsewhere, so it adds nothing to a second-order error. In near-vacuum it may dip below zero.
    """
    cumulative = np.tri(len(edges), len(edges) - 1, k=-1)
    points = np.clip([edges[0], *new_edges[1:-1], edges[-1]], edges[0], edges[-1])
    shares = np.diff(scipy.interpolate.CubicSpline(edges, cumulative)(points), axis=0)
    return np.moveaxis(np.tensordot(shares, masses, (1, axis)), 0, axis)
