"""Births, deaths, sources and totals."""

import jax
import numpy as np
import pytest
import scipy

import meanfield as mf
from meanfield.errors import DivergenceError, InputError
from meanfield.models import Populations
from tests.support import ROOT, first_quick
from tests.support.terms import last, model, read, run

DIFFUSING = {"diffusion": {"x": 0.2}}


@pytest.mark.slow
@first_quick("solver", ["paper", "particles", "remap"])
def test_a_size_of_many_orders_keeps_its_digits(solver):
    result = run(solver, model("-x", birth="2*(t < 30)", death="3*(t > 30)", **DIFFUSING), 60, 1000)
    exact = np.exp([0, 30, 60, 15, -30])
    np.testing.assert_allclose(result["mass"], exact, rtol=5e-3 if solver == "paper" else 1e-4)


@first_quick("solver", ["remap", "particles"], count=0)
def test_a_size_beyond_the_precision_stops_the_run(solver):
    growing = model("-x", birth=10, **DIFFUSING)
    with pytest.raises(DivergenceError, match=r"too large.*float64"):
        run(solver, growing, 10, 100)
    assert last(run(solver, growing, 10, 100, precision="float64"), "mass") == pytest.approx(
        [np.exp(100)]
    )


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["implicit", "particles", "paper", "remap"])
def test_selection_moves_the_mean_by_the_variance(solver):
    """A Gaussian of variance v under the fitness x moves at v, and its size is exp(v t²/2)."""
    result = run(solver, model(span=(-4, 4), birth="4 + x", death=4, totals={"S": "x"}), 1)
    exact = [0.2, 0.2, np.exp(0.1), 0.2 * np.exp(0.1)]
    found = last(result, "mean", "variance", "mass", "fields")
    assert found == pytest.approx(exact, abs=0.008 if solver == "particles" else 1e-3)


@first_quick("scheme", ["paper", "implicit"], count=0)
def test_deaths_and_a_source_beside_an_absorbing_wall(scheme):
    """With D = 1 and deaths at rate 1, 1/cosh(1) of the cells that arrive at 0 reach ±1."""
    walls = {"range": [-1, 1], "lower": "absorbing", "upper": "absorbing"}
    fed = model(
        0, walls, (0, 0.02), diffusion={"x": 1}, death=1, sources=[{"rate": 3, "at": {"x": 0}}]
    )
    for result in (run(scheme, fed, 4), mf.steady(fed)):
        assert result["flux"][-1].sum() == pytest.approx(3 / np.cosh(1), rel=1e-3)
        assert result["mass"][-1] == pytest.approx(3 - 3 / np.cosh(1), rel=1e-3)
    with pytest.raises(InputError, match="with an exit; use solve"):
        mf.simulate(fed)


@pytest.mark.slow
def test_selection_among_diverse_cells():
    growing = model("-x", parameters={"r": 2}, birth="r", **DIFFUSING)
    diversity = {"r": mf.diversity.Normal(mean=2, sd=0.3)}
    found = last(run("remap", growing, 2, diversity=diversity), "mass")
    assert found == pytest.approx([np.exp(4 + 0.18)], rel=1e-3)
    with pytest.raises(InputError, match="diversity; use solve"):
        run("particles", growing, 2, diversity=diversity)


def hunting():
    cell = {"variables": {"x": [-3, 3]}, "drift": {"x": "-x"}, **DIFFUSING}
    entries = {
        "prey": cell | {"share": 0.75, "totals": {"N": 1}, "birth": 1, "death": "N/K + P"},
        "hunters": cell | {"totals": {"P": 1}, "birth": "2*N/(1 + N)", "death": 1},
    }
    return Populations(populations=entries, parameters={"K": 2})


@first_quick("solver", ["paper", "particles", "remap"], count=0)
def test_hunters_and_prey(solver):
    def rate(_, sizes):
        N, P = sizes
        return [N * (1 - N / 2 - P), P * (2 * N / (1 + N) - 1)]

    exact = scipy.integrate.solve_ivp(rate, (0, 4), [0.75, 0.25], rtol=1e-9, atol=1e-12).y[:, -1]
    result = run(solver, hunting(), 4, 1000)
    assert last(result, "fields") == pytest.approx(
        exact, rel=5e-3 if solver == "particles" else 1e-3
    )
    assert last(result, "population_mass") == pytest.approx(last(result, "fields"), rel=1e-5)


@pytest.mark.slow
def test_their_stationary_sizes():
    result = mf.steady(hunting(), eigenvalues=2)
    assert last(result, "population_mass") == pytest.approx([1, 0.5], rel=1e-4)
    assert result.summary["eigenvalues"][0] == pytest.approx([-0.25, np.sqrt(3) / 4], rel=1e-3)


@pytest.mark.slow
def test_a_hopf_point_from_delayed_crowding():
    """Hutchinson's equation N′ = N(1 − N(t − τ)) begins to swing at τ = π/2."""
    keys = {"parameters": {"lag": 1}, "totals": {"N": 1}, "birth": 1, "death": "delay(N, lag)"}
    found = mf.bifurcate(
        model("-x", **keys, **DIFFUSING), parameter="lag", range=(1, 2), cycles=False
    )
    assert found.summary["bifurcations"][0]["value"] == pytest.approx(np.pi / 2, rel=1e-4)


@pytest.mark.slow
def test_the_gradient_of_a_size():
    fed = model(
        "-x",
        parameters={"d": 0.5, "s": 2},
        death="d",
        sources=[{"rate": "s", "at": {"x": 1}}],
        **DIFFUSING,
    )
    solver = mf.pure_solve(fed, end=4, scheme="remap")
    found = jax.grad(lambda p: solver(p)["mass"][-1])({"d": 0.5, "s": 2.0})
    fading = np.exp(-2)
    assert [found["d"], found["s"]] == pytest.approx([20 * fading - 8, 2 - 2 * fading], rel=2e-3)


@pytest.mark.slow
def test_the_command_line(meanfield, tmp_path):
    path = ROOT / "tests" / "problems" / "terms" / "division.yaml"
    done = meanfield("solve", f"model={path}", "time.end=2", "output=run", "estimate_error=false")
    assert done.code == 0 and "size" in done.out and "mass error" not in done.out
    assert mf.load(tmp_path / "run").summary["size"] == pytest.approx(np.exp(2), rel=1e-4)
    assert (tmp_path / "run" / "size.png").exists()
    assert read("division").describe() == mf.load(tmp_path / "run").config["model"]
