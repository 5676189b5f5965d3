"""Krylov methods for a linear map that can only be applied."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

Product = Callable[[np.ndarray], np.ndarray]

RESTART = 60
"""How many vectors GMRES keeps."""


class Ritz(NamedTuple):
    """Arnoldi's approximations to the eigenvalues of a map, the largest first."""

    values: np.ndarray
    residuals: np.ndarray
    """The length of Av − λv, for each value λ and its unit vector v."""
    basis: np.ndarray
    mixes: np.ndarray
    """Each column combines the rows of the `basis` into one value's vector."""

    def vectors(self, chosen: Any) -> np.ndarray:
        """Return the vectors of the `chosen` values, as columns."""
        return self.basis.T @ self.mixes[:, chosen]


def gmres(
    product: Product, right: np.ndarray, tolerance: float, restart: int = RESTART, rounds: int = 1
) -> tuple[np.ndarray, bool]:
    """Solve a linear system. Return the best solution, and whether it meets the `tolerance`."""
    operator = scipy.sparse.linalg.LinearOperator((right.size,) * 2, product, dtype=right.dtype)
    found, unfinished = scipy.sparse.linalg.gmres(
        operator, right, rtol=tolerance, restart=restart, maxiter=rounds
    )
    return found, not unfinished


def arnoldi(
    product: Product, starts: Sequence[np.ndarray], least: int, most: int, every: int = 1
) -> Iterator[Ritz]:
    """Yield ever better eigenvalues of a map, from the `least` to the `most` products with it.

    With two `starts` it finds both copies of a double eigenvalue. Unlike ARPACK, it also gives its
    best guess at values that lie too close together to settle, and leaves the caller to judge when
    it has seen enough. It yields after `every` so many products, and less often as they grow.
    """
    width, length, kind = len(starts), starts[0].size, np.result_type(*starts, float)
    most = min(most, length - width)
    basis, matrix = np.zeros((most + width, length), kind), np.zeros((most + width, most), kind)
    basis[:width], due = np.linalg.qr(np.transpose(starts))[0].T, min(least, most)
    for size in range(1, most + 1):
        image, known = product(basis[size - 1]), size + width - 1
        for _ in range(2):  # once leaves too much rounding
            parts = (basis[:known] @ image.conj()).conj()
            matrix[:known, size - 1] += parts
            image = image - parts @ basis[:known]
        matrix[known, size - 1] = np.linalg.norm(image)
        basis[known] = image / (matrix[known, size - 1] or 1)
        if size == due:
            values, mixes = np.linalg.eig(matrix[:size, :size])
            order = np.argsort(-np.abs(values), kind="stable")
            residuals = np.linalg.norm(matrix[size : known + 1, :size] @ mixes[:, order], axis=0)
            yield Ritz(values[order].astype(complex), residuals, basis[:size], mixes[:, order])
            due = min(size + max(every, size // 16), most)
