import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import interpolate, signal, special

from meanfield.analysis import curves
from meanfield.core import normal


@given(seed=st.integers(0, 2**32), size=st.integers(4, 40))
def test_the_spline_is_scipys(seed, size):
    random = np.random.default_rng(seed)
    x, y = random.uniform(0.01, 1, size).cumsum(), random.normal(size=size)
    at = np.linspace(x[0], x[-1], 99)
    expected = interpolate.CubicSpline(x, y)(at)
    np.testing.assert_allclose(curves.spline(x, y, at), expected, rtol=1e-9, atol=1e-9)


@settings(max_examples=300)
@given(values=st.lists(st.integers(0, 5), min_size=1, max_size=30), prominence=st.integers(0, 4))
def test_the_peaks_are_scipys(values, prominence):
    values = np.array(values, float)
    expected = signal.find_peaks(values, prominence=prominence)[0]
    assert curves.peaks(values, prominence).tolist() == expected.tolist()


def test_the_normal_law_is_scipys_far_into_its_tail():
    z = np.linspace(-30, 5, 50)
    np.testing.assert_allclose(normal.cdf(z), special.ndtr(z), rtol=1e-12)
    np.testing.assert_allclose([normal.quantile(p) for p in special.ndtr(z)], z, rtol=1e-9)
