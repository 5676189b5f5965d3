"""The solvers as pure functions: their gradients, and scans of them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import meanfield as mf
from meanfield.initial import Normal, Uniform
from meanfield.models import DesaiZwanzig, Equations, Gonze, Goodwin, Kuramoto, Locke
from meanfield.particles.integrators import INTEGRATORS
from tests.support import first_quick, rows


def assert_gradient_matches_differences(run, point, step=1e-7):
    def loss(values):
        series = run(dict(zip(point, values, strict=True)))
        return (series["mean"] ** 2).sum() + 10 * series["variance"][-1].sum()

    forward = jax.jacfwd(lambda values: (loss(values),) * 2, has_aux=True)
    both = jax.jit(
        jax.value_and_grad(loss) if run.mode == "reverse" else lambda v: forward(v)[::-1]
    )
    values = np.array([*point.values()])
    steps = step * np.diag(values)
    differences = [(both(values + h)[0] - both(values - h)[0]) / (2 * h.sum()) for h in steps]
    np.testing.assert_allclose(both(values)[1], differences, rtol=1e-4)


@rows(
    "scheme, window",
    [],
    [("paper", "moving"), ("fifth", "moving")],
)
def test_gradients_of_the_goodwin_density(float64, scheme, window):
    # A difference must be short enough to miss the jumps of the paper's limiter, but long enough
    # to average over the chatter of capped fluxes.
    cells, step = (16, 1e-7) if scheme == "paper" else (32, 1e-4)
    run = mf.pure_solve(Goodwin(), end=6, save_every=2, grid=mf.Grid(cells, window), scheme=scheme)
    assert_gradient_matches_differences(run, {"K": 0.4, "D": 0.01, "alpha": 1.8}, step)


@first_quick("mode", ["forward", "reverse"])
def test_gradients_through_the_limiter_the_logarithm_and_vacuum(float64, mode):
    model = DesaiZwanzig(initial={"x": Uniform(0.4, 0.9)})
    run = mf.pure_solve(model, end=1, save_every=0.5, grid=mf.Grid(32), mode=mode)
    assert_gradient_matches_differences(run, {"D": 0.05, "theta": 0.7})


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["paper", "fifth"])
def test_float32_gradients_are_finite_from_a_point_and_without_noise(scheme):
    model = Goodwin(initial=dict.fromkeys("xyz", Normal(1, variance=0)))
    run = mf.pure_solve(model, end=3, grid=mf.Grid(12), scheme=scheme)
    slopes = jax.jit(jax.vmap(jax.grad(lambda p: run({"K": p[0], "D": p[1]})["variance"][-1, 0])))
    found = slopes(jnp.array([[0.5, 0.01], [0.5, 0.0]]))
    assert np.isfinite(found).all() and found[0, 0] < 0 < found[0, 1]


@pytest.mark.slow
def test_a_rejected_step_leaves_later_derivatives_finite():
    # The drift switches on in the middle of a long step, which is taken again.
    model = Equations(
        variables={"x": [-3, 3]},
        parameters={"a": 1},
        drift={"x": "a*heav(t - 0.3)*(1 - x)"},
        diffusion={"x": 0.01},
        initial={"x": {"mean": 0, "variance": 0.01}},
    )
    run = mf.pure_solve(model, end=4, save_every=4, max_step=1, grid=mf.Grid(48), mode="forward")
    slope = jax.jacfwd(lambda a: run({"a": a})["mean"][-1, 0])(1.0)
    assert slope == pytest.approx(3.7 * np.exp(-3.7), rel=0.03)


@pytest.mark.slow
def test_derivatives_in_float32_over_five_days():
    run = mf.pure_solve(
        Goodwin(D=0.01), end=120, save_every=6, scheme="fifth", grid=mf.Grid(24), mode="forward"
    )
    both = jax.jit(lambda K: jax.jvp(lambda K: run({"K": K})["readout"], (K,), (1.0,)))
    np.testing.assert_allclose(both(0.5)[1], (both(0.51)[0] - both(0.49)[0]) / 0.02, atol=5e-3)


@pytest.mark.slow
def test_gradients_of_the_cells(float64):
    run = mf.pure_simulate(Locke(), end=4, save_every=2, count=12, wiring=mf.wiring.Random(0.3))
    assert_gradient_matches_differences(run, {"g": 0.9, "D": 0.1})


@pytest.mark.slow
def test_memory_of_a_gradient_does_not_grow_with_the_run():
    def held(end):
        run = mf.pure_solve(Kuramoto(), end=end, grid=mf.Grid(2048))
        gradient = jax.jit(jax.grad(lambda K: run({"K": K})["order_parameter"][-1]))
        return gradient.lower(0.3).compile().memory_analysis().temp_size_in_bytes

    assert held(300) < 1.5 * held(30)


@pytest.mark.slow
def test_a_scan_of_densities_meets_the_exact_order_parameters(tmp_path):
    plane = {"values": [0.3, 0.4], "second_parameter": "D", "second_values": [0.1, 0.3]}
    result = mf.scan(Kuramoto(), **plane, end=240, discard=160, grid=mf.Grid(96), output=tmp_path)
    np.testing.assert_allclose(
        result["order_parameter"], [[0.7241587, 0], [0.8314620, 0]], atol=1e-3
    )
    assert result.summary["scan"]["period"][1] == [pytest.approx(24, abs=0.03), None]
    assert set(mf.load(tmp_path).plot(tmp_path)) == {"scan"}
    result.export(tmp_path / "scan.csv")
    table = np.genfromtxt(tmp_path / "scan.csv", delimiter=",", names=True)
    assert table[-1][["value", "second_value", "time"]].tolist() == (0.4, 0.3, 240)
    assert table["readout"][241] == pytest.approx(float(result["readout"][0, 1, 0]))


@pytest.mark.slow
def test_a_scan_of_cells_equals_single_runs_and_survives_a_divergence():
    settings = {
        "count": 20,
        "end": 48,
        "max_step": 0.02,
        "seed": 3,
        "light": mf.Light("square", 0.1, day=7.3),
    }
    with pytest.warns(mf.errors.AccuracyWarning, match="At D=30: the run diverged"):
        result = mf.scan(Locke(), parameter="D", values=[0.1, 30], **settings)
    single = mf.simulate(Locke(D=0.1), **settings)
    np.testing.assert_allclose(result.mean[0], single.mean, rtol=1e-4)
    assert result["synchrony"][0] == pytest.approx(single.summary["synchrony"], rel=1e-4)
    assert np.isnan(result["synchrony"][1])


@pytest.mark.slow
@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_every_integrator_has_gradients_and_resumes(float64, tmp_path, integrator):
    model = Gonze(D=0.01) if integrator != "rk4" else Gonze()
    settings = {"count": 9, "integrator": integrator, "max_step": 0.1, "discard": 1}
    run = mf.pure_simulate(model, end=4, **settings)
    assert_gradient_matches_differences(run, {"K": 0.5, "nu1": 0.7})
    for end in (2, 4):
        result = mf.simulate(
            model,
            end=end,
            **settings,
            estimate_error=False,
            precision="float64",
            output=tmp_path,
            resume=True,
        )
    np.testing.assert_allclose(run()["mean"], result.mean, rtol=1e-12)


@first_quick("driver", ["scan", "fit"])
def test_every_driver_of_a_density_warns_of_swept_mass(driver):
    settings = {"grid": mf.Grid(32, tail=0.01), "scheme": "paper", "estimate_error": False}
    with pytest.warns(mf.errors.AccuracyWarning, match="swept up") as single:
        found = mf.solve(DesaiZwanzig(), end=2, save_every=0.1, **settings)
    with pytest.warns(mf.errors.AccuracyWarning) as caught:
        if driver == "scan":
            at = {"parameter": "D", "values": [DesaiZwanzig().D]}
            mf.scan(DesaiZwanzig(), **at, end=2, save_every=0.1, **settings)
            assert str(caught[0].message).endswith(str(single[0].message))
        else:
            data = (found.time.values, found["readout"].values)
            mf.fit(DesaiZwanzig(), data, free="D", calibrate=False, iterations=1, **settings)
    assert any("swept up" in str(warning.message) for warning in caught)


LEAVING = Equations(
    variables={"x": {"range": [0, 1], "walls": False}},
    parameters={"K": 1},
    drift={"x": "K*x"},
    initial={"x": 0.5},
)


def test_every_driver_of_particles_warns_of_runaways():
    with pytest.warns(mf.errors.AccuracyWarning, match="At t = 2 some cell's x") as single:
        mf.simulate(LEAVING, end=3, count=2)
    with pytest.warns(mf.errors.AccuracyWarning) as scanned:
        mf.scan(LEAVING, values=[0.1, 1], end=3, count=2)
    assert [str(each.message) for each in scanned] == [f"At K=1: {single[0].message}"]


@pytest.mark.slow
def test_a_fit_of_particles_warns_of_runaways_and_follows_noise_that_a_protocol_adds():
    time = np.linspace(0, 3, 20)
    with pytest.warns(mf.errors.AccuracyWarning, match="far outside"):
        mf.fit(LEAVING, (time, np.exp(time) / 2), calibrate=False)
    # Noise between the walls of [0, 1] takes the mean from 0.1 to ½.
    model = Equations(
        variables={"x": [0, 1]},
        parameters={"K": 0.01, "D": 0},
        drift={"x": "K"},
        diffusion={"x": "D"},
        initial={"x": 0.1},
    )
    with pytest.warns(mf.errors.AccuracyWarning):
        noisy = {"count": 500, "protocols": [mf.Protocol("D", 0.2, start=1)], "iterations": 1}
        result = mf.fit(model, (time, time**2), calibrate=False, **noisy)
    assert result["fit"][-1] == pytest.approx(0.5, abs=0.06)


def test_no_driver_lets_rk4_drop_the_noise():
    for driver in (mf.simulate, mf.pure_simulate, mf.scan):
        with pytest.raises(mf.errors.InputError, match="rk4 cannot follow noise"):
            driver(Kuramoto(), count=2, integrator="rk4", max_step=0.1)


def test_particles_with_rough_noise_and_a_jump_can_be_set_up_inside_jit():
    model = mf.models.Equations(
        variables={"x": [0, 3]},
        parameters={"a": 1},
        drift={"x": "a*(t > 0.1)"},
        diffusion={"x": "x"},
    )

    def mean(a):
        settings = {"end": 0.2, "count": 5, "max_step": 0.05, "integrator": "euler"}
        return mf.pure_simulate(model, **settings, mode="forward")({"a": a})["mean"][-1, 0]

    assert np.isfinite(jax.jit(mean)(1.0))
