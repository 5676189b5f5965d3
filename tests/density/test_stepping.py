import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import meanfield as mf
from meanfield.core import runtime
from meanfield.density import stepping
from meanfield.density.reconstruction import RECONSTRUCTIONS
from meanfield.density.start import initial_state
from tests.support import assert_stays_on_a_gpu, first_quick, line, plain_loop

step = jax.jit(stepping.step, static_argnames=("grid", "scheme"))
ENDS = {"fixed": [[0, 2]] * 3, "moving": [[0.4, 1.5], [0.6, 1.3], [0.8, 1.2]]}


def rough_masses(seed, shape, decades):
    """Noise over many orders of magnitude, with a third of the cells empty."""
    random = np.random.default_rng(seed)
    masses = 10.0 ** random.uniform(-decades, 0, shape) * (random.random(shape) > 1 / 3)
    return masses / masses.sum()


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
    if forms == "gpu":
        monkeypatch.setattr(jax.lax, "platform_dependent", lambda *a, cpu, default: default(*a))
    step = jax.jit(functools.partial(stepping.step), static_argnames=("grid", "scheme"))
    model = mf.models.Goodwin(K=0.7, D=0.03)
    state = stepping.starting(jnp.array(rough_masses(0, (7, 6, 5), 2)), ENDS[window])
    accepted = 0
    for _ in range(4):
        interval = stepping.Interval(0.0, 10.0, 10.0)
        new = step(model, state, interval, grid=mf.Grid(window=window), scheme=scheme)
        masses, ends = np.array(state.masses), np.array(state.mesh.ends)
        if new.elapsed[0] > state.elapsed[0]:
            duration = float(new.duration)
            velocities = (np.array(new.mesh.ends) - ends) / duration
            expected, condition = plain_loop.step(model, masses, ends, velocities, duration, scheme)
            np.testing.assert_allclose(new.masses, expected, rtol=0, atol=1e-15)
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
        model = runtime.on_device(
            mf.models.Goodwin(alpha=alpha, n=n, K=K, D=D), np.dtype(precision)
        )
        masses = jnp.array(rough_masses(seed, (9, 8, 7), decades), precision)
        state = stepping.starting(masses, ENDS[window])
        interval = stepping.Interval(*jnp.array([0, 1e3, 1e3], precision))
        for _ in range(40):
            state = step(model, state, interval, grid=mf.Grid(window=window), scheme=scheme)
            assert np.min(state.masses) >= 0
        assert state.elapsed[0] > 0
        assert abs(np.array(state.masses, float).sum() - 1) < 10 * np.finfo(precision).eps
        ends = np.array(state.mesh.ends)
        assert (ends >= 0).all() and (ends <= 2).all()


def test_a_later_stage_that_breaks_the_bound_rejects_the_step(float64):
    model = line(lambda t, x, m: jnp.where(t > 0.1, 50.0, 0.0))
    grid = mf.Grid(32, "fixed")
    start = initial_state(model, grid.filled(1, 32), "float64")
    state = step(model, start, stepping.Interval(0.0, 1.0, 1.0), grid=grid, scheme=mf.Scheme())
    np.testing.assert_array_equal(state.masses, start.masses)
    assert state.elapsed[0] == 0 and state.ceiling < 0.2


def test_bursts_do_not_change_the_result():
    model, grid = mf.models.Goodwin(), mf.Grid()
    advance = functools.partial(
        stepping.advance,
        runtime.on_device(model, np.dtype("float32")),
        grid=grid,
        scheme=mf.Scheme(),
    )
    interval = stepping.Interval(*np.float32([0, 3, 1]))
    whole = advance(initial_state(model, grid.filled(3, 8), "float32"), interval, 10**6)
    parts = initial_state(model, grid.filled(3, 8), "float32")
    for _ in range(int(whole.steps)):
        parts = advance(parts, interval, 1)
    assert whole.elapsed[0] == parts.elapsed[0] == 3
    np.testing.assert_array_equal(whole.masses, parts.masses)


@pytest.mark.parametrize("name", RECONSTRUCTIONS)
def test_face_values_are_never_negative(name):
    face_value, radius, *_ = RECONSTRUCTIONS[name]
    cells = jnp.array(rough_masses(1, (2 * radius + 1, 100_000), 3), "float32")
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
    model, grid = mf.models.Goodwin(), mf.Grid(window=window)
    state = initial_state(model, grid.filled(3, 24), "float32")
    interval = stepping.Interval(*np.float32([0, 1, 1]))
    assert_stays_on_a_gpu(
        stepping.advance.trace(
            runtime.on_device(model, np.dtype("float32")),
            state,
            interval,
            9,
            grid=grid,
            scheme=scheme,
        )
    )
