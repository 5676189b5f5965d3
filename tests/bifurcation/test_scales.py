"""Stationary states of equations that are stiff, slow or in odd units, against exact answers."""

import numpy as np
import pytest
from scipy import integrate, optimize, special

import meanfield as mf
from meanfield.models import Equations
from tests.support import first_quick
from tests.support.problems import FOLDER, read

slow = pytest.mark.slow


def spectrum(result):
    return np.array(result.summary["eigenvalues"]) @ [1, 1j]


@pytest.mark.slow
@first_quick("eps", [1e-2, 1e-4, 1e-7])
def test_a_fast_mode_grows_beyond_a_crowd_of_slow_ones(eps):
    result = mf.steady(read("slow_fast").replace(eps=eps))
    exact = np.sort(np.linalg.eigvals([[0.5, -0.2], [eps, -eps]]))[::-1]
    np.testing.assert_allclose(spectrum(result)[:2], exact, rtol=0.01)
    assert not result.summary["stable"]


@slow
def test_bifurcate_agrees_about_the_fast_mode():
    result = mf.bifurcate(read("slow_fast"), parameter="K", range=[0.5, 1.1], cycles=False)
    assert [each["kind"] for each in result.summary["bifurcations"]] == ["hopf"]
    assert result.summary["bifurcations"][0]["value"] == pytest.approx(1.01, abs=0.002)


@slow
@pytest.mark.parametrize(("frequency", "gain"), [(30, 1.05), (1000, 1.1), (300, 0.9)])
def test_a_mode_that_turns_far_faster_than_any_cell(frequency, gain):
    model = Equations(
        variables={"x": [-3, 3], "y": [-3, 3]},
        parameters={"w": frequency, "g": gain},
        fields={"a": "x", "b": "y"},
        drift={"x": "-x + g*a - w*b", "y": "-y + g*b + w*a"},
        diffusion={"x": 0.3, "y": 0.3},
        initial={name: {"mean": 0, "variance": 0.3} for name in "xy"},
    )
    result = mf.steady(model)
    assert spectrum(result)[0].real == pytest.approx(gain - 1, abs=0.002)
    assert spectrum(result)[0].imag == pytest.approx(frequency, rel=0.002)
    assert result.summary["stable"] == (gain < 1) and result.summary["stable_up_to"] is None


def neuron(current=20, top=0, sharpness=2, speed=1, coupling=0):
    return Equations(
        variables={"v": {"range": [-90, top], "upper": {"reset": -58, "refractory": "rest"}}},
        parameters={"I": current, "d": sharpness, "s": speed, "rest": 0.1 / speed, "J": coupling},
        fluxes={"N": "v"} if coupling else {},
        drift={"v": f"s*(-70 - v + d*exp((v + 50)/d) + I{' + J*N' * bool(coupling)})/16.7"},
        diffusion={"v": "0.5*s"},
        initial=read("exponential_neuron").initial,
    )


def exact_rate(current=20, top=0, sharpness=2, speed=1, coupling=0):
    """The inverse of the mean time from reset to cut-off, by a plain loop down from the top."""
    if coupling:
        return optimize.fixed_point(lambda n: exact_rate(current + coupling * n), 0.02, xtol=1e-5)
    v, step = np.linspace(top, -90, 100 * 90 * (top + 90) // 9 + 1, retstep=True)
    v, step = v[1:] - step / 2, -step
    exponents = (-70 - v + sharpness * np.exp((v + 50) / sharpness) + current) / 16.7 * step / 0.5
    sources = (v > -58) * special.exprel(-exponents) * step / 0.5
    density = wait = 0.0
    for decay, source in zip(np.exp(-exponents).tolist(), sources.tolist(), strict=True):
        density = density * decay + source
        wait += density * step
    return speed / (wait + 0.1)


def test_an_exponential_neuron():
    result = mf.steady(read("exponential_neuron"))
    assert exact_rate() == pytest.approx(0.0191548, rel=1e-4)  # by a double quadrature
    assert result.summary["firing_rate"] == pytest.approx(
        0.0191548, rel=min(result.summary["error"], 0.002)
    )
    assert result.summary["stable"] and result.summary["error"] < 0.004


@first_quick(
    "changes",
    [
        {"speed": 1e-12},
        {"speed": 1e12},
        {"top": 30},
        {"sharpness": 1},
        {"current": 40},
        {"current": 0},
        {"coupling": 100},
    ],
    ids=str,
)
def test_its_relatives(changes):
    result = mf.steady(neuron(**changes))
    assert result.summary["firing_rate"] == pytest.approx(exact_rate(**changes), rel=0.01, abs=0)
    assert result.summary["stable"]


@slow
def test_its_rate_along_a_branch():
    with pytest.warns(mf.AccuracyWarning, match="all are stable"):
        result = mf.bifurcate(neuron(), parameter="I", range=[15, 30], points=4)
    exact = [exact_rate(value) for value in result["value"].values]
    np.testing.assert_allclose(result["firing_rate"], exact, rtol=0.01)


def exact_folds(J, D):
    def input_at(mu):
        wait = integrate.quad(lambda u: 2 * np.exp(-mu * u**2 - D**2 * u**6 / 12), 0, np.inf)[0]
        return mu - J / (np.sqrt(np.pi) * wait)

    inputs = np.array([input_at(mu) for mu in np.linspace(-3, 12, 3001)])
    return np.sort(inputs[1:-1][np.diff(np.sign(np.diff(inputs))) != 0])


@slow
@pytest.mark.parametrize(
    ("J", "D", "span"), [(15, 1, [-8, 0]), (20, 1, [-14, 0]), (15, 0.4, [0, -8])]
)
def test_both_folds_of_theta_neurons(J, D, span):
    model = read("theta_neurons").replace(J=J, D=D)
    found = mf.bifurcate(model, parameter="eta", range=span, cycles=False).summary["bifurcations"]
    assert [each["kind"] for each in found] == ["real", "real"]
    np.testing.assert_allclose(sorted(each["value"] for each in found), exact_folds(J, D), 1e-3)


def delayed(lag=1, speed=1, unit=1):
    return Equations(
        variables={"x": [-3 * unit, 3 * unit]},
        parameters={"s": speed, "lag": lag / speed, "D": 0.3 * speed * unit**2, "gain": 3},
        fields={"m": "x"},
        drift={"x": "s*(-x - gain*delay(m, lag))"},
        diffusion={"x": "D"},
    )


@slow
@pytest.mark.parametrize(("speed", "unit"), [(1e-9, 1e6), (1e9, 1e-6)])
def test_a_delay_in_any_units(speed, unit):
    exact = special.lambertw(-3 * np.e) - 1
    found = spectrum(mf.steady(delayed(1, speed, unit)))[0]
    assert found / speed == pytest.approx(exact, rel=1e-3)


def test_a_lag_has_more_modes_than_were_searched_and_the_result_says_so(meanfield, tmp_path):
    run = meanfield("steady", f"model={FOLDER / 'exponential_neuron.yaml'}", "output=state")
    result = mf.load(tmp_path / "state")
    assert run.code == 0 and "|λ| under" in run.out and "warning" not in run.err
    assert abs(spectrum(result)).max() < result.summary["stable_up_to"] < 1e3


@pytest.mark.slow
def test_stability_on_a_doubtful_part_of_the_spectrum_is_warned_of():
    model = Equations(  # its slowest mode turns 16 times within the lag
        variables={"x": {"range": [0, 2 * np.pi], "periodic": True}},
        fields={"s": "sin(x)"},
        drift={"x": "100 + 0.01*cos(x)*delay(s, 1)"},
        diffusion={"x": 0.5},
    )
    with pytest.warns(mf.AccuracyWarning) as warned:
        result = mf.steady(model)
    assert any("rests on a part of the spectrum" in str(each.message) for each in warned)
    assert result.summary["stable"] and result.summary["stable_up_to"] < 100
