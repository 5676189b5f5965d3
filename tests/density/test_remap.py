"""What is particular to `scheme=remap`. test_methods.py holds what all methods must do."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special

import meanfield as mf
from meanfield.core.timeline import Interval
from meanfield.density.methods.remap import diffusion, sweep
from meanfield.density.problem import Problem
from meanfield.density.stepping import advance
from meanfield.initial import Normal, Uniform
from meanfield.models import Equations, Goodwin, Kuramoto
from meanfield.population import Population
from tests.support import (
    ACCURACY_CASE,
    AGAINST_WALL,
    ROOT,
    TABLE_1,
    StratonovichLine,
    assert_stays_on_a_gpu,
    error_in_mean_x,
    first_quick,
    line,
    linear,
    manual,
    stepping,
)

solve = functools.partial(mf.solve, scheme="remap")
slow = pytest.mark.slow
coarse = pytest.mark.filterwarnings("ignore::meanfield.errors.AccuracyWarning")
LOOSE = mf.Scheme.named("remap", step_error=0.1)


def plain_sweep(masses, shifts, periodic):
    """One line, from a polynomial through the running sum at six faces round each foot."""
    count, below = len(masses), []
    padded = np.pad(masses, 3 * count, "wrap" if periodic else "symmetric")
    running, feet = np.append(0, padded.cumsum()), np.arange(-2, count + 2) + shifts
    for face in range(count + 1):
        behind, foot, ahead = feet[face + 1 : face + 4]
        if not periodic and not (0 < face < count and 0 <= foot < count):
            below.append(
                running[3 * count if face == 0 or (face < count and foot < 0) else 4 * count]
            )
            continue
        cell = int(np.floor(foot)) + 3 * count
        S = np.polynomial.Polynomial.fit(np.arange(-2, 4), running[cell - 2 : cell + 4], 5)
        slope, bend, theta = (ahead - behind) / 2, ahead - 2 * foot + behind, foot % 1
        value = S(theta) + ((1 - slope**2) * S.deriv(2)(theta) - bend * S.deriv()(theta)) / 24
        below.append(np.clip(value, running[cell], running[cell + 1]))
    if periodic:
        below = [below[-2] - masses.sum(), *below]
    return np.diff(np.maximum.accumulate(below))[-count:]


@pytest.mark.parametrize("periodic", [False, True])
@given(seed=st.integers(0, 2**32), decades=st.sampled_from([0, 2, 30]))
def test_a_sweep_equals_plain_loops_at_any_stretch_that_is_allowed(periodic, seed, decades):
    random, masses = np.random.default_rng(seed), stepping.rough(seed, (3, 40, 4), decades)
    steps = random.uniform(1 / sweep.STRETCH - 1, sweep.STRETCH - 1, (1, 44, 4))
    if periodic:  # the spacings must add up to the circle
        half = random.uniform(-0.48, 0.48, (1, 20, 4))
        steps = np.concatenate([half, -random.permutation(half, 1), half[:, :4]], 1)
    shifts = steps.cumsum(1) + random.uniform(-20, 10, (1, 1, 4))
    with jax.enable_x64(True):
        assert sweep.load(sweep.strains(jnp.array(shifts), 1, periodic)) <= 1
        found = np.asarray(sweep.remap(masses, shifts, 1, periodic))
    assert found.min() >= 0
    for i, k in ((0, 1), (2, 3)):
        expected = plain_sweep(masses[i, :, k], shifts[0, :, k], periodic)
        np.testing.assert_allclose(found[i, :, k], expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("periodic", [False, True])
def test_every_pair_of_feet_that_could_lose_mass_is_over_the_limit(periodic):
    masses = np.full(12, 1 / 12)
    for face in range(1, 13):  # the foot before this one is four cells from it
        shifts = np.where(np.arange(-2, 14) >= face, 0.5, -2.5).astype(np.float32)
        lost = 1 - sweep.remap(masses, shifts, 0, periodic).sum()
        assert abs(lost) < 1e-6 or sweep.load(sweep.strains(shifts, 0, periodic)) > 1, face


@given(variance=st.floats(0, 2) | st.floats(0, 50))
def test_the_heat_kernel_is_positive_with_exact_mass_and_variance(variance):
    weights = np.asarray(jax.jit(diffusion.heat_kernel, static_argnums=1)(variance, 128), float)
    distance = np.minimum(np.arange(128), 128 - np.arange(128))
    assert weights.min() >= 0 and weights.sum() == 1
    assert weights @ distance**2 == pytest.approx(variance, rel=1e-4, abs=1e-6)
    if variance > 1 / 3:
        assert weights @ distance**4 == pytest.approx(3 * variance**2, rel=1e-3)


@first_quick("cells", [24, 32])
@pytest.mark.parametrize("case", [ACCURACY_CASE, TABLE_1, AGAINST_WALL])
def test_the_goodwin_references(case, cells):
    result = solve(Goodwin(**case), save_every=2, grid=mf.Grid(cells))
    stated = manual.goodwin_row("validation.md", case)[3 if cells == 24 else 4]
    assert error_in_mean_x(result, case) <= manual.at_most(stated) and result.summary["steps"] < 400
    assert abs(result["mass"] - 1).max() < 5e-5 and result["minimum"].min() >= 0


def test_saves_that_are_closer_than_a_step_cost_no_steps_and_no_accuracy():
    rare, close = (
        solve(Goodwin(**ACCURACY_CASE), end=24, save_every=s, max_step=1) for s in (2, 0.05)
    )
    assert close.summary["steps"] <= 1.2 * rare.summary["steps"]
    np.testing.assert_allclose(close.mean.sel(time=rare.time), rare.mean, atol=5e-4)
    assert close["minimum"].min() >= 0 and abs(close["mass"] - 1).max() < 1e-5


@pytest.mark.slow
@first_quick("window", ["moving", "fixed"])
def test_saves_within_a_step_meet_the_exact_moments(window):
    model = line(lambda t, x, m: jnp.cos(t) - x + m / 2, 0.1, start=Normal(0, variance=0.1))
    light = {"snapshots": [2.005], "max_step": 1}
    result = solve(model, end=6, save_every=0.01, grid=mf.Grid(window=window), **light)
    t = result.time.values
    exact = (np.cos(t) / 2 + np.sin(t) - np.exp(-t / 2) / 2) / 1.25
    np.testing.assert_allclose(result.mean[:, 0], exact, atol=4e-4)
    np.testing.assert_allclose(result.variance, 0.1, rtol=3e-3)
    assert result.summary["steps"] < 400


@slow
@pytest.mark.parametrize(("window", "longest"), [("moving", 1 / 40), ("fixed", 1 / 10)])
def test_second_order_in_time_with_a_field_that_the_shape_changes(window, longest):
    # A moving window would cut longer steps short; on the fixed box, the grid's error would hide
    # that of shorter ones.
    # The variance obeys v′ = 2D − 2(v + m²)v, and the mean m′ = −(v + m²)m.
    model = Equations(
        variables={"x": [-6, 6], "y": [-6, 6]},
        fields={"square": "x^2"},
        drift={"x": "-square*x", "y": "x - y"},
        diffusion={"x": 0.2},
        initial={"x": {"mean": 1, "variance": 0.1}, "y": {"mean": 0, "variance": 0.2}},
    )

    def rates(_, u):
        m, n, v, c, w = u
        a = v + m**2
        return -a * m, m - n, 0.4 - 2 * a * v, v - (a + 1) * c, 2 * (c - w)

    exact = integrate.solve_ivp(rates, (0, 1), [1, 0, 0.1, 0, 0.2], rtol=1e-11, atol=1e-13).y[:, -1]

    def error(dt):
        settings = {"grid": mf.Grid(192, window, tail=1e-10), "precision": "float64"}
        result = mf.solve(model, end=1, max_step=dt, scheme=LOOSE, **settings)
        assert result.summary["steps"] == 1 / dt
        last = result.data.isel(time=-1)
        return np.abs(np.append(last["mean"], last["variance"]) - exact[[0, 1, 2, 4]]).max()

    assert np.log2(error(longest) / error(longest / 2)) == pytest.approx(2, abs=0.2)


@slow
@pytest.mark.parametrize(("dimensions", "most"), [(2, 3e-4), (3, 1e-3), (4, 2e-3)])
def test_a_drift_that_reads_every_variable(dimensions, most):
    model = linear(dimensions)
    result, (mean, covariance) = solve(model, end=1), model.exact(1)
    np.testing.assert_allclose(result.mean[-1], mean, atol=most)
    np.testing.assert_allclose(result.variance[-1], np.diag(covariance), atol=most)


@pytest.mark.slow
def test_a_diffusion_that_varies():
    model = line(lambda t, x, m: -2 * x, lambda t, x: 1 + x**2, kind=StratonovichLine)
    last = solve(model, end=6, grid=mf.Grid(96)).data.isel(time=-1)
    x = last["centres_x"].values
    exact = (1 + x**2) ** -1.5
    np.testing.assert_allclose(last["marginal_x"], exact / exact.sum() / (x[1] - x[0]), atol=1e-3)


@slow
def test_a_kernel_in_a_moving_window():
    model = Equations(
        variables={"x": [-9, 9]},
        kernels={"h": "-2*x"},
        drift={"x": "h + 1"},
        diffusion={"x": 0.1},
        initial={"x": {"mean": 0, "variance": 0.5}},
    )
    result = solve(model, end=2, save_every=0.25)
    np.testing.assert_allclose(result.mean[:, 0], result.time, atol=1e-4)
    np.testing.assert_allclose(result.variance[:, 0], 0.05 + 0.45 * np.exp(-4 * result.time), 3e-3)


@slow
def test_a_scan_round_a_circle_meets_the_exact_order_parameters():
    result = mf.scan(Kuramoto(), values=[0.3, 0.4], end=240, discard=160, scheme="remap")
    np.testing.assert_allclose(result["order_parameter"], [0.7241587, 0.8314620], atol=1e-3)


@slow
def test_diversity_light_and_protocols_as_in_the_explicit_scheme():
    settings = {
        "diversity": {"omega": mf.diversity.Normal(0.05), "time_scale": mf.diversity.Normal(0.1)},
        "light": mf.Light("square", 0.1, day=7.3),
        "protocols": [mf.Protocol("D", 0.3, 3.01, 5.5)],
        "grid": mf.Grid(nodes=3),
    }
    ours, theirs = (mf.solve(Kuramoto(), end=30, scheme=s, **settings) for s in ("remap", "fifth"))
    np.testing.assert_allclose(ours["readout"], theirs["readout"], atol=1e-3)


@coarse
def test_a_step_that_stretches_too_much_is_retaken(float64):
    problem = Problem.of(Population(line(lambda t, x, m: -(x**3))), mf.Grid(32, "fixed"), LOOSE)
    flow, start = problem.start(1, np.dtype(float))
    state = stepping.step(flow, start, Interval(0.0, 1.0))
    np.testing.assert_array_equal(state.density.masses, start.density.masses)
    assert state.elapsed[0] == 0 and state.controller.dt_max < state.controller.dt


@pytest.mark.slow
@pytest.mark.parametrize(
    ("drift", "end", "mean"),
    [
        (lambda t, x, m: jnp.sin(2 * jnp.pi * t) ** 2 / 50, 100, 1),
        (lambda t, x, m: jnp.where((t > 1) & (t < 1.3), 5.0, 0.0), 20, 1.5),
    ],
    ids=["a period that fits the step", "a pulse"],
)
def test_forcing_in_a_formula_is_noticed(drift, end, mean):
    assert solve(line(drift), end=end, save_every=end).mean[-1, 0] == pytest.approx(mean, abs=1e-3)


@slow
def test_a_layer_at_a_wall():
    model = line(lambda t, x, m: 1.0, 0.1, domain=(-1, 1), start=Uniform(0, 0.5))
    last = solve(model, end=5).data.isel(time=-1, variable=0)
    assert last["mean"] == pytest.approx(0.9, abs=1e-3)
    assert last["variance"] == pytest.approx(0.01, rel=0.02)


@slow
def test_the_window_keeps_up_with_a_heavy_tail():
    model = line(lambda t, x, m: 0.05 * x, lambda t, x: 0.08 * x**2, domain=(0, 200))
    model = model.replace(initial={"x": Normal(1, variance=0)})
    with pytest.warns(mf.AccuracyWarning, match="standard deviation"):
        result = solve(model, end=5)
    assert result.mean[-1, 0] == pytest.approx(np.exp(0.25), rel=5e-3)
    # The far tail holds so much of the variance that the deviation comes out 2% too small.
    deviation = np.sqrt(result.variance[-1, 0] / (np.exp(1.3) - np.exp(0.5)))
    assert 1 - min(result.summary["error"], 0.03) < deviation < 1


@slow
@pytest.mark.parametrize(
    ("drift", "spread"),
    [
        (lambda t, x, m: jnp.where(t > 1.5, jnp.nan, -x), 0.1),
        (lambda t, x, m: -x, lambda t, x: 1.5 - t),
    ],
)
def test_a_drift_that_is_nan_or_a_negative_diffusion_stops_the_run(drift, spread):
    with pytest.raises(mf.errors.DivergenceError, match=r"t = 1\.(5|4999)"):
        solve(line(drift, spread), end=3)


@slow
def test_stored_densities_are_averages_and_a_run_can_start_from_them(tmp_path):
    settings = {"end": 0.5, "snapshots": [0], "grid": mf.Grid(20)}
    first = solve(linear(3), **settings, output=tmp_path)
    np.testing.assert_allclose(first.variance[0], 0.06, rtol=2e-3)
    edges = np.linspace(*first["window"].values[0, 0], 21)
    exact = np.diff(special.ndtr((edges - 0.6) / 0.06**0.5)) / np.diff(edges)
    np.testing.assert_allclose(first["marginal_x"][0], exact, atol=2e-3)
    fine = mf.pure_solve(mf.initial.start_from(linear(3), tmp_path), grid=mf.Grid(200, "fixed"))
    masses = np.asarray(fine.start.density.masses).sum((1, 2))
    widening = np.ptp(first["window"].values[-1, 0]) ** 2 / 20**2 / 6 + 0.03**2 / 12
    variance = np.cov(np.arange(200) * 0.03, aweights=masses, ddof=0)
    assert variance == pytest.approx(float(first.variance[-1, 0]) + widening, rel=3e-3)


@slow
def test_a_fit_takes_it_by_name():
    table = np.loadtxt(
        ROOT / "tests/reference/goodwin_alpha1.8_K0.4_D0.01.csv", skiprows=1, delimiter=","
    )
    result = mf.fit(Goodwin(K=0.52, D=0.01), tuple(table.T[:2]), calibrate=False, scheme="remap")
    assert result.summary["parameters"]["K"] == pytest.approx(0.4, rel=0.02)


def test_the_loop_lowers_for_cuda_with_no_call_to_the_host():
    flow, state = Problem.of(Population(Kuramoto()), mf.Grid(), "remap").start(1, np.dtype("f4"))
    assert_stays_on_a_gpu(advance, flow, state, Interval(*np.float32([0, 1, 0])), 9)


def test_its_keys(meanfield):
    assert (
        "step_error: 0.001"
        in meanfield("solve", "scheme=remap", "scheme.step_error=1e-3", "-c", "job").out
    )
    for keys, message in {
        "scheme=remap scheme.diffusion=log": "scheme.diffusion is not a key",
        "scheme=remap scheme.step_error=0": "scheme.step_error=0.0 is too small",
        "scheme.step_error=1e-3": "scheme.step_error is not a key",
        "scheme.cap_fluxes=perhaps": "scheme.cap_fluxes",
    }.items():
        refused = meanfield("solve", *keys.split())
        assert refused.code == 2 and message in refused.err


@slow
@coarse
@pytest.mark.parametrize("unit", [1, 1e-11, 1e11])
@pytest.mark.parametrize("D", [0, 0.1])
def test_a_point_start_with_or_without_noise_in_any_unit_of_time(unit, D):
    model = Equations(
        variables={"x": [-3, 3]},
        parameters={"unit": unit, "D": D},
        drift={"x": "(sin(t/unit) - x)/unit"},
        diffusion={"x": "D/unit"},
        initial={"x": 1},
    )
    result = solve(model, end=3 * unit, save_every=0.3 * unit)
    t = result.time.values / unit
    exact = 1.5 * np.exp(-t) + (np.sin(t) - np.cos(t)) / 2
    np.testing.assert_allclose(result.mean[:, 0], exact, atol=3e-4)
    np.testing.assert_allclose(result.variance[:, 0], D * (1 - np.exp(-2 * t)), atol=2e-4)
    assert result.summary["steps"] < 1000
