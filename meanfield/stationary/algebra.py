"""Linear systems and eigenvalues of an equation's Jacobian J, from automatic differentiation.

A small J is formed whole. A large one is only ever applied, inside exp(JT), which RK4 works out on
the device. That map turns the few slow modes into its few large eigenvalues, so Krylov methods need
tens of products with it, where with J itself they would need thousands. With two variables, sparse
factors can do that instead, however stiff the equation is.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from meanfield.backend import runtime
from meanfield.backend.lowering import COMPILER_OPTIONS, compiler_options
from meanfield.errors import NotConverged
from meanfield.numerics import krylov
from meanfield.stationary.system import VectorField

DENSE_SIZE = 1000
QUICK_SIZE = 400
"""Beyond this, a density's eigenvalues come sooner from products than from the whole matrix."""
KRYLOV_SIZE = 60

quick_jit = functools.partial(jax.jit, compiler_options=compiler_options("modest"))
"""For what runs so briefly that compiling is most of its cost."""


class Spectrum(NamedTuple):
    values: np.ndarray
    """By falling real part. Of a complex pair, the upper comes first."""
    vectors: np.ndarray


@quick_jit
def rate(vector_field: VectorField, state: np.ndarray) -> jax.Array:
    return vector_field.rate(jnp.asarray(state))


@quick_jit
def scales(vector_field: VectorField, state: np.ndarray) -> tuple[jax.Array, jax.Array]:
    return vector_field.scales(jnp.asarray(state))


@quick_jit
def _matrix(vector_field: VectorField, state: jax.Array) -> jax.Array:
    return jax.vmap(vector_field.linearised(state), out_axes=1)(
        jnp.eye(state.size, dtype=state.dtype)
    )


@functools.partial(jax.jit, compiler_options=COMPILER_OPTIONS)
def _flow(
    vector_field: VectorField,
    state: jax.Array,
    start: jax.Array,
    source: jax.Array,
    step: float,
    steps: int,
    order: int,
) -> jax.Array:
    """v′ = Jv + source, by Taylor's series in Horner's form, which at `order` 4 is RK4."""
    product = vector_field.linearised(state)

    def advance(_: jax.Array, base: jax.Array) -> jax.Array:
        def stage(index: jax.Array, latest: jax.Array) -> jax.Array:
            return base + step / (order - index).astype(float) * (product(latest) + source)

        return jax.lax.fori_loop(0, order, stage, base)

    return jax.lax.fori_loop(0, steps, advance, start)


@quick_jit
def _local_part(vector_field: VectorField, state: jax.Array) -> Any:
    return vector_field.local_part(state)


@quick_jit
def _product(vector_field: VectorField, state: jax.Array, vector: jax.Array) -> jax.Array:
    return jax.jvp(vector_field.rate, (state,), (vector,))[1]


def _least_squares(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """By LU factors, which are five times as quick, unless the matrix is all but singular."""
    factors, pivots, _ = scipy.linalg.lapack.dgetrf(matrix)
    if scipy.linalg.lapack.dgecon(factors, np.linalg.norm(matrix, 1))[0] > 1e-10:
        return scipy.linalg.lu_solve((factors, pivots), right)
    return scipy.linalg.lstsq(matrix, right, 1e-13, lapack_driver="gelsy")[0]


def jacobian(vector_field: VectorField, state: np.ndarray) -> "Jacobian":
    """The Jacobian at a `state`, in the form that suits its size."""
    local = _local_part(vector_field, state) if state.size > DENSE_SIZE else None
    return Jacobian(vector_field, state) if local is None else Factored(vector_field, state, local)


class Jacobian:
    def __init__(self, vector_field: VectorField, state: np.ndarray):
        self.size = state.size
        self.step, self.horizon = map(float, scales(vector_field, state))
        self._dense = np.asarray(_matrix(vector_field, state)) if self.size <= DENSE_SIZE else None
        if not np.isfinite(self.horizon if self._dense is None else self._dense).all():
            raise NotConverged("the drift or its derivative is not finite")
        self._band = vector_field.needs_band and self.size > QUICK_SIZE
        if self._dense is None or self._band:
            self._about = runtime.on_device((vector_field, state), np.dtype("float32"))

    def _flow(self, start: np.ndarray, source: np.ndarray, *stepping: float) -> np.ndarray:
        # Newton's method takes its residual in float64, and corrects what float32 loses here.
        with jax.enable_x64(False):
            vectors = start.astype(np.float32), source.astype(np.float32)
            return np.asarray(_flow(*self._about, *vectors, *stepping), float)

    def flow(self, start: np.ndarray, source: np.ndarray | None = None) -> np.ndarray:
        """exp(JT)·start + ∫exp(Jt)dt·source, over the time T of the `horizon`."""
        steps = int(np.ceil(self.horizon / self.step))
        source = np.zeros(self.size) if source is None else source
        found = self._flow(start, source, self.step, steps, 4)
        if not np.isfinite(found).all():
            raise NotConverged("the linearised equation overflowed")
        return found

    def product(self, vector: np.ndarray) -> np.ndarray:
        """J·vector, from one Euler step."""
        return (self._flow(vector, 0 * vector, self.horizon, 1, 1) - vector) / self.horizon

    def solve(self, column: np.ndarray, row: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The solution of J bordered by a last `column` and `row`. The corner ends the `row`."""
        if self._dense is not None:
            bordered = np.vstack([np.column_stack([self._dense, column]), row])
            return _least_squares(bordered, right)

        # ∫exp(Jt)dt turns J into exp(JT) − 1. The last unknown is scaled like the others.
        zero = np.zeros(self.size)
        column = self.flow(zero, column) if row[:-1].any() else zero
        unit = np.linalg.norm(column) or 1.0
        row = np.append(row[:-1], row[-1] / unit)
        length = np.linalg.norm(row)

        def apply(x: np.ndarray) -> np.ndarray:
            return np.append(x[:-1] - self.flow(x[:-1]) - column * x[-1] / unit, row @ x / length)

        right = np.append(-self.flow(zero, right[:-1]), right[-1] / length)
        found, converged = krylov.gmres(apply, right, 1e-3, KRYLOV_SIZE, rounds=2)
        if not converged:
            raise NotConverged("GMRES did not converge")
        return np.append(found[:-1], found[-1] / unit)

    def spectrum(self, count: int, hint: np.ndarray | None = None) -> Spectrum:
        """The `count` eigenvalues of greatest real part. A `hint` is rich in their vectors."""
        if self._band and (found := self._band_arnoldi(count)):
            values, vectors = found
        elif self._dense is not None:
            values, vectors = np.linalg.eig(self._dense)
        else:
            values, vectors = self._arnoldi(count, hint)
        # A repeated real eigenvalue may come out as a pair that differs by rounding.
        values = np.where(np.abs(values.imag) * self.horizon < 1e-6, values.real, values)
        order = np.lexsort((-values.imag, -values.real))[:count]
        return Spectrum(values[order].astype(complex), vectors[:, order].astype(complex))

    def _band_arnoldi(self, count: int) -> Spectrum | None:
        """Modes that decay at all but the same rate cannot be told apart, but do no harm."""
        starts = [*map(self.flow, np.random.default_rng(0).normal(size=(2, self.size)))]
        most, harmless = (8 * count + 24, 0) if self._dense is not None else (32 * count + 96, 0.92)
        factors, vectors, settled = krylov.arnoldi(
            self.flow, starts, count, 1e-4, most, harmless=harmless
        )
        if not (settled | (np.abs(factors) < harmless)).all():
            return None
        images = [self.product(v.real) + 1j * self.product(v.imag) for v in vectors.T]
        turning = np.einsum("ij,ji->i", images, vectors.conj()).imag
        turning[np.abs(turning) * self.horizon < 1e-4] = 0  # a double one, split by rounding
        time = self.step * np.ceil(self.horizon / self.step)
        return Spectrum(np.log(np.abs(factors)) / time + 1j * turning, vectors)

    def _arnoldi(self, count: int, hint: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        start = self.flow(np.random.default_rng(0).normal(size=self.size))
        if hint is not None:
            start = hint / np.linalg.norm(hint) + 1e-2 * start / np.linalg.norm(start)
        try:
            _, vectors = scipy.sparse.linalg.eigs(
                krylov.operator(self.flow, self.size),
                count,
                v0=start,
                ncv=2 * count + 8,
                tol=1e-4,
                maxiter=60,
            )
        except scipy.sparse.linalg.ArpackError:
            raise NotConverged("Arnoldi's iteration did not converge") from None
        # The logarithm of the map's eigenvalues is ambiguous; J on their subspace is not.
        basis = scipy.linalg.orth(np.hstack([vectors.real, vectors.imag]), 1e-8)
        values, mixes = np.linalg.eig(basis.T @ np.column_stack([self.product(v) for v in basis.T]))
        return values, basis @ mixes


class Factored(Jacobian):
    """A Jacobian whose `local` part, factored by SuperLU, leaves GMRES only the coupling to do."""

    def __init__(self, vector_field: VectorField, state: np.ndarray, local: Any):
        super().__init__(vector_field, state)
        self._at, self._shift = (vector_field, jnp.asarray(state)), 0.01 / self.horizon
        shifted = local.sparse() - self._shift * scipy.sparse.eye_array(self.size, format="csc")
        self._factors = scipy.sparse.linalg.splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0.1)

    def product(self, vector: np.ndarray) -> np.ndarray:
        return np.asarray(_product(*self._at, vector))

    def solve(self, column: np.ndarray, row: np.ndarray, right: np.ndarray) -> np.ndarray:
        free, response = (self._inverse(0, side) for side in (right[:-1], column))
        last = (right[-1] - row[:-1] @ free) / (row[-1] - row[:-1] @ response)
        return np.append(free - last * response, last)

    def _inverse(self, shift: float, right: np.ndarray) -> np.ndarray:
        def apply(x: np.ndarray) -> np.ndarray:
            y = self._factors.solve(x)
            return self.product(y) - shift * y

        return self._factors.solve(krylov.gmres(apply, right, 1e-11, 100, rounds=2)[0])

    def _arnoldi(self, count: int, hint: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Shift and invert finds those nearest to zero, so it is asked for more than are wanted."""
        inverse = functools.partial(self._inverse, self._shift)
        operator = krylov.operator(inverse, self.size)
        start = np.random.default_rng(0).normal(size=self.size)
        try:
            values, vectors = scipy.sparse.linalg.eigs(
                operator, count + 12, v0=start, tol=1e-9, maxiter=30
            )
        except scipy.sparse.linalg.ArpackError:
            raise NotConverged("Arnoldi's iteration did not converge") from None
        return self._shift + 1 / values, vectors
