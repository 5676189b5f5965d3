import numpy as np
import pytest
from scipy import stats

import meanfield as mf
from meanfield.initial import Normal, Uniform
from meanfield.models import Goodwin
from meanfield.validation.exact import linear_density
from tests.support import first_quick, line, linear

coarse = pytest.mark.filterwarnings("ignore:The grid is too coarse")


def test_the_linear_solution_matches_one_worked_out_separately():
    model, point = linear(3), np.array([0.3, 0.1, -0.2])
    expected = stats.multivariate_normal(*model.exact(0.7)).pdf(point)
    assert linear_density(model, 1)(0.7, *point) == pytest.approx(expected, rel=1e-9)


@coarse
@first_quick(
    ("scheme", "window", "least", "most"),
    [
        (mf.Scheme(), "fixed", 1.9, 2.3),
        (mf.Scheme(diffusion="central"), "moving", 1.9, 2.3),
        (mf.Scheme.named("fifth"), "moving", 1.9, 2.3),
        (mf.Scheme(reconstruction="constant"), "fixed", 0.85, 1.1),
    ],
    ids=["paper", "central", "fifth", "first order"],
)
def test_orders_on_an_exact_solution(scheme, window, least, most):
    grid = mf.Grid(window=window)
    result = mf.converge(linear(2), grids=[96, 192], exact=True, end=0.5, grid=grid, scheme=scheme)
    assert least <= result["order"].sel(grid=192, norm="L1") <= most
    assert least - 0.1 <= result["order"].sel(grid=192, norm="Linf") <= most


@pytest.mark.slow
def test_the_finest_grid_tells_the_same_as_the_exact_solution():
    model = line(lambda t, x, m: -x, 0.1, start=Normal(0.5, variance=0.1))

    def density(time, x):
        return stats.norm.pdf(x, 0.5 * np.exp(-time), 0.1**0.5)

    exact = mf.converge(model, grids=[60, 100], exact=density)
    estimated = mf.converge(model, grids=[60, 100, 768])
    np.testing.assert_allclose(estimated["error"], exact["error"], rtol=0.03)
    np.testing.assert_allclose(estimated["order"], exact["order"], atol=0.03)
    assert estimated.summary["order"][0][0] is None


@pytest.mark.slow
@coarse
def test_the_order_on_table_1():
    # On the fixed box these grids are not yet asymptotic: docs/validation.md has their orders.
    result = mf.converge(Goodwin(), grids=[24, 48, 96, 192], grid=mf.Grid())
    assert (abs(result["order"].sel(grid=[48, 96], norm="L1") - 2) <= 0.1).all()


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        (Goodwin(), {"grids": [8, 16]}, "3 or more"),
        (Goodwin(), {"grids": [0, 8, 16]}, "grids=0"),
        (Goodwin(), {"grids": [8, 16, 5000]}, "GB of memory"),
        (Goodwin(), {"exact": True}, "linear drift"),
        (Goodwin(n=0, D=1), {"exact": True}, "clear of its walls"),
        (Goodwin(n=0, initial={"x": Uniform(0, 1)}), {"exact": True}, "normal law"),
    ],
)
def test_refusals(model, settings, message):
    with pytest.raises(mf.errors.InputError, match=message):
        mf.converge(model, **settings)
