import jax
import jax.numpy as jnp
import numpy as np
import pytest

from meanfield.core import lowering


@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize("decades", [1e-3, 1, 18])
def test_log_ratio_is_the_logarithm(float64, precision, decades):
    a, b = (10 ** np.random.default_rng(0).uniform(-decades, 0, (2, 100_000))).astype(precision)
    exact = np.log1p((np.maximum(a, b).astype(np.longdouble) - np.minimum(a, b)) / np.minimum(a, b))
    found = jax.jit(lowering.log_ratio)(a, b)
    tolerance = 8 * np.finfo(precision).eps
    np.testing.assert_allclose(found, (np.sign(a - b) * exact).astype(float), rtol=tolerance)


def test_log_ratio_has_the_logarithms_derivative():
    slopes = jax.grad(lowering.log_ratio, (0, 1))(jnp.float32(4), jnp.float32(0.5))
    np.testing.assert_allclose(slopes, [0.25, -2])


@pytest.mark.parametrize("size", [1, 100, 4097, 70_001])
def test_peak_sees_every_entry(size):
    peak = jax.jit(lowering.peak)
    for place in {0, size // 3, size - 1}:
        assert peak(jnp.ones(size).at[place].set(-7)) == 7
        assert np.isnan(peak(jnp.ones(size).at[place].set(np.nan)))


def test_logarithm_over_the_whole_range(float64):
    x = np.array([np.finfo(float).tiny, 1e-200, 0.3, 1, 1 + 1e-9, 7, 1e300, np.nan])
    np.testing.assert_allclose(lowering.logarithm(jnp.array(x)), np.log(x), rtol=1e-15)
