"""Locke cells with multiplicative noise."""

import numpy as np
import pytest

import meanfield as mf
from meanfield.models import Locke
from tests.support import rows

# Near the onset of a rhythm, or with strong noise, a cell now and then makes a long excursion.
excursions = pytest.mark.filterwarnings("ignore:.*far outside the model's domain")


def network(end, discard, *, settings=None, **parameters):
    options = {"end": end, "discard": discard, "save_every": 2, "count": 500, "traces": 0}
    return mf.simulate(Locke(**parameters), **options, **(settings or {}))


@pytest.mark.slow
def test_one_cell():
    result = mf.simulate(Locke(), count=1, end=600, discard=400, save_every=0.5)
    assert result.summary["period"] == pytest.approx(24.00489, abs=0.005)
    late = result["readout"].sel(time=slice(400, None))
    assert float(late.min()) == pytest.approx(0.41924, abs=0.005)
    assert float(late.max()) == pytest.approx(2.20475, abs=0.005)


@pytest.mark.slow
def test_below_the_threshold_the_rhythm_dies_however_slowly():
    assert mf.simulate(Locke(g=0.79), count=1, end=1500, save_every=2).summary["period"] is None


@pytest.mark.slow
@excursions
@pytest.mark.parametrize(
    "calculus, D, R, period",
    [
        ("stratonovich", 0.2, 0.776, 24.70),
        ("ito", 0.2, 0.777, 24.36),
        ("stratonovich", 0.1, 0.941, 24.15),
        ("stratonovich", 0.16, 0.853, 24.38),
        ("ito", 0.1, 0.941, 24.09),
    ],
)
def test_noise_lowers_synchrony_and_lengthens_the_period(calculus, D, R, period):
    summary = network(1000, 400, D=D, calculus=calculus).summary
    assert summary["synchrony"] == pytest.approx(R, abs=0.04)
    assert summary["period"] == pytest.approx(period, abs=0.15)


@pytest.mark.slow
@excursions
@pytest.mark.filterwarnings("ignore:The error in a mean")  # it is coarse on purpose
def test_euler_with_short_steps_agrees():
    summary = network(1000, 400, D=0.2, settings={"integrator": "euler", "max_step": 0.002}).summary
    assert summary["synchrony"] == pytest.approx(0.776, abs=0.04)
    assert summary["period"] == pytest.approx(24.70, abs=0.15)


@pytest.mark.slow
@excursions
def test_noise_induces_a_rhythm_only_in_stratonovichs_reading():
    induced = network(3500, 1500, g=0.79, D=0.2)
    assert float(induced["readout"].sel(time=slice(1500, None)).std()) == pytest.approx(
        0.24, abs=0.04
    )
    assert induced.summary["synchrony"] == pytest.approx(0.55, abs=0.06)
    ito = network(3500, 1500, g=0.79, D=0.2, calculus="ito")
    assert ito.summary["synchrony"] == pytest.approx(0.05, abs=0.04)


@pytest.mark.slow
def test_synchrony_passes_one_half_between_0_11_and_0_15():
    low, high = (network(6000, 3000, g=0.79, D=D).summary["synchrony"] for D in (0.11, 0.15))
    assert low < 0.5 <= high


@excursions
@rows("D, R", [], [(0.15, 0.04), (0.2, 0.08), (0.25, 0.23)])
def test_weaker_coupling_never_synchronises_well(D, R):
    assert network(3500, 1500, g=0.75, D=D).summary["synchrony"] == pytest.approx(R, abs=0.08)


@pytest.mark.slow
@rows("D, period", [(0.4, 23.75)], [(0.2, 23.97)])
def test_additive_noise_shortens_the_period_and_takes_X_below_zero(D, period):
    model = Locke(D=D, noise="additive")
    result = mf.simulate(model, count=200, end=1000, discard=400, save_every=2)
    assert result.summary["period"] == pytest.approx(period, abs=0.15)
    assert result["trace"].sel(variable="X").min() < 0


@pytest.mark.slow
def test_strong_noise_is_reported_as_divergence(tmp_path):
    with pytest.raises(mf.errors.DivergenceError, match=r"t = [\d.]+ h.*may be unbounded"):
        network(1000, 400, D=0.4, settings={"output": tmp_path})
    kept = mf.load(tmp_path)
    assert np.isfinite(kept.mean).all() and "far outside" in kept.warnings[0]


@pytest.mark.slow
def test_common_noise_keeps_identical_cells_in_step():
    summary = network(1000, 400, D=0.1, settings={"common_noise": True}).summary
    assert summary["synchrony"] == pytest.approx(1, abs=1e-3)
