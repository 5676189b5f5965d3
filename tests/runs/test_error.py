"""The measured `error`, and `tolerance`, in every command that has them."""

import json
import signal

import numpy as np
import pytest

import meanfield as mf
from meanfield.backend import runtime
from meanfield.density.error import coarsening, estimate
from meanfield.errors import AccuracyWarning, InputError
from meanfield.population import Population
from tests import support
from tests.support import first_quick, manual, problems, rows

DECAY = mf.models.Equations(
    variables={"x": [-6, 6]},
    parameters={"k": 1, "D": 0.5},
    drift={"x": "-k*x"},
    diffusion={"x": "D"},
    initial={"x": {"mean": 2, "variance": 0.5}},
)
TIMES = np.arange(4.0)[:, None]
EXACT = 2 * np.exp(-TIMES), 0.5 + 0 * TIMES
COARSE = {"end": 3, "scheme": "implicit", "grid": mf.Grid(24)}


def near(error, true):
    return true / 3 < error < 3 * true


@pytest.mark.slow
def test_a_warning_follows_a_large_error_and_its_remedy_works(tmp_path):
    with pytest.warns(AccuracyWarning) as caught:
        coarse = mf.solve(DECAY, **COARSE, output=tmp_path / "coarse")
    assert "tolerance=0.01" in str(caught[0].message)
    error = json.loads((tmp_path / "coarse" / "summary.json").read_text())["error"]
    assert error > 0.02 and near(error, problems.gap(coarse, *EXACT))

    fine = mf.solve(DECAY, **COARSE, tolerance=0.01, output=tmp_path / "fine")
    assert problems.gap(fine, *EXACT) < 0.01 and fine.summary["error"] <= 0.01
    assert fine.summary["chosen"]["cells"] == fine.config["grid"]["cells"] != [24]
    again = mf.solve(DECAY, **COARSE, tolerance=0.01, output=tmp_path / "fine", resume=True)
    assert again.summary == fine.summary


@pytest.mark.filterwarnings("ignore::meanfield.errors.AccuracyWarning")
def test_the_estimate_changes_nothing_else_and_a_signal_stops_it(tmp_path, monkeypatch):
    whole, plain = (mf.solve(DECAY, **COARSE, estimate_error=on) for on in (True, False))
    assert plain.summary["error"] is None and plain.summary["steps"] == whole.summary["steps"]
    with monkeypatch.context() as patch, pytest.raises(mf.errors.Interrupted):
        patch.setattr(estimate, "_cells", lambda *_: signal.raise_signal(signal.SIGTERM) or [16])
        mf.solve(DECAY, **COARSE, output=tmp_path)
    assert mf.load(tmp_path).data.status == "stopped: interrupted"
    resumed = mf.solve(DECAY, **COARSE, output=tmp_path, resume=True)
    assert resumed.summary["error"] == whole.summary["error"]
    np.testing.assert_array_equal(resumed.mean, plain.mean)


@pytest.mark.parametrize("cause", ["budget", "memory"])
def test_a_tolerance_that_is_out_of_reach_says_how_near_it_came(monkeypatch, cause):
    if cause == "memory":
        monkeypatch.setattr(runtime, "device_memory", lambda: 24 * 400 * 4 + 100)
    with pytest.warns(AccuracyWarning, match=f"error is about 0.*not reached.*{cause}"):
        mf.solve(DECAY, **COARSE, tolerance=0.002, budget=1e-3 if cause == "budget" else 600)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*problems.HARD, "stiff_ou"])
def test_tolerance_on_the_standard_problems(name):
    result = problems.solve(name, tolerance=0.005)
    assert problems.true_error(name, result) < 0.005 and not result.warnings


@rows("scheme", [], [("remap",), ("fifth",), ("paper",)])
@pytest.mark.filterwarnings("ignore:The error in a mean")
def test_the_goodwin_references(scheme):
    for case in (support.ACCURACY_CASE, support.TABLE_1, support.AGAINST_WALL):
        result = mf.solve(mf.models.Goodwin(**case), save_every=2, scheme=scheme)
        found = result.summary["error"], problems.gap(result, *support.reference(case)[1:])
        column = 1 + 2 * ["paper", "fifth", "remap"].index(scheme)
        stated = manual.goodwin_row("accuracy.md", case)[column : column + 2]
        assert bool(result.warnings) == stated[0].endswith("warned") and found[0] > found[1] / 2
        assert found == pytest.approx([float(cell.split(",")[0]) for cell in stated], rel=0.15)


def test_nodes_that_are_the_whole_law_are_not_thinned():
    def nodes(values):
        law = {"k": mf.diversity.Values(np.linspace(1, 2, values))}
        return coarsening.fewer_nodes(Population(DECAY, diversity=law), mf.Grid())

    assert (nodes(8), nodes(9)) == (8, 7)


def euler_error(dt):
    """Euler's mean and variance obey recurrences."""
    decay = (1 - dt) ** (TIMES / dt)
    still = 0.5 / (1 - dt / 2)
    gaps = 2 * decay - EXACT[0], np.sqrt(still + (0.5 - still) * decay**2) - np.sqrt(0.5)
    return np.abs(gaps).max() / np.sqrt(0.5 + EXACT[0].var())


def test_particles_measure_their_step_apart_from_noise():
    settings = {"end": 3, "count": 6000, "integrator": "euler"}
    with pytest.warns(AccuracyWarning, match="shortens the step"):
        coarse = mf.simulate(DECAY, **settings, max_step=0.25)
    assert near(coarse.summary["error"], euler_error(0.25))
    # Sampling noise is five times as large as this.
    assert near(mf.simulate(DECAY, **settings, max_step=0.01).summary["error"], euler_error(0.01))


@pytest.mark.slow
def test_particles_choose_their_step(tmp_path):
    settings = {"integrator": "euler", "max_step": 0.5, "tolerance": 0.005, "output": tmp_path}
    result = mf.simulate(DECAY, end=3, **settings)
    step = result.summary["chosen"]["max_step"]
    assert step == result.config["time"]["max_step"] and 0.001 < euler_error(step) < 0.0075
    assert mf.simulate(DECAY, end=4, **settings, resume=True).config["time"]["max_step"] == step


@first_quick(
    "settings",
    [
        {"count": 1, "model": mf.models.Goodwin(D=0)},
        {"count": 50, "model": mf.models.Kuramoto(), "common_noise": True},
        {"model": mf.models.Gonze(), "tissue": "slice", "wiring": mf.wiring.Nearest()},
        {"count": 9, "model": DECAY, "fluctuations": {"k": mf.Fluctuation(0.2, 3)}, "replicas": 3},
    ],
    0,
)
def test_networks_at_their_default_steps_raise_no_alarm(settings):
    assert mf.simulate(**settings).summary["error"] < 0.006


@rows(
    "settings",
    [],
    [(COARSE,), ({"end": 3, "count": 6000, "integrator": "euler", "max_step": 0.25},)],
)
def test_a_scan_reports_each_runs_error(settings):
    with pytest.warns(AccuracyWarning):
        result = mf.scan(DECAY, parameter="k", values=[1, 0.1], **settings)
        alone = (mf.solve if "grid" in settings else mf.simulate)(DECAY, **settings)
    assert result["error"][0] == pytest.approx(alone.summary["error"], rel=0.1)
    assert result["error"][1] < result["error"][0] == result.summary["error"]
    if "grid" in settings:
        assert result["density_error"][0] == pytest.approx(alone.summary["density_error"], rel=0.1)
        assert result.summary["density_error"] == result["density_error"].max()


@pytest.mark.slow
@pytest.mark.parametrize(("cells", "coarse"), [(24, True), (256, False)])
@pytest.mark.filterwarnings("ignore::meanfield.errors.AccuracyWarning")
def test_a_fit_reports_its_error(cells, coarse):
    t, grid = np.linspace(0, 3, 31), mf.Grid(cells)
    data = (t, 2 * np.exp(-1.2 * t))
    result = mf.fit(DECAY, data, free=["k"], calibrate=False, scheme="implicit", grid=grid)
    assert (result.summary["error"] > 0.02) == coarse
    assert any("error in a mean" in message for message in result.warnings) == coarse


@pytest.mark.parametrize("command", [mf.solve, mf.simulate])
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"tolerance": 0}, "tolerance"),
        ({"tolerance": 0.01, "budget": -1}, "budget"),
        ({"tolerance": 0.01, "estimate_error": False}, "drop estimate_error"),
    ],
)
def test_refusals(command, settings, message):
    with pytest.raises(InputError, match=message):
        command(DECAY, **settings)


@pytest.mark.slow
def test_the_command_line_says_what_it_chose(meanfield):
    run = meanfield(
        "solve", f"model={problems.FOLDER / 'cir.yaml'}", "tolerance=0.005", "plots=false"
    )
    assert "scheme=implicit" in run.out and "error, over the spread" in run.out
