"""Problems on which two grids can agree on a wrong answer, and the remedies that warnings name."""

import re
import warnings

import numpy as np
import pytest
from scipy import integrate, special

import meanfield as mf
from meanfield.models import Equations
from meanfield.numerics import accuracy
from meanfield.runs import progress
from tests.support import first_quick, fresh, held_out, manual, problems, rows

pytestmark = pytest.mark.filterwarnings("ignore::meanfield.errors.AccuracyWarning")

CIRCLE = {"range": ["-pi", "pi"], "periodic": True}
CASES = fresh.CASES | held_out.CASES


def honest(result, true):
    """It is within 2%, or it warns with at least half of the `true` error."""
    return true < 0.02 or (result.summary["error"] >= true / 2 and bool(result.warnings))


def met_or_said(result, true, tolerance=0.01):
    if result.summary["error"] <= tolerance:
        return true < tolerance
    return "was not reached" in result.warnings[0] and result.summary["error"] >= true / 2


@pytest.mark.parametrize("order", [0.5, 1, 1.7, 2])
def test_three_answers_give_their_order_and_so_the_error(order):
    fine, middle, coarse = 1 + 0.01 * 1.5 ** (order * np.arange(3))
    seen = accuracy.observed_order(middle - fine, coarse - middle, most=2)
    assert seen == pytest.approx(order)
    assert accuracy.estimate(fine, middle, gap=accuracy.gap_at(seen)) == pytest.approx(0.0125)


def test_an_order_that_cannot_be_believed_is_not():
    assert accuracy.observed_order(1, 100, most=2) == 2
    assert accuracy.observed_order(1, 0.1, most=2) == accuracy.observed_order(0, 0, 2) == 0.5


@pytest.mark.slow
@first_quick("name", sorted(CASES, key=lambda name: name != "self_heating"))
def test_fifteen_problems_of_other_kinds(name):
    error, true, warned = fresh.errors(CASES[name])
    stated = manual.row("accuracy.md", "What is new in it", f"`{name}`")
    assert error > true / 2 and warned == (error > 0.02)
    assert (error, true) == pytest.approx(
        [float(cell.split(",")[0]) for cell in stated[-2:]], rel=0.25
    )


def test_the_manuals_tables_meet_the_aim():
    """Each of their rows is held to a run by another test."""
    pairs = [cells[2:4] for cells in manual.table("accuracy.md", "What makes it hard")]
    pairs += [cells[-2:] for cells in manual.table("accuracy.md", "What is new in it")]
    pairs += [c[i : i + 2] for c in manual.table("accuracy.md", "α, K, D") for i in (1, 3, 5)]
    ratios = np.array([float(error.split(",")[0]) / float(true) for error, true in pairs])
    assert np.mean(ratios >= 1) >= 0.9 and ratios.min() >= 0.5 and np.median(ratios) < 3


@pytest.mark.slow
@rows("scheme, cells", [("implicit", 48)], [("paper", 24), ("remap", 16), ("steady", 40)])
def test_density_error(scheme, cells):
    model = fresh.line([-6, 6], "-x - x^3/4", 0.5, fresh.normal(1, 0.3))
    if scheme == "steady":
        result = mf.steady(model, grid=mf.Grid(cells, "fixed"))
    else:
        result = mf.solve(model, end=12, scheme=scheme, grid=mf.Grid(cells))
    edges = np.linspace(*result["window"].values[-1, 0], 50 * cells + 1)
    exact = np.exp(-((edges[1:] + edges[:-1]) ** 2) / 4 - (edges[1:] + edges[:-1]) ** 4 / 128)
    exact = exact.reshape(cells, -1).sum(axis=1) / exact.sum()
    found = result["marginal_x"].values[-1]
    true = np.abs(found / found.sum() - exact).sum()
    assert true < result.summary["density_error"] < 8 * true


def siegert(mu, sigma):
    ends = -mu / sigma, (20 - mu) / sigma
    return 1 / (
        2 + 10 * np.pi**0.5 * integrate.quad(lambda u: special.erfcx(-u), *ends, limit=500)[0]
    )


@first_quick("mu, sigma", [(19.9, 0.05), (19.9, 0.1), (19.75, 0.12), (19.95, 0.02), (19.6, 0.2)], 0)
def test_the_error_of_steady_covers_the_firing_rate(mu, sigma):
    model, exact = problems.read("near_threshold").replace(mu=mu, sigma=sigma), siegert(mu, sigma)
    result = mf.steady(model)
    assert honest(result, abs(result.summary["firing_rate"] / exact - 1))
    result = mf.steady(model, tolerance=0.01)
    assert result.summary["firing_rate"] == pytest.approx(exact, rel=0.01)
    assert result.summary["chosen"]["cells"] == result.config["grid"]["cells"]


@pytest.mark.slow
def test_and_the_current_round_a_circle():
    """Stratonovich's formula for a tilted washboard."""
    model, x = (
        fresh.line(CIRCLE, "0.9 - sin(x)", 0.01, fresh.normal(1, 0.1)),
        np.arange(2000) * np.pi / 1000,
    )
    lags = x + np.pi / 2000
    climbs = np.exp((np.cos(x[:, None]) - np.cos(x[:, None] + lags) - 0.9 * lags) / 0.01)
    exact = 0.01 / (climbs.sum() * (np.pi / 1000) ** 2)
    result = mf.steady(model, grid=mf.Grid(96))
    assert result.summary["error"] > abs(result.summary["current"] / exact - 1) > 0.002
    assert (
        mf.steady(model.replace(), tolerance=1e-4, budget=1e-3).warnings[0].endswith("raise that.")
    )
    assert (
        mf.steady(fresh.line(CIRCLE, "-sin(x)", 0.3, fresh.normal(1, 0.1))).summary["error"] < 1e-3
    )


def harmonic(result, k, name="th"):
    density, x = result[f"marginal_{name}"].values, result[f"centres_{name}"].values
    return np.abs((density * np.exp(1j * k * x)).sum(axis=1)) / density.sum(axis=1)


@rows("k", [], [(2,), (5,)])
def test_a_higher_harmonic_that_comes_back_into_phase(k):
    """Clusters whose frequencies differ dissolve, and their first harmonic is 0 throughout."""
    places = np.pi * ((2 * np.arange(k) + 1) / k - 1)
    model = Equations(
        variables={"th": CIRCLE},
        parameters={"omega": 0},
        drift={"th": "omega"},
        diffusion={"th": 0.001},
        initial={"th": [fresh.normal(place, 0.02) for place in places]},
    )
    settings, t = {"end": 8, "diversity": {"omega": mf.diversity.Normal(sd=1)}}, np.arange(9)
    exact = np.exp(-(k**2) * (0.01 + 0.001 * t + t**2 / 2))
    result = mf.solve(model, **settings, scheme="remap")
    true = np.abs(harmonic(result, k) - exact)[1:].max()
    assert true > 0.3 and honest(result, true)
    result = mf.solve(model, **settings, tolerance=0.01, budget=120)
    assert met_or_said(result, np.abs(harmonic(result, k) - exact)[1:].max())


def spectral_clusters():
    """The 16th harmonic at t = 400, from one cluster and the exact transform of the kernel."""
    k, radius = 32 * np.pi * np.arange(33), 0.025
    pull = 2j * (np.sin(k * radius) - k * radius * np.cos(k * radius)) / np.maximum(k, 1) ** 2

    def slopes(_, density):
        waves = np.fft.rfft(density)
        flux = np.fft.rfft(density * np.fft.irfft(pull * waves))
        return np.fft.irfft(-1j * k * flux - 4.6e-6 * k**2 * waves)

    start = 1 + 0.1 * np.cos(np.pi * np.arange(64) / 32)
    density = integrate.solve_ivp(slopes, (0, 400), start, rtol=1e-8, atol=1e-10).y[:, -1]
    return abs(np.fft.rfft(density)[1]) / 64


@pytest.mark.slow
def test_sixteen_clusters():
    def gap(result):
        return abs(harmonic(result, 32 * np.pi, "x")[-1] - exact)

    model = Equations(
        variables={"x": {"range": [0, 1], "periodic": True}},
        kernels={"p": "-x*(abs(x) < 0.025)"},
        drift={"x": "p"},
        diffusion={"x": 4.6e-6},
    )
    model = mf.initial.start_from(model, 1 + 0.1 * np.cos(np.pi * (np.arange(1024) + 0.5) / 32))
    result, exact = mf.solve(model, end=400, save_every=40), spectral_clusters()
    assert honest(result, gap(result)) and result.summary["error"] > gap(result) > 0.01
    assert gap(mf.solve(model, end=400, save_every=40, tolerance=0.01)) < 0.01


THETA = Equations(
    variables={"th": CIRCLE},
    parameters={"eta": -5, "J": 15},
    fluxes={"r": "th"},
    drift={"th": "1 - cos(th) + (1 + cos(th))*(eta + J*r)"},
)


@rows("command", [], [(mf.solve,), (mf.simulate,)])
def test_montbrio_pazo_and_roxins_network(command):
    """With a Cauchy law, its rate r and mean voltage v obey two equations exactly."""

    def slopes(_, y):
        return 1 / np.pi + 2 * y[0] * y[1], y[1] ** 2 - 5 + 15 * y[0] - (np.pi * y[0]) ** 2

    r, v = integrate.solve_ivp(
        slopes, (0, 4), [1 / np.pi, 0], t_eval=np.linspace(0, 4, 41), rtol=1e-9
    ).y
    exact = np.abs((1 - np.pi * r + 1j * v) / (1 + np.pi * r - 1j * v))
    law = {"eta": mf.diversity.Cauchy(width=1, quantiles=True)}
    result = command(THETA, end=4, save_every=0.1, diversity=law)
    assert honest(result, np.abs(result["order_parameter"] - exact).max())


@pytest.mark.slow
@pytest.mark.parametrize("cells", [None, [56, 48, 32]])
def test_lorenzs_attractor(cells):
    """The moments at t = 3 are from 40,000 particles of a plain NumPy loop."""
    model = Equations(
        variables={"x": [-30, 30], "y": [-40, 40], "z": [-5, 60]},
        drift={"x": "10*(y - x)", "y": "x*(28 - z) - y", "z": "x*y - 8/3*z"},
        diffusion=dict.fromkeys("xyz", 1),
        initial={"x": fresh.normal(1, 1), "y": fresh.normal(1, 1), "z": fresh.normal(25, 1)},
    )
    result = mf.solve(model, end=3, save_every=0.1, scheme="remap", grid=mf.Grid(cells))
    cells = mf.simulate(model, end=3, save_every=0.1, count=40_000, estimate_error=False)
    np.testing.assert_allclose(cells.variance[-1] ** 0.5, [7.71, 6.55, 7.15], rtol=0.03)
    assert honest(result, problems.gap(result, cells.mean.values, cells.variance.values))


@pytest.mark.slow
def test_a_harmonic_of_particles():
    """Euler's step leaves each of three clusters too wide, unseen by the first harmonic."""
    start = [fresh.normal(place, 0.01) for place in (-2 * np.pi / 3, 0, 2 * np.pi / 3)]
    model = Equations(
        variables={"th": CIRCLE},
        drift={"th": "-sin(3*th)"},
        diffusion={"th": 0.03},
        initial={"th": start},
    )
    result = mf.simulate(model, end=3, integrator="euler", max_step=0.25, count=60_000)
    k = np.arange(1, 11)
    true = np.abs(np.exp(-(k**2) * 0.045) - np.exp(-(k**2) * 0.045 / (1 - 0.375))).max()
    assert true < result.summary["error"] < 3 * true


@pytest.mark.slow
def test_chaos_hides_the_gap_of_particles_and_error_says_so():
    model = Equations(
        variables={"x": [-30, 30], "y": [-40, 40], "z": [-5, 60]},
        drift={"x": "10*(y - x)", "y": "x*(28 - z) - y", "z": "x*y - 8/3*z"},
        diffusion=dict.fromkeys("xyz", 1),
        initial={"x": 1, "y": 1, "z": 25},
    )
    assert 0.002 < mf.simulate(model, end=20).summary["error"] < 0.03


@pytest.mark.slow
@first_quick("shown", [True, False])
def test_a_hopeless_run_names_a_scheme_that_works(monkeypatch, capsys, recwarn, shown):
    class Named(Exception):
        pass

    def update(self, *arguments):
        original(self, *arguments)
        if self.remedy is None:
            raise Named

    original, model = progress.Progress.update, problems.read("exponential_neuron")
    with monkeypatch.context() as patch, pytest.raises(Named):
        patch.setattr(progress.Progress, "update", update)
        mf.solve(model, progress=shown)
    said = capsys.readouterr().err if shown else str(recwarn.pop(RuntimeWarning).message)
    scheme = re.search(r"To finish sooner, use scheme=(\w+)", said)[1]
    result = mf.solve(model, end=500, save_every=50, scheme=scheme, estimate_error=False)
    assert float(result["firing_rate"][-1]) == pytest.approx(0.0191548, rel=0.02)


@pytest.mark.slow
def test_the_grid_that_a_warning_names_is_fine_enough():
    settings = {"end": 3, "scheme": "implicit", "estimate_error": False}
    model = fresh.line([-6, 6], "-x", 0.02, fresh.normal(0, 0.02))
    (warning,) = mf.solve(model, **settings, grid=mf.Grid(64)).warnings
    cells = int(re.search(r"grid.cells=\[(\d+)", warning)[1])
    result = mf.solve(model, **settings, grid=mf.Grid(cells))
    assert not result.warnings and float(result.variance[-1, 0]) == pytest.approx(0.02, rel=0.03)


@pytest.mark.slow
def test_the_remedies_for_mass_against_the_window():
    model, settings = problems.read("no_walls"), {"end": 10, "estimate_error": False}
    assert "has no wall" in mf.solve(model, **settings, grid=mf.Grid(window="fixed")).warnings[-1]
    wider = model.replace(variables=[mf.models.Variable("x", -10, 30, walls=False)])
    assert not mf.solve(wider, **settings, grid=mf.Grid(256, "fixed")).warnings
    assert not mf.solve(model, **settings, scheme="remap").warnings
    assert "swept up" in mf.solve(model, **settings, grid=mf.Grid(32, tail=0.01)).warnings[-1]
    assert not mf.solve(model, **settings, grid=mf.Grid(32, tail=1e-5)).warnings


@pytest.mark.slow
def test_the_remedy_for_wells_that_steady_cannot_weigh():
    model = problems.read("escape").replace(D=0.004)
    assert any("solve with scheme=implicit" in note for note in mf.steady(model).warnings)
    assert float(mf.solve(model, end=1000, scheme="implicit").mean[-1, 0]) == pytest.approx(
        -1, abs=0.01
    )


@pytest.mark.slow
def test_the_remedy_for_a_branch_that_ends():
    """Once |h| is over ½ there is no stationary state, and the cell runs to the wall."""
    model = Equations(
        variables={"x": [-2, 2]}, parameters={"h": 0}, drift={"x": "h - sin(x)/2"}, initial={"x": 0}
    )
    assert any(
        "Use scan" in note for note in mf.bifurcate(model, parameter="h", range=(0, 1)).warnings
    )
    means = mf.scan(model, parameter="h", values=[0.25, 1], count=1)["mean"][:, -1, 0]
    np.testing.assert_allclose(means, [np.pi / 6, 2], atol=0.05)


@pytest.mark.slow
def test_the_remedy_for_cells_far_outside_the_range():
    model = problems.read("no_walls").replace(
        variables=[mf.models.Variable("x", -1, 1, walls=False)]
    )
    assert "widen model.variables.x" in mf.simulate(model, end=10, count=500).warnings[0]
    wider = model.replace(variables=[mf.models.Variable("x", -10, 30, walls=False)])
    assert not mf.simulate(wider, end=10, count=500).warnings


def ring(**drift):
    """A Hopf point at a = 0, from which grows a cycle of radius √a."""
    drift = {"x": "x*(a - r) - y*w", "y": "y*(a - r) + x*w", "z": "-z"} | drift
    return Equations(
        variables={name: [-3, 3] for name in "xyz"},
        parameters={"a": 0},
        definitions={"r": "x^2 + y^2", "w": drift.pop("w", 1)},
        drift=drift,
        initial={"x": 0.1, "y": 0, "z": 0},
    )


@pytest.mark.slow
def test_the_remedy_for_a_bifurcation_that_cannot_be_located():
    """The formula has no value close to the pitchfork."""
    drift = "(h - 0.33)*x - x^3 + 0*sqrt(abs(h - 0.33) - 0.002)"
    model = fresh.line([-2, 2], drift, 0, 0, parameters={"h": 0}).replace(initial={"x": 0})
    (warning,) = mf.bifurcate(model, parameter="h", range=(0, 1), system="particles").warnings
    assert "could not be located" in warning and "Use scan" in warning
    near = model.replace(initial={"x": 0.1})
    means = mf.scan(near, parameter="h", values=[0.3, 0.37], count=1, end=300)["mean"][:, -1, 0]
    np.testing.assert_allclose(means, [0, 0.2], atol=1e-3)


@pytest.mark.slow
def test_the_remedy_for_cycles_that_end():
    """At a = 1 a stationary state appears on the cycle."""
    model, keys = ring(w="1 - x"), {"parameter": "a", "continue_cycles": True, "points": 8}
    (warning,) = mf.bifurcate(model, range=(-0.5, 2), **keys).warnings
    assert "no cycle was found beyond 0.99" in warning and "Use scan" in warning
    runs = mf.scan(model, parameter="a", values=[0.75, 1.2], count=1, end=200, save_every=0.25)
    np.testing.assert_allclose(runs["period"], [4 * np.pi, np.nan], rtol=1e-3)


@pytest.mark.slow
def test_the_remedy_for_a_change_of_a_cycle_that_cannot_be_located():
    model = ring(z="(r - 0.53)*z - z^3 + 0*sqrt(abs(a - 0.53) - 0.002)")
    result = mf.bifurcate(model, parameter="a", range=(-0.5, 1), continue_cycles=True, points=8)
    assert "cycle_stable shows" in result.warnings[0]
    np.testing.assert_array_equal(result["cycle_stable"], result["cycle_value"] < 0.53)


@pytest.mark.slow
def test_the_remedy_for_a_poor_fit():
    model = fresh.line([-4, 4], "cos(w*t) - k*x", 0, 0, parameters={"w": 2.25, "k": 1})
    t = np.linspace(0, 20, 201)
    data = t, (np.cos(2 * t) + 2 * np.sin(2 * t) - np.exp(-t)) / 5
    assert "list other parameters" in mf.fit(model, data, free="k", calibrate=False).warnings[-1]
    result = mf.fit(model.replace(w=2.1), data, free="w", calibrate=False)
    assert result.summary["parameters"]["w"] == pytest.approx(2, rel=1e-3) and not result.warnings


@pytest.mark.slow
def test_the_remedy_for_a_hopeless_run_of_particles():
    model = fresh.line([-4, 4], "-x", 0.5, fresh.normal(2, 0.5))
    with warnings.catch_warnings(action="error"), pytest.raises(RuntimeWarning, match="a longer"):
        mf.simulate(model, end=3, max_step=1e-8, count=100_000)
    result = mf.simulate(model, end=3, max_step=0.05, count=100_000)
    assert abs(result.mean[:, 0] - 2 * np.exp(-result.time)).max() < 0.01
    assert result.summary["error"] < 0.01


@pytest.mark.slow
def test_the_remedy_for_finer_runs_that_do_no_better():
    """Noise that is far below any grid's own leaves a spike, which particles place exactly."""
    model = fresh.line([-1, 1], "-sign(x - 0.3001)", 1e-12, 0.3001)
    keys = {"end": 1, "scheme": "implicit", "grid": mf.Grid(16)}
    assert "check the answer with simulate" in mf.solve(model, tolerance=0.01, **keys).warnings[0]
    result = mf.simulate(model, end=1, count=100, max_step=1e-4)
    assert abs(result.mean - 0.3001).max() < 2e-4
