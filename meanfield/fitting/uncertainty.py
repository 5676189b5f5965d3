"""How well the data determine what was fitted."""

import itertools
from collections.abc import Sequence

import numpy as np

TRADE_OFF = 0.95
"""Two parameters whose errors have this correlation cannot be told apart."""

UNDETERMINED = 1e-8
"""Singular values count as at least this share of the largest, so that each error is finite."""


def covariance(jacobian: np.ndarray, residuals: np.ndarray, linear: int) -> np.ndarray:
    """Return the covariance σ²(JᵀJ)⁻¹ of a fit that has also set so many `linear` coefficients.

    Neighbouring residuals of a recording are alike, so there are fewer independent ones than
    samples. This allows for that as for a first-order autoregression.
    """
    count, unknowns = jacobian.shape
    autocorrelation = np.clip(
        residuals[1:] @ residuals[:-1] / (residuals @ residuals + 1e-300), 0, 1 - 2 / count
    )
    variance = residuals @ residuals / (count - unknowns - linear)
    variance = variance * (1 + autocorrelation) / (1 - autocorrelation)
    _, singular_values, directions = np.linalg.svd(jacobian, full_matrices=False)
    singular_values = np.maximum(singular_values, UNDETERMINED * singular_values[0] + 1e-100)
    return (variance + 1e-200) * (directions.T / singular_values**2) @ directions


def correlation(covariance: np.ndarray) -> np.ndarray:
    deviations = np.sqrt(np.diag(covariance))
    return covariance / np.outer(deviations, deviations)


def warnings(names: Sequence[str], covariance: np.ndarray, at_bound: np.ndarray) -> list[str]:
    """Return warnings about the free parameters, which come first in the `covariance`."""
    related, notes = correlation(covariance), []
    for (i, first), (j, second) in itertools.combinations(enumerate(names), 2):
        if abs(related[i, j]) > TRADE_OFF:
            notes.append(
                f"The data cannot tell {first} and {second} apart: their estimates have "
                f"correlation {related[i, j]:.3f}. Fix one of them, or record for longer."
            )
    for index, name in enumerate(names):
        if at_bound[index]:
            notes.append(
                f"{name} ended on a bound, so its uncertainty means little. Widen bounds.{name}."
            )
        elif covariance[index, index] > 0.5**2:
            notes.append(f"The data hardly determine {name}. Fix it, or record for longer.")
    return notes
