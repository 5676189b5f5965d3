"""Damped rhythms, dropouts, intervals and plates, on recordings whose truth is known."""

import numpy as np
import pytest

import meanfield as mf
from meanfield.analysis.damping import damped_rhythm
from meanfield.analysis.periodogram import baselines, dominant_period
from meanfield.errors import InputError
from meanfield.fitting import dropouts
from meanfield.fitting.rates import rates_among
from meanfield.models import Goodwin, Kuramoto
from meanfield.runs.tables import estimates
from tests.fitting.test_fit import RING
from tests.support import first_quick

TIME = np.arange(0, 144, 0.5)
PHASES = Kuramoto(K=0, D=0.01)
CELL = RING.replace(b=0)


def signal(period=28, decay=0.02, seed=0, noise=0.3, memory=0.0):
    random = np.random.default_rng(seed)
    errors = random.normal(0, noise, TIME.size)
    for i in range(1, TIME.size):
        errors[i] += memory * errors[i - 1]
    wave = np.exp(-decay * TIME) * np.cos(2 * np.pi * (TIME / period + random.random()))
    return 100 - 0.05 * TIME + 50 * wave + errors


def test_the_period_of_a_fading_rhythm_has_no_bias():
    trends, random, plain = baselines(TIME, 2), np.random.default_rng(0), []
    for seed in range(20):
        period = random.uniform(18, 32)
        values = signal(period, random.uniform(-0.005, 0.05), seed, 0)
        plain.append(dominant_period(TIME, values) - period)
        assert damped_rhythm(TIME, values, trends, period + plain[-1]).period == pytest.approx(
            period, abs=1e-4
        )
    assert np.abs(plain).max() > 0.4


@pytest.mark.slow
@first_quick("model, name", [(CELL, "a"), (PHASES, "D")])
def test_a_stretched_clock(model, name):
    result = mf.fit(model, (TIME, signal()), free=name)
    summary = result.summary
    for key in ("period", "data_period"):
        assert abs(summary[key] - 28) < 3 * summary[f"{key}_error"] < 0.03
    printed = "".join(estimates(result).columns[1].cells)
    assert "recorded hours to a unit" in printed
    if name == "a":  # pace scales it too
        assert not summary["rates_per_hour"]
        return
    assert (
        abs(summary["rates_per_hour"]["D"] - 0.02) < 3 * summary["rate_uncertainties"]["D"] < 3e-4
    )
    assert "per recorded hour" in printed


def test_which_parameters_are_rates():
    assert rates_among(PHASES, ["K", "D", "omega", "b"]) == ["K", "D", "omega"]
    assert rates_among(Goodwin(), ["alpha", "tau"]) == []


@pytest.mark.parametrize("seed", range(6))
def test_only_dropouts_are_bridged(seed):
    random = np.random.default_rng(seed)
    clean = signal(random.uniform(18, 30), 0.02, seed, noise=seed / 3)
    np.testing.assert_array_equal(dropouts.bridged(TIME, clean, 2), clean)
    out = np.isin(np.arange(TIME.size), random.integers(60, 270) + np.arange(1 + seed))
    np.testing.assert_array_equal(dropouts.bridged(TIME, clean * ~out, 2) != clean * ~out, out)


def test_a_dropout_hides_no_rhythm():
    values = np.where((TIME > 71) & (TIME < 74), -900, signal(23.5))
    with pytest.warns(mf.AccuracyWarning) as caught:
        plain = mf.fit(CELL, (TIME, values), free="a").summary
    assert any("exclude=[[71.25,73.75]]" in str(each.message) for each in caught)
    assert plain["data_period"] == pytest.approx(23.5, abs=0.02)
    for remedy in {"exclude": [[71.25, 73.75]]}, {"loss": "robust"}:
        found = mf.fit(CELL, (TIME, values), free="a", **remedy).summary
        assert found["period"] == pytest.approx(23.5, abs=0.02)
        assert found["parameters"]["a"] == pytest.approx(0.02 * 23.5 * 0.3 / 2 / np.pi, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("intervals", "loss", "memory"),
    [("profile", "squares", 0), ("linear", "squares", 0.7), ("profile", "robust", 0)],
)
def test_the_intervals_hold_the_truth(intervals, loss, memory):
    wells = {seed: (TIME, signal(24, 0.025, seed, 2, memory)) for seed in range(40)}
    found = (
        mf.fit(PHASES, wells, free="D", intervals=intervals, loss=loss).summary["wells"].values()
    )
    ends = np.array([each["intervals"]["D"] for each in found])
    assert ((ends[:, 0] < 0.025) & (ends[:, 1] > 0.025)).sum() >= 35
    assert np.ptp(ends, axis=1).mean() < 1.4 * 2 * 1.96 * ends.mean(axis=1).std()
    assert sum(abs(each["period"] - 24) < 1.96 * each["period_error"] for each in found) >= 35


def test_a_profile_against_a_plain_search():
    """x = e⁻ᵃᵗ is far from linear in a when the noise is large."""
    fading = mf.models.Equations(
        variables={"x": [0, 2]}, parameters={"a": 1}, drift={"x": "-a*x"}, initial={"x": 1}
    )
    time = np.linspace(0, 4, 41)
    noise = 0.1 * (-1) ** np.arange(41)  # neighbours are not alike, so all samples count
    values, rates = np.exp(-1.5 * time) + noise, np.linspace(0.5, 4, 3501)
    misfits = ((np.exp(-rates[:, None] * time) - values) ** 2).sum(axis=1)
    allowed = rates[misfits < misfits.min() * (1 + 2.0211**2 / 40)]
    found = mf.fit(fading, (time, values), free="a", calibrate=False, intervals="profile").summary
    assert found["intervals"]["a"] == pytest.approx(allowed[[0, -1]], abs=0.005)


@pytest.fixture
def plate(tmp_path):
    """Three wells that fade alike in each cycle, a frame count, and an empty channel."""
    wells = [signal(period, 0.5 / period, period, period - 21) for period in (22, 24, 26)]
    wells[1][:10] = np.nan
    table = np.c_[TIME, np.arange(TIME.size), *wells, 0 * TIME]
    np.savetxt(
        path := tmp_path / "plate.csv",
        table,
        "%.6g",
        ",",
        header="hours,frame,A1,A2,A3,A4",
        comments="",
    )
    return path


@pytest.mark.slow
def test_a_plate_from_the_command_line(meanfield, plate):
    keys = ["model=kuramoto", "model.K=0", "model.D=0.01", "free=[D]", "output=run"]
    done = meanfield("fit", f"data={plate}", "column=all", *keys)
    assert done.code == 0 and "A4" in done.err and "D per hour" in done.out
    result = mf.load(plate.parent / "run")
    periods = {name: own["period"] for name, own in result.summary["wells"].items()}
    assert periods == pytest.approx({"A1": 22, "A2": 24, "A3": 26}, abs=0.3)
    assert result["data"].isnull().sum("time").values.tolist() == [0, 10, 0]
    assert meanfield("export", "run").code == 0 and (plate.parent / "run" / "fit.png").exists()


@pytest.mark.filterwarnings("ignore:Column A2")
@first_quick("intervals", ["linear", "profile"])
def test_a_shared_parameter_is_the_weighted_mean(plate, intervals):
    keys = {"free": "a", "column": ["A1", "A2", "A3"], "intervals": intervals}
    alone = mf.fit(CELL, plate, **keys).summary["wells"].values()
    values, errors = np.array([[x["parameters"]["a"], x["uncertainties"]["a"]] for x in alone]).T
    joint, error = mf.fit(CELL, plate, shared="a", **keys).summary, (errors**-2).sum() ** -0.5
    assert joint["uncertainties"]["a"] == pytest.approx(error, rel=0.05)
    ends = np.average(values, weights=errors**-2) + np.array([-1.96, 1.96]) * error
    assert joint["intervals"]["a"] == pytest.approx(ends, abs=0.4 * error)


@pytest.mark.slow
def test_one_parameter_shared_and_one_not():
    wells = {f"{period} h": (TIME, signal(period, 0.5 / period, period)) for period in (22, 26)}
    found = mf.fit(CELL, wells, free=["a", "pace"], shared=["a"], intervals="profile").summary
    assert found["parameters"] == pytest.approx({"a": 0.15 / 2 / np.pi}, rel=0.01)
    for own, period in zip(found["wells"].values(), (22, 26), strict=True):
        assert own["parameters"]["pace"] == pytest.approx(2 * np.pi / 0.3 / period, rel=1e-3)
        assert np.ptp(own["intervals"]["pace"]) == pytest.approx(
            3.92 * own["uncertainties"]["pace"], rel=0.1
        )


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"exclude": [71, 74]}, r"such as \[\[71,74\]\]"),
        ({"exclude": [[74, 71]]}, "exclude"),
        ({"exclude": [[0, 200]]}, "0 samples besides exclude"),
        ({"loss": "huber"}, "robust"),
        ({"intervals": "bootstrap"}, "profile"),
        ({"shared": "a"}, "for several wells"),
        ({"shared": "b", "column": "all"}, "shared"),
        ({"column": ["A1", "B7"]}, "B7"),
        ({"column": ["A1", "A4"]}, "Column A4"),
        ({"column": []}, "number of columns"),
    ],
)
def test_a_mistake_is_refused(plate, keys, words):
    with pytest.raises(InputError, match=words):
        mf.fit(CELL, plate, free="a", **keys)
