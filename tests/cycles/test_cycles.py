"""Periodic orbits, their phase response and their branches, against exact values."""

import functools
from types import SimpleNamespace

import numpy as np
import pytest
import scipy

import meanfield as mf
from meanfield.analysis.entrainment import entrained
from meanfield.cycles import orbits
from meanfield.cycles.shooters import Path
from meanfield.models import Equations
from meanfield.numerics import krylov
from meanfield.numerics.accuracy import SAFETY
from tests.support.problems import read

slow = pytest.mark.slow

HOPF = Equations(
    variables={"x": [-2, 2], "y": [-2, 2]},
    parameters={"L": 0, "w": 2, "mu": 1, "a": -1, "b": 0},
    definitions={"g": "mu + a*(x^2 + y^2) + b*(x^2 + y^2)^2"},
    drift={"x": "g*x - w*y + L", "y": "g*y + w*x"},
    initial={"x": 0.01, "y": 0},
)
QUINTIC = HOPF.replace(w=1, a=1, b=-1)


def multipliers(result):
    return np.array(result.summary["multipliers"]) @ [1, 1j]


def test_a_circle_and_its_phase_response(tmp_path):
    result = mf.cycle(HOPF, response="L", output=tmp_path)
    assert result.summary["period"] == pytest.approx(np.pi, rel=1e-8)
    np.testing.assert_allclose(multipliers(result), [1, np.exp(-2 * np.pi)], rtol=1e-5)
    np.testing.assert_allclose(result["readout"], np.cos(2 * result.time), atol=1e-4)
    exact = -np.sin(2 * np.pi * result["phase"]) / 2
    np.testing.assert_allclose(result["phase_response"], exact, atol=1e-4)
    assert mf.load(tmp_path).plot(tmp_path).keys() == {"cycle", "phase_response"}


def test_an_adjoint_that_does_not_converge_is_warned_of(monkeypatch):
    monkeypatch.setattr(krylov, "gmres", functools.partial(krylov.gmres, restart=1))
    sheared = HOPF.replace(mu=0.05, L=0.01)
    with pytest.warns(mf.AccuracyWarning, match="phase response is doubtful"):
        mf.cycle(sheared, response="L")


@slow
def test_the_remedy_for_a_doubtful_response_measures_it():
    """A push along x, a quarter of a period after the peak, delays the circle by half its area."""
    model, push = HOPF.replace(initial={"x": 1, "y": 0}), np.pi / 4
    runs = [
        mf.simulate(model, end=4 * np.pi, count=1, protocols=protocols).mean.values[-1] @ [1, 1j]
        for protocols in ([], [mf.Protocol("L", 1, push - 0.005, push + 0.005)])
    ]
    assert np.angle(runs[1] / runs[0]) / 2 / 0.01 == pytest.approx(-0.5, rel=0.01)


@slow
def test_multipliers_that_lack_a_one_are_warned_of_and_a_run_shows_the_stability(monkeypatch):
    monkeypatch.setattr(orbits, "multipliers", lambda *_: np.array([1.5, 0.3], complex))
    with pytest.warns(mf.AccuracyWarning, match="whether a run settles"):
        mf.cycle(HOPF)
    assert np.hypot(*mf.simulate(HOPF, end=20, count=1).mean[-1]) == pytest.approx(1, abs=1e-3)


def test_an_unstable_orbit_from_a_guess():
    result = mf.cycle(QUINTIC.replace(mu=-0.16, initial={"x": 0.43}), period=6)
    assert result.summary["amplitude"] == pytest.approx(2 * 0.2**0.5, rel=1e-4)
    assert multipliers(result)[0] == pytest.approx(np.exp(2 * np.pi * (0.4 - 0.16)), rel=1e-4)
    assert not result.summary["stable"]


def test_no_rhythm_is_an_error():
    with pytest.raises(mf.errors.ConvergenceError, match="no lasting rhythm"):
        mf.cycle(HOPF.replace(mu=-1))
    with pytest.raises(mf.errors.InputError, match="with a delay"):
        mf.cycle(read("delayed"))


@slow
def test_van_der_pol(meanfield, tmp_path):
    (tmp_path / "m.yaml").write_text(
        "variables: {x: [-4, 4], y: [-5, 5]}\ndrift: {x: y, y: (1 - x^2)*y - x}\n"
        "initial: {x: 1, y: 0}"
    )
    assert "6.663287" in meanfield("cycle", "model=m.yaml", "output=a").out
    assert multipliers(mf.load(tmp_path / "a"))[1] == pytest.approx(8.597e-4, rel=1e-4)


@slow
def test_a_gaussian_round_van_der_pols_cycle():
    result = mf.cycle(read("van_der_pol_mean"))
    assert result.summary["period"] == pytest.approx(6.663287, rel=1e-4)
    assert result.summary["period_error"] < 1e-3
    np.testing.assert_allclose(result.variance, 0.1, rtol=0.01)
    exact = [1, 8.597e-4, np.exp(-2 * 6.663287)]
    np.testing.assert_allclose(multipliers(result)[:3], exact, rtol=0.01)


@slow
def test_an_entrained_orbit():
    model = Equations(variables={"x": [-1, 2]}, parameters={"L": 0}, drift={"x": "L - x"})
    result = mf.cycle(model, light=mf.Light("square", level=1, period=3, day=1))
    dawn = (np.e - 1) / (np.e**3 - 1)
    assert (result["readout"][0].item(), multipliers(result)[0]) == pytest.approx(
        (dawn, np.exp(-3))
    )


@slow
def test_the_period_of_the_goodwin_population():
    model = mf.models.Goodwin(K=0.6, D=0.01)
    run = mf.solve(model, end=1500, discard=1200, save_every=0.5, max_step=0.25, scheme="remap")
    assert mf.cycle(model, estimate_error=False).summary["period"] == pytest.approx(
        run.summary["period"], abs=0.01
    )


@slow
@pytest.mark.parametrize(
    ("cells", "K", "period", "multiplier"),  # from 48 cells
    [(16, 0.6, 23.4803, 0.8839), (16, 0.9, 23.5063, 0.8382), (24, 0.9, 23.5063, 0.8382)],
)
def test_a_jump_in_the_step_is_no_multiplier(cells, K, period, multiplier):
    found = mf.cycle(mf.models.Goodwin(K=K, D=0.01), grid=mf.Grid(cells))
    assert found.summary["stable"]
    np.testing.assert_allclose(multipliers(found)[:2], [1, multiplier], atol=0.01)
    assert abs(found.summary["period"] - period) < found.summary["period_error"] + 5e-4
    assert abs(multipliers(found)[1] - multiplier) < found.summary["multiplier_error"]


@slow
def test_an_orbit_that_falls_within_a_jump_and_is_too_coarse():
    with pytest.warns(mf.AccuracyWarning, match="its amplitude by about"):
        found = mf.cycle(mf.models.Goodwin(K=0.35, D=0.01), grid=mf.Grid(16)).summary
    assert abs(found["period"] - 23.4485) < found["period_error"] < 0.1 * SAFETY  # from 48 cells


@slow
def test_the_multiplier_of_an_entrained_density_with_empty_cells():
    model = Equations(
        variables={"x": [-2, 2]},
        parameters={"L": 0},
        drift={"x": "x - x^3 + L - 0.05"},
        diffusion={"x": 0.05},
        initial={"x": {"mean": 0, "variance": 0.1}},
    )
    x = np.linspace(-2, 2, 401)

    def half_period(tilt):
        """Of a chain whose hops keep the Boltzmann density."""
        rises = np.diff(x**4 / 4 - x**2 / 2 - tilt * x) / 0.05
        hops = 500 * (np.diag(np.exp(-rises / 2), -1) + np.diag(np.exp(rises / 2), 1))
        return scipy.linalg.expm(10 * (hops - np.diag(hops.sum(0))))

    exact = np.sort(abs(np.linalg.eigvals(half_period(0.05) @ half_period(-0.05))))[-2]
    light = mf.Light("square", level=0.1, period=20)
    found = mf.cycle(model, light=light, grid=mf.Grid(128, "fixed"), scheme="paper")
    assert abs(multipliers(found)[0] - exact) < 2 * found.summary["multiplier_error"] < 0.004
    for cells in (32, 48):  # on 48, it may be the coarser grid alone that has a multiplier of 1
        with pytest.warns(mf.AccuracyWarning, match="trapped mass"):
            mf.cycle(model, light=light, grid=mf.Grid(cells, "fixed"), scheme="fifth")
    found = mf.cycle(model, light=light, grid=mf.Grid(48, "fixed"), scheme="remap")
    assert multipliers(found)[0] == pytest.approx(exact, abs=0.005)


@pytest.mark.parametrize("size", [3, 200])
def test_multipliers_of_a_map_that_jumps_beside_its_orbit(size):
    exact, state = 0.8 ** np.arange(size), np.ones(size)

    def shoot(x, *_, beyond=1e-7):
        jump = 1e-4 * (np.abs(x - state).max() > beyond)
        return Path(state + exact * (x - state) + jump * np.sign(x - state), {})

    found = orbits.Closed(orbits.Orbit(state, 1.0), shoot(state), 0 * state)
    values = orbits.multipliers(SimpleNamespace(shoot=shoot, gap=np.subtract, empty=0), found, 3)
    np.testing.assert_allclose(values, exact[:3], rtol=1e-3)
    rough = SimpleNamespace(shoot=functools.partial(shoot, beyond=0), gap=np.subtract, empty=0)
    with pytest.raises(mf.errors.NotConverged, match="too rough"):
        orbits.multipliers(rough, found, 3)


@slow
def test_the_goodwin_populations_phase_response_against_direct_pulses():
    model = mf.models.Goodwin(K=0.6, D=0.01)
    orbit = mf.cycle(model, response="L")
    # The shift builds up as slowly as the second multiplier, 0.88, dies away: hence the long runs.
    period, size = orbit.summary["period"], 0.005
    settings = {"end": 2000, "save_every": 0.25, "max_step": 0.25, "scheme": "remap"}

    def peaks(level, start):
        pulse = mf.Protocol("L", level, start, start + 1)
        run = mf.solve(model, protocols=[pulse], precision="float64", **settings)
        curve = scipy.interpolate.CubicSpline(run.time, run["readout"])
        turns = curve.derivative().roots(extrapolate=False)
        return turns[curve(turns, 2) < 0]

    free = peaks(0.0, 700.0)
    direct, adjoint = [], []
    for start in (700.0, 706.0, 712.0, 718.0):
        direct.append((free[-2] - min(peaks(size, start), key=lambda t: abs(t - free[-2]))) / size)
        phases = (np.linspace(start, start + 1, 11) - free[free < 700][-1]) / period
        adjoint.append(np.interp(phases, orbit["phase"], orbit["phase_response"], period=1).mean())
    np.testing.assert_allclose(
        direct, adjoint, atol=0.03 * np.ptp(orbit["phase_response"].values) / 2
    )


@slow
def test_the_goodwin_rhythm_grows_as_a_square_root_from_its_hopf_point():
    result = mf.bifurcate(
        mf.models.Goodwin(D=0.01), parameter="K", range=[0.25, 0.4], points=7, continue_cycles=True
    )
    (hopf,) = result.summary["bifurcations"]
    assert hopf["criticality"] == "supercritical"
    assert hopf["value"] == pytest.approx(0.31, abs=0.01)  # from a million particles
    beyond = result.data.isel(point=result["value"].values > hopf["value"])
    assert beyond["settled"].all() and beyond.sizes["point"] >= 4
    values, squares = beyond["value"].values, (beyond["peak"] - beyond["trough"]).values[:, 0] ** 2
    onset = min(np.roots(np.polyfit(values, squares, 2)))
    assert onset == pytest.approx(hopf["value"], abs=0.01)
    power = np.log(squares[1] / squares[0]) / np.log((values[1] - onset) / (values[0] - onset)) / 2
    assert power == pytest.approx(0.5, abs=0.04)


@slow
def test_a_turning_state_has_no_flickering_zero_mode():
    result = mf.bifurcate(read("flock2d"), parameter="D", range=[0.2, 0.5])
    (found,) = result.summary["bifurcations"]
    assert found["value"] == pytest.approx(0.35437, rel=1e-3)


@slow
def test_kuramotos_threshold_with_spread_frequencies():
    spread = {"omega": mf.diversity.Normal(sd=1)}
    result = mf.bifurcate(read("kuramoto_freq"), parameter="K", range=[0.5, 2.5], diversity=spread)
    (found,) = result.summary["bifurcations"]
    assert found["value"] == pytest.approx(1.660, rel=1e-3)


@slow
def test_the_error_of_a_diverse_populations_period():
    # Each cell relaxes at its own rate to a field that turns, whatever they do, at 2.
    model = Equations(
        variables={"x": [-4, 4], "y": [-4, 4]},
        parameters={"a": 1},
        fields={"u": "x", "v": "y"},
        definitions={"g": "1 - u^2 - v^2"},
        drift={"x": "g*u - 2*v - a*(x - u)", "y": "g*v + 2*u - a*(y - v)"},
        diffusion={"x": 0.1, "y": 0.1},
        initial={"x": {"mean": 1, "variance": 0.1}, "y": {"mean": 0, "variance": 0.1}},
    )
    spread = {"a": mf.diversity.Normal(sd=0.1)}
    found = mf.cycle(model, diversity=spread, grid=mf.Grid(24, nodes=4)).summary
    assert found["period"] == pytest.approx(np.pi, rel=1e-3)
    assert found["period_error"] < 0.01


@slow
def test_a_fold_of_cycles():
    result = mf.bifurcate(QUINTIC, parameter="mu", range=[-0.5, 0.5], continue_cycles=True)
    assert result.summary["bifurcations"][0]["criticality"] == "subcritical"
    (fold,) = result.summary["cycle_bifurcations"]
    assert fold == {
        "kind": "fold",
        "value": pytest.approx(-0.25),
        "period": pytest.approx(2 * np.pi),
    }
    square = result["cycle_peak"][:, 0] ** 2
    np.testing.assert_allclose(result["cycle_value"], square**2 - square, atol=1e-6)
    np.testing.assert_array_equal(result["cycle_stable"], square > 0.5)
    assert result["peak"][-1, 0] ** 2 == pytest.approx((1 + 3**0.5) / 2)


@slow
def test_period_doubling_without_a_hopf_point():
    model = Equations(
        variables={"x": [-15, 15], "y": [-15, 15], "z": [-1, 25]},
        parameters={"c": 2.5},
        drift={"x": "-y - z", "y": "x + 0.2*y", "z": "0.2 + z*(x - c)"},
        initial={"x": 1, "y": 1, "z": 0},
    )
    result = mf.bifurcate(
        model, parameter="c", range=[2.5, 3.2], continue_cycles=True, cycles=False
    )
    (found,) = result.summary["cycle_bifurcations"]
    assert found["kind"] == "period_doubling"
    assert (found["value"], found["period"]) == pytest.approx((2.832445, 5.76982), abs=1e-4)


@slow
def test_a_torus():
    # A second focus, which the first cycle's r² = μ undamps at μ = ½.
    model = Equations(
        variables=dict.fromkeys("xyuv", (-2, 2)),
        parameters={"mu": 0},
        definitions={"r": "x^2 + y^2"},
        drift={
            "x": "(mu - r)*x - y",
            "y": "(mu - r)*y + x",
            "u": "(r - 0.5)*u - 1.3*v",
            "v": "(r - 0.5)*v + 1.3*u",
        },
        initial=dict.fromkeys("xyuv", 0.01),
    )
    found = mf.bifurcate(
        model, parameter="mu", range=[-0.3, 0.8], continue_cycles=True, cycles=False
    ).summary
    assert found["bifurcations"][0]["criticality"] == "supercritical"
    assert [(c["kind"], c["value"]) for c in found["cycle_bifurcations"]] == [
        ("torus", pytest.approx(0.5, abs=1e-4))
    ]


@slow
@pytest.mark.parametrize("ends", [[0.13, 0.16], [0.01, 1]])
def test_four_bifurcations_between_two_first_steps(ends):
    found = mf.bifurcate(read("reactor"), parameter="p", range=ends, cycles=False).summary[
        "bifurcations"
    ]
    assert [each["kind"] for each in found] == ["real", "hopf"] * 2
    assert [each["value"] for each in found] == pytest.approx(
        [0.131201, 0.131551, 0.131803, 0.132502], abs=1e-6
    )


def test_what_counts_as_entrained():
    time = np.arange(240.0)
    found = [entrained(time, np.cos(2 * np.pi * time / period), 24) for period in (24, 24.2, 12)]
    assert found == [1, 0, 0]


@slow
def test_adlers_tongue():
    # To first order, θ′ = 1 − L sin θ locks while the frequencies differ by under level/4.
    model = Equations(
        variables={"x": {"range": [0, "2*pi"], "periodic": True}},
        parameters={"L": 0},
        drift={"x": "1 - L*sin(x)"},
    )
    periods = 2 * np.pi / (1 + np.array([0.08, 0.035, 0, -0.04, -0.08]))
    plane = {"values": periods, "second_parameter": "light.level", "second_values": [0.08, 0.2]}
    result = mf.scan(
        model,
        parameter="light.period",
        **plane,
        light=mf.Light("sine", 0.1),
        count=1,
        end=800,
        discard=400,
        save_every=0.5,
    )
    np.testing.assert_array_equal(result["entrained"].T, [[0, 0, 1, 0, 0], [0, 1, 1, 1, 0]])
    assert result.summary["entrainment_range"][1] == pytest.approx(periods[[1, 3]])
    assert "tongue" in result.plot()


@slow
def test_the_error_of_a_densitys_phase_response():
    # The locked phases turn as one, so a pulse of their frequency advances them by its integral.
    model = Equations(
        variables={"x": {"range": [0, 2 * np.pi], "periodic": True}},
        parameters={"w": 1},
        fields={"c": "cos(x)", "s": "sin(x)"},
        drift={"x": "w + 2*(s*cos(x) - c*sin(x))"},
        diffusion={"x": 0.3},
        initial={"x": {"mean": 3, "variance": 0.3}},
    )
    found = mf.cycle(model, response="w")
    assert abs(found["phase_response"] - 1).max() < found.summary["response_error"] < 0.01
