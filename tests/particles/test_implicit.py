"""Stiff cells, against exact solutions and SciPy's Radau method."""

import itertools

import jax
import numpy as np
import pytest
from scipy import integrate, linalg

import meanfield as mf
from meanfield.models import Equations
from meanfield.particles import implicit

slow = pytest.mark.slow


def test_the_coefficients_have_order_three_with_any_matrix():
    alpha, gamma = (
        np.array([[*row, *[0] * (4 - len(row))] for row in rows])
        for rows in (implicit.ALPHAS, implicit.GAMMAS)
    )
    gamma += implicit.GAMMA * np.eye(4)
    b, second, ones = np.array(implicit.WEIGHTS), np.array(implicit.SECOND_WEIGHTS), np.ones(4)
    for weights, digits in ((b, 14), (second, 11)):  # the second only estimates the error
        sums = [weights @ x @ ones for x in (np.eye(4), alpha, gamma)]
        np.testing.assert_allclose(sums, [1, 1 / 2, 0], atol=10.0**-digits)
    sums = [b @ x @ y @ ones for x, y in itertools.product((alpha, gamma), repeat=2)]
    np.testing.assert_allclose(
        [*sums, b @ (alpha @ ones) ** 2], [1 / 6, 0, 0, 0, 1 / 3], atol=1e-14
    )
    assert 1 - b @ np.linalg.solve(alpha + gamma, ones) == pytest.approx(0, abs=1e-14)  # L-stable


def robertson():
    return Equations(
        variables={"a": [0, 1.1], "b": [0, 1e-4], "c": [0, 1.1]},
        parameters={"k": 0.04},
        drift={"a": "1e4*b*c - k*a", "b": "k*a - 1e4*b*c - 3e7*b^2", "c": "3e7*b^2"},
        initial={"a": 1, "b": 0, "c": 0},
    )


def by_radau(times, k=0.04):
    def rates(_, u):
        a, b, c = u
        return 1e4 * b * c - k * a, k * a - 1e4 * b * c - 3e7 * b**2, 3e7 * b**2

    span = 0, float(times[-1])
    return integrate.solve_ivp(rates, span, [1, 0, 0], "Radau", times, rtol=1e-10, atol=1e-16).y.T


@slow
@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_stiff_cells_get_the_implicit_step_by_default(precision):
    result = mf.simulate(robertson(), count=1, end=400, save_every=4, precision=precision)
    assert result.config["particles"]["integrator"] == "implicit"
    exact = by_radau(result.time.values)
    np.testing.assert_allclose(result.mean, exact, rtol=1e-4)
    assert (np.abs(result.mean - exact) / exact.std(axis=0)).max() < 2 * result.summary["error"]


@slow
def test_a_scan_and_a_gradient_of_stiff_cells(float64):
    scanned = mf.scan(robertson(), parameter="k", values=[0.04, 0.05], count=1, end=100)
    ends = np.array([by_radau([100], k)[0] for k in (0.04, 0.05, 0.04004, 0.03996)])
    np.testing.assert_allclose(scanned["mean"].isel(time=-1), ends[:2], rtol=2e-4)
    run = mf.pure_simulate(robertson(), count=1, end=100, integrator="implicit", mode="forward")
    slope = jax.jacfwd(lambda k: run({"k": k})["mean"][-1])(0.04)
    np.testing.assert_allclose(slope, (ends[2] - ends[3]) / 8e-5, rtol=1e-3)
    with pytest.raises(mf.errors.InputError, match='mode="forward"'):
        mf.pure_simulate(robertson(), count=1, integrator="implicit")
    assert mf.pure_simulate(robertson(), count=1, integrator="auto").flow.integrator == "rk4"


def follower(**changes):
    """A fast y follows a noisy x, which is pulled by the mean of y."""
    keys = {
        "variables": {"x": [-6, 6], "y": [-6, 6]},
        "fields": {"m": "y"},
        "drift": {"x": "-y - m/2", "y": "1e5*(x - y)"},
        "diffusion": {"x": 0.5},
        "initial": {"x": 2, "y": -1},
    }
    return Equations(**keys | changes)


@slow
def test_stiff_cells_with_noise_and_coupling():
    result = mf.simulate(follower(), count=20_000, end=2, save_every=0.5)
    assert result.config["particles"]["integrator"] == "implicit"
    time = result.time.values[1:, None] + [0, 0]
    np.testing.assert_allclose(result.mean[1:], 2 * np.exp(-1.5 * time), atol=0.015)
    np.testing.assert_allclose(result.variance[1:], -np.expm1(-2 * time) / 2, rtol=0.03)


@slow
def test_a_step_that_loses_a_fast_variance_is_warned_of():
    model = follower(
        drift={"x": "-1e3*x", "y": "x - y"}, diffusion={"x": 1e3}, initial={"x": 0, "y": 0}
    )
    settings = {"count": 4000, "end": 0.2, "save_every": 0.1, "integrator": "implicit"}
    with pytest.warns(mf.AccuracyWarning, match="The error"):
        mf.simulate(model, max_step=0.01, **settings)
    assert mf.simulate(model, **settings).variance[-1, 0] == pytest.approx(1, abs=0.07)


@slow
def test_a_large_chain_of_fast_and_slow_variables():
    rates, names = np.geomspace(1e6, 0.1, 20), [f"x{i}" for i in range(20)]
    inflows = ["0", *(f"{k}*{x}" for k, x in zip(rates, names, strict=True))]
    model = Equations(
        variables=dict.fromkeys(names, (0, 1.5)),
        drift={x: f"{inflows[i]} - {inflows[i + 1]}" for i, x in enumerate(names)},
        initial=dict.fromkeys(names, 0) | {"x0": 1},
    )
    result = mf.simulate(model, count=3, end=10, estimate_error=False)
    exact = linalg.expm(10 * (np.diag(-rates) + np.diag(rates[:-1], -1)))[:, 0]
    np.testing.assert_allclose(result.mean[-1], exact, atol=2e-5)


@slow
def test_stiff_populations_with_a_delay_and_an_event():
    one = follower(
        diffusion={}, drift={"x": "-delay(m, 1)", "y": "1e5*(x - y)"}, initial={"x": 1, "y": 1}
    ).keys()
    other = one | {"fields": {}, "drift": {"x": 1, "y": "1e5*(x + m - y)"}}
    other["events"] = [{"when": "x > 2.5", "set": {"x": 0}}]
    model = mf.models.Populations(populations={"a": one, "b": other})
    result = mf.simulate(model, count=4, end=3, integrator="implicit", estimate_error=False)
    np.testing.assert_allclose(result.mean[-1], [-1 / 6, -1 / 6, 1.5, 1.5 - 1 / 6], atol=2e-3)
