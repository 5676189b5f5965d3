"""Users' own equations in both solvers: against exact solutions, and against each other."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import meanfield as mf
from meanfield.density.fields import mean_field
from meanfield.density.nodes import quadrature
from meanfield.diversity import Mixture, Normal, Uniform, Values
from meanfield.equation.equation import Equation
from meanfield.mesh.grid import Mesh
from meanfield.mesh.sampling import sampled
from meanfield.models import DesaiZwanzig, Equations, Goodwin
from meanfield.particles.kernels import kernel_fields
from meanfield.particles.links import bundled
from tests.support import ROOT, linear, rows

coarse = pytest.mark.filterwarnings("ignore::meanfield.errors.AccuracyWarning")


def example(name):
    return mf.read_model(ROOT / "examples" / f"{name}.yaml")


def assert_solvers_agree(model, end, tolerance, count=40_000, solve=None, **settings):
    times = {"end": end, "save_every": end / 4, **settings}
    density = mf.solve(model, scheme="fifth", **times, **solve or {})
    cells = mf.simulate(model, count=count, **times)
    spread = np.sqrt(cells.variance.max("time"))
    assert (abs(density.mean - cells.mean) / spread).max() < tolerance
    assert (abs(np.sqrt(density.variance) - np.sqrt(cells.variance)) / spread).max() < tolerance
    return density


@pytest.mark.parametrize("periodic", [False, True])
def test_a_gaussian_kernel_equals_the_direct_sum(float64, periodic):
    model = Equations(
        variables={"x": {"range": [0, 4], "periodic": periodic}, "y": [0, 1], "z": [0, 1]},
        kernels={"h": "exp(-(x - 0.3)^2*4)", "g": "sin(pi*x/2)*z"},
        drift={"x": "h", "y": "g", "z": 0},
    )
    masses = np.random.default_rng(0).dirichlet(np.ones(32 * 20)).reshape(32, 4, 5)
    mesh = Mesh(jnp.array(model.domain), masses.shape)
    field = mean_field(Equation(model).at(0.0), jnp.array(masses), mesh)
    x, _, z = map(np.asarray, mesh.centres())
    for across in (None, 0, 2):
        at = mesh.centres() if across is None else mesh.faces(across)
        gap = np.asarray(at[0])[..., None, None, None] - x
        gap = gap - periodic * 4 * np.round(gap / 4)
        height = np.asarray(at[2])[..., None, None, None] - z
        kernels = np.exp(-4 * (gap - 0.3) ** 2), np.sin(np.pi * gap / 2) * height
        for ours, kernel in zip(sampled(field, mesh, across).values(), kernels, strict=True):
            np.testing.assert_allclose(
                ours, (kernel * masses).sum((3, 4, 5)), atol=1e-6 if periodic else 1e-15
            )


@pytest.mark.parametrize(
    ("count", "wired", "tolerance"), [(30, False, 1e-13), (30, True, 1e-13), (900, False, 3e-4)]
)
def test_cells_hear_the_kernels_direct_sum(float64, count, wired, tolerance):
    model = Equations(
        variables={"x": [0, 1], "y": [0, 1]},
        kernels={"h": "x*exp(-x^2 - 2*y^2)"},
        drift={"x": "h", "y": 0},
    )
    x, y = np.random.default_rng(0).random((2, count))
    weights, links = np.full((count, count), 1 / count), None
    if wired:
        matrix = mf.wiring.Random(0.3).matrix(count, None, np.random.default_rng(0))
        weights, links = matrix.toarray(), bundled([matrix], 4, np.float64)
        links = jax.tree.map(lambda part: part[0], links)
    dx, dy = x[:, None] - x, y[:, None] - y
    (ours,) = kernel_fields(model, [jnp.array(x), jnp.array(y)], links)
    np.testing.assert_allclose(
        ours, (weights * dx * np.exp(-(dx**2) - 2 * dy**2)).sum(1), atol=tolerance
    )


def test_a_linear_kernel_in_a_moving_window_is_coupling_to_the_mean():
    model = Equations(
        variables={"x": [-3, 3]},
        kernels={"h": "-2*x"},
        drift={"x": "h - x"},
        diffusion={"x": 0.1},
        initial={"x": {"mean": 1, "variance": 0.1}},
    )
    last = mf.solve(model, end=1).data.isel(time=-1, variable=0)
    assert last["mean"] == pytest.approx(np.exp(-1), abs=1e-3)
    assert last["variance"] == pytest.approx(0.1 / 3 + (0.1 - 0.1 / 3) * np.exp(-6), abs=1e-4)


@rows("calculus", [], [("stratonovich",), ("ito",)])
def test_forcing_nonlinear_fields_varying_noise_and_a_mixture(calculus):
    model = Equations(
        variables={"x": [-1, 5], "y": [-3, 3]},
        fields={"m": "x", "s": "x^2*cos(y)"},
        drift={"x": "2*sin(3*t) - x + tanh(s - m^2) + 1", "y": "m - 2*y"},
        diffusion={"x": "0.1*(1 + x^2)"},
        initial={
            "x": [{"mean": 0.5, "variance": 0.05, "weight": 3}, {"lower": 2, "upper": 3}],
            "y": {"mean": 0, "variance": 0.2},
        },
        calculus=calculus,
    )
    density = assert_solvers_agree(model, 1, 0.02)
    assert density.mean[0, 0] == pytest.approx(0.75 * 0.5 + 0.25 * 2.5, abs=2e-3)


def test_gauss_rules_have_their_laws_moments():
    laws = {
        "K": Mixture([Normal(0.1, mean=0.2), Uniform(0.6, mean=1)], [3, 1]),
        "n": Values([8, 8, 20]),
    }
    weights, values = quadrature(Goodwin(), laws, mf.Grid(nodes=4))
    assert weights.size == 4 * 2
    for power in range(8):
        exact = 0.75 * stats.norm(0.2, 0.1).moment(power) + 0.25 * stats.uniform(0.7, 0.6).moment(
            power
        )
        assert weights @ (values["K"] ** power * values["n"]) == pytest.approx(12 * exact)
    assert (
        quadrature(Goodwin(), {"time_scale": Normal(0.6)}, mf.Grid(nodes=12))
        .values["time_scale"]
        .min()
        > 0
    )


def test_diverse_cells_share_one_field():
    model = Equations(
        variables={"x": [-4, 4]},
        parameters={"a": 0.5},
        fields={"m": "x"},
        drift={"x": "a + m/2 - x"},
        diffusion={"x": 0.1},
        initial={"x": {"mean": 0, "variance": 0.1}},
    )
    diversity = {"a": Normal(0.3), "time_scale": Values([0.5, 2])}
    result = mf.solve(model, end=2, diversity=diversity, grid=mf.Grid(nodes=5), snapshots=[2])
    speeds = np.array([2, 0.5])
    means = integrate.solve_ivp(
        lambda t, u: speeds * (0.5 + u.mean() / 2 - u), (0, 2), [0, 0], rtol=1e-9
    ).y[:, -1]
    variance = 0.1 + means.var() + np.mean((0.3 * (1 - np.exp(-2 * speeds))) ** 2)
    assert (result.mean[-1, 0], result.variance[-1, 0]) == pytest.approx(
        (means.mean(), variance), abs=1e-3
    )
    np.testing.assert_allclose(result["density"][0], result["marginal_x"][-1], rtol=1e-5)


@pytest.mark.slow
def test_a_run_starts_from_an_array_or_where_another_ended(tmp_path):
    model = linear(2)
    x = np.linspace(-3, 3, 241)[:-1] + 1 / 80
    mean, covariance = model.exact(0.5)
    np.save(
        tmp_path / "start.npy",
        stats.multivariate_normal(mean, covariance).pdf(
            np.dstack(np.meshgrid(x, x, indexing="ij"))
        ),
    )
    mf.solve(model, end=0.5, output=tmp_path / "first")
    mean, covariance = model.exact(1)
    for solver, source, tolerance in [(mf.solve, "first", 1e-3), (mf.simulate, "start.npy", 1e-2)]:
        last = solver(mf.initial.start_from(model, tmp_path / source), end=0.5).data.isel(time=-1)
        np.testing.assert_allclose(
            [last["mean"], last["variance"]], [mean, np.diag(covariance)], atol=tolerance
        )


def test_a_table_keeps_how_variables_depend_on_each_other(small_run):
    result, folder = small_run
    (table,) = {law.table for law in mf.initial.start_from(Goodwin(), folder).initial.values()}
    x, _, z = table.draw(jax.random.key(0), 100_000, Goodwin().domain)
    last = result.data.isel(time=-1)
    joint = last["joint_x_z"] / last["joint_x_z"].sum()
    exact = (joint * last["centres_x"] * last["centres_z"]).sum() - last["mean"][0] * last["mean"][
        2
    ]
    assert np.cov(x, z)[0, 1] == pytest.approx(float(exact), rel=0.05)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (np.ones((4, 4)), "an axis for each"),
        (-np.ones((2, 2, 2)), "not a density"),
        ("none.npy", "does not exist"),
    ],
)
def test_bad_starts(source, message):
    with pytest.raises(mf.errors.InputError, match=message):
        mf.initial.start_from(Goodwin(), source)


@pytest.mark.slow
def test_desai_zwanzig_settles_on_its_self_consistent_mean():
    x, mean = np.linspace(-3, 3, 2001), 1.0
    for _ in range(200):
        mean = np.average(x, weights=np.exp((mean * x - x**4 / 4) / 0.3))
    assert mf.solve(DesaiZwanzig(), end=30).mean[-1, 0] == pytest.approx(mean, abs=1e-3)


@pytest.mark.slow
def test_kramers_settles_to_the_boltzmann_density():
    last = mf.solve(example("kramers"), end=20, scheme="fifth", grid=mf.Grid(96)).data.isel(time=-1)
    x, v = last["centres_x"], last["centres_v"]
    exact = np.exp(-(x**4 / 4 - x**2 / 2 + v**2 / 2) / 0.4)
    assert abs(last["joint_x_v"] - exact * last["joint_x_v"].sum() / exact.sum()).max() < 1e-3


@coarse
@rows(
    "name, end, tolerance, cells",
    [("aggregation", 10, 0.03, None)],
    [("fitzhugh_nagumo", 10, 0.05, None), ("locke", 6, 0.06, 16)],
)
@pytest.mark.slow
def test_the_examples_in_both_solvers(name, end, tolerance, cells):
    assert_solvers_agree(example(name), end, tolerance, solve={"grid": mf.Grid(cells)})


@pytest.mark.slow
@coarse
def test_goodwin_as_equations_gives_the_built_in_result(small_run):
    result = mf.solve(example("goodwin"), end=3, grid=mf.Grid([32, 28, 24]), snapshots=[1.5])
    np.testing.assert_allclose(result.mean, small_run[0].mean, atol=1e-6)
