"""The field's standard problems: each answer is right, or says that it is not."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize

import meanfield as mf
from meanfield.density.nodes import quadrature
from meanfield.diversity import Cauchy, Normal
from meanfield.errors import AccuracyWarning
from meanfield.models import Equations
from meanfield.population.switches import switch_times
from tests.support import first_quick, line, manual, problems, rows

pytestmark = pytest.mark.filterwarnings("ignore:The grid is too coarse")

MENDED = {"neutral", "wright_fisher", "cir", "wealth", "no_walls", "drifting", "pulse", "escape"}


@first_quick("name", problems.HARD + problems.EASY)
def test_default_runs_know_their_error(name):
    result = problems.solve(name)
    error, true = result.summary["error"], problems.true_error(name, result)
    stated = manual.row("accuracy.md", "What makes it hard", f"`{name}`")
    assert error > true / 2 and error == pytest.approx(float(stated[2].split(",")[0]), rel=0.25)
    assert true <= 1.2 * manual.at_most(stated[3])
    assert bool(result.warnings) == ("warned" in stated[2])
    if name in MENDED or name in problems.EASY:
        assert true < 0.02 and not result.warnings
    assert true < 0.02 or result.warnings


@rows(
    "name, scheme",
    [("pulse", "paper")],
    [("no_walls", "paper"), ("drifting", "fifth"), ("cir", "fifth")]
    + [(name, "remap") for name in sorted(MENDED - {"escape"})],
)
def test_other_schemes_are_mended_too(name, scheme):
    result = problems.solve(name, scheme=scheme)
    np.testing.assert_allclose(result.variance[-1], problems.exact(name)[1][-1], rtol=0.03)
    assert problems.true_error(name, result) < 0.015


@pytest.mark.slow
@pytest.mark.parametrize("name", ["neutral", "cir"])
def test_the_papers_scheme_on_the_fixed_box_says_that_it_is_wrong(name):
    result = problems.solve(name, grid=mf.Grid(window="fixed"))
    assert 1 / 3 < result.summary["error"] / problems.true_error(name, result) < 3
    assert "tolerance=" in result.warnings[0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The error in a mean")  # on 64 cells it is of first order
def test_a_vanishing_diffusion_in_two_variables():
    model = Equations(
        variables={"y": [-5, 5], "x": [0, 1]},
        drift={"x": 0, "y": "x - y"},
        diffusion={"x": "x*(1 - x)*(1 + tanh(y)^2)/2", "y": 0.5},
        initial={"x": {"mean": 0.2, "variance": 0.001}, "y": {"mean": 0.2, "variance": 0.1}},
    )
    for scheme in ("paper", "remap", "implicit"):
        result = mf.solve(model, end=3, scheme=scheme)
        np.testing.assert_allclose(result.mean, 0.2, atol=0.005)
        assert (abs(result.mean - 0.2) / result.variance[-1] ** 0.5).max() < result.summary["error"]


@pytest.mark.slow
def test_a_window_stops_at_an_open_end_beyond_which_the_model_is_undefined():
    model = problems.read("cir").replace(variables=[mf.models.Variable("x", 0, 3, walls=False)])
    result = mf.solve(model, end=10)
    assert problems.true_error("cir", result) < 0.02
    assert 0 <= result["window"].min() < 1e-6 and result["window"].max() > 10


@pytest.mark.slow
def test_a_fixed_box_that_holds_mass_back_says_so():
    result = problems.solve("no_walls", grid=mf.Grid(window="fixed"))
    assert result.summary["error"] > 0.5 and "has no wall" in result.warnings[-1]


@pytest.mark.slow
def test_an_escape_by_a_tail_that_the_window_cuts_off_is_noticed():
    model = problems.read("escape").replace(D=0.025)
    with pytest.warns(AccuracyWarning, match="error in a mean"):
        mf.solve(model, end=500, save_every=100, grid=mf.Grid(64, tail=2e-4))


@pytest.mark.slow
def test_the_windows_ends_lose_nothing_to_rounding():
    model = line(lambda t, x, m: -x, 0.5, start=mf.initial.Normal(2, variance=0.5), domain=(-9, 9))
    result = mf.solve(model, end=1, grid=mf.Grid(1024))
    assert abs(result.mean[-1, 0] - 2 / np.e) < 2e-5


@pytest.mark.slow
def test_a_kernels_cut_off_is_not_rounded_to_whole_cells():
    a, b = (problems.solve("hk", grid=mf.Grid(n))["order_parameter"] for n in (85, 128))
    assert abs(a - b).max() < 0.002


@first_quick(
    ("drift", "times"),
    [
        ("(t > 1)*(t < 1.000001) + x*(x > t)", [1, 1.000001]),
        ("(mod(t, 4) < 1e-5) + floor(t/7)", [1e-5, 4, 4.00001, 7, 8, 8.00001]),
        ("abs(t - a) < 1e-6", [3 - 1e-6, 3, 3 + 1e-6]),
        ("sin(t)*x", []),
    ],
    4,
)
def test_jumps_in_time_are_found_however_brief(drift, times):
    model = Equations(variables={"x": [0, 1]}, parameters={"a": 3}, drift={"x": drift})
    found = switch_times(model, 10)
    np.testing.assert_allclose(found, times, rtol=1e-12)


def test_jumps_in_a_class_are_found_too():
    model = line(lambda t, x, m: jnp.where(t >= 0.3, x, jnp.minimum(t, 0.1)))
    np.testing.assert_allclose(switch_times(model, 1), [0.1, 0.3])


def locked(law, K, **settings):
    model = problems.read("kuramoto_freq").replace(K=K)
    result = mf.solve(model, end=60, scheme="remap", diversity={"omega": law}, **settings)
    return result["order_parameter"].values


def exact_order_parameter(density, K, D=0.05):
    """Each frequency's stationary phasor is a continued fraction, and their mean must be r."""

    def phasor(omega, r):
        ratio = 0
        for n in range(200, 0, -1):
            ratio = K * r / (2 * (n * D + 1j * omega) + K * r * ratio)
        return ratio.real

    def mean(r):
        return 2 * integrate.quad(lambda w: density(w) * phasor(w, r), 0, np.inf)[0]

    return optimize.brentq(lambda r: mean(r) - r, 0.05, 1)


@pytest.mark.slow
def test_even_nodes_dephase_and_lock():
    grid = mf.Grid(nodes=128)
    assert locked(Normal(1), 1.4, grid=grid)[-1] < 0.002
    assert locked(Normal(1), 2, grid=grid)[-1] == pytest.approx(0.6638, abs=0.002)


@pytest.mark.slow
def test_a_cauchy_law_as_a_density_and_as_particles():
    exact = exact_order_parameter(lambda w: 0.5 / np.pi / (w**2 + 0.25), 2)
    with pytest.warns(mf.AccuracyWarning, match="harmonic"):  # fewer nodes come back into phase
        found = locked(Cauchy(0.5), 2, grid=mf.Grid(nodes=64))
    assert found[-1] == pytest.approx(exact, abs=0.01)
    model, law = problems.read("kuramoto_freq").replace(K=2), Cauchy(0.5, quantiles=True)
    cells = mf.simulate(model, end=30, max_step=0.02, diversity={"omega": law})
    assert cells.summary["order_parameter"] == pytest.approx(exact, abs=0.01)


@pytest.mark.parametrize(
    ("law", "decay"),
    [(Normal(1), lambda t: np.exp(-(t**2) / 2)), (Cauchy(1), lambda t: np.exp(-t))],
)
def test_an_even_rule_meets_the_characteristic_function(law, decay):
    grid, t = mf.Grid(nodes=200), np.linspace(0, 20, 81)
    weights, values = quadrature(problems.read("kuramoto_freq"), {"omega": law}, grid)
    assert np.abs(np.cos(t[:, None] * values["omega"]) @ weights - decay(t)).max() < 0.06
    assert weights.sum() == pytest.approx(1)
