"""Ranges that depend on parameters and the time."""

import jax
import numpy as np
import pytest

import meanfield as mf
from meanfield.errors import InputError
from meanfield.models import Equations
from tests.support import first_quick
from tests.support.terms import last, model, read, run


def between(lower, upper, wall="absorbing", **keys):
    walls = {"range": [lower, upper], "lower": wall, "upper": wall}
    keys = {"drift": {"x": 0}, "diffusion": {"x": 0.5}, "initial": {"x": 0}} | keys
    return Equations(variables={"x": walls}, **keys)


@first_quick("solver", ["implicit", "particles", "paper", "fifth"])
def test_collapsing_bounds(solver):
    if solver == "particles":
        result = run(solver, read("collapsing_bounds"), 5, count=50_000)
    else:
        result = mf.solve(read("collapsing_bounds"), scheme=solver)
    found = [last(result, "absorbed")[1], result.summary["mean_passage_time"]]
    assert found == pytest.approx(
        [0.816060, 0.488534], rel=0.008 if solver == "particles" else 1e-3
    )
    assert result.time[-1] == 2 and result.summary["survival"] < 1e-6


@pytest.mark.slow
@first_quick("solver", ["paper", "particles", "implicit"])
def test_a_box_that_moves_and_swells(solver):
    """With a drift that is the walls' own, a uniform density stays uniform."""
    drift = {"x": "cos(t) + (x - sin(t))/(1 + t)"}
    box = between(
        "sin(t) - 1 - t",
        "sin(t) + 1 + t",
        "reflecting",
        drift=drift,
        initial={},
        diffusion={"x": 0.05},
    )
    result, most = run(solver, box, 2), 0.02 if solver == "particles" else 1e-3
    assert last(result, "mean", "variance") == pytest.approx([np.sin(2), 3], rel=most)
    assert last(result, "window") == pytest.approx([np.sin(2) - 3, np.sin(2) + 3], abs=1e-4)
    np.testing.assert_allclose(result["marginal_x"][-1], 1 / 6, rtol=5 * most)


@pytest.mark.slow
def test_a_parameter_in_a_range():
    """Between ±B the mean passage time is B², and the slowest mode fades at π²/(8B²)."""
    bounded = between("-B", "B", parameters={"B": 1}, initial={"x": {"mean": 0, "variance": 0.01}})
    assert mf.steady(bounded.replace(B=2)).summary["decay_rate"] == pytest.approx(
        np.pi**2 / 32, rel=1e-4
    )
    found = mf.scan(bounded, parameter="B", values=[1, 1.5], end=20)["mean_passage_time"]
    np.testing.assert_allclose(found, [0.99, 2.24], rtol=2e-3)
    solver = mf.pure_solve(bounded, end=20, save_every=20, scheme="implicit")
    time, slope = jax.value_and_grad(lambda B: solver({"B": B})["passage_time"][-1, 0, 1])(1.2)
    assert [time, slope] == pytest.approx([1.43, 2.4], rel=5e-3)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: mf.solve(between("t - 1", 1, "reflecting"), end=3), "meet at t = 2, and neither"),
        (lambda: mf.solve(between(-1, "1 + (t > 0.7)"), end=3), r"jumps at t = 0\.7"),
        (lambda: mf.solve(between(-1, "1 + sqrt(1 - t)"), end=3), "not finite from t = 1"),
        (lambda: mf.solve(read("collapsing_bounds"), scheme="remap"), "use scheme=fifth"),
        (lambda: mf.steady(read("collapsing_bounds")), "use solve"),
        (lambda: between(-1, "x"), "cannot use x"),
        (lambda: model(0, {"range": [0, "L"], "periodic": True}, parameters={"L": 1}), "periodic"),
        (
            lambda: mf.solve(read("collapsing_bounds"), protocols=[mf.Protocol("B", 2, 1)]),
            "formula of t",
        ),
    ],
)
def test_what_cannot_be_followed_is_refused(make, words):
    with pytest.raises(InputError, match=words):
        make()
