"""Derivatives by the time at which an equation switches."""

import jax
import numpy as np
import pytest

import meanfield as mf
from meanfield.models import Populations
from tests.support import first_quick
from tests.support.terms import model

PUSHED = model("(t < ts) - x", parameters={"ts": 1}, fields={"m": "x"}, diffusion={"x": 0.2})


def pure(solver, model, **settings):
    if solver == "particles":
        return mf.pure_simulate(model, count=200, **settings)
    return mf.pure_solve(model, scheme=solver, **settings)


@first_quick("solver", ["remap", "particles", "paper", "fifth", "implicit"], count=2)
@first_quick("mode", ["forward", "reverse"])
def test_the_end_of_a_push(solver, mode):
    """The mean at a later time t is (e^ts − 1)e⁻ᵗ. One switch is on a save, and one too late."""
    run, times = pure(solver, PUSHED, end=2, mode=mode), np.float32([1, 0.37, 1.6, 2.5])
    derivative = jax.jacfwd if mode == "forward" else jax.jacrev
    slope = jax.jit(derivative(lambda ts: run({"ts": ts})["fields"][1:, 0]))
    exact = np.exp(times[:, None] - [1, 2]) * (times[:, None] < [1, 2])
    np.testing.assert_allclose([*map(slope, times)], exact, atol=1e-3)


@first_quick("solver", ["remap", "particles"])
def test_a_run_can_be_jitted_and_mapped(solver):
    run, times = pure(solver, PUSHED, end=2, mode="forward"), np.float32([0.4, 1.234])
    means = jax.vmap(jax.jit(run))({"ts": times})["mean"][:, -1, 0]
    most = 0.01 if solver == "particles" else 1e-4
    np.testing.assert_allclose(np.diff(means), np.diff(np.exp(times - 2)), atol=most)


@first_quick("solver", ["remap", "particles"], count=0)
def test_a_train_of_pulses_and_a_root(solver):
    """x counts the time for which a pulse is on: w in each period T, and before t² = a."""
    parameters = {"T": 1.0, "w": 0.3, "a": 2.0}
    train = model("(mod(t, T) < w) + (t^2 < a)", parameters=parameters, diffusion={"x": 0.01})
    run = pure(solver, train, end=3.1, mode="forward")
    slopes = jax.jacfwd(lambda p: run(p)["mean"][-1, 0])({"T": 0.95, "w": 0.35, "a": 2.25})
    assert [slopes[name] for name in parameters] == pytest.approx([-3, 3, 1 / 3], rel=2e-3)


@pytest.mark.slow
def test_a_switch_of_a_rate_and_of_a_diffusion_among_populations():
    first = {
        "variables": {"x": [-6, 6]},
        "drift": {"x": 0},
        "initial": {"x": {"mean": 0, "variance": 0.2}},
    }
    second = first | {"diffusion": {"x": 0.1}, "death": "2*(t > ts)"}
    entries = {"a": first | {"diffusion": {"x": "0.1 + 0.3*(t < ts)"}}, "b": second}
    run = pure(
        "remap", Populations(populations=entries, parameters={"ts": 0.5}), end=1, mode="forward"
    )
    slopes = jax.jacfwd(lambda ts: run({"ts": ts}))(0.6)
    found = [slopes["variance"][-1, 0], slopes["population_mass"][-1, 1]]
    assert found == pytest.approx([0.6, np.exp(-0.8)], rel=2e-3)


@pytest.mark.slow
def test_a_fit_finds_a_switching_time():
    time = np.linspace(0, 3, 61)
    data = np.expm1(np.minimum(time, 1.37)) * np.exp(-time)
    found = mf.fit(PUSHED, (time, data), free="ts", calibrate=False).summary["parameters"]["ts"]
    assert found == pytest.approx(1.37, abs=2e-3)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"drift": "(t < ts) + 2*(t > 1)"}, "two switches that fall together"),
        ({"events": [{"time": "ts", "set": {"x": 0}}]}, "an event"),
    ],
)
def test_a_derivative_that_would_be_wrong_is_warned_of(keys, words):
    run = mf.pure_simulate(model(parameters={"ts": 1}, **keys), end=2, count=1)
    with pytest.warns(mf.AccuracyWarning, match=words):
        jax.eval_shape(run, {"ts": 1.0})
