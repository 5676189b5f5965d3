"""The other cells and the author's tissue, against values from independent programs."""

import numpy as np
import pytest

import meanfield as mf
from meanfield.studies import bernard_supplement


def test_the_authors_tissue_and_wiring():
    flat, whole = map(mf.Tissue.named, ("bernard_slice", "bernard_lobes"))
    assert (len(flat), flat.core.sum(), len(whole)) == (309, 102, 625)
    links = mf.wiring.Projecting().matrix(309, flat, np.random.default_rng(0)).toarray()
    np.testing.assert_allclose(links.sum(axis=1), ~flat.core)
    near = np.linalg.norm(flat.positions[:, None] - flat.positions, axis=2) <= 3.5
    assert (links > 0)[near & ~flat.core[:, None]].all()
    for lobe in (flat.positions[:, 0] < 0, flat.positions[:, 0] >= 0):
        core = flat.core & lobe
        assert (links[:, core] > 0).all(axis=1).sum() == core.sum() == 51


@pytest.mark.slow
def test_one_leloup_goldbeter_cell():
    model = mf.models.LeloupGoldbeter()
    cell = mf.simulate(model, count=1, end=1200, discard=1000, save_every=0.05, bins=4)
    assert cell.summary["period"] == pytest.approx(23.849499, rel=1e-4)
    assert cell["readout"][-2000:].max() == pytest.approx(4.55808, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("experiment", "expected"),
    [
        (bernard_supplement.delayed(), [1.02, 0.20, 0.65, 0.05]),
        (bernard_supplement.leloup_goldbeter(0.08), [1.53, 0.30, 1.18, 0.45]),
    ],
    ids=["S5", "S6"],
)
def test_the_four_parts(experiment, expected):
    runs = (mf.simulate(experiment.model, **experiment.arguments, seed=seed) for seed in range(8))
    swings = np.array([experiment.measures(run)[0] for run in runs])
    # The expected values are of one seed, to two decimals.
    assert (abs(swings.mean(axis=0) - expected) < 3 * swings.std(axis=0, ddof=1) + 0.005).all()


@pytest.mark.slow
def test_the_delayed_cells_in_the_long_run():
    laws = {"s": mf.diversity.Normal(0.05)}
    found = mf.simulate(
        mf.models.DelayCell(), count=100, diversity=laws, end=2000, discard=1500
    ).summary
    assert (found["synchrony"], found["period"]) == pytest.approx((0.97, 22.8), rel=0.015)


@pytest.mark.slow
def test_the_captions_coupling_runs_away():
    experiment = bernard_supplement.leloup_goldbeter(1)
    with pytest.raises(mf.errors.DivergenceError, match=r"t = 1?\d\.?\d* h"):
        mf.simulate(experiment.model, **experiment.arguments)
