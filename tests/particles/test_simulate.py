import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import meanfield as mf
from meanfield.backend import loops, runtime
from meanfield.equation.equation import Equation
from meanfield.equation.forcing import Forcing
from meanfield.initial import Normal, Uniform
from meanfield.models import Goodwin
from meanfield.particles import driver, flow
from meanfield.particles.links import Links
from meanfield.particles.network import Draw, Network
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
    reference,
)

DECAY = line(lambda t, x, m: -2 * x + m, 0.1, start=Normal(1, variance=0.1))


@pytest.mark.slow
@first_quick("case, count", [(ACCURACY_CASE, 10**5), (TABLE_1, 10**5), (AGAINST_WALL, 10**6)])
def test_goodwin_matches_the_reference(case, count):
    result = mf.simulate(Goodwin(**case), count=count, save_every=2)
    assert error_in_mean_x(result, case) <= 0.003 * (10**6 / count) ** 0.5
    np.testing.assert_allclose(result.variance, reference(case)[2], rtol=0.04)


@pytest.mark.slow
@first_quick("precision", ["float32", "float64"])
def test_a_seed_fixes_the_result_whatever_the_chunk(precision):
    def run(**settings):
        return mf.simulate(linear(2), end=1, count=50, replicas=7, precision=precision, **settings)

    whole = run(chunk=7)
    assert whole.mean.dtype == precision
    for chunk in (1, 3):
        xr.testing.assert_allclose(
            run(chunk=chunk).data,
            whole.data,
            rtol=20 * np.finfo(precision).eps,
            atol=20 * np.finfo(precision).eps,
        )
    assert abs(run(chunk=7, seed=1).mean - whole.mean).min() > 1e-5


@pytest.mark.slow
def test_small_networks_have_the_exact_finite_size_statistics():
    count, replicas = 4, 50_000
    result = mf.simulate(DECAY, end=1, count=count, replicas=replicas)
    # The network's mean relaxes at rate 1, and each cell's distance from it at rate 2.
    shared = 0.1 / count
    own = (1 - 1 / count) * (0.05 + 0.05 * np.exp(-4))
    last = result.data.isel(time=-1, variable=0)
    assert last["mean_error"] == pytest.approx((shared / replicas) ** 0.5, rel=0.02)
    assert last["mean"] == pytest.approx(np.exp(-1), abs=4 * float(last["mean_error"]))
    assert last["variance"] == pytest.approx(shared + own, rel=0.02)
    assert last["replicas"] == replicas and last["trace"].shape == (count,)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        line(lambda t, x, m: -2 * x, lambda t, x: 1 + x**2, start=Uniform(0, 2)),
        line(lambda t, x, m: -2 * x, lambda t, x: 1 + x**2, kind=StratonovichLine),
        line(lambda t, x, m: 3 * jnp.sin(3 * t) + m**2 / 4 - x, 0.2, domain=(-1, 5)),
        line(lambda t, x, m: 2 + jnp.sin(x), 0.3, domain=(-np.pi, np.pi), periodic=True),
    ],
    ids=["Ito", "Stratonovich", "forced against a wall", "periodic"],
)
def test_cells_agree_with_the_density(model):
    settings = {"end": 2, "save_every": 0.5}
    cells = mf.simulate(model, count=100_000, **settings)
    density = mf.solve(model, grid=mf.Grid(256), **settings)
    np.testing.assert_allclose(cells.mean, density.mean, atol=0.02)
    np.testing.assert_allclose(cells.variance, density.variance, rtol=0.03)


@pytest.mark.slow
def test_without_noise_one_cell_has_the_known_period():
    result = mf.simulate(Goodwin(D=0), count=1, end=960, discard=480)
    assert result.config["particles"]["integrator"] == "rk4"
    assert result.summary["period"] == pytest.approx(23.544, abs=0.002)


@pytest.mark.slow
def test_the_unit_of_time_does_not_matter():
    def run(unit):
        model = line(lambda t, x, m: -x / unit, 0.1 / unit, start=Normal(1, variance=0.1))
        return mf.simulate(model, end=3 * unit, save_every=0.1 * unit, count=100)

    plain = run(1)
    np.testing.assert_array_equal(plain.time, np.arange(31) / 10)
    np.testing.assert_allclose(run(1e-11).mean, plain.mean, atol=1e-5)


@pytest.mark.parametrize("chunk", [1, 3])
@first_quick(
    ("drift", "time"),
    [
        (lambda t, x, m: jnp.where(t > 1.295, jnp.nan, -x), r"1\.3:"),
        (lambda t, x, m: x**2, r"1\.2[5-9]"),
    ],
    ids=["nan", "blow-up"],
)
def test_divergence_names_the_time_and_keeps_the_saves(tmp_path, drift, time, chunk):
    model = line(drift, start=Normal(0.8, variance=0), domain=(-1e3, 1e3))
    settings = {"end": 3, "save_every": 0.5, "max_step": 0.01, "count": 4, "replicas": 3}
    with pytest.raises(mf.errors.DivergenceError, match=f"t = {time}"):
        mf.simulate(model, chunk=chunk, output=tmp_path, **settings)
    kept = mf.load(tmp_path)
    assert kept.time.values.tolist() == [0, 0.5, 1] and np.isfinite(kept.mean).all()


def test_an_interrupted_run_keeps_the_batches_that_it_finished(monkeypatch, tmp_path):
    tally, calls = driver.Driver._tally, iter(range(100))

    def interrupted(*arguments):
        if next(calls) == 6:
            raise KeyboardInterrupt
        return tally(*arguments)

    monkeypatch.setattr(loops, "MOST_ROWS", 1)
    monkeypatch.setattr(driver.Driver, "_tally", interrupted)
    with pytest.raises(KeyboardInterrupt):
        mf.simulate(DECAY, end=3, count=4, replicas=3, chunk=1, output=tmp_path)
    assert mf.load(tmp_path)["replicas"].values.tolist() == [2, 2, 1, 1]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"count": 0}, "particles.count=0"),
        ({"count": 10**12}, "particles.count"),
        ({"count": 10**8, "replicas": 10**4, "chunk": 10**4}, "smaller particles.chunk"),
        ({"replicas": 0}, "particles.replicas=0"),
        ({"seed": -1}, "seed=-1"),
        ({"integrator": "huen"}, "did you mean heun"),
        ({"integrator": "rk4"}, "cannot follow noise"),
        ({"max_step": 1e-12}, "time.max_step"),
    ],
)
def test_refusals_leave_nothing(tmp_path, settings, message):
    with pytest.raises(mf.errors.InputError, match=message):
        mf.simulate(DECAY, output=tmp_path, **settings)
    assert not list(tmp_path.iterdir())


def test_the_loop_lowers_for_cuda_with_no_call_to_the_host():
    links = Links(jnp.arange(8), jnp.arange(8)[:, None], jnp.ones((8, 1)))
    forcing = Forcing.on(Goodwin(), mf.Light("square", 0.1), [mf.Protocol("K", 0.1, 1, 2)])
    network = Network(
        Equation(Goodwin(), forcing), links=links, fluctuations={"K": mf.Fluctuation(0.1, 1)}
    )
    network = dataclasses.replace(runtime.on_device(network, "float32"), links=links)
    cells, keys = flow.Flow(network, 8, "heun"), flow.replica_keys(0, np.arange(2))
    draw, interval = (
        Draw({"time_scale": jnp.ones((2, 8))}, None),
        flow.Interval(1, 9, 0.0, 0.1, 0.5),
    )
    assert_stays_on_a_gpu(
        flow.advance, cells, draw, keys, flow.start(cells, draw, keys), interval, 0
    )
    swarm = mf.read_model(ROOT / "examples" / "aggregation.yaml")
    cells = flow.Flow(runtime.on_device(Network(Equation(swarm)), "float32"), 600, "euler")
    state = jax.eval_shape(flow.start, cells, Draw({}, None), keys)
    assert_stays_on_a_gpu(flow.advance, cells, Draw({}, None), keys, state, interval, 0)
