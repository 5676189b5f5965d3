import json

import numpy as np
import pytest
from scipy import integrate, special

import meanfield as mf
from meanfield.models import DesaiZwanzig, Equations, Goodwin, Kuramoto
from tests.support import ROOT, manual, rows

silent = pytest.mark.filterwarnings("ignore:There is no bifurcation")


def crossings(result):
    return [(found["kind"], found["value"]) for found in result.summary["bifurcations"]]


@pytest.mark.slow
def test_one_goodwin_cell_against_the_closed_form(tmp_path):
    result = mf.bifurcate(
        Goodwin(D=0),
        parameter="alpha",
        range=(1.4, 1.8),
        points=3,
        second_parameter="n",
        second_values=[8, 30],
        output=tmp_path,
    )
    exact = [(8 / (n - 8)) ** (1 / n) * n / (n - 8) for n in (20, 30)]
    (hopf,) = json.loads((tmp_path / "summary.json").read_text())["bifurcations"]
    assert (hopf["kind"], hopf["value"]) == ("hopf", pytest.approx(exact[0], abs=1e-8))
    assert hopf["period"] == pytest.approx(6.4885 * 2 * np.pi / 3**0.5)
    assert exact[1] < 1.4 and np.isnan(result["threshold"]).all()  # one has none, one is below
    assert result["stable"].values.tolist() == [1, 1, 0]
    assert result["period"][-1] == pytest.approx(23.544, abs=0.002)

    def cell(_, u):
        return [1.8 / (1 + u[2] ** 20) - u[0], u[0] - u[1], u[1] - u[2]]

    orbit = integrate.solve_ivp(
        cell, (0, 200), [1, 0.9, 0.9], t_eval=np.linspace(190, 200, 999), rtol=1e-8
    ).y
    np.testing.assert_allclose(
        [result["peak"][-1], result["trough"][-1]], [orbit.max(1), orbit.min(1)], atol=2e-3
    )
    assert set(mf.load(tmp_path).plot(tmp_path)) == {"bifurcations", "thresholds"}
    result.export(tmp_path / "points.csv")
    assert np.genfromtxt(tmp_path / "points.csv", delimiter=",", names=True)["value"][-1] == 1.8
    with pytest.raises(mf.errors.InputError, match="no density to animate"):
        result.animate(tmp_path / "none.gif")
    with pytest.raises(mf.errors.InputError, match="command was bifurcate and is now solve"):
        mf.solve(Goodwin(), output=tmp_path, resume=True)


def test_a_branch_is_followed_round_both_folds():
    model = Equations(
        variables={"x": [-2, 2]}, parameters={"h": 0}, drift={"x": "h + x - x^3"}, initial={"x": -1}
    )
    result = mf.bifurcate(model, parameter="h", range=(-1, 1))
    fold = 2 / 27**0.5
    assert crossings(result) == [("real", pytest.approx(sign * fold, abs=1e-6)) for sign in (-1, 1)]
    assert (result["stable"] == (abs(result.mean[:, 0]) > 3**-0.5)).all() and not result[
        "stable"
    ].all()


@pytest.mark.slow
def test_the_desai_zwanzig_pitchfork():
    result = mf.bifurcate(DesaiZwanzig(), parameter="D", range=(0.3, 0.6))
    (found,) = result.summary["bifurcations"]
    assert abs(result["bifurcation_mean"].item()) < 2e-3
    exact = 4 * (special.gamma(0.75) / special.gamma(0.25)) ** 2
    assert found["kind"] == "real" and found["period"] is None
    assert abs(found["value"] - exact) < min(3 * found["error"], 1e-3 * exact)


@rows("omega, kind", [], [(0.25, "hopf"), (0, "real")])
def test_the_kuramoto_threshold(omega, kind):
    result = mf.bifurcate(Kuramoto(omega=omega), range=(0.1, 0.5), points=4, cycles=False)
    assert crossings(result) == [(kind, pytest.approx(0.2, rel=1e-4))]


@pytest.mark.slow
def test_a_kernel_and_diversity_have_their_exact_thresholds():
    model = mf.read_model(ROOT / "examples" / "aggregation.yaml")
    found = mf.bifurcate(model, parameter="D", range=(0.15, 0.3), points=3)
    assert crossings(found) == [
        ("real", pytest.approx(0.6 / (2 * np.pi) ** 0.5 * np.exp(-0.18), rel=1e-3))
    ]
    # Strogatz and Mirollo: 2/K = ∫ D g(ω)/(D² + ω²) dω.
    spread = {"omega": mf.diversity.Uniform(0.2)}
    found = mf.bifurcate(
        Kuramoto(), range=(0.1, 0.5), points=3, diversity=spread, grid=mf.Grid(24), cycles=False
    )
    assert crossings(found)[0] == ("hopf", pytest.approx(0.8 / np.pi, rel=1e-3))


@silent
def test_krylov_methods_find_an_ornstein_uhlenbeck_spectrum():
    model = Equations(
        variables={"x": [-3, 3], "y": [-3, 3]},
        parameters={"b": 0},
        fields={"m": "x"},
        drift={"x": "b*m - x - y/2 + 0.3", "y": "2*x - y"},
        diffusion={"x": 0.1, "y": 0.05},
        initial={name: {"mean": 0, "variance": 0.1} for name in "xy"},
    )
    result = mf.bifurcate(model, parameter="b", range=(0.5, 1), points=2, grid=mf.Grid(36))
    leading = (result["growth_rate"] + 1j * result["frequency"])[-1, 0]
    assert leading == pytest.approx(-0.5 + 0.75**0.5 * 1j, abs=1e-3)  # and not the zero of mass
    np.testing.assert_allclose(result.mean[-1], [0.3, 0.6], atol=1e-4)
    assert "from b=0.5 to 1: all are stable" in result.warnings[0] and not crossings(result)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::meanfield.errors.AccuracyWarning")
@pytest.mark.parametrize(
    ("row", "fixed", "name", "span"),
    [
        (0, {"D": 0.01}, "K", (0.1, 1)),
        (1, {"K": 0.6, "D": 0.01}, "alpha", (1.5, 3)),
        (2, {"K": 0.6, "D": 0.025}, "alpha", (1.5, 3)),
        (3, {"K": 0.6, "D": 0.05}, "alpha", (1.5, 3)),
        (4, {"K": 0.6}, "D", (0.008, 0.04)),
        (5, {"K": 0.6, "alpha": 3}, "D", (0.02, 0.2)),
    ],
)
def test_thresholds_from_growth_rates_of_a_million_particles(row, fixed, name, span):
    result = mf.bifurcate(Goodwin(**fixed), parameter=name, range=span, points=4, cycles=False)
    *_, stated, reference = manual.table("bifurcations.md", "Varied")[row]
    value, error = map(float, stated.split("±"))
    assert crossings(result) == [("hopf", pytest.approx(value, abs=2 * error))]
    assert crossings(result) == [("hopf", pytest.approx(float(reference), rel=0.03))]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::meanfield.errors.AccuracyWarning")
@pytest.mark.parametrize(
    ("fixed", "name", "below", "above", "quiet"),
    [
        ({"D": 0.01}, "K", 0.29, 0.34, 400),
        ({"K": 0.6, "D": 0.05}, "alpha", 2.06, 2.11, 140),
        ({"K": 0.6, "alpha": 3}, "D", 0.118, 0.104, 100),
    ],
)
def test_direct_runs_decay_and_grow_on_either_side(fixed, name, below, above, quiet):
    def growth(value):
        # A spell without coupling leaves a swing that is small enough to be linear.
        model, uncoupled = Goodwin(**fixed, **{name: value}), [mf.Protocol("K", 0, 0, quiet)]
        run = mf.solve(model, end=quiet + 240, scheme="fifth", protocols=uncoupled)["readout"]
        early, late = (np.ptp(run.values[quiet + t : quiet + t + 48]) for t in (72, 192))
        return late / early

    assert growth(below) < 1 < growth(above)


def test_no_stationary_state_is_an_error_and_not_a_number():
    model = Equations(variables={"x": [-2, 2]}, parameters={"h": 1}, drift={"x": "h + sin(x)/2"})
    with pytest.raises(mf.errors.ConvergenceError, match="No stationary state was found at h=1"):
        mf.bifurcate(model, parameter="h", range=(1, 2))


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        (Goodwin(), {"parameter": "k"}, "did you mean K"),
        (Goodwin(), {"range": (1, 1)}, "two different numbers"),
        (Goodwin(), {"parameter": "D", "range": (-1, 1)}, "model.D=-1"),
        (Goodwin(), {"second_parameter": "D"}, "second_values"),
        (Goodwin(), {"parameter": "diversity.K.sd"}, "without diversity"),
        (Goodwin(), {"grid": mf.Grid(900)}, "GB of memory"),
        (Goodwin(D=0), {"system": "density"}, "needs noise"),
        (
            Equations(variables={"x": [0, 1]}, parameters={"K": 1}, drift={"x": "sin(t)"}),
            {},
            "depends on time",
        ),
    ],
)
def test_refusals(model, settings, message):
    with pytest.raises(mf.errors.InputError, match=message):
        mf.bifurcate(model, **settings)
