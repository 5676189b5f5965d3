"""Terms from outside the package run in every solver that can take them, and no other."""

import dataclasses
import inspect
import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

import meanfield as mf
from meanfield.models import Equations
from meanfield.terms import Ability, Term, Transfer
from tests.support import ROOT, first_quick, rows
from tests.support.processes import assert_same
from tests.support.resetting import Resetting

slow = pytest.mark.slow


def with_terms(*terms, **changes):
    """An Ornstein–Uhlenbeck process that is drawn to its mean as well."""
    keys = {
        "variables": {"x": [-3, 4]},
        "parameters": {"r": 0.8, "home": 1.5, "K": 0.5},
        "fields": {"m": "x"},
        "drift": {"x": "K*m - x"},
        "diffusion": {"x": 0.3},
        "initial": {"x": {"mean": 0, "variance": 0.1}},
    }

    class Toy(Equations):
        extra_terms = terms

    return Toy(**keys | changes)


MODEL = with_terms(Resetting("r", "home"))


def exact(time, r=0.8, K=0.5):
    """The mean and the variance. 1, m, m² and E[x²] obey closed linear equations."""
    a, b = K - 1 - r, 1.5 * r
    rates = [[0, 0, 0, 0], [b, a, 0, 0], [0, 2 * b, 2 * a, 0], [0.6 + 1.5 * b, 0, 2 * K, -2 - r]]
    _, mean, square, second = linalg.expm(np.array(rates) * time) @ [1, 0, 0, 0.1]
    return mean, second - square


def moments(result):
    return result.mean[-1, 0].item(), result.variance[-1, 0].item()


@first_quick("scheme", ["paper", "implicit", "fifth"], 2)
def test_resetting_in_a_density(scheme):
    result = mf.solve(MODEL, end=2, scheme=scheme)
    assert moments(result) == pytest.approx(exact(2), rel=0.003)
    np.testing.assert_allclose(result["resets"], 0.8 * result.time, rtol=1e-3)
    np.testing.assert_allclose(result["mass"], 1, atol=1e-5)
    assert result["minimum"].min() >= 0


@pytest.mark.slow
def test_resetting_of_particles():
    cells = mf.simulate(MODEL, end=2, count=100_000)
    assert moments(cells) == pytest.approx(exact(2), rel=0.015)
    np.testing.assert_allclose(cells["resets"], 0.8 * cells.time, rtol=0.015)


@pytest.mark.slow
def test_the_stationary_state_under_resetting():
    state = mf.steady(MODEL, eigenvalues=3)
    assert moments(state) == pytest.approx(exact(100), rel=1e-3)
    found = np.array(state.summary["eigenvalues"]) @ [1, 1j]
    np.testing.assert_allclose(found, [-1.3, -2.8, -3.8], rtol=1e-3)


@slow
def test_the_threshold_under_resetting():
    centred = with_terms(Resetting("r", "home"), variables={"x": [-4, 4]}).replace(home=0)
    (found,) = mf.bifurcate(centred, parameter="K", range=[1, 2.2]).summary["bifurcations"]
    assert found["value"] == pytest.approx(1.8, rel=1e-3)


@slow
@pytest.mark.parametrize("solver", [mf.solve, mf.steady])
def test_resetting_beside_a_second_variable_and_diversity(solver):
    model = with_terms(
        Resetting("r", "home"),
        variables={"x": [-2.5, 3.5], "y": [-1.5, 3]},
        drift={"x": "-x", "y": "x - y"},
        diffusion={"x": 0.3, "y": 0.2},
    )
    more = {"end": 10, "scheme": "implicit"} if solver is mf.solve else {}
    result = solver(model, diversity={"r": mf.diversity.Values([0.5, 2])}, **more)
    np.testing.assert_allclose(result.mean[-1], (1.5 / 3 + 1.5 * 2 / 3) / 2, rtol=0.005)


@slow
@pytest.mark.parametrize("solver", [mf.solve, mf.simulate])
def test_resetting_shortens_a_search(solver):
    # Evans and Majumdar: the mean time to go a distance L is (exp(L√(r/D)) − 1)/r.
    model = with_terms(
        Resetting("r", "home"),
        variables={"x": {"range": [-5, 1], "upper": "absorbing"}},
        drift={"x": 0},
        diffusion={"x": 0.5},
        initial={"x": 0},
    ).replace(home=0, r=1)
    more = {"count": 50_000, "max_step": 0.005} if solver is mf.simulate else {}
    found = solver(model, end=40, **more).summary["mean_passage_time"]
    assert found == pytest.approx(np.expm1(2**0.5), rel=0.02)


@slow
@pytest.mark.parametrize("scheme", ["paper", "implicit"])
def test_the_gradient_in_a_terms_parameter(float64, scheme):
    run = mf.pure_solve(MODEL, end=2, scheme=scheme)
    slope = jax.grad(lambda r: run({"r": r})["mean"][-1, 0])(0.8)
    assert slope == pytest.approx((exact(2, 0.801)[0] - exact(2, 0.799)[0]) / 0.002, rel=0.005)


@slow
@pytest.mark.parametrize("solver", [mf.solve, mf.simulate])
def test_a_terms_state_is_resumed(tmp_path, signalling, solver):
    solver(MODEL, end=4, output=tmp_path / "whole")
    signalling(signal.SIGTERM, 3)
    with pytest.raises(mf.errors.Interrupted):
        solver(MODEL, end=4, output=tmp_path / "broken")
    with pytest.raises(mf.errors.InputError, match="extra_terms was"):
        solver(with_terms(Resetting("2*r", "home")), end=4, output=tmp_path / "broken", resume=True)
    solver(MODEL, end=4, output=tmp_path / "broken", resume=True)
    assert_same(tmp_path / "whole", tmp_path / "broken")


class ExactTransfer(Transfer):
    def evolve(self, masses, dt):
        reset = -jnp.expm1(-self.rate * dt) * masses
        return masses - reset + self.landed(reset), self.rate * dt * masses


class ExactResetting(Resetting):
    abilities = Resetting.abilities | Ability.EVOLVE

    def operators(self, stage):
        return [ExactTransfer(**vars(each)) for each in super().operators(stage)]


@pytest.mark.slow
def test_a_term_with_an_exact_flow_runs_under_remap():
    result = mf.solve(with_terms(ExactResetting("r", "home")), end=2, scheme="remap")
    assert moments(result) == pytest.approx(exact(2), rel=0.003)
    np.testing.assert_allclose(result["resets"], 0.8 * result.time, rtol=1e-4)


@dataclasses.dataclass(frozen=True)
class Killing(Term):
    name, description, conserves_cells = "killing", "killing", False
    abilities = Ability.APPLY | Ability.SPARSE

    def operators(self, stage):
        return [Transfer(stage, stage.density.mesh.centres()[0] ** 2)]


@rows("scheme", [], [("paper",), ("implicit",), (None,)])
def test_a_term_that_loses_cells(scheme):
    # The survivors are Gaussian, with a variance v for which v² + v = D. They die at the rate v.
    model, variance = with_terms(Killing()).replace(K=0), (np.sqrt(1 + 4 * 0.3) - 1) / 2
    result = mf.solve(model, end=8, scheme=scheme) if scheme else mf.steady(model)
    assert result.variance[-1].item() == pytest.approx(variance, rel=0.003)
    rate = (
        np.log(result["mass"][-2] / result["mass"][-1]) if scheme else result.summary["decay_rate"]
    )
    assert rate == pytest.approx(variance, rel=0.003)


class ExactLoss(Transfer):
    def evolve(self, masses, dt):
        lost = -jnp.expm1(-self.rate * dt) * masses
        return masses - lost, lost


class EvenKilling(Killing):
    abilities = Killing.abilities | Ability.EVOLVE

    def operators(self, stage):
        return [ExactLoss(stage, jnp.full(1, 0.5))]


@pytest.mark.slow
def test_saves_within_a_step_in_which_the_survivors_are_rescaled():
    result = mf.solve(with_terms(EvenKilling()), end=4, scheme="remap", save_every=0.002)
    assert result.summary["steps"] < result.time.size / 2
    np.testing.assert_allclose(result["mass"], np.exp(-0.5 * result.time), rtol=1e-3)


@dataclasses.dataclass(frozen=True)
class Unheard(Term):
    name, description = "unheard", "a new kind of term"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mf.solve(MODEL, scheme="remap"), "stochastic resetting; use scheme=fifth"),
        (lambda: mf.cycle(MODEL, scheme="fifth"), "orbit cannot be found with stochastic"),
        (lambda: mf.bifurcate(MODEL, system="particles"), "resetting, cells have no stationary"),
        (lambda: mf.converge(MODEL, exact=True), "does without stochastic resetting"),
        (lambda: mf.simulate(with_terms(Killing())), "Particles cannot follow killing"),
        (lambda: mf.solve(with_terms(Unheard())), "density cannot follow a new kind of term"),
        (lambda: mf.steady(with_terms(Unheard())), "density cannot follow a new kind of term"),
        (lambda: mf.simulate(with_terms(Unheard())), "cannot follow a new kind of term"),
        (lambda: with_terms(Unheard(), Unheard()), "Two terms have the name unheard"),
        (lambda: with_terms(Unheard), "extra_terms cannot be"),
    ],
)
def test_a_solver_refuses_a_term_that_lacks_what_it_needs(call, message):
    with pytest.raises(mf.errors.InputError, match=message):
        call()


def test_the_manual_shows_the_term_that_is_tested():
    assert inspect.getsource(Resetting) in (ROOT / "docs" / "extending.md").read_text("utf-8")
