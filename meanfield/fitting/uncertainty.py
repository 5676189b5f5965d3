"""How well the data determine what was fitted."""

import itertools
from collections.abc import Sequence

import numpy as np

TRADE_OFF = 0.95
"""Two parameters whose errors have this correlation cannot be told apart."""

UNDETERMINED = 1e-8
"""Singular values count as at least this share of the largest, so that each error is finite."""


def independent(residuals: np.ndarray) -> float:
    """Return how many independent samples some `residuals` are worth.

    Neighbouring ones in a recording are alike. This allows for that as for a first-order
    autoregression.
    """
    likeness = residuals[1:] @ residuals[:-1] / (residuals @ residuals + 1e-300)
    likeness = np.clip(likeness, 0, 1 - 2 / residuals.size)
    return float(residuals.size * (1 - likeness) / (1 + likeness))


def variance(residuals: np.ndarray, unknowns: int) -> float:
    """Return the σ² in the covariance σ²(JᵀJ)⁻¹, for a fit that has set so many `unknowns`."""
    plain = residuals @ residuals / max(residuals.size - unknowns, 1)
    return float(plain * residuals.size / independent(residuals) + 1e-200)


def inverse_information(jacobian: np.ndarray) -> np.ndarray:
    """Return (JᵀJ)⁻¹."""
    _, singular_values, directions = np.linalg.svd(jacobian, full_matrices=False)
    least = UNDETERMINED * singular_values.max(initial=0) + 1e-100
    return (directions.T / np.maximum(singular_values, least) ** 2) @ directions


def correlation(covariance: np.ndarray) -> np.ndarray:
    deviations = np.sqrt(np.diag(covariance))
    return covariance / np.outer(deviations, deviations)


def warnings(names: Sequence[str], covariance: np.ndarray, at_bound: np.ndarray) -> list[str]:
    """Return warnings about the free parameters, from their `covariance`."""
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
