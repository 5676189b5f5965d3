"""Observed orders of convergence."""

import numpy as np
import scipy

LEAST_ORDER, MOST_ORDER = 1e-3, 20.0
"""The range in which an order is looked for."""


def observed_orders(cells: np.ndarray, errors: np.ndarray, reference: float = np.inf) -> np.ndarray:
    """Return the order of convergence between each mesh and the one before it.

    It is NaN for the first mesh, and where the errors fit no order.

    Errors that are measured against a mesh of `reference` cells go as hᵖ − h_refᵖ, not as hᵖ, and
    their plain slope overstates p: a first-order scheme shows 1.58 on the last rung of a ladder
    that doubles. Given `reference`, this solves for p.
    """
    orders = np.full(len(cells), np.nan)
    for i in range(1, len(cells)):
        if errors[i - 1] > 0 and errors[i] > 0:
            ratio = np.log(errors[i - 1] / errors[i])
            orders[i] = _order(float(cells[i - 1]), float(cells[i]), reference, ratio)
    return orders


def _order(coarse: float, fine: float, reference: float, log_ratio: float) -> float:
    if np.isinf(reference):
        return log_ratio / np.log(fine / coarse)

    def mismatch(order: float) -> float:
        coarse_gap, fine_gap = np.expm1(order * np.log(reference / np.array([coarse, fine])))
        return np.log(coarse_gap / fine_gap) - log_ratio

    bracket = LEAST_ORDER, MOST_ORDER
    if mismatch(bracket[0]) * mismatch(bracket[1]) > 0:
        return np.nan
    return scipy.optimize.brentq(mismatch, *bracket)
