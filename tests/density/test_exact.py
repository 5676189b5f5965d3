"""Other models, against their exact solutions."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import meanfield as mf
from meanfield.initial import Normal, Uniform
from tests.support import Line, StratonovichLine, first_quick, line, linear

coarse = pytest.mark.filterwarnings("ignore:The grid is too coarse")
windows = pytest.mark.parametrize("window", ["moving", "fixed"])


def final_density(result):
    return result["centres_x"].values[-1], result["marginal_x"].values[-1]


@first_quick(
    ("dimensions", "cells", "tolerance"),
    [(1, 96, 5e-4), (2, 64, 1e-3), (3, 40, 2e-3), (4, 20, 1e-2)],
    2,
)
def test_linear_drift_in_one_to_four_variables(dimensions, cells, tolerance):
    model = linear(dimensions)
    result = mf.solve(model, end=1, grid=mf.Grid(cells))
    mean, covariance = model.exact(1)
    np.testing.assert_allclose(result.mean[-1], mean, atol=tolerance)
    np.testing.assert_allclose(result.variance[-1], np.diag(covariance), atol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "power"), [(Line, 1), (StratonovichLine, 0.5)])
@first_quick("diffusion", ["log", "central"])
def test_steady_state_with_a_diffusion_that_varies(kind, power, diffusion):
    model = line(lambda t, x, m: -2 * x, lambda t, x: 1 + x**2, kind=kind)
    result = mf.solve(model, end=6, grid=mf.Grid(96), scheme=mf.Scheme(diffusion=diffusion))
    x, density = final_density(result)
    exact = (1 + x**2) ** -(1 + power)
    np.testing.assert_allclose(density, exact / exact.sum() / (x[1] - x[0]), atol=2e-3)


def test_a_periodic_axis_wraps_round():
    model = line(lambda t, x, m: 1.0, 0.05, start=Normal(2, variance=0.04), periodic=True)
    result = mf.solve(model, end=1.5, grid=mf.Grid(192))
    x, density = final_density(result)
    exact = sum(stats.norm.pdf(x, centre, 0.19**0.5) for centre in (3.5, -2.5))
    np.testing.assert_allclose(density, exact, atol=3e-3)
    assert abs(result["mass"] - 1).max() < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["paper", "fifth"])
def test_log_diffusion_is_stable_where_the_density_is_flat(scheme):
    model = line(lambda t, x, m: 0.0, 1.0, start=Uniform(-2, 3))
    result = mf.solve(model, end=60, save_every=60, scheme=scheme, precision="float64")
    _, density = final_density(result)
    np.testing.assert_allclose(density, 1 / 6, atol=1e-7)


def test_the_window_keeps_up_with_a_hundredfold_spread():
    model = line(lambda t, x, m: 0.0, 0.5, start=Normal(0, variance=1e-4), domain=(-8, 8))
    result = mf.solve(model, end=1, save_every=0.25, grid=mf.Grid(128))
    np.testing.assert_allclose(result.variance[1:, 0], 1e-4 + result.time[1:], rtol=2e-3)


@pytest.mark.slow
def test_the_window_lets_mass_hop_to_a_second_well():
    model = line(lambda t, x, m: x - x**3, 0.06, start=Normal(1, variance=0.002))
    moving, fixed = (mf.solve(model, end=60, grid=g) for g in (mf.Grid(96), mf.Grid(256, "fixed")))
    assert fixed.mean[-1, 0] < 0.8
    np.testing.assert_allclose(moving.mean, fixed.mean, atol=3e-3)


@coarse
@windows
@pytest.mark.filterwarnings("ignore:The error in a mean")  # it is coarse on purpose
def test_cubic_drift_keeps_mass_and_symmetry(window):
    model = line(lambda t, x, m: -(x**3), start=Normal(0, variance=1))
    result = mf.solve(model, end=5, grid=mf.Grid(64, window), precision="float64")
    assert abs(result["mass"] - 1).max() < 1e-13
    _, density = final_density(result)
    np.testing.assert_allclose(density, density[::-1], atol=1e-11)


@pytest.mark.slow
@coarse
@windows
def test_opposite_drifts_give_mirror_images_even_against_the_walls(window):
    right, left = (
        mf.solve(line(drift), end=5, grid=mf.Grid(192, window), precision="float64")
        for drift in (lambda t, x, m: 1.0, lambda t, x, m: -1.0)
    )
    assert abs(right["mass"] - 1).max() < 1e-13
    np.testing.assert_allclose(right["marginal_x"], left["marginal_x"][:, ::-1], atol=1e-7)
    np.testing.assert_allclose(right.mean[:3, 0], [0, 1, 2], atol=2e-3)
    assert 2.95 < right.mean[-1, 0] < 3


@windows
@first_quick("save_every", [0.5, 2])
def test_a_drift_that_switches_on(window, save_every):
    model = line(lambda t, x, m: jnp.where(t > 1, 1.0, 0.0))
    result = mf.solve(model, end=2, save_every=save_every, grid=mf.Grid(128, window))
    assert result.mean[-1, 0] == pytest.approx(1, abs=3e-3)
    assert result.summary["steps"] < 1000


@pytest.mark.slow
@windows
@pytest.mark.parametrize("scale", [1e-11, 1e11])
def test_the_unit_of_time_does_not_matter(window, scale):
    def run(unit):
        model = line(
            lambda t, x, m: (jnp.sin(t / unit) - x + 0.5 * m) / unit, 0.1 / unit, domain=(-2, 3)
        )
        return mf.solve(model, end=3 * unit, save_every=0.3 * unit, grid=mf.Grid(64, window))

    plain, scaled = run(1), run(scale)
    np.testing.assert_allclose(scaled.time, plain.time * scale, rtol=1e-14)
    np.testing.assert_allclose(scaled.mean, plain.mean, atol=1e-5)
    np.testing.assert_allclose(scaled.variance, plain.variance, atol=1e-5)
