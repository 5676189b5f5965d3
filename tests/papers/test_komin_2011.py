"""Gonze cells with diverse time scales, in the dark and under light."""

import pytest

import meanfield as mf
from meanfield.diversity import Normal
from meanfield.models import Gonze
from tests.support import rows

SINE = mf.Light("sine", 0.005)


def summary(K, sd, light=None, *, count=200, discard=None):
    discard = discard or (4800 if light else 2400)
    return mf.simulate(
        Gonze(K=K),
        count=count,
        diversity={"time_scale": Normal(sd, quantiles=True)},
        light=light,
        end=discard + (2400 if light else 1200),
        discard=discard,
        save_every=3,
        bins=4,
    ).summary


@pytest.mark.slow
@rows(
    "K, sd, period, tolerance",
    [(0.5, 0.05, 27.14, 0.05), (0.6, 0, 32.05, 0.1)],
    [
        (0.6, 0.02, 31.35, 0.1),
        (0.6, 0.03, 30.48, 0.1),
        (0.6, 0.05, 28.89, 0.1),
    ],
)
def test_periods_in_the_dark(K, sd, period, tolerance):
    assert summary(K, sd)["period"] == pytest.approx(period, abs=tolerance)


@pytest.mark.slow
def test_close_to_the_death_of_the_rhythm_transients_are_longer_still():
    # After 1,200 h, eight starts give 26.7 to 27.2; after 9,600 h, all give 27.24.
    assert summary(0.6, 0.07, discard=9600)["period"] == pytest.approx(27.24, abs=0.1)


@pytest.mark.slow
def test_cells_lock_to_the_light_between_5_5_and_7_5_percent_of_diversity():
    free, locked = (summary(0.6, sd, SINE, count=100, discard=9600) for sd in (0.055, 0.075))
    assert free["cell_period"] > 26
    assert locked["cell_period"] == pytest.approx(24, abs=0.01)


@pytest.mark.slow
def test_one_uncoupled_cell():
    assert summary(0, 0, count=1, discard=7200)["period"] == pytest.approx(23.5398, abs=0.005)


@pytest.mark.slow
def test_wide_diversity_kills_the_rhythm_and_no_period_is_made_up():
    found = summary(0.6, 0.1)
    assert found["period"] is found["cell_period"] is None
    assert found["coherence"] == pytest.approx(1, abs=1e-5)


@rows(
    "sd, rho, period, gain",
    [],
    [
        (0.1, 0.9954, 24.00, 28.28),
        (0, 1, 31.01, 2.8),
        (0.02, 0.9960, 30.58, 3.6),
        (0.04, 0.9905, 29.40, 7.6),
        (0.05, 0.9921, 28.64, 13.2),
        (0.07, 0.9979, 24.00, 26.60),
        (0.08, 0.9971, 24.00, 27.50),
        (0.12, 0.9939, 24.00, 27.59),
        (0.16, 0.9920, 24.00, 23.31),
        (0.20, 0.9915, 23.94, 18.07),
        (0.25, 0.9920, 23.88, 12.81),
    ],
)
def test_diversity_helps_light_to_entrain(sd, rho, period, gain):
    found = summary(0.6, sd, SINE)
    assert found["coherence"] == pytest.approx(rho, abs=0.002)
    assert found["amplification"] == pytest.approx(gain, rel=0.15 if sd <= 0.06 else 0.03)
    assert found["cell_period"] == pytest.approx(period, abs=0.2)


@pytest.mark.slow
@rows("day, gain", [(8, 40.9)], [(12, 42.8), (16, 27.8)])
def test_square_waves(day, gain):
    found = summary(0.6, 0.1, mf.Light("square", 0.005, day=day), count=100)
    assert found["amplification"] == pytest.approx(gain, rel=0.05)
    assert found["period"] == pytest.approx(24, abs=0.01)


@rows("level, period", [], [(0.005, 24), (0.001, 25.76)])
def test_weak_coupling_locks_only_to_enough_light(level, period):
    assert summary(0.2, 0, mf.Light("sine", level))["cell_period"] == pytest.approx(period, abs=0.2)
