"""A start or a reset within half a grid cell of an exit keeps its distance from it."""

import numpy as np
import pytest

import meanfield as mf
from meanfield.models import Equations
from tests.support import rows

GRID = mf.Grid(64)


def between(lower, upper, start, drift=-2, diffusion=0.5):
    span = {"range": [0, 1], "upper": upper} | ({"lower": lower} if lower else {})
    noise = {"x": diffusion} if diffusion else {}
    return Equations(
        variables={"x": span}, drift={"x": drift}, diffusion=noise, initial={"x": start}
    )


def falls(start):
    """The chance of reaching 0 before 1, by the scale function."""
    return (np.exp(4) - np.exp(4 * start)) / np.expm1(4)


def books(result):
    gone = result["absorbed"].sum(["variable", "end"]) if "absorbed" in result.data else 0
    np.testing.assert_allclose(
        result["mass"] + gone + result.data.get("refractory", 0), 1, atol=2e-4
    )


@rows("scheme", [("implicit",)], [("paper",), ("fifth",)])
def test_a_start(scheme):
    for distance in (5e-3, 1e-3, 1e-5):
        model = between("absorbing", "absorbing", 1 - distance)
        result = mf.solve(
            model, end=2, save_every=0.1, scheme=scheme, grid=GRID, estimate_error=False
        )
        assert float(result["absorbed"][-1, 0, 0]) == pytest.approx(falls(1 - distance), rel=0.004)
        books(result)


@pytest.mark.slow
def test_a_start_by_each_wall():
    parts = [{"mean": 1e-3, "variance": 0}, {"mean": 1 - 2e-3, "variance": 0}]
    result = mf.solve(between("absorbing", "absorbing", parts, 0), end=0.5, save_every=0.1)
    assert float(result["mass"][-1]) == pytest.approx(6e-3 * np.exp(-(np.pi**2) / 4), rel=0.01)


@pytest.mark.slow
def test_without_noise_a_start_that_drifts_away_is_not_absorbed():
    result = mf.solve(between(None, "absorbing", 0.999, -1, 0), end=0.5, estimate_error=False)
    np.testing.assert_allclose(result["mass"], 1, atol=1e-5)


@pytest.mark.slow
def test_a_start_by_a_threshold_fires_at_once():
    model = between(None, {"reset": 0.2, "refractory": 0.5}, 0.9999, 0)
    result = mf.solve(model, end=0.4, save_every=0.1, estimate_error=False)
    # What has not fired yet is the first mode of the box, and a little of the second.
    modes = sum(2e-4 * np.exp(-0.2 * ((k + 0.5) * np.pi) ** 2) for k in range(9))
    assert float(result["mass"][-1]) == pytest.approx(modes, rel=0.01)
    books(result)


@pytest.mark.slow
@pytest.mark.parametrize(
    "rest, scheme", [(0.002, "steady"), (0, "steady"), (0, "paper"), (0.002, "implicit")]
)
def test_a_reset_by_its_threshold(rest, scheme):
    """Free diffusion over a floor reaches 1 from x in a mean time of (1 - x²)/2D."""
    model = between(None, {"reset": 0.9995, "refractory": rest}, {"lower": 0, "upper": 1}, 0)
    if scheme == "steady":
        result = mf.steady(model, grid=GRID)
    else:
        result = mf.solve(model, end=8, scheme=scheme, grid=GRID, estimate_error=False)
    assert float(result["firing_rate"][-1]) == pytest.approx(1 / (1 - 0.9995**2 + rest), rel=0.01)
    books(result)


@pytest.mark.slow
@rows("rest, scheme", [(0, "implicit")], [(0, "paper"), (0.2, "paper")])
def test_a_reset_by_an_absorbing_wall(rest, scheme):
    """Without drift, a cell at x fires again with the chance x."""
    model = between("absorbing", {"reset": 0.002, "refractory": rest}, 0.5, 0)
    result = mf.solve(model, end=6, save_every=0.02, scheme=scheme, grid=GRID, estimate_error=False)
    plain = mf.solve(
        between("absorbing", "absorbing", 0.5, 0),
        end=6,
        save_every=0.02,
        scheme=scheme,
        grid=GRID,
        estimate_error=False,
    )
    again = float(result["firing_rate"].sum() / plain["flux"][:, 0, 1].sum()) - 1
    assert again == pytest.approx(0.002, abs=5e-4)
    books(result)
