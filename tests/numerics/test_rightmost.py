"""The searches for eigenvalues and the linear solves, against matrices whose spectra are known."""

import numpy as np
import pytest
from scipy import linalg, sparse

from meanfield.numerics import eigenvalues, krylov
from meanfield.numerics.jacobians import Dense, Factorable, Flow


def matrix_with(values, seed):
    turn = np.linalg.qr(np.random.default_rng(seed).normal(size=(len(values),) * 2))[0]
    return turn @ np.diag(values) @ turn.T


def factorable(local, columns, rows, slow, noise):
    size = local.shape[0]
    return Factorable(
        size, slow, noise, local, columns, rows, np.zeros(size, int), *np.zeros((2, size))
    )


def crowd_and_a_pair(seed, unit):
    """Slow modes that crowd the origin, and one growing pair that a coupling puts far from it."""
    random = np.random.default_rng(seed)
    rates = np.append(np.arange(1, 400) * 1e-3, 10 ** random.uniform(-0.4, 4, 401))
    pair = complex(10 ** random.uniform(-1.5, 0), 10 ** random.uniform(-1, 3))
    # A triangular matrix, whose last two modes the coupling replaces.
    local = sparse.diags_array([-rates, 0.3 * np.minimum(rates[1:], rates[:-1])], offsets=[0, 1])
    wanted = np.array([[pair.real, -pair.imag], [pair.imag, pair.real]])
    columns, rows = random.normal(size=(800, 2)) / 30, np.eye(800)[-2:]
    columns[-2:] = wanted - local.toarray()[-2:, -2:]
    found = factorable(unit * local.tocsc(), unit * columns, rows, 1e-3 * unit, 1e-12 * unit)
    return found, unit * np.array([pair, pair.conjugate(), -1e-3, -2e-3])


@pytest.mark.parametrize("seed", range(12))
def test_the_rightmost_are_found_far_from_a_crowd_at_zero(seed):
    jacobian, exact = crowd_and_a_pair(seed, 1e6 ** (seed % 3 - 1))
    found = eigenvalues.rightmost(jacobian, 4)
    np.testing.assert_allclose(found.values, exact, rtol=1e-6)
    assert not found.stable


def test_a_search_that_is_cut_short_says_how_far_it_reached(monkeypatch):
    # Modes along the imaginary axis, which only just decay, cannot all be told apart.
    turns = [[[-1e-3, -w], [w, -1e-3]] for w in np.linspace(1, 50, 399)]
    local = sparse.block_diag([*turns, np.diag([-1e-4, -2e-4])], "csc")
    jacobian = factorable(local, np.zeros((800, 0)), np.zeros((0, 800)), 1e-4, 1e-12)
    monkeypatch.setattr(eigenvalues, "MOST_CLOSE_LOOKS", 1)
    found = eigenvalues.rightmost(jacobian, 2)
    np.testing.assert_allclose(found.values, [-1e-4, -2e-4], rtol=1e-6)
    assert found.stable and found.doubtful and found.searched < 50


def test_each_form_of_a_jacobian_gives_the_same():
    random, size = np.random.default_rng(0), 120
    local = sparse.diags_array([1.0, -2.5, 1.2], offsets=[-1, 0, 1], shape=(size, size)).tocsc()
    columns, rows = random.normal(size=(size, 2)), random.normal(size=(2, size)) / 4
    matrix = local.toarray() + columns @ rows

    def integrate(start, source, step, steps, order):
        if order == 1:
            return start + step * matrix @ start
        whole = np.block([[matrix, source[:, None]], [np.zeros(size + 1)]])
        return (linalg.expm(step * steps * whole) @ np.append(start, 1))[:-1]

    column, row, right = (random.normal(size=size + n) for n in (0, 1, 1))
    solution = np.linalg.solve(np.vstack([np.column_stack([matrix, column]), row]), right)
    first = max(np.linalg.eigvals(matrix), key=lambda value: (value.real, value.imag))
    for jacobian, tolerance in [
        (Dense(size, 0.3, 1e-13, matrix), 1e-9),
        (factorable(local, columns, rows, 0.3, 1e-13), 1e-9),
        (Flow(size, 0.3, 1e-13, integrate, 0.1, 10, False), 0.02),
    ]:
        found = jacobian.solve(column, row, right)
        assert np.linalg.norm(found - solution) < tolerance * np.linalg.norm(solution)
        assert eigenvalues.rightmost(jacobian, 1).values[0] == pytest.approx(first, rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_two_starts_find_both_copies_of_a_double_eigenvalue(seed):
    matrix = matrix_with([1.2, 1.2, 0.9, *np.linspace(0, 0.4, 77)], seed)
    starts = np.random.default_rng(seed + 9).normal(size=(2, 80))
    found, doubts = eigenvalues.largest(lambda x: matrix @ x, starts, 3, 1e-7, 60)
    np.testing.assert_allclose(found.values, [1.2, 1.2, 0.9], rtol=1e-7)
    assert not doubts.any()


def test_crowded_values_are_not_said_to_have_settled():
    matrix = matrix_with([2, *np.linspace(0, 0.9, 299)], 0)
    _, doubts = eigenvalues.largest(lambda x: matrix @ x, [np.ones(300)], 2, 1e-6, 20)
    assert (doubts > 0).tolist() == [False, True]


def test_gmres_against_a_direct_solve():
    matrix, right = matrix_with(np.linspace(1, 2, 50), 0), np.arange(50.0)
    found, _ = krylov.gmres(lambda x: matrix @ x, right, 1e-10)
    np.testing.assert_allclose(found, np.linalg.solve(matrix, right), atol=1e-7)
