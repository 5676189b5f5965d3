"""What the implicit scheme does beyond every method's duties."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import meanfield as mf
from meanfield.density.fluxes.generator import Generator
from meanfield.density.methods.implicit.linear import backward_euler
from meanfield.models.faces import ExitFace
from meanfield.terms.operators import Sparse
from tests.support import first_quick, line, problems, rows

pytestmark = pytest.mark.filterwarnings("ignore:The grid is too coarse")


@rows("name", [("stiff_ou",), ("wright_fisher",)], [("sticky",), ("neutral",), ("point",)])
def test_stiff_problems_take_few_steps(name):
    result = problems.solve(name, scheme="implicit")
    assert result.summary["steps"] < 1000
    assert problems.true_error(name, result) < 0.008


def test_a_rare_escape_and_its_rate():
    result = mf.solve(problems.read("escape"), end=1000, save_every=100, scheme="implicit")
    escaped = (result["marginal_x"] * (result["centres_x"] > 0)).sum("cell_x").values * 4 / 256
    assert escaped[-1] == pytest.approx(problems.ESCAPED, rel=0.01)
    assert (escaped[-1] - escaped[5]) / 250 == pytest.approx(problems.ESCAPE_RATE, rel=0.01)
    assert result.summary["steps"] < 1000


@pytest.mark.slow
def test_an_equilibrium_is_exact_down_to_its_smallest_values():
    model = line(lambda t, x, m: -(x**3), 0.1, domain=(-2.5, 2.5))
    result = mf.solve(model, end=500, save_every=500, scheme="implicit", precision="float64")
    density = result["marginal_x"].values[-1]
    exact = special.softmax(-(result["centres_x"].values[-1] ** 4) / 0.4)
    assert exact.min() < 1e-40
    np.testing.assert_allclose(density / density.sum(), exact, rtol=1e-6)


@pytest.mark.slow
def test_the_mean_velocity_on_a_washboard():
    model = problems.read("washboard")
    result = mf.solve(model, end=96, scheme="implicit", precision="float64")
    x, density = result["centres_x"].values[-1], result["marginal_x"].values[-1]
    assert np.average(0.7 - np.sin(x), weights=density) == pytest.approx(0.0268826, rel=0.005)


@pytest.mark.slow
def test_second_order_in_time_with_a_field_and_a_forcing():
    model = line(lambda t, x, m: jnp.cos(3 * t) - 2 * x + m**2, 0.3)
    scheme = mf.Scheme.named("implicit", step_error=0.5)
    a, b, c = (
        mf.solve(model, end=1, max_step=1 / n, scheme=scheme, precision="float64").mean[-1, 0]
        for n in (100, 200, 400)
    )
    assert np.log2(abs((a - b) / (b - c))) > 1.8


@first_quick(("shape", "axes", "periodic"), [((7, 3), 1, False), ((5, 4), 2, True)], 2)
def test_the_linear_solves_and_their_transposes_equal_dense_ones(float64, shape, axes, periodic):
    random = np.random.default_rng(0)
    up, down = 10 ** random.uniform(-3, 3, (2, axes, *shape))
    if not periodic:
        up[0, -1] = down[0, 0] = 0
    # One variable loses mass at an end, and half of it lands again. In two, mass hops anywhere.
    face = None if periodic else ExitFace(0, 1, None, None)
    sources = shape if periodic else (1, shape[1])
    targets = random.integers(20, size=(2, *sources)) if periodic else np.arange(6).reshape(2, 1, 3)
    hops = Sparse(
        random.random(sources), targets.astype("int32"), random.random(targets.shape), 0.5, face
    )
    hops = jax.tree.map(jnp.asarray, hops)
    generator, right = (
        Generator(jnp.array(up), jnp.array(down), [hops]),
        random.random(shape),
    )
    matrix = np.eye(right.size) - jax.jacfwd(generator)(right).reshape(right.size, -1)
    found, pull_back = jax.vjp(lambda b: backward_euler(generator, b, periodic), right)
    for ours, dense in ((found, matrix), (pull_back(right)[0], matrix.T)):
        np.testing.assert_allclose(ours.ravel(), np.linalg.solve(dense, right.ravel()), rtol=1e-9)


@pytest.mark.slow
def test_diversity_and_a_scan():
    model, law = problems.read("escape").replace(D=0.3), {"D": mf.diversity.Uniform(0.2)}
    runs = [
        mf.scan(
            model, parameter="diversity.D.width", values=[0.1, 0.3], diversity=law, end=2, scheme=s
        )
        for s in ("implicit", "fifth")
    ]
    np.testing.assert_allclose(runs[0].mean, runs[1].mean, atol=2e-3)


def test_three_variables_are_refused_by_name():
    with pytest.raises(mf.errors.InputError, match=r"takes 2 variables at most.*scheme=remap"):
        mf.solve(mf.models.Goodwin(), scheme="implicit")
