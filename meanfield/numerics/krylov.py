"""Krylov methods for a linear map that can only be applied."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy

Product = Callable[[np.ndarray], np.ndarray]


class Ritz(NamedTuple):
    values: np.ndarray
    """Largest first."""
    vectors: np.ndarray
    settled: np.ndarray


def operator(product: Product, size: int) -> "scipy.sparse.linalg.LinearOperator":
    return scipy.sparse.linalg.LinearOperator((size, size), product, dtype=float)


def gmres(
    product: Product, right: np.ndarray, tolerance: float, restart: int = 60, rounds: int = 1
) -> tuple[np.ndarray, bool]:
    """The best solution that was reached, and whether it meets the `tolerance`."""
    found, unfinished = scipy.sparse.linalg.gmres(
        operator(product, right.size), right, rtol=tolerance, restart=restart, maxiter=rounds
    )
    return found, not unfinished


def arnoldi(
    product: Product,
    starts: Sequence[np.ndarray],
    count: int,
    tolerance: float,
    most: int,
    *,
    harmless: float = 0.0,
) -> Ritz:
    """The `count` largest eigenvalues, once they have settled or after the `most` products.

    With two `starts` it finds both copies of a double eigenvalue. Unlike ARPACK, it also gives its
    best guess at values that lie too close together to settle. Those smaller than `harmless` are
    waited for only a quarter as long.
    """
    width = len(starts)
    basis, matrix = np.zeros((most + width, starts[0].size)), np.zeros((most + width, most))
    basis[:width] = np.linalg.qr(np.transpose(starts))[0].T
    for size in range(1, most + 1):
        image, known = product(basis[size - 1]), size + width - 1
        for _ in range(2):  # once leaves too much rounding
            parts = basis[:known] @ image
            matrix[:known, size - 1] += parts
            image = image - parts @ basis[:known]
        matrix[known, size - 1] = np.linalg.norm(image)
        basis[known] = image / (matrix[known, size - 1] or 1)
        if size > 24 and (most - size) % 4:
            continue
        values, mixes = np.linalg.eig(matrix[:size, :size])
        largest = np.argsort(-np.abs(values), kind="stable")[:count]
        values, mixes = values[largest], mixes[:, largest]
        residuals = np.linalg.norm(matrix[size : known + 1, :size] @ mixes, axis=0)
        settled = residuals < tolerance * np.abs(values) + 1e-8
        excused = (np.abs(values) < harmless) & (size >= most / 4)
        if size > count * width and (settled | excused).all():
            break
    return Ritz(values, basis[:size].T @ mixes, settled)
