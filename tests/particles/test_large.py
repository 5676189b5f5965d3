"""Models of many variables, long rows of saves, and networks of many links."""

import numpy as np
import pytest
import scipy
import xarray as xr

import meanfield as mf
from meanfield.backend import loops
from meanfield.models import Equations, stacked
from meanfield.particles import links, step_choice
from meanfield.particles.network import Network
from meanfield.population import Population, probing
from tests.support.processes import assert_same


def mixed(size):
    """Several forms of formula, layers of definitions, and every kind of end and of noise."""
    names = [f"x{i}" for i in range(size)]
    forms = [
        "k/(1 + {0}^2) - {1}",
        "v{2} - 0.{3}*{1} + m - {1}*sin(t)",
        "w{2}*(n < 1) - {1}^k",
        "0.1",
    ]
    ends = [[0, 3], {"range": [0, 3], "walls": False}, [0, 4], {"range": [0, 1], "periodic": True}]
    return Equations(
        variables={name: ends[i % 4] for i, name in enumerate(names)},
        parameters={"k": 1.5, "D": 0.01},
        fields={"m": "x0", "n": "x1^2"},
        definitions={f"v{i}": f"{name}/(k + {name}^2)" for i, name in enumerate(names)}
        | {f"w{i}": f"v{i} + k*v{(i + 1) % size}" for i in range(size)},
        drift={x: forms[i % 4].format(names[i - 1], x, i, i + 1) for i, x in enumerate(names)},
        diffusion={x: ["D", f"D*(1 + {x}^2)"][i % 2] for i, x in enumerate(names) if i % 3},
        initial={name: {"mean": 0.5, "variance": 0.01} for name in names[::3]},
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings", [{}, {"replicas": 3, "wiring": mf.wiring.Random(0.5)}, {"common_noise": True}]
)
def test_formulas_that_are_evaluated_together_give_the_same_paths(monkeypatch, tmp_path, settings):
    laws = {"k": mf.diversity.Normal(0.1), "time_scale": mf.diversity.Normal(0.1)}
    settings = {"end": 2, "count": 9, "precision": "float64", "diversity": laws, **settings}
    settings |= {"model": mixed(6), "discard": 0}
    apart = mf.simulate(**settings, output=tmp_path / "apart")
    settings["max_step"] = apart.config["time"]["max_step"]
    mf.simulate(**settings | {"end": 1}, output=tmp_path / "resumed")
    monkeypatch.setattr(stacked, "MOST_APART", 2)
    assert isinstance(probing.stacked(settings["model"]), stacked.Stacked)
    mf.simulate(**settings | {"max_step": None}, output=tmp_path / "together")
    mf.simulate(**settings, output=tmp_path / "resumed", resume=True)
    for name in ("together", "resumed"):
        assert_same(tmp_path / "apart", tmp_path / name, 1e-11)


def test_a_diffusion_that_reads_another_variable_is_not_stacked(monkeypatch):
    monkeypatch.setattr(stacked, "MOST_APART", 1)
    model = Equations(
        variables={"x": [0, 1], "y": [0, 1]},
        definitions={"noise": "y^2"},
        drift={"x": 0, "y": 0},
        diffusion={"x": "noise"},
    )
    assert probing.stacked(model) is model


@pytest.mark.slow
def test_200_variables_follow_the_matrix_exponential(tmp_path):
    names, start = [f"x{i}" for i in range(200)], np.linspace(0, 1, 200)
    model = Equations(
        variables=dict.fromkeys(names, (-2, 2)),
        drift={x: f"{names[i - 1]} - {1 + i / 200}*{x}" for i, x in enumerate(names)},
        initial=dict(zip(names, start.tolist(), strict=True)),
    )
    mf.simulate(model, end=2, count=1, output=tmp_path)
    matrix = np.roll(np.eye(200), -1, axis=1) - np.diag(1 + np.arange(200) / 200)
    expected = scipy.linalg.expm(2 * matrix) @ start
    np.testing.assert_allclose(mf.load(tmp_path).mean[-1], expected, atol=2e-6)


@pytest.mark.parametrize("size", [1, 3, 12])
def test_the_high_quantile_of_the_spectral_radii_needs_only_some(size):
    jacobians = np.random.default_rng(0).normal(size=(step_choice.POINTS, size, size))
    exact = np.abs(np.linalg.eigvals(jacobians[5:])).max(axis=1)
    jacobians[:5, 0, 0] = np.nan, np.inf, np.nan, -np.inf, np.nan
    assert step_choice._high(step_choice._spectral_radii(jacobians, 0.1)) == step_choice._high(
        exact
    )


@pytest.mark.parametrize("wiring", [mf.wiring.Nearest(), mf.wiring.Nearest(6.5)])
def test_runs_of_neighbours_equal_the_sparse_product(wiring):
    random = np.random.default_rng(0)
    tissue = mf.Tissue(random.permutation(np.mgrid[:12, :9, :8].reshape(3, -1).T)[:850])
    population = Population(mf.models.Goodwin(), tissue=tissue, wiring=wiring)
    found, signal = Network.first(population, np.dtype("f4")).links, random.random(850, "f4")
    assert found.order is not None and found.sources.size < population.links / 2
    assert found.sources.max() < links.LONGEST_RUN * 850
    expected = population.matrix(0) @ signal
    np.testing.assert_allclose(found.weighted_input(signal, 850), expected, rtol=1e-5)


@pytest.mark.parametrize(("solver", "settings"), [(mf.solve, {}), (mf.simulate, {"count": 40})])
def test_saves_do_not_depend_on_how_many_are_gathered(monkeypatch, solver, settings):
    settings = {"model": mf.models.Kuramoto(), "end": 4, "save_every": 0.02, **settings}
    many = solver(**settings)
    monkeypatch.setattr(loops, "MOST_ROWS", 3)
    xr.testing.assert_equal(solver(**settings).data, many.data)


def test_one_cells_joint_density_is_whole_in_its_file_but_takes_little_room(tmp_path):
    for end in (100, 200):
        mf.simulate(mf.models.Goodwin(D=0), count=1, end=end, output=tmp_path, resume=True)
    data = mf.load(tmp_path).data
    np.testing.assert_allclose(data["joint_x_z"], data["marginal_x"] * data["marginal_z"], 1e-6)
    assert (tmp_path / "result.h5").stat().st_size < data.nbytes / 4
