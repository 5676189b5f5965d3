"""The Jacobian J of an equation du/dt = f(u), in the three forms that suit its size.

A small J is a `Dense` matrix. A `Factorable` one is sparse but for a part of low rank, so its
systems are solved directly, however stiff they are. Any other is a `Flow`, and can only be applied.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from meanfield.errors import NotConverged
from meanfield.numerics import krylov
from meanfield.numerics.krylov import Product

WHOLE_SIZE = 600
"""Up to this size, all the eigenvalues of a sparse matrix are found in a fraction of a second."""

SINGULAR, RANK = 1e-10, 1e-13
"""Under the first reciprocal condition number, least squares drops parts under the second."""

PIVOT = 0.01
"""SuperLU keeps to the diagonal, and so to the signs of a generator, down to this ratio."""

REMAINDER_TOLERANCE, FLOW_TOLERANCE = 1e-10, 1e-3
"""GMRES's, for what sparse factors leave out, and for a Newton step with a `Flow`."""


@dataclasses.dataclass
class Jacobian(abc.ABC):
    """What Newton's method and the search for eigenvalues need of J."""

    size: int
    slow: float
    """About the rate of the slowest motion that the equation's coefficients show."""
    noise: float
    """A rate that is this small cannot be told from zero."""

    @abc.abstractmethod
    def magnitudes(self, state: np.ndarray) -> np.ndarray:
        """Return |J|·|state|: the size of what cancels in each equation, and sets its rounding."""

    @abc.abstractmethod
    def solve(self, column: np.ndarray, row: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Solve a system whose matrix is J bordered by a `column` and, last, a whole `row`."""


@dataclasses.dataclass
class Invertible(Jacobian):
    """A Jacobian whose shifted systems can be solved directly."""

    @abc.abstractmethod
    def inverse(self, shift: complex) -> Product:
        """Return the product with (J − shift)⁻¹."""

    @abc.abstractmethod
    def whole(self) -> np.ndarray | None:
        """Return J as an array, if it is small enough."""

    @abc.abstractmethod
    def bound(self) -> float:
        """Return about the greatest modulus that an eigenvalue can have."""


@dataclasses.dataclass
class Dense(Invertible):
    """A Jacobian that is small enough to hold as a whole `matrix`."""

    matrix: np.ndarray

    def magnitudes(self, state: np.ndarray) -> np.ndarray:
        return np.abs(self.matrix) @ np.abs(state)

    def solve(self, column: np.ndarray, row: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Use LU factors, or least squares if the matrix is singular whatever the units are."""
        matrix = np.vstack([np.column_stack([self.matrix, column]), row])
        by_row = np.abs(matrix).max(axis=1)
        matrix /= (by_row := np.where(by_row > 0, by_row, 1))[:, None]
        by_column = np.abs(matrix).max(axis=0)
        matrix /= (by_column := np.where(by_column > 0, by_column, 1))
        factors, pivots, _ = scipy.linalg.lapack.dgetrf(matrix)
        if scipy.linalg.lapack.dgecon(factors, np.linalg.norm(matrix, 1))[0] > SINGULAR:
            return scipy.linalg.lu_solve((factors, pivots), right / by_row) / by_column
        return (
            scipy.linalg.lstsq(matrix, right / by_row, RANK, lapack_driver="gelsy")[0] / by_column
        )

    def inverse(self, shift: complex) -> Product:
        factors = scipy.linalg.lu_factor(self.matrix - shift * np.eye(self.size))
        return functools.partial(scipy.linalg.lu_solve, factors)

    def whole(self) -> np.ndarray:
        return self.matrix

    def bound(self) -> float:
        """Return a norm of the matrix, once the unknowns' units have been evened out."""
        return float(np.linalg.norm(scipy.linalg.lapack.dgebal(self.matrix, scale=1)[0], 1))


@dataclasses.dataclass
class Factorable(Invertible):
    """J = `local` + `columns` · `rows`, with one more column and row in each block of `local`.

    `local` is sparse, and couples only the unknowns that have the same number in `blocks`. The
    rest is taken in by Woodbury's formula. If that sum is not all of J, `product` gives the whole,
    and GMRES makes up the difference.
    """

    local: Any
    columns: np.ndarray
    rows: np.ndarray
    blocks: np.ndarray
    block_column: np.ndarray
    block_row: np.ndarray
    product: Product | None = None

    def magnitudes(self, state: np.ndarray) -> np.ndarray:
        columns, state = self._with_blocks(self.columns, self.block_column), np.abs(state)
        return abs(self.local) @ state + abs(columns) @ (abs(self._rows) @ state)

    def solve(self, column: np.ndarray, row: np.ndarray, right: np.ndarray) -> np.ndarray:
        inverse = self.inverse(self.noise)  # `local` alone may be singular
        free, response = inverse(right[:-1]), inverse(column) if column.any() else column
        last = (right[-1] - row[:-1] @ free) / (row[-1] - row[:-1] @ response)
        return np.append(free - last * response, last)

    def inverse(self, shift: complex) -> Product:
        solve = factored(self.local - shift * scipy.sparse.eye_array(self.size))
        responses = solve(np.column_stack([self.columns, self.block_column]))
        responses = self._with_blocks(responses[:, :-1], responses[:, -1])
        loops = (self._rows @ responses).toarray()
        small = scipy.linalg.lu_factor(np.eye(len(loops)) + loops, check_finite=False)

        def direct(right: np.ndarray) -> np.ndarray:
            found = solve(right)
            weights = scipy.linalg.lu_solve(small, self._rows @ found, check_finite=False)
            return found - responses @ weights

        if (product := self.product) is None:
            return direct

        def preconditioned(x: np.ndarray) -> np.ndarray:
            image = product(x.real) + 1j * product(x.imag) if np.iscomplexobj(x) else product(x)
            return direct(image - shift * x)

        return lambda right: krylov.gmres(preconditioned, direct(right), REMAINDER_TOLERANCE)[0]

    def whole(self) -> np.ndarray | None:
        if self.size > WHOLE_SIZE or self.product is not None:
            return None
        columns = self._with_blocks(self.columns, self.block_column)
        return self.local.toarray() + columns.toarray() @ self._rows.toarray()

    def bound(self) -> float:
        coupling = np.abs(self.rows @ self.columns).sum()
        return float(scipy.sparse.linalg.norm(self.local, 1) + coupling)

    @functools.cached_property
    def _rows(self) -> Any:
        return self._with_blocks(self.rows.T, self.block_row).T

    def _with_blocks(self, columns: np.ndarray, vector: np.ndarray) -> Any:
        """Return the `columns`, and then one for the part of a `vector` in each block."""
        parts = scipy.sparse.csc_array((vector, (np.arange(self.size), self.blocks)))
        return scipy.sparse.hstack([scipy.sparse.csc_array(columns), parts], "csc")


def factored(matrix: Any) -> Product:
    """Return the product with the inverse of a sparse `matrix` whose pattern is about symmetric."""
    try:
        return scipy.sparse.linalg.splu(
            scipy.sparse.csc_array(matrix),
            "MMD_AT_PLUS_A",
            diag_pivot_thresh=PIVOT,
            options={"SymmetricMode": True},
        ).solve
    except RuntimeError:
        raise NotConverged("the linearised equation is singular") from None


@dataclasses.dataclass
class Flow(Jacobian):
    """A Jacobian that is applied inside exp(JT), by the `steps` of RK4 that `integrate` takes.

    That map turns the few rightmost eigenvalues into its few large ones. So Krylov methods need
    tens of products with it, where with J itself they would need thousands.

    Attributes:
        integrate: Given a start, a source, a step, their number and an order, solves
            v′ = Jv + source by Taylor's series of that order.
        crowded: Whether eigenvalues may be double, or too close together to tell apart.
    """

    integrate: Callable[[np.ndarray, np.ndarray, float, int, int], np.ndarray]
    step: float
    steps: int
    crowded: bool

    @property
    def time(self) -> float:
        return self.step * self.steps

    def flow(self, start: np.ndarray, source: np.ndarray | None = None) -> np.ndarray:
        """Return exp(JT)·start + ∫exp(Jt)dt·source."""
        source = np.zeros(self.size) if source is None else source
        found = self.integrate(start, source, self.step, self.steps, 4)
        if not np.isfinite(found).all():
            raise NotConverged("the linearised equation overflowed")
        return found

    def product(self, vector: np.ndarray) -> np.ndarray:
        """Return J·vector, from one Euler step."""
        return (self.integrate(vector, 0 * vector, self.time, 1, 1) - vector) / self.time

    def magnitudes(self, state: np.ndarray) -> np.ndarray:
        return np.abs(state) / self.step

    def solve(self, column: np.ndarray, row: np.ndarray, right: np.ndarray) -> np.ndarray:
        # ∫exp(Jt)dt turns J into exp(JT) − 1. The last unknown is scaled like the others.
        zero = np.zeros(self.size)
        column = self.flow(zero, column) if row[:-1].any() else zero
        unit = np.linalg.norm(column) or 1.0
        row = np.append(row[:-1], row[-1] / unit)
        length = np.linalg.norm(row)

        def apply(x: np.ndarray) -> np.ndarray:
            return np.append(x[:-1] - self.flow(x[:-1]) - column * x[-1] / unit, row @ x / length)

        right = np.append(-self.flow(zero, right[:-1]), right[-1] / length)
        found, converged = krylov.gmres(apply, right, FLOW_TOLERANCE, rounds=2)
        if not converged:
            raise NotConverged("GMRES did not converge")
        return np.append(found[:-1], found[-1] / unit)
