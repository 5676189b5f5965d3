import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from meanfield.analysis.periods import rhythm

TIME = np.arange(241.0)


def wave(period=24.0, phase=0.0):
    return np.sin(2 * np.pi * TIME / period + phase)


@given(period=st.floats(8, 60), phase=st.floats(0, 7), size=st.floats(0.01, 100))
def test_a_sine_wave(period, phase, size):
    found = rhythm(TIME, 5 + size * wave(period, phase))
    assert found.period == pytest.approx(period, rel=1e-3)
    assert found.amplitude == pytest.approx(2 * size, rel=3e-3)


@pytest.mark.parametrize(
    "values",
    [
        wave() + 0.45 * wave(12, 1),
        wave() + 0.003 * TIME,
        wave() * (1 + np.exp(-TIME / 60)),
        wave() * (1 - np.exp(-TIME / 60)),
        wave() + 0.05 * np.random.default_rng(0).normal(size=TIME.size),
    ],
    ids=["harmonic", "trend", "settling", "growing", "noisy"],
)
def test_rhythms_that_last(values):
    assert rhythm(TIME, values).period == pytest.approx(24, abs=0.15)


@pytest.mark.parametrize(
    "values",
    [
        np.ones_like(TIME),
        np.exp(-TIME / 30),
        1 + 1e-6 * wave(),
        wave() * np.exp(-TIME / 30),
        wave() * np.exp(-TIME / 450),
        wave() * (TIME < 120),
        wave(200),
        wave(2.5),
        np.random.default_rng(0).normal(size=TIME.size),
    ],
)
def test_no_period_without_a_lasting_rhythm(values):
    assert rhythm(TIME, values).period is None


def test_discard_skips_the_transient():
    values = np.where(TIME < 96, 3 * wave(12), wave())
    assert rhythm(TIME, values, discard=100) == pytest.approx((24, 2), rel=1e-3)
