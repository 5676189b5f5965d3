"""Locke cells and phase oscillators with diverse coupling."""

import numpy as np
import pytest

import meanfield as mf
from meanfield.diversity import Normal, Uniform, Values
from meanfield.models import Kuramoto, Locke
from tests.support import rows

PERIODS = {
    0.9: [(23.894, 1), (23.726, 0.975), (23.191, 0.905), (22.381, 0.810)],
    1.0: [(24.005, 1), (23.908, 0.984), (23.607, 0.938), (23.099, 0.870)],
    1.1: [(24.315, 1), (24.255, 0.989), (24.071, 0.959), (23.757, 0.912)],
    1.2: [(24.717, 1), (24.677, 0.993), (24.556, 0.973), (24.351, 0.940)],
    1.5: [(26.095, 1), (26.080, 0.998), (26.033, 0.991), (25.955, 0.979)],
}
TABLE = [(g, i / 10, *found) for g, row in PERIODS.items() for i, found in enumerate(row)]


def summary(g=1.0, *, end=1200, count=101, **diversity):
    if "spread" in diversity:
        diversity["g"] = diversity.pop("spread")
    settings = {"end": end, "discard": end - 400, "save_every": 2, "max_step": 0.05, "traces": 0}
    return mf.simulate(Locke(g=g), count=count, diversity=diversity, **settings).summary


@pytest.mark.slow
@rows("g, sd, period, R", TABLE[3::8], [row for row in TABLE if row not in TABLE[3::8]])
def test_period_and_synchrony_against_the_spread(g, sd, period, R):
    found = summary(g, spread=Normal(sd, quantiles=True))
    assert found["period"] == pytest.approx(period, abs=0.02)
    assert found["synchrony"] == pytest.approx(R, abs=0.02)


@pytest.mark.slow
@rows(
    "g, law, period",
    [(1, Uniform(1, quantiles=True), 23.109)],
    [
        (1, Uniform(0.5, quantiles=True), 23.798),
        (1, Normal(0.05, quantiles=True), 23.981),
        (1, Normal(0.15, quantiles=True), 23.785),
        (1, Normal(0.25, quantiles=True), 23.375),
        (0.85, Normal(0), 23.98),
    ],
)
def test_other_spreads(g, law, period):
    assert summary(g, spread=law)["period"] == pytest.approx(period, abs=0.02)


@pytest.mark.slow
def test_just_above_the_threshold_the_period_is_longer_again():
    assert summary(0.81, end=5000, count=1)["period"] == pytest.approx(24.14, abs=0.02)


@rows("sd, period", [], [(0, 24.05), (0.15, 23.85), (0.3, 23.17)])
def test_with_diverse_periods_too(sd, period):
    found = summary(spread=Normal(sd, quantiles=True), tau=Normal(0.05, quantiles=True))
    assert found["period"] == pytest.approx(period, abs=0.15)


@pytest.mark.slow
@rows(
    "rule, factor, period",
    [("tau", 1.1, 27.266), ("time_scale", 1.1, 26.405)],
    [("tau", 0.9, 21.339), ("time_scale", 0.9, 21.604)],
)
def test_the_papers_rule_is_not_a_change_of_time_scale(rule, factor, period):
    assert summary(count=1, **{rule: Values([factor])})["period"] == pytest.approx(
        period, abs=0.005
    )


@pytest.mark.slow
@rows(
    "K, law, period",
    [(0.8, Normal(0.2, quantiles=True), 22.76877)],
    [
        (1.5, Uniform(1, quantiles=True), 30.54086),
        (1, Normal(0.1, quantiles=True), 25.03068),
        (1, Normal(0.2, quantiles=True), 24.69873),
        (1.5, Normal(0.2, quantiles=True), 30.98746),
        (1, Uniform(0.5, quantiles=True), 24.92148),
        (1, Uniform(1, quantiles=True), 24.26164),
    ],
)
def test_locked_phases_turn_at_the_harmonic_mean(K, law, period):
    model = Kuramoto(omega=0.35, b=0.1, K=K, D=0)
    result = mf.simulate(model, count=1001, diversity={"K": law}, end=600, discard=300)
    assert result.summary["period"] == pytest.approx(period, abs=1e-3)
    assert result.summary["cell_period"] == pytest.approx(period, abs=1e-3)
    formula = 2 * np.pi / (0.35 - 0.1 / float((1 / result["diversity_K"]).mean()))
    assert formula == pytest.approx(period, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("K", "r"), [(0.3, 0.7241587), (0.4, 0.8314620), (0.1, 0)])
def test_noisy_phases_reach_the_exact_order_parameter(K, r):
    model, settings = Kuramoto(K=K, D=0.1), {"end": 240, "discard": 160}
    density = mf.solve(model, grid=mf.Grid(128), scheme="fifth", **settings).summary
    assert density["order_parameter"] == pytest.approx(r, abs=1e-3)
    assert density["period"] == (pytest.approx(24, abs=0.02) if r else None)
    cells = mf.simulate(model, **settings).summary
    assert cells["order_parameter"] == pytest.approx(r, abs=0.02)
