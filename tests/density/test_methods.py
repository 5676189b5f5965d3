"""The checks that every method must pass. One that is entered in `METHODS` meets them all."""

import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import meanfield as mf
from meanfield.backend import runtime
from meanfield.core.timeline import Interval
from meanfield.density.methods import METHODS
from meanfield.density.methods.explicit.transport import Transport
from meanfield.models import Equations
from tests.support import first_quick, stepping, toys
from tests.support.processes import assert_same

EVERY = METHODS | {"toy": toys.Hopping()}
ORDERS = {"toy": 1}
"""In space and time together. Any other method must be second order."""

pytestmark = pytest.mark.filterwarnings("ignore:The grid is too coarse")
every_method = pytest.mark.parametrize("name", EVERY)
both_windows = first_quick("window", ["moving", "fixed"])

CYLINDER = Equations(
    variables={"x": [0, 2], "angle": {"range": [0, 2], "periodic": True}},
    parameters={"K": 0, "D": 0, "turn": 0},
    fields={"m": "x"},
    drift={"x": "K*(m - x) + sin(pi*angle)", "angle": "turn*x"},
    diffusion={"x": "D*(1 + x^2)"},
)
COUPLED = Equations(
    variables={"x": [-3, 3]},
    parameters={"K": 0.5, "D": 0.1},
    fields={"m": "x"},
    drift={"x": "K*(m - x) - x + cos(t)"},
    diffusion={"x": "D"},
    initial={"x": {"mean": 0, "variance": 0.09}},
)


def exact_moments(K, D, time=1.0):
    decay, steady = jnp.exp(-2 * (1 + K) * time), D / (1 + K)
    return (np.cos(time) + np.sin(time) - np.exp(-time)) / 2, steady + (0.09 - steady) * decay


def solve_coupled(name, window, cells, **settings):
    settings |= {"grid": mf.Grid(cells, window, tail=1e-9), "scheme": EVERY[name]}
    return mf.solve(COUPLED, end=1, save_every=0.25, precision="float64", **settings)


@every_method
@both_windows
@first_quick("precision", ["float32", "float64"])
@given(
    seed=st.integers(0, 2**32),
    decades=st.sampled_from([0, 2, 10, 45]),
    K=st.floats(-0.5, 2),
    D=st.sampled_from([0, 1e-4, 0.01, 0.3]),
    turn=st.floats(-3, 3),
)
def test_positivity_and_mass(name, window, precision, seed, decades, K, D, turn):
    with runtime.working_precision(precision) as dtype:
        model, masses = CYLINDER.replace(K=K, D=D, turn=turn), stepping.rough(seed, (9, 8), decades)
        flow = stepping.flow(model, window, EVERY[name], 1e3, dtype)
        state = stepping.start(flow, masses, [[0.4, 1.5] if window == "moving" else [0, 2], [0, 2]])
        for _ in range(40):
            state = stepping.step(flow, state, Interval(*np.array([0, 1e3], dtype)))
            assert np.min(state.density.masses) >= 0
        assert state.elapsed[0] > 0
        assert abs(np.array(state.density.masses, float).sum() - 1) < 10 * np.finfo(dtype).eps


@pytest.mark.parametrize("name", ["paper", "fifth"])
def test_steps_beyond_the_bound_do_make_masses_negative(monkeypatch, name):
    """Nothing clips the masses, so the test above rests on the bound alone."""
    bound = Transport.cfl_rate
    monkeypatch.setattr(Transport, "cfl_rate", lambda self: bound(self) / 6)
    flow = stepping.flow(CYLINDER.replace(K=1, turn=2), "fixed", EVERY[name], 1e3, "float32")
    state = stepping.start(flow, stepping.rough(0, (9, 8), 2), CYLINDER.domain)
    step = jax.jit(lambda state: flow.step(state, Interval(*np.float32([0, 1e3]))))
    assert min(np.min((state := step(state)).density.masses) for _ in range(10)) < 0


@every_method
@both_windows
@pytest.mark.filterwarnings("ignore:The error in a mean")  # it is coarse on purpose
def test_order(name, window):
    def error(cells):
        result = solve_coupled(name, window, cells, max_step=1 / cells)
        edges = np.linspace(*result["window"].values[-1, 0], cells + 1)
        mean, variance = exact_moments(0.5, 0.1)
        exact = np.diff(stats.norm.cdf(edges, mean, np.sqrt(variance)))
        return np.abs(result["marginal_x"].values[-1] * np.diff(edges) - exact).sum()

    assert np.log2(error(96) / error(192)) > 0.9 * ORDERS.get(name, 2)


@first_quick("name", EVERY)
@both_windows
@first_quick("mode", ["forward", "reverse"])
def test_gradients(float64, name, window, mode):
    grid = mf.Grid(96, window, tail=1e-9)
    run = mf.pure_solve(COUPLED, end=1, grid=grid, scheme=EVERY[name], mode=mode)

    def variance(point):
        return (run({"K": point[0], "D": point[1]})["variance"][-1, 0],) * 2

    differentiate = jax.jacfwd if mode == "forward" else jax.grad
    both, point = jax.jit(differentiate(variance, has_aux=True)), np.array([0.5, 0.1])
    differences = [(both(point + h)[1] - both(point - h)[1]) / 2e-7 for h in 1e-7 * np.eye(2)]
    np.testing.assert_allclose(both(point)[0], differences, rtol=1e-4)
    exact = jax.grad(lambda point: exact_moments(*point)[1])(point)
    np.testing.assert_allclose(differences, exact, rtol=0.15 ** ORDERS.get(name, 2))


@every_method
@both_windows
@pytest.mark.filterwarnings("ignore:The error in a mean")  # it is coarse on purpose
def test_resuming(tmp_path, signalling, name, window):
    solve_coupled(name, window, 96, output=tmp_path / "whole")
    signalling(signal.SIGTERM, 2)
    with pytest.raises(mf.errors.Interrupted):
        solve_coupled(name, window, 96, output=tmp_path / "broken")
    other = next(each for each in EVERY if each != name)
    with pytest.raises(mf.errors.InputError, match=r"scheme\.\w+ was"):
        solve_coupled(other, window, 96, output=tmp_path / "broken", resume=True)
    solve_coupled(name, window, 96, output=tmp_path / "broken", resume=True)
    assert_same(tmp_path / "whole", tmp_path / "broken")
