import numpy as np
import pytest

import meanfield as mf
from meanfield.analysis.periodogram import dominant_period, rhythm_near
from meanfield.models import Equations, Goodwin
from tests.support import ACCURACY_CASE, AGAINST_WALL, ROOT, TABLE_1, manual

RING = Equations(
    variables={"x": [-4, 4], "y": [-4, 4]},
    parameters={"a": 0.01, "b": 0.01, "pace": 1},
    drift={"x": "pace*(-(a + b)*x - 0.3*y)", "y": "pace*(0.3*x - (a + b)*y)"},
    initial={"x": 1, "y": 0},
)
TIME = np.sort(np.random.default_rng(0).uniform(5, 120, 400))


def recording(decay, period, noise=2.0):
    wave = 300 * np.exp(-decay * TIME) * np.cos(2 * np.pi * (TIME - 9) / period)
    return TIME, 900 - 2 * TIME + wave + np.random.default_rng(1).normal(0, noise, TIME.size)


def test_the_periodogram_sees_through_a_trend_and_makes_nothing_up():
    assert dominant_period(*recording(0, 26.5)) == pytest.approx(26.5, abs=0.02)
    assert dominant_period(TIME, np.exp(-TIME / 90)) is None
    assert dominant_period(TIME, np.random.default_rng(0).normal(size=400), least_share=0.3) is None


def test_calibration_finds_the_clock_and_the_error_bar_covers_the_truth(tmp_path):
    result = mf.fit(RING, recording(0.02, 26), free=["a"], trend=1, output=tmp_path)
    summary, stretch = result.summary, 26 * 0.3 / (2 * np.pi)
    assert 0 < summary["uncertainties"]["a"] < 2e-4
    assert (
        abs(summary["parameters"]["a"] - (0.02 * stretch - 0.01))
        < 3 * summary["uncertainties"]["a"]
    )
    assert summary["calibration"]["stretch"] == pytest.approx(stretch, rel=1e-3)
    assert summary["calibration"]["baseline"] == pytest.approx([900 - 2 * TIME[0], -2], rel=0.01)
    assert (summary["residual"], summary["period"]) == pytest.approx((2, 26), abs=0.3)
    assert set(mf.load(tmp_path).plot(tmp_path)) == {"fit"}
    result.export(tmp_path / "fit.csv")
    table = np.genfromtxt(tmp_path / "fit.csv", delimiter=",", names=True)
    np.testing.assert_array_equal([table["time"], table["data"]], recording(0.02, 26))


def test_a_rhythm_is_found_on_any_slow_hump_and_seldom_in_noise():
    random, time = np.random.default_rng(3), np.arange(166.0)

    def hump():
        return 20 * np.exp(-(((time - random.uniform(10, 150)) / random.uniform(14, 50)) ** 2))

    def periods(make):
        return [rhythm_near(time, make(), 2, 24).period for _ in range(10)]

    wave = 2 * np.cos(2 * np.pi * time / 23)
    assert periods(lambda: hump() + wave + random.normal(size=166)) == pytest.approx(
        [23] * 10, abs=0.7
    )
    assert periods(hump) == [None] * 10 == periods(lambda: random.normal(size=166))
    assert periods(lambda: random.normal(size=166).cumsum()).count(None) >= 8
    for decay in (0.02, 0.04):
        fading = np.exp(-decay * time) * wave + 0.02 * random.normal(size=166)
        assert rhythm_near(time, fading, 2, 24) == (dominant_period(time, fading), None)
    assert rhythm_near(time, np.cos(time / 8), 2, 24).period == pytest.approx(16 * np.pi, rel=0.01)


def test_a_fit_on_a_slow_hump_says_what_it_read_and_did():
    with pytest.warns(mf.errors.AccuracyWarning) as caught:
        summary = mf.fit(RING, ROOT / "tests/tables/slow_hump.csv", free=["a"]).summary
    assert "fitted as baseline" in str(caught[0].message)
    assert (summary["period"], summary["data_period"]) == pytest.approx((24, 24), abs=0.4)
    read = {"block": 1, "column": "signal", "samples": 84, "span": [0, 166], "spacing": 2}
    assert summary["read"] == read


@pytest.mark.filterwarnings("ignore::meanfield.errors.AccuracyWarning")
@pytest.mark.slow
def test_period_range_chooses_between_two_rhythms_or_finds_none():
    data = TIME, 3 * np.cos(2 * np.pi * TIME / 24) + np.cos(2 * np.pi * TIME / 10)
    found = mf.fit(RING, data, free=["a"], period_range=[8, 13], iterations=2).summary
    assert found["data_period"] == pytest.approx(10, abs=0.1)
    none = mf.fit(RING, recording(0, 24), free=["a"], period_range=[8, 13], iterations=1)
    assert none.summary["data_period"] is None and "no rhythm of 8 to 13 h" in none.warnings[0]


@pytest.mark.slow
def test_a_free_time_scale_takes_the_place_of_the_stretch():
    summary = mf.fit(RING, recording(0.02, 26), free=["pace", "a"]).summary
    assert summary["parameters"]["pace"] == pytest.approx(2 * np.pi / 26 / 0.3, rel=1e-3)
    assert summary["calibration"]["stretch"] == 1


@pytest.mark.slow
def test_parameters_that_trade_off_are_named():
    data = TIME, np.exp(-0.03 * TIME) * np.cos(0.3 * TIME) + 1e-3 * np.sin(1e3 * TIME)
    with pytest.warns(mf.errors.AccuracyWarning) as caught:
        found = mf.fit(RING, data, free=["a", "b"], calibrate=False).summary["parameters"]
    assert "cannot tell a and b apart" in str(caught[0].message)
    assert found["a"] + found["b"] == pytest.approx(0.03, rel=2e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The grid is too coarse")
@pytest.mark.filterwarnings("ignore:The error in a mean .* about [23]%")  # of remap on TABLE_1
@pytest.mark.parametrize(
    ("case", "name", "factor"),
    [(ACCURACY_CASE, "K", 0.7), (AGAINST_WALL, "D", 1.3), (TABLE_1, "alpha", 1.1)],
)
def test_parameters_come_back_from_the_mean_of_millions_of_particles(case, name, factor):
    tolerance = manual.at_most(manual.row("fitting.md", "recovered", name.replace("alpha", "α"))[2])
    file = ROOT / "tests" / "reference" / "goodwin_alpha{alpha}_K{K}_D{D}.csv".format(**case)
    result = mf.fit(
        Goodwin(**case | {name: factor * case[name]}), file, free=[name], calibrate=False
    )
    assert result.summary["parameters"][name] == pytest.approx(case[name], rel=tolerance)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"free": ["k"]}, "did you mean K"),
        ({"free": ["L"]}, r"\+bounds.L"),
        ({"bounds": {"K": [0.6, 1]}}, "starts outside bounds.K"),
        ({"free": ["D"], "bounds": {"D": [-1, 1]}}, "bounds.D=-1"),
        ({"readout": "w"}, "readout=w"),
        ({"time_range": [0, 6]}, "samples in time_range"),
        ({"data": (TIME, 2 * TIME)}, "straight line"),
        ({"period_range": [30, 20]}, "period_range=20"),
        ({"data": None}, "data=FILE"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(mf.errors.InputError, match=message):
        mf.fit(Goodwin(), **{"data": recording(0, 24)} | settings)
