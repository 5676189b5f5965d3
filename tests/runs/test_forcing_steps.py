"""Steps follow every change of the equation in time: jumps, smooth pulses and oscillations."""

import json
import warnings

import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import erf

import meanfield as mf
from meanfield.core.timeline import Schedule
from meanfield.errors import InputError
from meanfield.models import Equations
from meanfield.population import Population
from tests.support import first_quick, line, rows

GAUSSIAN = "exp(-((t - a)/w)^2)/(w*sqrt(pi))"


def pushed(drift, **parameters):
    return Equations(
        variables={"x": [-3, 3]},
        parameters={"a": 50.3, "w": 0.02} | parameters,
        drift={"x": drift},
        diffusion={"x": 1e-4},
        initial={"x": {"mean": 0, "variance": 0.04}},
    )


def steps(model, end=96, save_every=1, **settings):
    """The ends of the longest steps that are allowed."""
    stops = Population(model, **settings).stops(Schedule(end, save_every))
    counts = np.maximum(np.ceil(np.diff(stops.times) / stops.longest[1:]), 1).cumsum()
    return np.interp(np.arange(counts[-1] + 1), [0, *counts], stops.times)


@pytest.mark.slow
@given(st.floats(1, 95), st.floats(-3, 0))
def test_a_pulse_is_followed_wherever_it_is_and_costs_few_steps(centre, decades):
    width = 10**decades
    t = steps(pushed(GAUSSIAN, a=centre, w=width))
    pulse = np.exp(-(((t - centre) / width) ** 2)) / (width * np.sqrt(np.pi))
    area = (erf((96 - centre) / width) + erf(centre / width)) / 2
    assert np.trapezoid(pulse, t) == pytest.approx(area, abs=0.006)
    assert t.size < 400


@first_quick(
    "drift, values, area",
    [
        (
            "1/cosh((t - a)/w)",
            lambda t: 1 / np.cosh(np.clip((t - 50.3) / 1e-3, -99, 99)),
            np.pi * 1e-3,
        ),
        ("w/(w^2 + (t - a)^2)", lambda t: 1e-3 / (1e-6 + (t - 50.3) ** 2), np.pi),
        ("exp(-mod(t, 24)/w)", lambda t: np.exp(-(t % 24) / 1e-3), None),
        (
            "tanh((t - a)/w) - tanh((t - a)/w - 5)",
            lambda t: np.tanh((t - 50.3) / 1e-3) - np.tanh((t - 50.305) / 1e-3),
            0.01,
        ),
        (
            "exp(1e6*(sin(t) - 1))",
            lambda t: np.exp(1e6 * (np.sin(t) - 1)),
            16 * (2e-6 * np.pi) ** 0.5,
        ),
        (
            "exp(-((t - a)/w)^2 - x^2)",
            lambda t: np.exp(-(((t - 50.3) / 1e-3) ** 2)),
            1e-3 * np.pi**0.5,
        ),
    ],
    2,
)
def test_other_shapes_of_pulse(drift, values, area):
    t = steps(pushed(drift, w=1e-3))
    middles = (t[1:] + t[:-1]) / 2
    assert values(middles) @ np.diff(t) == pytest.approx(area or 4e-3, rel=0.01)
    assert t.size < 5000


@first_quick(
    "drift, end, period",
    [
        ("cos(2*pi*t)", 400, 1),
        ("cos(2*pi*t)", 40_000, 1),
        ("sin(x - 40*t)", 96, np.pi / 20),
        ("sin(t^2)", 96, np.pi / 96),
    ],
)
def test_an_oscillation_gets_about_24_steps_to_its_shortest_period(drift, end, period):
    assert 15 < period / np.diff(steps(pushed(drift), end, end / 100))[-20:].max() < 40


@first_quick("drift", ["t - x", "(t > 1)*(t < 2)", "sin(t)^2 + cos(t)^2 - 1", "sqrt(t)"])
def test_what_is_slow_or_only_jumps_adds_no_steps(drift):
    assert steps(pushed(drift)).size <= 100


@first_quick(
    "model, count",
    [
        (pushed("(t - a)^2 < 1e-8"), 2),
        (pushed("sin(t) > 0.999999999"), 32),
        (pushed("sin(1000*t) > 0"), 30557),
        (
            line(
                lambda t, x, m: jnp.interp(
                    t, jnp.array([3.3, 3.301, 3.302]), jnp.array([0.0, 1, 0])
                )
            ),
            3,
        ),
    ],
)
def test_switches_that_even_samples_would_miss(model, count):
    stops = Population(model).stops(Schedule(96, 96))
    assert stops.firm.sum() == 2 + count


def test_a_pulse_at_each_cells_own_time_is_followed_at_all_times():
    t = steps(pushed(GAUSSIAN), diversity={"a": mf.diversity.Normal(sd=5)})
    assert np.diff(t).max() < 0.02 / 4


def test_a_pulse_that_float32_cannot_place_is_refused():
    with pytest.raises(InputError, match=r"Near t = 50\.[23].*precision=float64"):
        mf.solve(pushed(GAUSSIAN, w=1e-6))


@rows(
    "command, settings",
    [(mf.solve, {"scheme": "remap"})],
    [
        (mf.solve, {}),
        (mf.solve, {"scheme": "fifth"}),
        (mf.solve, {"scheme": "implicit", "grid": mf.Grid(4096)}),
        (mf.solve, {"tolerance": 0.002}),
        (mf.simulate, {}),
        (mf.simulate, {"integrator": "euler", "max_step": 1}),
    ],
)
def test_every_solver_feels_a_pulse(command, settings):
    for width in (0.02, 1e-3):
        mean = command(pushed(GAUSSIAN, w=width), **settings).mean
        assert float(mean[-1, 0] - mean[0, 0]) == pytest.approx(1, abs=0.006)


@pytest.mark.slow
def test_the_remedy_for_too_brief_a_pulse():
    result = mf.solve(pushed(GAUSSIAN, w=1e-6), scheme="remap", precision="float64")
    assert float(result.mean[-1, 0]) == pytest.approx(1, abs=0.003)


@pytest.mark.slow
@rows(
    "command, settings",
    [(mf.simulate, {"count": 2000})],
    [(mf.solve, {"scheme": scheme}) for scheme in ("paper", "remap")]
    + [(mf.solve, {"scheme": "implicit", "grid": mf.Grid(4096)})],
)
def test_a_forcing_whose_period_divides_the_step_is_not_taken_for_a_constant(command, settings):
    model, settings = pushed("-0.01*x + 0.02*cos(2*pi*t)"), settings | {"end": 100, "save_every": 4}
    assert abs(command(model, **settings, max_step=2).mean).max() < 0.015


@pytest.mark.slow
def test_nor_is_a_fast_light():
    model, light = pushed("L - 0.5", L=0), mf.Light("sine", 1, period=0.5, shifts=[[0, 0.125]])
    result = mf.simulate(model, end=100, light=light, max_step=1, count=1000)
    assert abs(result.mean - result.mean[0]).max() < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("command", [mf.solve, mf.simulate])
def test_a_run_goes_on_to_a_later_end_that_has_a_larger_pulse(command, tmp_path):
    model = pushed(f"0.01*exp(-((t - 2.3)/w)^2)/(w*sqrt(pi)) + {GAUSSIAN}", a=7.7)
    first = command(model, end=5, output=tmp_path).mean.values
    mean = command(model, end=10, output=tmp_path, resume=True).mean.values
    np.testing.assert_array_equal(mean[:6], first)
    assert mean[-1] - mean[0] == pytest.approx(1.01, abs=0.003)


@rows("command, settings", [], [(mf.solve, {"scheme": "implicit"}), (mf.simulate, {})])
def test_a_pulse_of_noise(command, settings):
    model = Equations(
        variables={"x": [-9, 9]},
        parameters={"a": 50.3, "w": 1e-3},
        drift={"x": 0},
        diffusion={"x": GAUSSIAN},
        initial={"x": {"mean": 0, "variance": 0.25}},
    )
    assert float(command(model, **settings).variance[-1, 0]) == pytest.approx(2.25, rel=0.04)


@rows("make, settings", [(mf.pure_simulate, {"count": 8})], [(mf.pure_solve, {"scheme": "remap"})])
def test_a_pure_run_warns_if_new_values_move_a_pulse_from_its_steps(make, settings):
    model = pushed(f"b*{GAUSSIAN}", b=1)
    run = make(model, **settings, mode="forward")
    jax.eval_shape(lambda b: run({"b": b, "a": 50.3}), 2.0)
    with pytest.warns(mf.AccuracyWarning, match="placed for a=50.3"):
        jax.eval_shape(lambda: run({"a": 20.6}))
    with pytest.warns(mf.AccuracyWarning, match="placed for a=50.3"):
        jax.eval_shape(lambda a: run({"a": a}), 20.6)


@rows(
    "make, settings", [], [(mf.pure_simulate, {"count": 8}), (mf.pure_solve, {"scheme": "remap"})]
)
def test_a_pure_run_follows_a_square_pulse_that_it_moves(make, settings):
    run = make(pushed("(t > a)*(t < a + w)/w").replace(initial={"x": 0}), **settings)
    assert run({"a": 20.6})["mean"][-1, 0] == pytest.approx(
        1, abs=0.1 if "count" in settings else 0.003
    )


@rows(
    "make, settings", [], [(mf.pure_simulate, {"count": 8}), (mf.pure_solve, {"scheme": "remap"})]
)
def test_the_remedies_for_a_moved_pulse(make, settings):
    mean = make(pushed(GAUSSIAN, a=20.6), **settings)()["mean"]
    assert mean[-1, 0] - mean[0, 0] == pytest.approx(1, abs=0.1 if "count" in settings else 0.003)
    means = mf.scan(pushed(GAUSSIAN), parameter="a", values=[20.6, 50.3], scheme="remap")["mean"]
    np.testing.assert_allclose(means[:, -1, 0], 1, atol=0.003)


@rows("settings", [], [({"scheme": "remap"},), ({"system": "particles", "count": 1000},)])
def test_a_fit_follows_a_pulse_that_it_moves(settings):
    """The pulse goes 25 of its widths, by the slope of the decay after it."""
    model = pushed(f"{GAUSSIAN} - 0.1*x", a=10.3).replace(initial={"x": 0})
    t = np.arange(12.0, 41)
    keys = {"free": "a", "bounds": {"a": [9, 11]}, "calibrate": False} | settings
    with warnings.catch_warnings(action="ignore", category=mf.AccuracyWarning):
        result = mf.fit(model, (t, np.exp(-0.1 * (t - 9.8))), **keys)
    assert result.summary["parameters"]["a"] == pytest.approx(9.8, abs=0.02)


def test_a_run_from_an_earlier_release_says_if_its_steps_miss_a_pulse(tmp_path):
    keys = {"count": 8, "output": tmp_path, "estimate_error": False}
    mf.simulate(pushed(GAUSSIAN), end=40, **keys)
    with h5py.File(tmp_path / "result.h5", "r+") as stored:
        config = json.loads(stored.attrs["config"])
        del config["time"]["forcing_step"]
        stored.attrs["config"] = json.dumps(config)
    with pytest.warns(mf.AccuracyWarning, match="Start it again with overwrite=true"):
        mf.simulate(pushed(GAUSSIAN), end=60, resume=True, **keys)
    mean = mf.simulate(pushed(GAUSSIAN), end=60, overwrite=True, **keys).mean
    assert float(mean[-1, 0] - mean[0, 0]) == pytest.approx(1, abs=0.1)
