import jax
import jax.numpy as jnp
import numpy as np
import pytest

import meanfield as mf
from meanfield.backend import cache, loops, lowering
from tests.support import first_quick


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


@pytest.mark.parametrize("axis", range(3))
def test_a_gpus_gather_equals_numpys(axis):
    random = np.random.default_rng(axis)
    values, shape = random.random((5, 6, 7), "float32"), [5, 6, 7]
    shape[axis - 1] = 1
    places = random.integers(5, size=shape, dtype="int32")
    with lowering.target("gpu"):
        found = jax.jit(lowering.take_along, static_argnums=2)(values, places, axis)
    np.testing.assert_array_equal(found, np.take_along_axis(values, places, axis))


def test_a_gpus_sums_in_a_fixed_order_equal_numpys():
    random = np.random.default_rng(0)
    shares, bins = random.random(5000, "float32"), random.integers(1, 9, 5000, "int32")
    shares[:10], expected = 1, lambda: np.bincount(bins, shares, 12)
    with lowering.target("gpu"):
        binned = jax.jit(lambda shares: lowering.binned(shares, bins, 12))
        np.testing.assert_allclose(binned(shares), expected(), rtol=3e-7)
        np.testing.assert_allclose(jax.jvp(binned, (shares,), (shares,))[1], expected(), rtol=1e-5)
        bins = np.sort(np.where(bins == 4, 5, bins)).astype("int32")
        found = jax.jit(lowering.segment_sums, static_argnums=2)(shares, bins, 12)
        np.testing.assert_allclose(found, expected(), rtol=1e-6)


@pytest.mark.slow
@first_quick(
    ("solver", "settings"), [(mf.solve, {"max_step": 0.013}), (mf.simulate, {"count": 40})]
)
def test_a_gpu_takes_its_steps_in_blocks_with_the_same_result(monkeypatch, solver, settings):
    settings = settings | {"estimate_error": False}  # which would be a second loop
    plain, blocks, repeat = solver(mf.models.Kuramoto(), end=4, **settings), [], loops.repeat
    monkeypatch.setattr(loops, "repeat", lambda *given: blocks.append(given[3]) or repeat(*given))
    monkeypatch.setattr(cache, "folder", None)
    with lowering.target("gpu"):
        blocked = solver(mf.models.Kuramoto(), end=4, **settings)
    assert blocks == [loops.BLOCK] and blocked.summary["steps"] == plain.summary["steps"]
    np.testing.assert_allclose(blocked["order_parameter"], plain["order_parameter"], atol=1e-5)
