"""Particles where the diffusion vanishes or jumps, and where the drift jumps in time."""

import numpy as np
import pytest

import meanfield as mf
from meanfield.population.probing import rough_noise
from tests.support import problems, rows

COUNT = 20_000


@rows(
    "name, integrator",
    [("sticky", "heun"), ("pulse", "heun")],
    [(n, i) for n in ("neutral", "wright_fisher", "cir") for i in ("heun", "euler")],
)
def test_standard_problems(name, integrator):
    end, (mean, variance) = 2 if name == "pulse" else 6, problems.exact(name)
    result = mf.simulate(problems.read(name), end=end, count=COUNT, integrator=integrator)
    mean, variance = mean[: end + 1], variance[: end + 1]
    assert (np.abs(result.mean - mean) < 4 * np.sqrt(variance / COUNT) + 1e-3).all()
    np.testing.assert_allclose(result.variance[1:], variance[1:], rtol=0.08)


@pytest.mark.parametrize(
    ("name", "found"),
    [
        ("sticky", ((0,), True)),
        ("cir", ((0,), False)),
        ("gbm", ((), False)),
        ("point", ((), False)),
    ],
)
def test_only_rough_noise_leaves_the_plain_integrators(name, found):
    assert rough_noise(problems.read(name)) == found


@rows("diffusion", [], [("1 + 3*(x > 0)",), ("abs(x - 0.1)",), ("max(1 - x^2, 0)^0.5",)])
@pytest.mark.filterwarnings("ignore:The error in a mean")  # it is coarse on purpose
def test_noise_alone_never_moves_the_mean(diffusion):
    model = mf.models.Equations(
        variables={"x": [-30, 30]}, drift={"x": 0}, diffusion={"x": diffusion}, initial={"x": 0.5}
    )
    result = mf.simulate(model, end=2, count=10 * COUNT, max_step=0.02)
    assert abs(result.mean[-1, 0] - 0.5) < 4 * np.sqrt(result.variance[-1, 0] / (10 * COUNT))
