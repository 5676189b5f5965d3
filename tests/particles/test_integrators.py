"""Orders against exact moments. Gauss–Hermite nodes stand in for noise, so nothing is sampled."""

import jax.numpy as jnp
import numpy as np
import pytest

from meanfield.equation.equation import Equation
from meanfield.particles.integrators import INTEGRATORS, apply_boundary
from meanfield.particles.network import Network
from tests.support import Line, StratonovichLine, first_quick, line

pytestmark = pytest.mark.usefixtures("float64")
WIDE = (-1e3, 1e3)
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(6)


def moments_at_time_1(model, integrator, steps):
    """E[X] and E[X²] from X = 1. A step of a linear equation maps polynomials to polynomials."""
    starts = np.array([1.0, 2.0, 3.0])
    cells, noise = (jnp.array(a.ravel()) for a in np.meshgrid(starts, NODES, indexing="ij"))
    (moved,) = INTEGRATORS[integrator](
        Network(Equation(model)), jnp.array(0.0), [cells], jnp.array(1 / steps), [noise]
    )
    after = np.array(moved).reshape(3, -1, 1) ** np.arange(3)
    expected = np.einsum("snk,n->sk", after, WEIGHTS / WEIGHTS.sum())
    transition = np.linalg.solve(np.vander(starts, increasing=True), expected)
    return (np.ones(3) @ np.linalg.matrix_power(transition, steps))[1:]


def weak_orders(model, integrator, exact):
    coarse, fine = (abs(moments_at_time_1(model, integrator, n) - exact) for n in (64, 128))
    return np.log2(coarse / fine)


@pytest.mark.parametrize(("integrator", "order"), [("euler", 1), ("heun", 2)])
def test_weak_order_with_additive_noise(integrator, order):
    model = line(lambda t, x, m: -x, 0.3, domain=WIDE)
    exact = np.array([np.exp(-1), np.exp(-2) + 0.3 * (1 - np.exp(-2))])
    np.testing.assert_allclose(weak_orders(model, integrator, exact), order, atol=0.03)


@first_quick("integrator", ["euler", "heun"])
@pytest.mark.parametrize(("kind", "growth"), [(Line, -1), (StratonovichLine, -1 + 0.18)])
def test_weak_order_1_with_multiplicative_noise_in_either_calculus(integrator, kind, growth):
    model = line(lambda t, x, m: -x, lambda t, x: 0.18 * x**2, domain=WIDE, kind=kind)
    exact = np.exp([growth, 2 * growth + 0.36])
    assert (weak_orders(model, integrator, exact) > 0.9).all()


@pytest.mark.slow
def test_rk4_is_fourth_order_with_coupling_and_time():
    model = line(lambda t, x, m: jnp.cos(t) * m + (m - x), domain=WIDE)

    def error(steps):
        cells = [jnp.array([0.0, 2.0])]
        for index in range(steps):
            cells = INTEGRATORS["rk4"](
                Network(Equation(model)), jnp.array(index / steps), cells, 1 / steps, [None]
            )
        return abs(cells[0][1] - np.exp(np.sin(1)) - np.exp(-1))

    assert np.log2(error(16) / error(32)) == pytest.approx(4, abs=0.15)


@pytest.mark.parametrize(
    ("periodic", "expected"), [(False, [-2.5, 1, 2, np.nan]), (True, [2.5, 1, -2, np.nan])]
)
def test_walls(periodic, expected):
    (cells,) = apply_boundary(line(None, periodic=periodic), [jnp.array([-3.5, 1, 4, 10])])
    np.testing.assert_array_equal(cells, expected)
