"""Wiring, diversity and noise."""

import jax
import numpy as np
import pytest
import xarray as xr
from scipy import linalg, sparse, spatial, stats

import meanfield as mf
from meanfield import wiring
from meanfield.diversity import Gradient, Mixture, Normal, Regions, Uniform, Values
from meanfield.models import Model, Variable
from meanfield.particles.links import best_width, bundled

SLICE, LOBES = mf.Tissue.named("slice"), mf.Tissue.named("lobes")


class Follower(Model):
    """x′ = a + K(F − x) + noise."""

    a: float = 0.0
    K: float = 0.0
    D: float = 0.0
    variables = (Variable("x", -50, 50),)
    initial = {"x": mf.initial.Normal(0, variance=1)}  # noqa: RUF012
    nonnegative = ("K", "D")

    def signal(self, state):
        return state

    def drift(self, time, state, field):
        return (self.a + self.K * (field[0] - state[0]),)

    def diffusion(self, time, state, field):
        return (self.D,)


def matrix(links, tissue=SLICE, count=None):
    return links.matrix(count or len(tissue), tissue, np.random.default_rng(0)).toarray()


def drawn(name, law, **settings):
    result = mf.simulate(Follower(a=2, K=0.1), diversity={name: law}, end=1, **settings)
    return result[f"diversity_{name}"].values


@pytest.mark.parametrize(
    ("tissue", "count", "connectivity"), [(SLICE, 309, 0.0993), (LOBES, 625, 0.1619)]
)
def test_tissues_and_their_neighbours(tissue, count, connectivity):
    near = spatial.distance.cdist(tissue.positions, tissue.positions) < 3.5
    assert len(tissue) == count and near.mean() == pytest.approx(connectivity, abs=1e-4)
    np.testing.assert_allclose(matrix(wiring.Nearest(), tissue), near / near.sum(1, keepdims=True))


def test_the_radius_is_strict_but_a_cell_always_hears_itself():
    for radius in (0, 1):
        np.testing.assert_array_equal(matrix(wiring.Nearest(radius)), np.eye(309))


def test_distance_weighting_comes_after_normalising():
    distance = spatial.distance.cdist(SLICE.positions, SLICE.positions)
    np.testing.assert_allclose(matrix(wiring.AllToAll(decay=2)), np.exp(-distance / 2) / 309)
    cut = matrix(wiring.Nearest(decay=lambda d: d <= 1))
    np.testing.assert_allclose(cut, matrix(wiring.Nearest()) * (distance <= 1))


def test_random_links_leave_some_cells_with_no_input():
    weights = matrix(wiring.Random(0.004), None, 500)
    assert (weights > 0).sum() == pytest.approx(1000, abs=100)
    assert set(weights.sum(axis=1).round(12)) == {0, 1}


def test_the_core_hears_nothing_and_projects_within_its_lobe():
    weights, core, left = (
        matrix(wiring.CoreShell(projection=0.3)),
        SLICE.core,
        SLICE.positions[:, 0] < 0,
    )
    assert core.sum() == 102 and not weights[core].any()
    np.testing.assert_allclose(weights[~core].sum(axis=1), 1)
    targets, sources = np.nonzero(weights * core)
    assert len(set(targets)) == len(targets) == pytest.approx(207 / 2, abs=25)
    assert (left[targets] == left[sources]).all() and (weights[targets, sources] == 0.3).all()


def test_a_users_matrix_with_diverse_cells_follows_the_matrix_exponential():
    random = np.random.default_rng(1)
    weights, K, slowness = (
        random.random((6, 6)) * (random.random((6, 6)) < 0.4),
        *random.uniform(0.5, 2, (2, 6)),
    )
    result = mf.simulate(
        Follower(),
        wiring=wiring.Custom(sparse.csr_matrix(weights), normalise=False),
        diversity={"K": Values(K), "time_scale": Values(slowness)},
        end=1,
        precision="float64",
    )
    first, last = result["trace_readout"].values
    np.testing.assert_allclose(
        last, linalg.expm((K / slowness)[:, None] * (weights - np.eye(6))) @ first, atol=1e-9
    )


def test_laws():
    levels = (np.arange(309) + 0.5) / 309
    on_slice = {"tissue": "slice"}
    quantiles = drawn("a", Normal(0.5, quantiles=True), **on_slice)
    np.testing.assert_allclose(np.sort(quantiles), stats.norm.ppf(levels, 2, 0.5))
    assert abs(np.corrcoef(quantiles, levels)[0, 1]) < 0.2
    assert (
        stats.kstest(drawn("a", Uniform(2, mean=5), **on_slice), stats.uniform(4, 2).cdf).pvalue
        > 0.01
    )
    mixed = drawn("a", Mixture([Normal(0, mean=1), Regions(7, 7)], [2, 1]), **on_slice)
    assert ((mixed == 1).sum(), (mixed == 7).sum()) == (206, 103)
    graded = drawn("a", Normal(0) * Gradient(0.93, 1.07), **on_slice)
    np.testing.assert_allclose(graded, 2 + 0.02 * SLICE.positions[:, 1])


@pytest.mark.slow
def test_values_without_meaning_are_kept_out():
    assert np.mean(drawn("K", Normal(0.1, quantiles=True), count=1000) == 0) == pytest.approx(0.159)
    assert drawn("time_scale", Normal(0.5, quantiles=True), count=1000).min() > 0


@pytest.mark.slow
def test_time_scale_slows_the_noise_too():
    result = mf.simulate(
        Follower(D=2), diversity={"time_scale": Normal(0, mean=4)}, end=1, count=10**5
    )
    assert float(result.variance[-1, 0] - result.variance[0, 0]) == pytest.approx(1, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("common", [False, True])
def test_a_fluctuation_integrates_to_the_ornstein_uhlenbeck_variance(common):
    noise = {"a": mf.Fluctuation(0.3, 2, common=common)}
    result = mf.simulate(Follower(a=1), fluctuations=noise, end=4, count=2, replicas=20_000)
    exact = 2 * 0.3**2 * 2**2 * (result.time / 2 - 1 + np.exp(-result.time / 2))
    np.testing.assert_allclose(result.variance[:, 0] - result.variance[0, 0], exact, atol=0.03)
    gaps = result["trace_readout"].diff("cell")
    assert (np.ptp(gaps.values) < 1e-4) == common


@pytest.mark.slow
def test_random_parts_differ_between_replicas_but_not_with_the_chunk():
    def run(**settings):
        parts = {"diversity": {"a": Normal(1)}, "fluctuations": {"K": mf.Fluctuation(0.2, 1)}}
        return mf.simulate(
            Follower(K=1), wiring=wiring.Random(0.3), count=20, end=2, **parts, **settings
        )

    whole = run(replicas=5)
    xr.testing.assert_allclose(run(replicas=5, chunk=2).data, whole.data, rtol=1e-5, atol=1e-6)
    assert whole["mean_error"][-1] > 1.5 * whole["mean_error"][0]


@pytest.mark.parametrize("width", [None, 1, 7])
def test_bundled_links_equal_the_sparse_product(width):
    random = np.random.default_rng(1)
    dense = random.random((3, 30, 30)) * (random.random((3, 30, 30)) < 0.1)
    dense[:, 4], dense[:, 9], dense[2] = 1, 0, 0  # a hub, a deaf cell, and no links at all
    matrices, signal = [sparse.coo_array(weights) for weights in dense], random.random(30)
    links = bundled(matrices, width or best_width(matrices[0]), np.float32)
    heard = jax.vmap(lambda own: own.weighted_input(signal.astype(np.float32), 30))(links)
    np.testing.assert_allclose(heard, dense @ signal, rtol=1e-6)


def test_a_fluctuation_forgets_at_its_own_rate():
    eta = mf.Fluctuation(sd=0.5, correlation_time=2).advance(
        np.ones(40_000, "f"), 2.0, jax.random.key(0)
    )
    assert (eta.mean(), eta.var()) == pytest.approx((np.exp(-1), 0.25 * (1 - np.exp(-2))), abs=0.01)
