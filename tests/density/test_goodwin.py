"""The Goodwin model against values from independent programs."""

import re

import numpy as np
import pytest
from scipy import integrate

import meanfield as mf
from meanfield.analysis.periods import rhythm
from meanfield.initial import Normal, Uniform
from meanfield.models import Goodwin
from tests.support import (
    ACCURACY_CASE,
    AGAINST_WALL,
    TABLE_1,
    error_in_mean_x,
    first_quick,
    manual,
    reference,
)

coarse = pytest.mark.filterwarnings("ignore:The grid is too coarse")
# With 16 cells to an axis, the outermost alone holds enough mass for the window to warn as well.
very_coarse = pytest.mark.filterwarnings("ignore::meanfield.errors.AccuracyWarning")


@very_coarse
@first_quick(
    ("diffusion", "expected"),
    [("log", [1.009408, 1.099820, 1.037873]), ("central", [1.009473, 1.099709, 1.037862])],
)
def test_fidelity_to_the_papers_scheme(diffusion, expected):
    result = mf.solve(
        Goodwin(D=0.01),
        end=12,
        save_every=12,
        grid=mf.Grid(48, "fixed"),
        scheme=mf.Scheme(diffusion=diffusion),
        precision="float64",
    )
    np.testing.assert_allclose(result.mean[-1], expected, rtol=0, atol=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("case", [ACCURACY_CASE, TABLE_1, AGAINST_WALL])
def test_defaults_match_millions_of_particles_without_a_warning(case):
    result = mf.solve(Goodwin(**case))
    assert error_in_mean_x(result, case) <= manual.at_most(
        manual.goodwin_row("validation.md", case)[1]
    )
    time, _, variance = reference(case)
    np.testing.assert_allclose(result.variance.sel(time=time), variance, rtol=0.1)
    assert abs(result["mass"] - 1).max() <= 5e-5
    assert result["minimum"].min() >= 0
    assert result.summary["period"] is not None


@pytest.mark.slow
@pytest.mark.parametrize("case", [ACCURACY_CASE, TABLE_1, AGAINST_WALL])
def test_fifth_on_its_default_grid(case):
    """test_error.py holds the estimate of each of these runs to the truth."""
    result = mf.solve(Goodwin(**case), scheme="fifth", estimate_error=case is not AGAINST_WALL)
    assert error_in_mean_x(result, case) <= manual.at_most(
        manual.goodwin_row("validation.md", case)[2]
    )
    assert abs(result["mass"] - 1).max() <= 5e-5
    assert result["minimum"].min() >= 0


@pytest.mark.slow
def test_fifth_with_weak_coupling():
    model = Goodwin(alpha=2, K=0.1, D=0.007)
    gap = (
        mf.solve(model, scheme="fifth", grid=mf.Grid(48)).mean
        - mf.simulate(model, count=10**6).mean
    )
    assert abs(gap).max() <= 0.003


@coarse
@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["paper", "fifth"])
@pytest.mark.filterwarnings("ignore:The error in a mean")  # it is coarse on purpose
def test_mass_holds_in_float64(scheme):
    model = Goodwin(**ACCURACY_CASE)
    result = mf.solve(model, grid=mf.Grid(24), scheme=scheme, precision="float64")
    assert abs(result["mass"] - 1).max() <= 1e-11
    assert result["minimum"].min() >= 0


@pytest.mark.slow
def test_a_coarse_fixed_box_warns_with_a_remedy():
    with pytest.warns(mf.errors.AccuracyWarning):
        result = mf.solve(Goodwin(**ACCURACY_CASE), grid=mf.Grid(32, "fixed"))
    assert error_in_mean_x(result, ACCURACY_CASE) > 0.05
    measured, rule = result.warnings
    assert "The error in a mean" in measured and re.search("too coarse.*window=moving", rule)


@pytest.mark.slow
@coarse
@pytest.mark.filterwarnings("ignore:The error in a mean")  # it is coarse on purpose
def test_a_tight_window_warns_with_a_remedy():
    with pytest.warns(mf.errors.AccuracyWarning, match="swept up.*grid.tail"):
        mf.solve(Goodwin(), end=6, grid=mf.Grid(24, tail=0.01))


@pytest.mark.slow
@very_coarse
@pytest.mark.parametrize(
    ("window", "scheme"), [("moving", "paper"), ("fixed", "paper"), ("moving", "fifth")]
)
@pytest.mark.parametrize(
    "changes",
    [
        # 1e-40 and 0 on the fixed box
        {"initial": dict.fromkeys("xyz", Normal(1, variance=0.005))},
        {"initial": dict.fromkeys("xyz", Uniform(0.7, 1.1))},
        {"initial": dict.fromkeys("xyz", Normal(0.93, variance=1e-10))},
        {"initial": dict.fromkeys("xyz", Normal(1, variance=0))},
        {"initial": {"x": Normal(0, variance=0.01), "z": Normal(2, variance=0)}},
        {"D": 0, "K": 1},
    ],
    ids=["tails", "box", "narrow", "point", "on the walls", "no noise"],
)
def test_awkward_starts_do_not_collapse_the_step(window, scheme, changes):
    usual, awkward = (
        mf.solve(model, end=48, grid=mf.Grid(16, window), scheme=scheme)
        for model in (Goodwin(), Goodwin(**changes))
    )
    assert np.isfinite(awkward.mean).all() and awkward["minimum"].min() >= 0
    assert abs(awkward["mass"] - 1).max() < 1e-5
    assert awkward.summary["steps"] < 4 * usual.summary["steps"]


@pytest.mark.slow
@very_coarse
def test_a_point_without_noise_follows_one_cells_orbit():
    def cell(_, state):
        x, y, z = state
        return np.array([1.8 / (1 + z**20) - x, x - y, y - z]) / 6.4885

    start = [1.0, 0.9, 0.9]
    initial = {name: Normal(mean, variance=0) for name, mean in zip("xyz", start, strict=True)}
    result = mf.solve(Goodwin(D=0, initial=initial), end=240, grid=mf.Grid(16))
    orbit = integrate.solve_ivp(cell, (0, 240), start, t_eval=result.time, rtol=1e-9, atol=1e-9)
    period = rhythm(orbit.t, orbit.y[0], discard=60).period
    np.testing.assert_allclose(result.mean, orbit.y.T, atol=5e-3)
    assert result.summary["period"] == pytest.approx(period, abs=0.02)
