import numpy as np
import pytest
from scipy import stats

from meanfield.analysis.divergence import kl_divergence
from meanfield.analysis.orders import observed_orders
from meanfield.analysis.remap import remap

EDGES = np.linspace(-8, 8, 801)


def masses(edges, mean=0.0, deviation=1.0):
    return np.diff(stats.norm.cdf(edges, mean, deviation))


@pytest.mark.parametrize(("mean", "deviation"), [(0.5, 1), (0, 0.6), (-0.3, 1.1)])
def test_kl_between_two_gaussians(mean, deviation):
    exact = (deviation**2 + mean**2 - 1) / 2 - np.log(deviation)
    found = kl_divergence(
        masses(EDGES, mean, deviation), masses(EDGES), error=np.zeros(800), least_mass=1e-10
    )
    assert found.value == pytest.approx(exact, rel=1e-3)


def test_samples_of_the_density_itself_sit_on_the_floor():
    expected, size = masses(EDGES[::8]), 2000
    error = np.sqrt(expected * (1 - expected) / size)
    found = [
        kl_divergence(counts / size, expected, error=error, least_mass=10 / size)
        for counts in np.random.default_rng(0).multinomial(size, expected, 400)
    ]
    value, floor = np.mean(found, axis=0)
    assert value == pytest.approx(floor, rel=0.05)


def test_empty_bins_on_either_side_leave_kl_finite():
    sampled, expected = np.array([0.1, 0.4, 0, 0.5, 0]), np.array([0, 0.5, 0.25, 0.25, -1e-9])
    found = kl_divergence(sampled, expected, error=np.zeros(5), least_mass=0.01)
    assert found.value == pytest.approx(0.5 * np.log(2))


def test_remap_sums_nested_cells_exactly():
    values = np.random.default_rng(0).random((3, 12))
    moved = remap(values, np.linspace(0, 1, 13), np.linspace(0, 1, 5), axis=1)
    np.testing.assert_allclose(moved, values.reshape(3, 4, 3).sum(axis=2), rtol=1e-13)


def test_remap_to_other_bins_is_accurate_and_loses_nothing():
    old, new = np.linspace(-6, 6, 49), np.linspace(-2.1, 7, 31)
    moved = remap(masses(old), old, new)
    assert moved.sum() == pytest.approx(masses(old).sum(), abs=1e-14)
    np.testing.assert_allclose(moved[1:], masses(new)[1:], atol=1e-5)


@pytest.mark.parametrize("order", [1, 2, 4.5])
def test_orders_allow_for_a_finite_reference(order):
    cells = np.array([16.0, 24, 96])
    np.testing.assert_allclose(observed_orders(cells, cells**-order)[1:], order)
    np.testing.assert_allclose(observed_orders(cells, cells**-order - 192**-order, 192)[1:], order)
    assert np.isnan(observed_orders(cells, np.array([1, 0, 1]), 192)).all()
