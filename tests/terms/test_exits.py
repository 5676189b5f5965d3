"""Absorbing walls, and thresholds with a reset."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, special, stats

import meanfield as mf
from meanfield.backend import runtime
from meanfield.core.timeline import Interval
from meanfield.density.methods import METHODS
from meanfield.initial import Normal
from meanfield.models import Equations
from meanfield.population import Population
from tests.support import ROOT, first_quick, rows, stepping
from tests.support.problems import read

slow = pytest.mark.slow


def survival(gap, time=1.0):
    """With a drift of 1 and D = ½, from so far below the wall."""
    root = np.sqrt(time)
    return stats.norm.cdf((gap - time) / root) - np.exp(2 * gap) * stats.norm.cdf(
        -(gap + time) / root
    )


def siegert(b, pause, near=0.1):
    def gap(rate):
        ends = (np.array([1, 2]) - b * rate) / np.sqrt(2)
        return (
            rate * (pause + np.sqrt(np.pi) * integrate.quad(lambda u: special.erfcx(-u), *ends)[0])
            - 1
        )

    return optimize.newton(gap, near)


def books(result):
    gone = result["absorbed"].sum(["variable", "end"]) if "absorbed" in result.data else 0
    return result["mass"] + result.data.get("refractory", 0) + gone


@first_quick("scheme", ["paper", "fifth", "implicit"])
def test_first_passage(scheme):
    result = mf.solve(read("first_passage"), end=16, scheme=scheme)
    assert result["mass"][1] == pytest.approx(survival(1), rel=0.005)
    assert result.summary["mean_passage_time"] == pytest.approx(1, rel=0.005)
    # The inverse Gaussian law of the passage times.
    assert result["flux"][1, 0].values == pytest.approx([0, (2 * np.pi) ** -0.5], rel=0.005)
    np.testing.assert_allclose(books(result), 1, atol=1e-6)
    areas = result["marginal_x"].sum("cell_x") * 7 / result.data.sizes["cell_x"]
    np.testing.assert_allclose(areas, result["mass"], rtol=1e-5)


def test_particles_cross_within_long_steps():
    cells = mf.simulate(read("first_passage"), end=24, max_step=0.25, count=20_000)
    assert cells["mass"][1] == pytest.approx(survival(1), abs=3 * np.sqrt(0.22 / 20_000))
    assert cells.summary["mean_passage_time"] == pytest.approx(1, abs=0.03)
    np.testing.assert_allclose(cells["flux"][:, 0, 1].cumsum(), 1 - cells["mass"], atol=1e-6)
    assert np.isnan(cells.mean[-1]).all()
    assert cells.plot().keys() >= {"first_passage", "marginals"}


@slow
@pytest.mark.parametrize("scheme", ["paper", "fifth", "implicit"])
@pytest.mark.parametrize("diffusion", ["0.5", "0.3*(1 + x^2/8)"])
def test_second_order_at_a_wall(scheme, diffusion):
    model = Equations(
        variables={"x": {"range": [-4, 1], "upper": "absorbing"}},
        drift={"x": 1},
        diffusion={"x": diffusion},
        initial={"x": {"mean": -0.5, "variance": 0.04}},
    )
    settings = {"end": 1, "scheme": scheme, "precision": "float64"}
    runs = [mf.solve(model, grid=mf.Grid(n), max_step=0.2 / n, **settings) for n in (100, 200, 400)]
    for name in ("mass", "flux", "mean"):
        gaps = np.diff([float(run[name][-1].sum()) for run in runs])
        assert np.log2(gaps[0] / gaps[1]) > 1.8
    if diffusion == "0.5":
        exact = stats.norm(1.5, 0.2).expect(survival, lb=0, ub=4)
        errors = [abs(float(run["mass"][-1]) - exact) for run in runs]
        assert np.log2(errors[1] / errors[2]) > 1.8


@slow
@pytest.mark.parametrize("solver", [mf.solve, mf.simulate])
def test_fixation_where_the_noise_vanishes(solver):
    model = Equations(
        variables={"x": {"range": [0, 1], "lower": "absorbing", "upper": "absorbing"}},
        drift={"x": 0},
        diffusion={"x": "x*(1 - x)"},
        initial={"x": 0.2},
    )
    more, tolerance = ({"count": 40_000}, 0.03) if solver is mf.simulate else ({}, 0.005)
    result = solver(model, end=6, **more)
    assert result["absorbed"][-1, 0].values == pytest.approx([0.8, 0.2], rel=tolerance)
    assert result.summary["mean_passage_time"] == pytest.approx(
        stats.entropy([0.2, 0.8]), rel=tolerance
    )


@slow
def test_survivors_keep_their_digits():
    model = mf.read_model(ROOT / "examples" / "decision.yaml")
    result, rate = mf.solve(model, end=80, grid=mf.Grid(48)), 0.5 * (np.pi / 2) ** 2 + 0.8**2 / 2
    x = np.linspace(-1, 1, 2001)
    shape = np.exp(0.8 * x) * np.cos(np.pi * x / 2)
    assert result.mean[-1].item() == pytest.approx(x @ shape / shape.sum(), rel=0.005)
    assert np.log(result["mass"][30] / result["mass"][40]) / 10 == pytest.approx(rate, rel=0.005)
    assert result["absorbed"][-1, 0, 1] == pytest.approx(special.expit(1.6), rel=1e-3)
    state = mf.steady(model)
    assert state.summary["decay_rate"] == pytest.approx(rate, rel=1e-4)
    assert state.summary["eigenvalues"][1][0] == pytest.approx(-(np.pi**2) / 2 - 0.32, rel=1e-4)


@rows(
    ("scheme", "b", "pause"),
    [("paper", 0, 0), ("paper", 0.5, 0), ("paper", 0, 0.5), ("paper", 1.5, 0)],
    [("fifth", 0.5, 0.5), ("implicit", 0.5, 0), ("implicit", -3, 0.5), ("paper", 0.5, 1e-4)],
)
def test_the_firing_rate(scheme, b, pause):
    result = mf.solve(read("integrate_and_fire").replace(b=b, pause=pause), end=12, scheme=scheme)
    assert result["firing_rate"][-1] == pytest.approx(siegert(b, pause), rel=0.005)
    assert result["refractory"][-1] == pytest.approx(pause * siegert(b, pause), rel=0.005)
    np.testing.assert_allclose(books(result), 1, atol=1.2e-7 * result.summary["steps"] ** 0.5)


@pytest.mark.slow
@pytest.mark.parametrize(("b", "pause"), [(0.5, 0.5), (0, 0), (1.5, 0)])
def test_the_firing_rate_of_particles(b, pause):
    model = read("integrate_and_fire").replace(b=b, pause=pause)
    cells = mf.simulate(model, end=24, count=500, replicas=16)
    assert cells.summary["firing_rate"] == pytest.approx(siegert(b, pause), rel=0.04)
    np.testing.assert_allclose(books(cells), 1, atol=1e-6)


@slow
def test_a_cell_without_noise_fires_on_time():
    model = Equations(
        variables={"v": {"range": [0, 1], "upper": {"reset": 0, "refractory": 0.013}}},
        drift={"v": "2 - v"},
        initial={"v": 0},
    )
    cell = mf.simulate(model, end=100, save_every=100, count=1, max_step=0.02, precision="float64")
    spikes, since = divmod(100 + 0.013, np.log(2) + 0.013)
    assert cell["firing_rate"][-1] * 100 == pytest.approx(spikes)
    assert cell.mean[-1].item() == pytest.approx(2 - 2 * np.exp(0.013 - since), abs=0.01)


@first_quick("scheme", ["paper", "fifth", "implicit"])
def test_blowing_up_is_reported(scheme):
    with pytest.raises(mf.errors.DivergenceError, match=r"t = 2\.\d+: the firing rate blows up"):
        mf.solve(read("integrate_and_fire").replace(b=3), end=12, scheme=scheme)


ADAPTING = Equations(
    variables={
        "v": {
            "range": [-3, 1],
            "upper": {"reset": "start", "refractory": "rest", "jump": {"w": "kick"}},
        },
        "w": [0, 3],
    },
    parameters={"start": 0, "rest": 0.2, "kick": 0.3, "b": 0.3},
    fluxes={"N": "v"},
    drift={"v": "1.5 - v - w + b*N", "w": "-w/2"},
    diffusion={"v": "0.3 + 0.1*N"},
    initial={"v": {"mean": -0.5, "variance": 0.05}, "w": {"mean": 0.6, "variance": 0.02}},
)


@slow
@pytest.mark.parametrize("diversity", [None, {"rest": mf.diversity.Uniform(0.4)}])
def test_adaptation_and_a_rate_in_the_noise(diversity):
    settings = {"end": 6, "diversity": diversity}
    density = mf.solve(ADAPTING, scheme="fifth", grid=mf.Grid(nodes=3), **settings)
    cells = mf.simulate(ADAPTING, count=100_000, **settings)
    np.testing.assert_allclose(cells.mean, density.mean, atol=0.01)
    np.testing.assert_allclose(cells.variance, density.variance, rtol=0.03)
    np.testing.assert_allclose(cells["refractory"], density["refractory"], atol=0.004)


@slow
def test_the_stationary_state_of_adapting_cells():
    state, run = mf.steady(ADAPTING, grid=mf.Grid(48)), mf.solve(ADAPTING, end=16, scheme="fifth")
    # As w has no noise, the chain's fluxes would make its spread 15% too large.
    np.testing.assert_allclose(state.variance[0] ** 0.5, run.variance[-1] ** 0.5, rtol=0.01)
    assert state.summary["firing_rate"] == pytest.approx(run["firing_rate"][-1].item(), rel=0.01)
    np.testing.assert_allclose(state.mean[0], run.mean[-1], atol=0.01)
    assert books(state).item() == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize(("rest", "end"), [(0.2, 2), (0, 2), (0.01, 2), (0.2, 30)])
def test_the_implicit_scheme_with_a_reset_in_two_variables(rest, end):
    model = Equations(
        variables={
            "v": {"range": [-3, 1], "upper": {"reset": 0, "refractory": rest, "jump": {"w": 0.3}}},
            "w": [0, 3],
        },
        drift={"v": "1.5 - v", "w": "-w/2"},
        diffusion={"v": 0.3, "w": 0.1},
        initial=ADAPTING.initial,
    )
    found, fine = (mf.solve(model, end=end, scheme=name) for name in ("implicit", "fifth"))
    spread = np.sqrt(fine.variance.values.max(axis=0))
    assert (abs(found.mean - fine.mean) / spread).max() < found.summary["error"]
    np.testing.assert_allclose(found["firing_rate"][-1], fine["firing_rate"][-1], rtol=0.01)
    np.testing.assert_allclose(books(found), 1, atol=1e-5)
    assert found["minimum"].min() >= 0


LEAKY = Equations(
    variables={
        "v": {
            "range": [0, 1],
            "lower": "absorbing",
            "upper": {"reset": "to", "refractory": "rest", "jump": {"w": "kick"}},
        },
        "w": [0, 1],
    },
    parameters={"to": 0.5, "rest": 0, "kick": 0, "push": 0, "D": 0, "c": 0},
    drift={"v": "push*(w - 0.3)", "w": "v - w"},
    diffusion={"v": "D", "w": "D*(0.2 + w)"},
    correlations=[["v", "w", "c"]],
)
LINE = Equations(
    variables={
        "v": {
            "range": [0, 1],
            "lower": {"reset": 0.4},
            "upper": {"reset": "to", "refractory": "rest"},
        }
    },
    parameters=LEAKY.parameters,
    drift={"v": "push"},
    diffusion={"v": "D"},
)


@rows(
    ("scheme", "model", "precision"),
    [("paper", LEAKY, "float32"), ("implicit", LEAKY, "float64")],
    [
        ("fifth", LEAKY, "float64"),
        ("implicit", LEAKY, "float32"),
        ("paper", LINE, "float64"),
        ("implicit", LINE, "float32"),
    ],
)
@given(
    seed=st.integers(0, 2**32),
    decades=st.sampled_from([0, 2, 10, 45]),
    values=st.fixed_dictionaries(
        {
            "to": st.floats(0.01, 0.99),
            "rest": st.sampled_from([0, 1e-5, 0.03, 5]),
            "kick": st.floats(-1.5, 1.5),
            "push": st.floats(-3, 3),
            "D": st.sampled_from([0, 1e-4, 0.01, 0.3]),
            "c": st.sampled_from([-1, -0.6, 0, 0.9, 1]),
        }
    ),
)
def test_positivity_and_mass(scheme, model, precision, seed, decades, values):
    with runtime.working_precision(precision) as dtype:
        masses = stepping.rough(seed, (9, 8)[: len(model.names)], decades)
        flow = stepping.flow(model.replace(**values), "fixed", METHODS[scheme], 1.0, dtype)
        state = stepping.start(flow, masses, model.domain)
        for _ in range(40):
            state = stepping.step(flow, state, Interval(*np.array([0, 1e3], dtype)))
            assert np.min(state.density.masses) >= 0
        assert state.elapsed[0] > 0
        queues = [np.array(queue.masses, float) for queue in state.terms["exits"].queues if queue]
        assert min(map(np.min, queues)) >= 0
        held = np.array(state.density.masses, float).sum() + sum(map(np.sum, queues))
        total = held * float(state.survival) + np.array(state.terms["exits"].absorbed, float).sum()
        assert abs(total - 1) < 20 * np.finfo(dtype).eps


@slow
@pytest.mark.parametrize(("scheme", "mode"), [("paper", "forward"), ("implicit", "reverse")])
@pytest.mark.parametrize("pause", [0.0, 0.5])
def test_gradients_of_the_rate(float64, scheme, mode, pause):
    run = mf.pure_solve(read("integrate_and_fire"), end=14, scheme=scheme, mode=mode)
    differentiate = jax.jacfwd if mode == "forward" else jax.grad
    point = np.array([0.5, pause])
    found = differentiate(lambda p: run({"b": p[0], "pause": p[1]})["firing_rate"][-1])(point)
    exact = [(siegert(*(point + h)) - siegert(*(point - h))) / 2e-4 for h in 1e-4 * np.eye(2)]
    np.testing.assert_allclose(found, exact, rtol=0.01)


@slow
def test_the_gradient_of_a_choice():
    run = mf.pure_solve(mf.read_model(ROOT / "examples" / "decision.yaml"), end=8, grid=mf.Grid(32))
    slope = jax.grad(lambda v: run({"v": v})["absorbed"][-1, 0, 1])(0.8)
    assert slope == pytest.approx(2 * special.expit(1.6) * special.expit(-1.6), rel=0.005)


@slow
@pytest.mark.filterwarnings("ignore:No stationary state was found at b=2.5. the firing rate blows")
def test_both_firing_states_and_their_fold():
    result = mf.bifurcate(read("integrate_and_fire"), parameter="b", range=[1.5, 2.5])
    rates = result["firing_rate"].values[np.isclose(result["value"], 1.5)]
    assert rates == pytest.approx([siegert(1.5, 0), siegert(1.5, 0, near=2)], rel=0.005)

    def coupling(drive):
        ends = (np.array([1, 2]) - drive) / np.sqrt(2)
        return -drive * np.sqrt(np.pi) * integrate.quad(lambda u: special.erfcx(-u), *ends)[0]

    (fold,) = result.summary["bifurcations"]
    assert fold["value"] == pytest.approx(
        -optimize.minimize_scalar(coupling, (0.5, 1.5)).fun, rel=1e-3
    )
    assert "firing_rate" in result.plot()


@slow
@pytest.mark.parametrize("system", ["density", "particles"])
def test_a_scan_of_choices(system):
    model, drifts = mf.read_model(ROOT / "examples" / "decision.yaml"), np.array([0.4, 1.6])
    more = {"count": 20_000} if system == "particles" else {"grid": mf.Grid(64)}
    result = mf.scan(model, parameter="v", values=drifts, end=12, system=system, **more)
    np.testing.assert_allclose(
        result["absorbed"][:, -1, 0, 1], special.expit(2 * drifts), rtol=0.015
    )
    np.testing.assert_allclose(result["mean_passage_time"], np.tanh(drifts) / drifts, rtol=0.015)
    assert not result.warnings


@slow
def test_single_cells_are_pooled_by_who_is_left():
    settings = {
        "end": 1,
        "save_every": 0.5,
        "grids": [64],
        "counts": [],
        "count": 1,
        "replicas": 8000,
    }
    result = mf.compare(read("first_passage"), **settings)
    for name in ("mean", "mass"):
        gap = abs(result[name] - result[f"particles_{name}"]) / result[f"particles_{name}_error"]
        assert 0 < gap[1:].max() < 3.5
    assert result["kl"].item() < 2 * result["kl_floor"].item()
    assert "first_passage" in result.plot()


@slow
@pytest.mark.filterwarnings("ignore::meanfield.errors.AccuracyWarning")
def test_the_error_covers_the_flux():
    model = read("integrate_and_fire").replace(initial={"v": Normal(0, variance=0.25)})
    coarse, fine = (mf.solve(model, end=8, grid=mf.Grid(cells)) for cells in (20, 256))
    gap = abs(coarse["flux"] - fine["flux"])[1:].max() / fine["flux"][1:].max()
    assert gap / 3 < coarse.summary["error"] < 6 * gap
    assert mf.solve(model, end=8, tolerance=1e-3).summary["error"] < 1e-3
    assert mf.solve(ADAPTING, end=1, tolerance=0.05).summary["chosen"]["scheme"] == "fifth"


@rows(
    ("solver", "settings", "tolerance"),
    [(mf.solve, {}, 0.005)],
    [
        (mf.simulate, {"count": 4000}, 0.1),
        *((mf.solve, {"scheme": name}, 0.005) for name in ("fifth", "remap", "implicit")),
        (mf.steady, None, 5e-4),
    ],
)
def test_the_current_round_a_circle(solver, settings, tolerance):
    result = solver(read("washboard"), **({} if settings is None else settings | {"discard": 48}))
    assert 2 * np.pi * result.summary["current"] == pytest.approx(0.0268826, rel=tolerance)


@rows(("speed", "variables"), [(0.8, 1)], [(-0.8, 1), (0.8, 17)])
def test_steps_of_over_half_a_turn_count_their_laps(speed, variables):
    names = [f"x{i}" for i in range(variables)]
    model = Equations(
        variables={name: {"range": [0, 1], "periodic": True} for name in names},
        drift=dict.fromkeys(names, speed),
    )
    result = mf.simulate(model, end=10, save_every=5, max_step=1, count=50)
    np.testing.assert_allclose(result["flux"][1:], speed, rtol=1e-6)


@slow
def test_outliers_that_go_round_many_times_in_a_step():
    model = Equations(
        variables={"x": {"range": [0, 1], "periodic": True}},
        parameters={"speed": 1},
        drift={"x": "speed"},
    )
    diversity = {"speed": mf.diversity.Cauchy(width=2)}
    result = mf.simulate(model, end=50, save_every=50, max_step=0.1, count=200, diversity=diversity)
    speeds = Population(model, diversity=diversity, count=200).values("speed", 0)
    assert 0.1 * abs(speeds).max() > 2
    assert result["flux"][1, 0, 1] == pytest.approx(speeds.mean(), abs=0.003)


@slow
def test_a_current_as_a_field():
    model = Equations(
        variables={"x": {"range": [0, 1], "periodic": True}},
        fluxes={"J": "x"},
        drift={"x": "1 + J/2"},
        diffusion={"x": 0.1},
    )
    for result in (mf.solve(model, end=2, scheme="remap"), mf.simulate(model, end=2)):
        assert result.summary["current"] == pytest.approx(2, rel=0.01)
