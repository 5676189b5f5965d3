"""The driver: times, refusals, failures and reports."""

import json
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import meanfield as mf
from meanfield.initial import Normal
from meanfield.models import Goodwin
from meanfield.runs import progress
from tests.support import first_quick, line

DECAY = line(lambda t, x, m: -x, 0.1, start=Normal(1, variance=0.1))


@first_quick(
    ("end", "save_every", "expected"),
    [
        (3, 0.1, np.arange(31) / 10),
        (10, 3, [0, 3, 6, 9, 10]),
        (1, 5, [0, 1]),
        (300, 0.01, np.arange(30001) / 100),
    ],
    3,
)
def test_saves_land_on_the_requested_times(end, save_every, expected):
    model = line(lambda t, x, m: 0.01, start=Normal(-1.5, variance=0.04))
    result = mf.solve(model, end=end, save_every=save_every)
    np.testing.assert_array_equal(result.time, expected)
    np.testing.assert_allclose(result.mean[:, 0], -1.5 + 0.01 * result.time, atol=2e-3)


@pytest.mark.parametrize("precision", ["float32", "float64"])
@first_quick("outside", [False, True])
def test_precision_is_the_one_asked_for_and_does_not_leak(precision, outside):
    with jax.enable_x64(outside):
        result = mf.solve(DECAY, end=1, precision=precision)
        assert jax.config.jax_enable_x64 == outside
    assert result.mean.dtype == result["marginal_x"].dtype == precision


@first_quick(
    "model",
    [
        line(lambda t, x, m: jnp.where(t > 1.3, jnp.nan, -x), 0.1),
        line(lambda t, x, m: jnp.where((t > 1.3) & (x > 0.2), jnp.inf, -x)),
        line(lambda t, x, m: -x, lambda t, x: 0.1 * (1.3 - t)),
    ],
    ids=["nan drift", "infinite drift", "negative diffusion"],
)
@pytest.mark.parametrize("window", ["moving", "fixed"])
def test_divergence_names_the_time_and_keeps_the_saves(tmp_path, model, window):
    with pytest.raises(mf.errors.DivergenceError, match=r"t = 1\.3:"):
        mf.solve(model, end=3, save_every=0.5, grid=mf.Grid(window=window), output=tmp_path)
    kept = mf.load(tmp_path)
    assert kept.time.values.tolist() == [0, 0.5, 1]
    assert np.isfinite(kept.mean).all()
    assert kept.data.attrs["status"].startswith("stopped")
    assert [path.name for path in tmp_path.iterdir()] == ["result.h5"]


def test_a_very_long_run_says_so_early_and_can_be_read_and_interrupted(monkeypatch, tmp_path):
    seen = []

    def interrupt_at_the_estimate(_, text):
        if match := re.search(r"about ([\d,]+) steps in all, .* left", text):
            seen.append((int(match[1].replace(",", "")), mf.load(tmp_path).data.attrs["status"]))
            raise KeyboardInterrupt

    monkeypatch.setattr(progress.Progress, "say", interrupt_at_the_estimate)
    with pytest.raises(KeyboardInterrupt):
        mf.solve(
            line(lambda t, x, m: 0.0, 100.0),
            end=1000,
            save_every=1000,
            grid=mf.Grid(1000, "fixed"),
            output=tmp_path,
        )
    ((steps, status),) = seen
    assert steps == pytest.approx(1000 * 2 * 100 / 0.006**2 / 0.9, rel=0.5)
    assert status == "running"
    assert mf.load(tmp_path).data.attrs["status"] == "stopped: interrupted"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mf.Grid(0), "grid.cells=0 is too small"),
        (lambda: mf.Grid(24.5), "grid.cells=24.5 is not a whole number"),
        (lambda: mf.Grid(window="fix"), "did you mean fixed"),
        (lambda: mf.Scheme(diffusion="upwind"), "scheme.diffusion=upwind"),
        (lambda: mf.solve(Goodwin(), grid=mf.Grid([8, 8])), "one for each variable"),
        (lambda: mf.solve(Goodwin(), grid=mf.Grid(5000)), r"GB of memory.*use grid.cells=\d+"),
        (lambda: mf.solve(Goodwin(), grid=mf.Grid(400), save_every=1e-4), "time.save_every"),
        (lambda: mf.solve(DECAY, end=0), "time.end=0"),
        (lambda: mf.solve(DECAY, save_every=1e-9), "time.save_every=1e-09"),
        (lambda: mf.solve(DECAY, discard=100), "time.discard=100"),
        (lambda: mf.solve(DECAY, snapshots=[200]), "time.snapshots=200"),
        (lambda: mf.solve(DECAY, precision="float16"), "precision=float16"),
        (lambda: mf.solve(DECAY, scheme="papr"), "did you mean paper"),
        (
            lambda: mf.solve(
                line(lambda t, x, m: x, start=Normal(1e6, variance=1), domain=(1e6, 1e6 + 1))
            ),
            "precision=float64",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(mf.errors.InputError, match=message):
        call()


@pytest.mark.slow
def test_a_sweep_over_parameters_compiles_nothing_new(caplog):
    def sweep(K, mean, end):
        model = Goodwin(K=K, initial={"x": Normal(mean, variance=0.05)})
        mf.solve(model, end=end, grid=mf.Grid(32), scheme="fifth")
        mf.simulate(model, end=end, count=100, seed=int(end))

    def compilations(*settings):
        caplog.clear()
        with jax.log_compiles():
            sweep(*settings)
        return caplog.text.count("Compiling")

    assert compilations(0.5, 1.0, 1) > 0
    assert compilations(1, 1.1, 2.5) == 0


def test_numpy_numbers_are_numbers(tmp_path):
    mf.solve(DECAY, end=np.int64(1), grid=mf.Grid(np.array([32])), output=tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["period"] is None and summary["steps"] > 0
