"""The explicit schemes, step by step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import meanfield as mf
from meanfield.backend import lowering
from meanfield.core.timeline import Interval
from meanfield.density.methods.explicit.reconstruction import RECONSTRUCTIONS
from meanfield.density.problem import Problem
from meanfield.density.stepping import advance
from meanfield.population import Population
from tests.support import assert_stays_on_a_gpu, first_quick, line, plain_loop, stepping

ENDS = {"fixed": [[0, 2]] * 3, "moving": [[0.4, 1.5], [0.6, 1.3], [0.8, 1.2]]}


def started(model, grid, scheme="paper", dtype="float32"):
    return Problem.of(Population(model), grid, scheme).start(1, np.dtype(dtype))


def cases(*rows, quick=1):
    """Windows and schemes, each written as "window scheme key=value ..."."""
    parsed = []
    for window, name, *changes in map(str.split, rows):
        scheme = mf.Scheme.named(name, **dict(change.split("=") for change in changes))
        parsed.append((window, scheme))
    return first_quick(("window", "scheme"), parsed, quick, ids=rows)


@pytest.mark.parametrize("forms", ["cpu", "gpu"])
@cases(
    "fixed paper",
    "moving fifth",
    "moving paper diffusion=central",
    "moving paper reconstruction=minmod",
    "fixed paper reconstruction=constant diffusion=central",
    "fixed fifth diffusion=central",
    quick=2,
)
def test_kernel_equals_plain_loops(float64, monkeypatch, window, scheme, forms):
    monkeypatch.setattr(lowering, "platform", lambda: forms)
    step = jax.jit(lambda *arguments: type(flow).step(*arguments))  # traced anew for these forms
    model = mf.models.Goodwin(K=0.7, D=0.03)
    flow = stepping.flow(model, window, scheme, 10, "float64")
    state, accepted = stepping.start(flow, stepping.rough(0, (7, 6, 5), 2), ENDS[window]), 0
    for _ in range(4):
        new = step(flow, state, Interval(0.0, 10.0))
        masses, ends = np.array(state.density.masses), np.array(state.density.mesh.ends)
        if new.elapsed[0] > state.elapsed[0]:
            dt = float(new.controller.dt)
            velocities = (np.array(new.density.mesh.ends) - ends) / dt
            expected, condition = plain_loop.step(model, masses, ends, velocities, dt, scheme)
            np.testing.assert_allclose(new.density.masses, expected, rtol=0, atol=1e-15)
            assert 0.3 < condition <= 1
            assert velocities.any() == (window == "moving")
            accepted += 1
        state = new
    assert accepted >= 2


@pytest.mark.parametrize("precision", ["float32", "float64"])
@cases(
    "moving paper",
    "fixed paper diffusion=central",
    "moving fifth",
    "moving fifth diffusion=central",
    "fixed paper reconstruction=fifth",
    quick=0,  # test_methods.py has quick ones in two variables
)
@given(
    seed=st.integers(0, 2**32),
    decades=st.sampled_from([0, 2, 10, 45]),
    alpha=st.floats(0, 4),
    n=st.floats(1, 30),
    K=st.floats(-0.5, 2),
    D=st.sampled_from([0, 1e-4, 0.01, 0.3]),
)
def test_rough_densities_stay_positive_and_keep_their_mass(
    precision, window, scheme, seed, decades, alpha, n, K, D
):
    with jax.enable_x64(precision == "float64"):
        model = mf.models.Goodwin(alpha=alpha, n=n, K=K, D=D)
        flow = stepping.flow(model, window, scheme, 1e3, precision)
        state = stepping.start(flow, stepping.rough(seed, (9, 8, 7), decades), ENDS[window])
        for _ in range(40):
            state = stepping.step(flow, state, Interval(*jnp.array([0, 1e3], precision)))
            assert np.min(state.density.masses) >= 0
        assert state.elapsed[0] > 0
        assert abs(np.array(state.density.masses, float).sum() - 1) < 10 * np.finfo(precision).eps
        ends = np.array(state.density.mesh.ends)
        assert (ends >= 0).all() and (ends <= 2).all()


def test_a_later_stage_that_breaks_the_bound_rejects_the_step(float64):
    model = line(lambda t, x, m: jnp.where(t > 0.1, 50.0, 0.0))
    flow, start = started(model, mf.Grid(32, "fixed"), dtype="float64")
    state = stepping.step(flow, start, Interval(0.0, 1.0))
    np.testing.assert_array_equal(state.density.masses, start.density.masses)
    assert state.elapsed[0] == 0 and state.controller.dt_max < 0.2


def test_bursts_do_not_change_the_result():
    (flow, whole), (_, parts) = (started(mf.models.Goodwin(), mf.Grid(8)) for _ in range(2))
    interval = Interval(*np.float32([0, 3]))
    burst = jax.jit(advance)
    whole = burst(flow, whole, interval, 10**6)
    for _ in range(int(whole.steps)):
        parts = burst(flow, parts, interval, 1)
    assert whole.elapsed[0] == parts.elapsed[0] == 3
    np.testing.assert_array_equal(whole.density.masses, parts.density.masses)


@pytest.mark.parametrize("name", RECONSTRUCTIONS)
def test_face_values_are_never_negative(name):
    face_value, radius, *_ = RECONSTRUCTIONS[name]
    cells = jnp.array(stepping.rough(1, (2 * radius + 1, 100_000), 3), "float32")
    assert face_value(*cells).min() >= 0


def test_the_fifth_order_reconstruction_has_its_order(float64):
    def error(cells):
        edges = np.linspace(0, 2 * np.pi, cells + 1)
        averages = 2 - np.diff(np.cos(edges)) / np.diff(edges)
        stencil = (jnp.roll(averages, -shift) for shift in range(-2, 3))
        return np.abs(RECONSTRUCTIONS["fifth"].face_value(*stencil) - 2 - np.sin(edges[1:])).max()

    assert np.log2(error(32) / error(64)) == pytest.approx(5, abs=0.05)


@cases("moving paper", "fixed paper diffusion=central", "moving fifth")
def test_the_loop_lowers_for_cuda_with_no_call_to_the_host(window, scheme):
    flow, state = started(mf.models.Goodwin(), mf.Grid(24, window), scheme)
    assert_stays_on_a_gpu(advance, flow, state, Interval(*np.float32([0, 1])), 9)
