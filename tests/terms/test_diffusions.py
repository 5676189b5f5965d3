"""Correlated noise, and diffusion that depends on the density or on a kernel's field."""

import jax
import numpy as np
import pytest
from scipy import linalg

import meanfield as mf
from meanfield.initial import Normal
from meanfield.models import Equations
from tests.support import rows
from tests.support.problems import read

slow = pytest.mark.slow


def covariance(result, first="x", second="y"):
    last = result.data.isel(time=-1)
    joint, x, y = (
        last[k].values for k in (f"joint_{first}_{second}", f"centres_{first}", f"centres_{second}")
    )
    joint = joint / joint.sum()
    return (x - joint.sum(1) @ x) @ joint @ (y - joint.sum(0) @ y)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("c", "settings"),
    [
        (0.8, {}),
        (-1, {}),
        (0.8, {"scheme": "fifth"}),
        (0.8, {"grid": mf.Grid([120, 48], "fixed")}),
        (-0.95, {"grid": mf.Grid([64, 96])}),
    ],
)
def test_correlated_noise(c, settings):
    result, grown = mf.solve(read("correlated").replace(c=c), end=1, **settings), -np.expm1(-2)
    assert covariance(result) == pytest.approx(c * grown, rel=0.005)
    np.testing.assert_allclose(result.variance[-1], 0.2 + 0.8 * grown, rtol=0.005)
    assert result["minimum"].min() >= 0
    np.testing.assert_allclose(result["mass"], 1, atol=1e-6)


@pytest.mark.slow
@rows(("c", "cells"), [(0.8, 64)], [(-1, 64), (0.8, [120, 48]), (-0.95, [64, 96])])
def test_correlated_noise_with_the_implicit_scheme(c, cells):
    model, grown = read("correlated").replace(c=c), -np.expm1(-2)
    result = mf.solve(model, end=1, scheme="implicit", grid=mf.Grid(cells))
    assert covariance(result) == pytest.approx(c * grown, rel=0.02)
    np.testing.assert_allclose(result.variance[-1], 0.2 + 0.8 * grown, rtol=0.02)
    assert result["minimum"].min() >= 0
    np.testing.assert_allclose(result["mass"], 1, atol=1e-6)


THREE = Equations(
    variables=dict.fromkeys("xyz", (-5, 5)),
    drift={"x": "-x", "y": "x/2 - y", "z": "-2*z"},
    diffusion={"x": 0.5, "y": 0.2, "z": 1},
    correlations=[["y", "x", -0.5], ["x", "z", 0.6], ["y", "z", 0.2]],
    initial={name: {"mean": 0, "variance": 0.2} for name in "xyz"},
)


@slow
@pytest.mark.parametrize("solver", [mf.simulate, mf.solve])
def test_three_correlated_variables(solver):
    drift = np.array([[-1, 0, 0], [0.5, -1, 0], [0, 0, -2]])
    noise = np.sqrt([0.5, 0.2, 1])
    matrix = np.outer(noise, noise) * [[1, -0.5, 0.6], [-0.5, 1, 0.2], [0.6, 0.2, 1]]
    steady, flow = linalg.solve_continuous_lyapunov(drift, -2 * matrix), linalg.expm(drift / 2)
    exact = steady + flow @ (0.2 * np.eye(3) - steady) @ flow.T
    more = {"count": 50_000} if solver is mf.simulate else {"grid": mf.Grid(32)}
    result = solver(THREE, end=0.5, **more)
    found = [covariance(result, *pair) for pair in ("xy", "xz", "yz")]
    np.testing.assert_allclose(found, exact[np.triu_indices(3, 1)], atol=0.006)


@slow
@pytest.mark.parametrize("solver", [mf.solve, mf.simulate, mf.steady])
def test_walls_keep_gibbs_law_under_correlated_noise(solver):
    # The drift is −D∇x, so the stationary density is exp(−x), whatever y is.
    model = Equations(
        variables={"x": [0, 1], "y": [0, 1]},
        drift={"x": -1, "y": -0.7 * 0.5},
        diffusion={"x": 1, "y": 0.25},
        correlations=[["x", "y", 0.7]],
    )
    more = (
        {"count": 100_000, "max_step": 2e-3}
        if solver is mf.simulate
        else {"grid": mf.Grid(32, "fixed")}
    )
    result = solver(model, **more, **({} if solver is mf.steady else {"end": 6}))
    tolerance = 3e-3 if solver is mf.simulate else 3e-4
    np.testing.assert_allclose(result.mean[-1], [1 - 1 / (np.e - 1), 0.5], atol=tolerance)
    assert abs(covariance(result)) < tolerance / 3


@slow
@pytest.mark.parametrize("solver", [mf.solve, mf.simulate])
@pytest.mark.parametrize(("calculus", "growth"), [("ito", 0), ("stratonovich", 0.8 * 0.2 * 0.3)])
def test_noise_that_reads_the_variable_it_is_correlated_with(solver, calculus, growth):
    model = Equations(
        variables={"x": [-4, 4], "y": [-3, 3]},
        drift={"x": 0, "y": 0},
        diffusion={"x": "(0.2*(y + 3))^2", "y": 0.09},
        correlations=[["x", "y", 0.8]],
        initial={name: {"mean": 0, "variance": 0.05} for name in "xy"},
        calculus=calculus,
    )
    result = solver(model, end=1, **({"count": 200_000} if solver is mf.simulate else {}))
    assert result.mean[-1, 0] == pytest.approx(growth, abs=0.006)
    assert covariance(result) == pytest.approx(2 * 0.8 * 0.6 * 0.3, rel=0.015)


@slow
def test_correlated_noise_in_the_other_commands(float64):
    model = read("correlated")
    state = mf.steady(model, grid=mf.Grid(64))
    assert covariance(state) == pytest.approx(0.8, rel=0.005)
    np.testing.assert_allclose(
        np.array(state.summary["eigenvalues"])[:, 0], [-1, -1, -2, -2], atol=0.005
    )
    assert mf.converge(model, exact=True, end=0.5, grids=[48, 96])["order"][0, -1] > 1.8
    summed = Equations(
        variables={"x": [-5, 5], "y": [-5, 5]},
        parameters={"c": 0.5},
        drift={"x": "-x", "y": "x - y"},
        diffusion={"x": 0.3, "y": 0.3},
        correlations=[["x", "y", "c"]],
        initial=model.initial,
    )
    run = mf.pure_solve(summed, end=1, grid=mf.Grid(40), mode="forward")
    slope = jax.jacfwd(lambda c: run({"c": c})["variance"][-1, 1])(0.5)
    assert slope == pytest.approx(0.3 * (1 - 3 * np.exp(-2)), rel=0.01)
    run = mf.pure_solve(summed, end=1, scheme="implicit", mode="reverse")
    slope = jax.grad(lambda c: run({"c": c})["variance"][-1, 1])(0.5)
    assert slope == pytest.approx(0.3 * (1 - 3 * np.exp(-2)), rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [{}, {"scheme": "fifth"}, {"scheme": "implicit"}, {"grid": mf.Grid(window="fixed")}, None],
)
def test_a_porous_medium(settings):
    model = read("porous")
    result = mf.steady(model) if settings is None else mf.solve(model, end=4, **settings)
    assert result.variance[-1].item() == pytest.approx(0.416017, rel=0.005)
    x = result["centres_x"][-1]
    np.testing.assert_allclose(
        result["marginal_x"][-1], np.maximum((3 / 8) ** (2 / 3) - x**2 / 4, 0), atol=0.01
    )
    assert result["minimum"].min() >= 0


@slow
@pytest.mark.filterwarnings("ignore:The grid is too coarse")
def test_a_steeper_medium_in_two_variables():
    model = Equations(
        variables={"x": [-3, 3], "y": [-3, 3]},
        density="rho",
        drift={"x": "-x", "y": "-y"},
        diffusion={"x": "rho^3", "y": "rho^3"},
        initial={name: {"mean": 0, "variance": 0.15} for name in "xy"},
    )
    # ρ³ = (3/8)(R² − r²), which has the mass 1 and ⟨r²⟩ = 3R²/7.
    square = (4 / (3 * np.pi) * (8 / 3) ** (1 / 3)) ** (3 / 4)
    result = mf.solve(model, end=1.5)
    np.testing.assert_allclose(result.variance[-1], 3 * square / 14, rtol=0.02)


@slow
@pytest.mark.filterwarnings("ignore:There is no bifurcation")
def test_crowding_in_the_drift(float64):
    model = Equations(
        variables={"x": [-6, 6]},
        parameters={"room": 2},
        density="rho",
        drift={"x": "-x*(1 - room*rho)"},
        diffusion={"x": 0.5},
        initial={"x": Normal(0, variance=1)},
    )
    result = mf.solve(model, end=12)
    rho, x = (result[name][-1].values[32:-32] for name in ("marginal_x", "centres_x"))
    assert np.ptp(np.log(rho / (1 - 2 * rho)) + x**2) < 0.02  # Fermi and Dirac's law
    found = mf.bifurcate(model, parameter="room", range=[0, 2], points=3, cycles=False)
    assert found["variance"][[0, -1], 0].values == pytest.approx(
        [0.5, result.variance[-1].item()], rel=0.005
    )


@slow
@pytest.mark.parametrize("scheme", ["paper", "remap", "implicit", None])
def test_a_kernel_in_the_diffusion(scheme):
    # With W = x², the field is (x − m)² + v, so the variance obeys v′ = −2v + 2(0.1 + 0.4v).
    model = Equations(
        variables={"x": [-8, 8]},
        kernels={"h": "x^2"},
        drift={"x": "-x"},
        diffusion={"x": "0.1 + 0.2*h"},
        initial={"x": {"mean": 1, "variance": 0.05}},
    )
    result = (
        mf.solve(model, end=1, scheme=scheme)
        if scheme
        else mf.simulate(model, end=1, count=200_000)
    )
    assert result.mean[-1].item() == pytest.approx(np.exp(-1), abs=0.002)
    assert result.variance[-1].item() == pytest.approx(
        1 / 6 + (0.05 - 1 / 6) * np.exp(-1.2), rel=0.02
    )
