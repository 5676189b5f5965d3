"""Delayed fields and variables."""

import jax
import numpy as np
import pytest
from scipy import special

import meanfield as mf
from meanfield.models import Equations
from tests.support import ROOT, rows
from tests.support.problems import read

slow = pytest.mark.slow
HOPF, PERIOD = 2 * np.pi / 3**1.5, 2 * np.pi / 3**0.5


def by_steps(lags, times, weights=(1.0,), dt=1e-4):
    """m′ = −m − 2 Σ w m(t − lag) from a constant ½, by the trapezoid rule in a plain loop."""
    path = [0.5]

    def pull(index):
        now = lags(index * dt) if callable(lags) else lags
        return -2 * sum(
            w * path[max(index - round(lag / dt), 0)] for w, lag in zip(weights, now, strict=True)
        )

    for index in range(round(float(max(times)) / dt)):
        path.append(path[-1])  # a first guess, for a lag of 0
        path[-1] = (path[-2] * (1 - dt / 2) + dt / 2 * (pull(index) + pull(index + 1))) / (
            1 + dt / 2
        )
    return np.array(path)[np.round(np.asarray(times) / dt).astype(int)]


@rows(
    ("scheme", "lag"),
    [("paper", 1.0), ("paper", 0.0), ("paper", 0.001), ("paper", 7.0)],
    [("fifth", 1.0), ("remap", 1.0), ("remap", 0.01)],
)
def test_a_delayed_field(scheme, lag):
    result = mf.solve(read("delayed").replace(lag=lag), end=6, save_every=0.5, scheme=scheme)
    np.testing.assert_allclose(result.mean[:, 0], by_steps([lag], result.time), atol=0.005 * 0.5)


@slow
def test_a_delayed_field_on_the_implicit_schemes_fixed_box():
    def error(cells):
        scheme, grid = mf.Scheme.named("implicit", step_error=5e-4), mf.Grid(cells, "fixed")
        result = mf.solve(read("delayed"), end=6, save_every=0.5, scheme=scheme, grid=grid)
        gap = float(abs(result.mean[:, 0] - by_steps([1.0], result.time)).max())
        spread = float(np.sqrt(result.variance.mean() + result.mean.var()))
        assert gap / spread <= result.summary["error"] < 3 * gap / spread
        return gap

    coarse, fine = error(256), error(512)
    assert fine < 0.005 * 0.5
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.2)


@slow
def test_a_delayed_field_of_particles():
    cells = mf.simulate(read("delayed"), end=6, count=1000, replicas=16)
    gaps = abs(cells.mean[:, 0] - by_steps([1.0], cells.time)) / cells["mean_error"][:, 0]
    assert gaps.max() < 3.5


def cell(drift, **more):
    return Equations(variables={"x": [-9, 9]}, drift={"x": drift}, initial={"x": 0.5}, **more)


@pytest.mark.slow
@pytest.mark.parametrize("lag", [0.7319, 0.004, 0.0])
def test_a_delayed_variable(lag):
    # The same equation, with a definition, the time and a second delay inside the first.
    definitions = {"half": "lag/2", "y": "delay(x, half) + t"}
    model = cell(
        "-x - 2*(delay(y, half) - t + half)", parameters={"lag": lag}, definitions=definitions
    )
    result = mf.simulate(model, end=6, count=1, max_step=0.01, precision="float64")
    np.testing.assert_allclose(result.mean[:, 0], by_steps([lag], result.time), atol=3e-5)


@slow
def test_the_variance_under_a_delayed_pull():
    model = cell("-delay(x, 1)", diffusion={"x": 0.1})
    cells = mf.simulate(model, end=40, count=4000)
    assert cells.variance[20:].mean() == pytest.approx(0.1 * (1 + np.sin(1)) / np.cos(1), rel=0.02)


@slow
@pytest.mark.parametrize("solver", [mf.solve, mf.simulate])
def test_lags_that_differ_between_cells_and_in_time(solver):
    model, more = read("delayed"), {"count": 200_000} if solver is mf.simulate else {}
    laws = {"lag": mf.diversity.Values([0.2, 1.4] * (more.get("count", 2) // 2))}
    result = solver(model, end=5, diversity=laws, **more)
    np.testing.assert_allclose(
        result.mean[:, 0], by_steps([0.2, 1.4], result.time, [0.5] * 2), atol=0.004
    )
    result = solver(model, end=5, protocols=[mf.Protocol("lag", 2.5, start=3)], **more)
    exact = by_steps(lambda time: [1.0 if time < 3 else 2.5], result.time)
    np.testing.assert_allclose(result.mean[:, 0], exact, atol=0.006)


@slow
def test_wired_cells_hear_their_own_neighbours_late():
    model = cell("-x - 2*delay(m, 1)", fields={"m": "x"}).replace(
        initial={"x": mf.initial.Uniform(0, 1)}
    )
    cells = mf.simulate(model, end=4, count=5, wiring=mf.wiring.Autocrine())
    paths = cells["trace"][..., 0].values
    np.testing.assert_allclose(
        paths, np.outer(by_steps([1.0], cells.time), 2 * paths[0]), atol=1e-4
    )


@slow
@pytest.mark.parametrize("mode", ["forward", "reverse"])
@pytest.mark.parametrize("system", ["density", "particles"])
def test_the_gradient_in_the_lag(float64, system, mode):
    model = read("delayed")
    if system == "density":
        run = mf.pure_solve(model, end=4, mode=mode)
    else:
        run = mf.pure_simulate(
            cell("-x - 2*delay(x, lag)", parameters={"lag": 1}), end=4, count=1, mode=mode
        )
    differentiate = jax.jacfwd if mode == "forward" else jax.grad
    slope = differentiate(lambda lag: run({"lag": lag})["mean"][-1, 0])(1.3)
    assert slope == pytest.approx(
        (by_steps([1.31], [4]) - by_steps([1.29], [4])).item() / 0.02, rel=0.005
    )


@slow
@pytest.mark.parametrize("system", ["density", "particles"])
def test_the_hopf_point(system):
    result = mf.bifurcate(
        read("delayed"), parameter="lag", range=[0, 1.5], system=system, cycles=False
    )
    (hopf,) = result.summary["bifurcations"]
    assert (hopf["value"], hopf["period"]) == pytest.approx((HOPF, PERIOD), abs=1e-3)


@slow
@pytest.mark.parametrize("lag", [1.0, 6.0])
def test_the_stationary_spectrum(lag):
    roots = [special.lambertw(-2 * lag * np.exp(lag), k) / lag - 1 for k in (0, -1, 1, -2)]
    found = np.array(mf.steady(read("delayed").replace(lag=lag)).summary["eigenvalues"]) @ [1, 1j]
    np.testing.assert_allclose(found, roots, atol=2e-3)


@slow
def test_a_scan_of_the_lag():
    result = mf.scan(
        read("delayed"), parameter="lag", values=[0, 0.5, HOPF], end=40, save_every=0.25
    )
    assert result["period"].values == pytest.approx(
        [np.nan, np.nan, PERIOD], rel=0.005, nan_ok=True
    )


@slow
def test_delayed_inhibition_oscillates_past_its_hopf_point():
    model = mf.read_model(ROOT / "examples" / "inhibition.yaml").replace(J=100, drive=25)
    found = mf.bifurcate(model, parameter="sigma", range=[2.5, 4.5], points=4, cycles=False)
    hopf = found.summary["bifurcations"][-1]

    def late(sigma, solver=mf.solve, **more):
        more |= {"estimate_error": False}  # which would count the phase, after 60 cycles
        run = solver(model.replace(sigma=sigma), end=400, save_every=0.25, **more)
        return mf.analysis.rhythm(run.time, run["readout"], discard=300)

    assert late(1.1 * hopf["value"]).period is None
    assert late(0.97 * hopf["value"]).period == pytest.approx(hopf["period"], rel=0.02)
    assert late(2, mf.simulate, count=20_000) == pytest.approx(late(2), rel=0.05)
