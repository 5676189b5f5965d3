"""Stationary densities and their eigenvalues, against exact ones."""

import re

import numpy as np
import pytest
from scipy import optimize, special

import meanfield as mf
from meanfield.errors import AccuracyWarning, InputError
from tests.support import ROOT, line, linear, problems


def spectrum(result):
    return np.array(result.summary["eigenvalues"]) @ [1, 1j]


@pytest.mark.slow
def test_a_rare_escape_from_the_command_line(meanfield, tmp_path):
    run = meanfield("steady", f"model={problems.FOLDER / 'escape.yaml'}", "output=well")
    assert run.code == 0 and "warning" not in run.err and re.search(r"-2\.5[34]\d*e-08", run.out)
    assert (tmp_path / "well" / "steady.png").exists()
    result = mf.load(tmp_path / "well")
    assert spectrum(result)[0] == pytest.approx(-problems.ESCAPE_RATE, rel=0.002)
    x, density = result["centres_x"].values[0], result["density"].values[0]
    exact = special.softmax(-(x**4 / 4 - x**2 / 2) / 0.015)
    np.testing.assert_allclose(
        (density / density.sum())[abs(x) < 1.6], exact[abs(x) < 1.6], rtol=1e-3
    )
    assert result.summary["stable"] and meanfield("export", "well").code == 0


@pytest.mark.slow
def test_a_diffusion_that_vanishes_at_the_walls():
    result = mf.steady(problems.read("wright_fisher"), eigenvalues=3)
    np.testing.assert_allclose(spectrum(result), [-0.4, -1.8, -4.2], rtol=0.003)
    np.testing.assert_allclose(
        [result.mean[0, 0], result.variance[0, 0]], [0.25, 0.1875 / 1.8], 0.002
    )


@pytest.mark.slow
def test_a_stiff_problem_in_two_variables():
    result = mf.steady(problems.read("stiff_ou"), eigenvalues=3)
    np.testing.assert_allclose(spectrum(result), [-1, -2, -3], rtol=0.01)
    np.testing.assert_allclose(result.variance[0], [1 + 1 / 1001, 1], rtol=0.003)


@pytest.mark.slow
def test_noise_on_one_axis_only():
    result = mf.steady(mf.read_model(ROOT / "examples" / "kramers.yaml"))
    x, v = result["centres_x"].values[0][:, None], result["centres_v"].values[0]
    exact, density = (
        special.softmax(-(v**2 / 2 + x**4 / 4 - x**2 / 2) / 0.4),
        result["density"].values[0],
    )
    assert np.abs(density / density.sum() - exact).sum() < 1e-3
    assert set(result.plot()) == {"steady", "joint"}


@pytest.mark.slow
def test_three_variables_with_a_field():
    model = linear(3)
    result, slowest = mf.steady(model, eigenvalues=3), np.linalg.eigvals(model.A + model.B)
    np.testing.assert_allclose(result.variance[0], np.diag(model.exact(100)[1]), rtol=0.003)
    np.testing.assert_allclose(np.sort(spectrum(result).imag), np.sort(slowest.imag), atol=0.003)
    np.testing.assert_allclose(spectrum(result).real, -0.5, atol=0.003)


@pytest.mark.slow
def test_the_start_picks_among_several_states():
    model, x = mf.models.DesaiZwanzig(), np.linspace(-3, 3, 2001)

    def mean(m):
        return (
            special.softmax(-(x**4 / 4 - x**2 / 2 + model.theta * (x - m) ** 2 / 2) / model.D) @ x
        )

    exact = optimize.fixed_point(mean, 1.0)
    for sign in (1, -1):
        start = model.replace(initial={"x": mf.initial.Normal(0.5 * sign, variance=0.1)})
        assert mf.steady(start).mean[0, 0] == pytest.approx(sign * exact, abs=1e-4)


@pytest.mark.slow
def test_an_unstable_state_with_diversity():
    law = {"omega": mf.diversity.Values([-0.3, 0.3])}
    result = mf.steady(problems.read("kuramoto_freq").replace(K=0.4), diversity=law)
    assert not result.summary["stable"] and result["order_parameter"][0] < 1e-6
    assert spectrum(result)[0] == pytest.approx(0.1 - 0.05 + 1j * np.sqrt(0.09 - 0.01), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "message"),
    [
        (problems.read("neutral"), "zero to rounding"),
        (problems.read("escape").replace(D=0.004), "zero to rounding"),
        (problems.read("no_walls"), "no stationary state"),
    ],
)
def test_a_state_that_is_not_the_only_one_or_none_at_all_says_so(model, message):
    with pytest.warns(AccuracyWarning) as caught:
        mf.steady(model)
    assert any(message in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("model", "message"),
    [(line(lambda t, x, m: t - x, 0.1), "depends on time"), (line(lambda t, x, m: -x), "noise")],
)
def test_refusals(model, message):
    with pytest.raises(InputError, match=message):
        mf.steady(model)
