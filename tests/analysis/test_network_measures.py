import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from meanfield import analysis

TIME = np.arange(480.0)


def waves(peaks, period=24.0, time=TIME):
    return np.cos(2 * np.pi * (time[:, None] - np.array(peaks)) / period)


@given(lag=st.floats(0, 24), offset=st.floats(-100, 100))
def test_variance_ratio_of_two_waves(lag, offset):
    found = analysis.variance_ratio(waves([0, lag]) + np.array([offset, 3]))
    assert found == pytest.approx(np.cos(np.pi * lag / 24) ** 2, abs=1e-9)


def test_variance_ratio_of_independent_and_of_still_cells():
    noise = np.random.default_rng(0).normal(size=(5000, 10))
    assert analysis.variance_ratio(noise) == pytest.approx(0.1, rel=0.1)
    assert np.isnan(analysis.variance_ratio(1 + 1e-7 * noise))
    assert np.isnan(analysis.variance_ratio(0 * noise))


def test_coherence():
    cells = np.array([[1.0, 3], [2, 2], [0, 0]])
    assert analysis.coherence(cells.mean(1), cells.var(1)) == pytest.approx((2.8 / 3) ** 0.5)


@given(peak=st.floats(1, 20), period=st.floats(21, 30))
def test_phase_and_gain_ignore_the_mean_and_the_harmonics(peak, period):
    signal = 5 + 0.3 * waves([peak], period)[:, 0] + 0.2 * waves([0], period / 2)[:, 0]
    assert analysis.fourier_phase(TIME, signal, period) == pytest.approx(peak, abs=0.01)
    assert analysis.spectral_amplification(TIME, signal, period, 0.1) == pytest.approx(9, rel=2e-3)


def test_no_phase_without_a_whole_cycle_or_a_rhythm():
    assert np.isnan(analysis.fourier_phase(TIME[:20], waves([3])[:20], 24))
    assert np.isnan(analysis.fourier_phase(TIME, np.ones(480), 24))


def test_cell_periods():
    traces = np.hstack([waves([0], 20), waves([5], 27), waves([0]) * np.exp(-TIME / 99)[:, None]])
    np.testing.assert_allclose(analysis.cell_periods(TIME, traces), [20, 27, np.nan], atol=1e-3)


@pytest.mark.parametrize(
    ("delay", "pace", "days"), [(6, 1.0, 5), (-6, 2.0, 3), (12, 12, 1), (6, 0.1, None)]
)
@pytest.mark.parametrize("shift_time", [96, 100.5])
def test_days_to_reentrain(delay, pace, days, shift_time):
    """The peak moves by `pace` hours a day, in steps, so that the last wrong day is 1.5 h out."""
    day = np.floor((TIME - shift_time) / 24)
    moved = np.where(day < 0, 0, np.minimum(abs(delay), 0.5 + pace * day))
    signal = np.cos(2 * np.pi * (TIME - 3 - np.sign(delay) * moved) / 24)
    assert analysis.days_to_reentrain(TIME, signal, shift_time=shift_time, delay=delay) == days
