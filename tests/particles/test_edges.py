"""Particles where the diffusion vanishes or jumps, and where the drift jumps in time."""

import numpy as np
import pytest
from scipy import integrate, special

import meanfield as mf
from meanfield.particles.interfaces import skew_step
from meanfield.population.roughness import Roughness, rough_noise
from tests.support import problems, rows

COUNT = 20_000


@pytest.mark.slow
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
        ("sticky", Roughness((0,), dead_zones=True)),
        ("cir", Roughness((0,))),
        ("gbm", Roughness()),
        ("point", Roughness()),
        ("heston", Roughness((1,), borrowed=(0,))),
        ("patches", Roughness((0,), jumping=(0,))),
    ],
)
def test_only_rough_noise_leaves_the_plain_integrators(name, found):
    assert rough_noise(problems.read(name))[0] == found


@rows("diffusion", [], [("1 + 3*(x > 0)",), ("abs(x - 0.1)",), ("max(1 - x^2, 0)^0.5",)])
@pytest.mark.filterwarnings("ignore:The error in a mean")  # it is coarse on purpose
def test_noise_alone_never_moves_the_mean(diffusion):
    model = mf.models.Equations(
        variables={"x": [-30, 30]}, drift={"x": 0}, diffusion={"x": diffusion}, initial={"x": 0.5}
    )
    result = mf.simulate(model, end=2, count=10 * COUNT, max_step=0.02)
    assert abs(result.mean[-1, 0] - 0.5) < 4 * np.sqrt(result.variance[-1, 0] / (10 * COUNT))


@pytest.mark.parametrize("ratio", [0.03, 0.3, 1, 3, 30])
def test_a_step_at_an_interface_has_the_law_of_skew_brownian_motion(ratio):
    """Its mean is 0, and with each side measured in its own noise the distance is reflected."""
    normal = special.ndtri((np.arange(100_000) + 0.5) / 100_000).astype("float32")
    for distance in (0.01, 0.5, 2):
        moved = np.array(skew_step(normal, 0 * normal + distance, 0 * normal + ratio), float)
        away = np.where(moved > distance, (moved - distance) / ratio, distance - moved)
        assert abs(moved.mean()) < 3e-4
        assert np.mean(away**2) == pytest.approx(1 + distance**2, rel=0.002)


@pytest.mark.slow
@pytest.mark.parametrize(
    "rho, integrator", [(-0.7, "heun"), (0.1, "heun"), (0.9, "heun"), (-0.7, "euler")]
)
def test_hestons_model(rho, integrator):
    model = problems.read("heston").replace(rho=rho)
    result = mf.simulate(model, end=1, save_every=0.1, integrator=integrator)
    np.testing.assert_allclose(result.mean[-1], [-0.02, 0.04], atol=0.007)
    assert 0 < result.summary["error"] < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("diffusion", ["1 + 3*(y > 0)", "abs(y)", "y^2*(y > 0.1)"])
def test_a_noise_that_is_rough_in_a_correlated_variable_has_no_mean(diffusion):
    model = mf.models.Equations(
        variables={"x": [-20, 20], "y": [-6, 6]},
        drift={"x": 0, "y": "-y"},
        diffusion={"x": diffusion, "y": 0.5},
        correlations=[["x", "y", 0.8]],
        initial={"x": 0, "y": 0},
    )
    result = mf.simulate(model, end=2, count=2 * COUNT)
    assert abs(result.mean[-1, 0]) < 4 * np.sqrt(result.variance[-1, 0] / (2 * COUNT))


@pytest.mark.slow
def test_slow_patches():
    result = mf.simulate(problems.read("patches"), end=600, save_every=20, bins=600)
    density, x = result["marginal_x"][-10:], result["centres_x"][-10:]
    assert float(density.where(abs(x - 4.5) < 0.4).sum() / density.sum()) == pytest.approx(
        4 / 7, abs=0.008
    )
    assert float(result.mean[-10:].mean()) == pytest.approx(3.68571, abs=0.025)
    assert result.summary["error"] > 0


@pytest.mark.slow
@rows(
    "span, drift, diffusion, values",
    [([0, 1], 0, "0.1 + 0.9*(x > 0.3)", lambda x: 0.1 + 0.9 * (x > 0.3))],
    [
        ([0, 1], -0.5, "1 - 0.9*(x > 0.6)", lambda x: 1 - 0.9 * (x > 0.6)),
        ([0, 1], 0, "1 - 0.95*(abs(x - 0.3) < 0.02)", lambda x: 1 - 0.95 * (abs(x - 0.3) < 0.02)),
        (
            [0, 1],
            0,
            "0.55 + 0.45*tanh((x - 0.3)/0.001)",
            lambda x: 0.55 + 0.45 * np.tanh((x - 0.3) / 0.001),
        ),
        ({"range": [0, 1], "periodic": True}, 0, "0.1 + x", lambda x: 0.1 + x),
    ],
)
def test_cells_stay_in_the_stationary_law_of_a_diffusion_that_jumps(span, drift, diffusion, values):
    x = (np.arange(2000) + 0.5) / 2000
    density = np.exp(integrate.cumulative_trapezoid(drift / values(x), x, initial=0)) / values(x)
    model = mf.models.Equations(
        variables={"x": span}, drift={"x": drift}, diffusion={"x": diffusion}
    )
    result = mf.simulate(
        mf.initial.start_from(model, density),
        end=0.3,
        save_every=0.03,
        count=COUNT,
        estimate_error=False,
    )
    assert float(result.mean[3:].mean()) == pytest.approx(np.average(x, weights=density), abs=0.005)


@pytest.mark.parametrize("command", [mf.solve, mf.simulate, mf.steady])
def test_stratonovichs_reading_of_a_jump_is_refused(command):
    formulas = {"variables": {"x": [0, 1]}, "drift": {"x": 0}, "calculus": "stratonovich"}
    with pytest.raises(mf.errors.InputError, match=r"jump in the diffusion of x.*tanh"):
        command(mf.models.Equations(**formulas, diffusion={"x": "1 + 3*(x > 0.5)"}))


@pytest.mark.slow
def test_and_its_remedy_works():
    """The stationary density goes as 1/√D, so two thirds of the cells are on the slow side."""
    formulas = {"variables": {"x": [0, 1]}, "drift": {"x": 0}, "calculus": "stratonovich"}
    model = mf.models.Equations(**formulas, diffusion={"x": "2.5 + 1.5*tanh((x - 0.5)/0.01)"})
    assert mf.steady(model).mean.item() == pytest.approx(5 / 12, abs=0.003)
