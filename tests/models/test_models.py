import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import meanfield as mf
from meanfield.initial import Normal, Uniform
from meanfield.models import Goodwin, Model, Variable


def test_gaussian_masses_are_cell_integrals_far_into_both_tails():
    edges = np.linspace(-12, 12, 25)
    masses = Normal(0, variance=1).masses(edges)
    np.testing.assert_allclose(masses[:12], np.diff(stats.norm.cdf(edges[:13])), rtol=1e-12)
    np.testing.assert_allclose(masses, masses[::-1], rtol=1e-12)


def test_uniform_masses_share_out_cut_cells():
    np.testing.assert_allclose(Uniform(0.5, 2.5).masses(np.arange(5.0)), [0.25, 0.5, 0.25, 0])


def test_parameters_can_be_batched_and_differentiated():
    def drift_of_x(K):
        state = jnp.array([0.5, 1.0, 1.0])
        return Goodwin(K=K).drift(0.0, state, [1.5])[0]

    np.testing.assert_allclose(jax.vmap(jax.grad(drift_of_x))(jnp.ones(2)), 1 / 6.4885)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"D": -1}, "model.D=-1 is too small"),
        ({"D": jnp.array([0.1, -1])}, "model.D=-1.0 is too small"),
        ({"tau": 0}, "model.tau=0 is too small"),
        ({"K": float("nan")}, "model.K=nan is not finite"),
        ({"K": "strong"}, "model.K='strong' is not a number"),
        ({"K": None}, "model.K=None is not a number"),
        ({"k": 1}, "did you mean K"),
        ({"initial": {"x": Normal(3, variance=0.1)}}, "model.initial.x.mean=3 starts outside"),
        ({"initial": {"x": Normal(1, variance=-1)}}, "model.initial.x.variance=-1"),
        ({"initial": {"y": Uniform(2, 3)}}, "model.initial.y starts outside"),
        ({"initial": {"X": Normal(1, variance=1)}}, "did you mean x"),
        ({"initial": {"x": "high"}}, "model.initial.x needs mean and variance"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(mf.errors.InputError, match=message):
        Goodwin().replace(**changes)


def test_a_drift_that_is_not_a_tuple_is_explained():
    class Careless(Model):
        variables = (Variable("x", -1, 1),)
        initial = {"x": Normal(0, variance=0.1)}  # noqa: RUF012

        def drift(self, time, state, field):
            return -state[0]

    with pytest.raises(mf.errors.InputError, match=r"Careless\.drift must return a tuple"):
        mf.solve(Careless())


def test_a_start_that_belongs_to_the_class_can_be_replaced():
    class Ring(Model):
        variables = (Variable("x", 0, 2 * np.pi, periodic=True),)
        initial = {"x": Normal(1, variance=0.1)}  # noqa: RUF012
        D: float = 0.5

        def drift(self, time, state, field):
            return (jnp.zeros_like(state[0]),)

        def diffusion(self, time, state, field):
            return (self.D,)

    moved = Ring(D=2).replace(initial={"x": Uniform(2, 3)})
    assert isinstance(moved, Ring) and moved.label() == "ring" and moved.parameters == {"D": 2}
    assert moved.initial["x"] == Uniform(2, 3) and Ring().initial["x"] == Normal(1, variance=0.1)
    slowest = mf.steady(Ring()).summary["eigenvalues"][0][0]
    assert slowest == pytest.approx(-0.5, rel=0.01)
