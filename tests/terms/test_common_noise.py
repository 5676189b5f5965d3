"""Noises that all cells share, and the paths that they follow."""

import jax
import numpy as np
import pytest
import scipy

import meanfield as mf
from meanfield.equation import paths
from meanfield.errors import InputError
from tests.support import first_quick
from tests.support.terms import last, model, read, run


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-6, 1.0, 300.0])
def test_the_paths_have_the_right_covariances(unit):
    keys, times = jax.random.split(jax.random.key(1), 20_000), np.float32([0.3, 0.31, 1.7, 2.05])

    def covariance(path, times):
        values = jax.vmap(jax.vmap(path, (None, 0)), (0, None))(keys, times)
        return np.cov(np.asarray(values).T)

    walk = covariance(paths.brownian, np.float32(unit) * times) / unit
    np.testing.assert_allclose(walk, np.minimum.outer(times, times), rtol=0.08)
    assert walk[0, 0] + walk[1, 1] - 2 * walk[0, 1] == pytest.approx(0.01, rel=0.04)
    coloured = covariance(paths.ornstein_uhlenbeck, times + np.float32(unit))
    np.testing.assert_allclose(coloured, np.exp(-np.abs(times - times[:, None])), atol=0.035)


@first_quick("solver", ["paper", "particles", "remap", "fifth"])
def test_the_mean_is_the_path(solver):
    settings = {"end": 2, "save_every": 0.25, "seed": 3}
    if solver == "particles":
        result = mf.simulate(read("common"), count=50_000, estimate_error=False, **settings)
    else:
        result = mf.solve(read("common"), scheme=solver, **settings)
    most, time = 0.015 if solver == "particles" else 3e-3, result.time.values
    np.testing.assert_allclose(result.mean, result["common_path"], atol=most)
    np.testing.assert_allclose(
        result.variance[:, 0], 0.1 + 0.2 * np.exp(-4 * time), rtol=1.6 * most
    )
    assert np.ptp(result["common_path"].values) > 0.5


@pytest.mark.slow
def test_only_the_seed_changes_the_path():
    def path(**settings):
        result = mf.simulate(read("common"), count=4, estimate_error=False, **settings)
        return result["common_path"].sel(time=1).item()

    assert path(end=1) == pytest.approx(path(end=3, save_every=0.1, precision="float64"), abs=1e-6)
    assert abs(path(end=1) - path(end=1, seed=2**32 - 1)) > 0.01


@first_quick("solver", ["remap", "particles", "paper", "implicit"], count=0)
@pytest.mark.parametrize(("calculus", "shift"), [("ito", -0.045), ("stratonovich", 0)])
def test_a_common_noise_in_proportion(solver, calculus, shift):
    """dx = 0.3x dW multiplies every cell by exp(0.3W), less Itô's correction."""
    growing = model(0, (0.01, 6), (1, 0.02), common_diffusion={"x": "0.045*x^2"}, calculus=calculus)
    grid = {"grid": mf.Grid(4096)} if solver == "implicit" else {}
    mean, path = last(run(solver, growing, 1, **grid), "mean", "common_path")
    assert mean == pytest.approx(np.exp(0.3 * path + shift), rel=3e-3)


@first_quick("scheme", ["remap", "paper"], count=0)
def test_a_common_fluctuation(scheme):
    forced = model("k - x", parameters={"k": 2}, diffusion={"x": 0.2})
    settings = {"fluctuations": {"k": mf.Fluctuation(0.5, 0.7, common=True)}, "seed": 5}
    density, cells = (
        mf.solve(forced, end=3, scheme=scheme, **settings),
        run("particles", forced, 3, max_step=0.005, **settings),
    )
    key, times = paths.first_key(paths.split_seed(5)), np.linspace(0, 3, 30_001, dtype="float32")
    eta = jax.vmap(lambda t: settings["fluctuations"]["k"].shared(key, "k", t))(times)
    exact = scipy.integrate.trapezoid(2 * (1 + np.asarray(eta)) * np.exp(times - 3), times)
    assert abs(exact - 2 * (1 - np.exp(-3))) > 0.1
    assert [*last(density, "mean"), *last(cells, "mean")] == pytest.approx([exact] * 2, abs=0.012)


@pytest.mark.slow
def test_a_common_noise_drives_cells_out():
    walls = {"range": [-1, 1], "lower": "absorbing", "upper": "absorbing"}
    shaken = model(0, walls, (0, 0.02), diffusion={"x": 0.3}, common_diffusion={"x": 0.1})
    density, cells = mf.solve(shaken, end=1), run("particles", shaken, 1, max_step=0.001)
    assert last(density, "absorbed") == pytest.approx(last(cells, "absorbed"), abs=0.006)


@pytest.mark.slow
def test_a_scan_of_paths():
    result = mf.scan(read("common"), parameter="seed", values=[1, 2], system="density", end=1)
    paths = [
        run("particles", read("common"), 1, 4, seed=seed)["common_path"][-1] for seed in (1, 2)
    ]
    np.testing.assert_allclose(result["mean"][:, -1], paths, atol=3e-3)


def test_what_cannot_follow_it_says_so():
    with pytest.raises(InputError, match="use solve"):
        mf.steady(read("common"))
    with pytest.raises(InputError, match="use simulate, or give it common=true"):
        mf.solve(model(parameters={"k": 1}), fluctuations={"k": mf.Fluctuation(0.1, 1)})
