"""Several populations in time, as densities and as particles, against exact answers."""

import jax
import numpy as np
import pytest

import meanfield as mf
from meanfield.models import Populations
from tests.support import first_quick, populations
from tests.support.populations import cell, loop, loop_means, read

SHORT = {"end": 2, "save_every": 0.25}
SOLVERS = ["paper", "particles", "remap", "fifth", "implicit"]


def run(solver, model, **settings):
    """A run, and the gap that its means may have from the exact ones."""
    settings = SHORT | {"estimate_error": False} | settings
    if solver == "particles":
        return mf.simulate(model, count=200_000, **settings), 0.008
    if solver == "implicit":
        solver = mf.Scheme.named("implicit", step_error=1e-4)
        return mf.solve(model, scheme=solver, grid=mf.Grid(400), **settings), 2e-3
    return mf.solve(model, scheme=solver, **settings), 5e-4


@first_quick("scheme", ["paper", "remap", "fifth"])
def test_the_linear_pair(scheme):
    result = mf.solve(read("linear_pair"), end=2, scheme=scheme)
    np.testing.assert_allclose(result.mean[-1, :2], [0.327260, 0.391506], rtol=2e-3)
    np.testing.assert_allclose(result.mean, populations.pair_means(result.time), atol=2e-4)
    np.testing.assert_allclose(result["fields"], result.mean[:, :2], atol=1e-5)
    np.testing.assert_allclose(result["readout"], result.mean[:, :2].mean("variable"), atol=1e-6)
    spreads = np.sqrt(result.variance.sel(variable="a.x"))
    assert np.abs(spreads / np.sqrt(0.2) - 1).max() < 2 * result.summary["error"] < 0.04


@pytest.mark.slow
@first_quick("scheme", ["paper", "implicit", "fifth"])
def test_excitation_and_inhibition(scheme):
    result = mf.solve(read("excitation_inhibition"), end=12, discard=8, scheme=scheme)
    exact, own = populations.balanced_rates(), result.summary["populations"]
    np.testing.assert_allclose(exact, [0.274923, 0.445287], atol=1e-6)
    np.testing.assert_allclose([own[name]["firing_rate"] for name in "EI"], exact, rtol=2e-3)
    np.testing.assert_allclose(result["fields"][-1], exact, rtol=2e-3)
    assert result.summary["firing_rate"] == pytest.approx(exact @ [0.8, 0.2], rel=2e-3)
    np.testing.assert_allclose(result["population_mass"] / [0.8, 0.2], 1, atol=1e-4)
    for name, rate, rest in zip("EI", exact, (0.1, 0.05), strict=True):
        assert result.population(name)["mass"][-1] == pytest.approx(1 - rate * rest, rel=1e-3)


@pytest.mark.slow
def test_particles_agree_within_their_sampling_error():
    result = mf.simulate(read("linear_pair"), end=2, count=20_000, replicas=32)
    gaps = result.mean - populations.pair_means(result.time)
    assert (np.abs(gaps) < 4 * result["mean_error"]).all() and result["mean_error"].max() < 2e-3

    model = read("excitation_inhibition")
    result = mf.simulate(model, end=40, save_every=4, count=20_000, replicas=4, max_step=0.004)
    rates = result["population_firing_rate"][3:]
    error = rates.std("time", ddof=1) / np.sqrt(rates.sizes["time"])
    assert (np.abs(rates.mean("time") - populations.balanced_rates()) < 4 * error).all()
    assert (error < 1e-3).all()


@pytest.mark.slow
def test_the_core_and_the_shell():
    result = mf.solve(read("core_shell"), light=populations.CORE_LIGHT, scheme="remap")
    assert populations.core_shell_gap(result) < 0.002


@pytest.mark.slow
@first_quick("solver", SOLVERS, count=2)
def test_light_and_protocols_reach_only_their_populations(solver):
    light = mf.Light("square", 2, period=1, cells="b")
    protocols = [mf.Protocol("a.k", 3, 0.25, 1.25), mf.Protocol("C", 0.5, 1.5)]
    result, most = run(solver, loop(), light=light, protocols=protocols)

    def rate(t, a, b):
        k, C = 3 if 0.25 <= t < 1.25 else 1, 0.5 if t >= 1.5 else 1.5
        return [-k * a - C * b, 2 * (t % 1 < 0.5) - b + C * a]

    exact = loop_means(result.time, rate)
    np.testing.assert_allclose(result.mean, exact, atol=most)
    np.testing.assert_allclose(result["readout"], exact @ [0.25, 0.75], atol=most)


@pytest.mark.slow
@first_quick("solver", SOLVERS)
def test_a_delayed_field_of_another_population(solver):
    result, most = run(solver, loop("delay(m_b, lag)", lag=1))
    time = result.time.values
    # Until the lag has passed a hears the start, and then b's response to its own decay.
    exact = loop_means(
        time, lambda t, a, b: [-a - 2.25 * max(t - 1, 0) * np.exp(1 - t), 1.5 * a - b]
    )
    np.testing.assert_allclose(result.mean, exact, atol=most)


@pytest.mark.slow
@first_quick("solver", SOLVERS[:4])
def test_diversity_in_one_population(solver):
    result, most = run(solver, loop(), diversity={"b": {"L": mf.diversity.Normal(mean=0, sd=0.5)}})
    time = result.time.values
    added = 0.25 * (1 - np.exp(-time)) ** 2
    np.testing.assert_allclose(result.variance, 0.2 + np.outer(added, [0, 1]), atol=6 * most)
    exact = loop_means(time, lambda t, a, b: [-a - 1.5 * b, 1.5 * a - b])
    np.testing.assert_allclose(result.mean, exact, atol=most)


@pytest.mark.slow
@first_quick(("name", "cells"), [("remap", 128), ("implicit", 2048)])
def test_the_coupling_is_of_second_order_in_time(name, cells):
    """An explicit scheme's steps are too short for their error to show."""
    scheme, grid, errors = mf.Scheme.named(name, step_error=0.1), mf.Grid(cells, tail=1e-12), []
    exact = loop_means([0, 2], lambda t, a, b: [-a - 1.5 * b, 1.5 * a - b])
    for step in (0.04, 0.02, 0.01):
        settings = {"end": 2, "save_every": 2, "precision": "float64", "estimate_error": False}
        result = mf.solve(loop(), scheme=scheme, grid=grid, max_step=step, **settings)
        errors.append(np.abs(result.mean.values - exact).max())
    np.testing.assert_allclose(-np.diff(np.log2(errors)), 2, atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_system_of_one_is_the_plain_model(solver):
    keys = cell("m - x - x^3", 1, fields={"m": "x"})
    one, plain = (
        run(solver, model)[0]
        for model in (Populations(populations={"a": keys}), mf.models.Equations(**keys))
    )
    for name in ("mean", "variance", "readout", "fields"):
        np.testing.assert_array_equal(one[name].values, plain[name].values)
    np.testing.assert_array_equal(one["marginal_a.x"].values, plain["marginal_x"].values)
    assert one.summary["steps"] == plain.summary["steps"]


@pytest.mark.slow
@first_quick("solver", ["implicit", "particles", "paper"])
def test_losses_are_weighed_by_the_shares(solver):
    """Brownian motion from the middle of (−1, 1) leaves after 1/(2D) on average."""
    walls = {"x": {"range": [-1, 1], "lower": "absorbing", "upper": "absorbing"}}
    leaving = {"variables": walls, "drift": {"x": 0}, "initial": {"x": 0}}
    entries = {
        "fast": leaving | {"diffusion": {"x": 2}, "share": 0.1},
        "slow": leaving | {"diffusion": {"x": 1}, "share": 0.3},
        "safe": cell("-x", 1),
    }
    settings = {"end": 4, "estimate_error": False}
    model = Populations(populations=entries)
    if solver == "particles":
        result = mf.simulate(model, count=100_000, max_step=0.002, **settings)
    else:
        result = mf.solve(model, scheme=solver, **settings)
    summary = result.summary
    times = [summary["populations"][name]["mean_passage_time"] for name in ("fast", "slow")]
    assert times == pytest.approx([0.25, 0.5], rel=0.02)
    assert summary["mean_passage_time"] == pytest.approx(0.4375, rel=0.02)
    assert summary["survival"] == pytest.approx(0.6, abs=1e-3)
    assert result["readout"][-1] == pytest.approx(np.exp(-4), abs=0.006)


@pytest.mark.slow
@first_quick(
    ("make", "mode"),
    [(mf.pure_solve, "forward"), (mf.pure_solve, "reverse"), (mf.pure_simulate, "reverse")],
)
def test_gradients(make, mode):
    solver = make(loop(), end=1, mode=mode)

    def field(values):
        return solver({"C": values[0], "b.k": values[1]})["fields"][-1, 0]

    def exact(C, k):
        return loop_means([0, 1], lambda t, a, b: [-a - C * b, C * a - k * b])[-1, 0]

    found = (jax.jacfwd if mode == "forward" else jax.grad)(field)(np.float32([1.5, 1]))
    slopes = [(exact(1.5 + i, 1 + j) - exact(1.5 - i, 1 - j)) / 2e-3 for i, j in 1e-3 * np.eye(2)]
    np.testing.assert_allclose(found, slopes, atol=1e-3 if make is mf.pure_solve else 0.015)
