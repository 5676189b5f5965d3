import numpy as np
import pytest

from meanfield.numerics import krylov


def matrix_with(values, seed):
    turn = np.linalg.qr(np.random.default_rng(seed).normal(size=(len(values),) * 2))[0]
    return turn @ np.diag(values) @ turn.T


@pytest.mark.parametrize("seed", range(3))
def test_two_starts_find_both_copies_of_a_double_eigenvalue(seed):
    matrix = matrix_with([1.2, 1.2, 0.9, *np.linspace(0, 0.4, 77)], seed)
    starts = np.random.default_rng(seed + 9).normal(size=(2, 80))
    found = krylov.arnoldi(lambda x: matrix @ x, starts, 3, 1e-7, 60)
    np.testing.assert_allclose(found.values, [1.2, 1.2, 0.9], rtol=1e-7)
    assert found.settled.all()


def test_crowded_values_are_not_said_to_have_settled():
    matrix = matrix_with([2, *np.linspace(0, 0.9, 299)], 0)
    found = krylov.arnoldi(lambda x: matrix @ x, [np.ones(300)], 2, 1e-6, 20)
    assert found.settled.tolist() == [True, False]


def test_gmres_against_a_direct_solve():
    matrix, right = matrix_with(np.linspace(1, 2, 50), 0), np.arange(50.0)
    found, _ = krylov.gmres(lambda x: matrix @ x, right, 1e-10)
    np.testing.assert_allclose(found, np.linalg.solve(matrix, right), atol=1e-7)
