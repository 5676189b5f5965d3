import numpy as np
import pytest

import meanfield as mf
from meanfield.initial import Normal
from tests.support import line


@pytest.fixture(scope="module")
def result():
    model = line(lambda t, x, m: -3 * x + 2 * m, 0.1, start=Normal(1, variance=0.1))
    settings = {"counts": [1, 4], "count": 500, "replicas": 4000, "grids": [6, 10]}
    return mf.compare(
        model, end=1, save_every=0.25, max_step=0.025, grid=mf.Grid(384, "fixed"), **settings
    )


def test_kl_falls_by_the_finite_size_law_until_it_meets_the_floor(result):
    kl, floor = (result[name].values[:, 0] for name in ("kl", "kl_floor"))
    limit = 0.1 / 3 + (0.1 - 0.1 / 3) * np.exp(-6)
    ratio = (0.1 / 4 + 0.75 * limit) / limit
    assert kl[1] == pytest.approx((ratio - 1 - np.log(ratio)) / 2, rel=0.2)
    assert kl[0] > 5 * kl[1] > 50 * floor[1]
    assert 0.4 < kl[2] / floor[2] < 2.5


def test_the_means_agree_within_the_band(result):
    assert (abs(result.mean - result["particles_mean"]) < 4 * result["particles_mean_error"]).all()


def test_errors_fall_with_the_grid(result):
    errors = result["error"].sel(norm="Linf", variable="x")
    assert errors["grid"].values.tolist() == [6, 10, 384]
    assert errors[0] > errors[1] > errors[2] > 0
