"""Best schedules, against problems whose optimum is known."""

import numpy as np
import pytest
import scipy

import meanfield as mf
from meanfield.errors import ConvergenceError, InputError
from meanfield.models import Equations, Populations
from meanfield.steering import search
from tests.support import ROOT, first_quick

FILE = ROOT / "tests" / "problems" / "terms" / "steering.yaml"
STEERING = mf.read_model(FILE)
TASK = {"free": "u", "pieces": 8, "end": 2, "cost": "(x - 1)^2 + 0.1*u^2"}
CELL = Equations(
    variables={"x": [-3, 4]}, parameters={"u": 0}, drift={"x": "u - x"}, initial={"x": 0}
)
TIME = (np.arange(8000) + 0.5) / 4000


def optimum(bounds=(-np.inf, np.inf), goal=1, weight=1):
    """The least ∫ weight·(m − goal)² + 0.1u² for m′ = u − m, which is linear least squares."""
    since = TIME[:, None] - np.arange(9) / 4
    responses = np.diff(np.expm1(-np.maximum(since, 0)))
    root = np.sqrt(weight / 4000 + 0 * TIME)
    rows = np.vstack([root[:, None] * responses, 0.025**0.5 * np.eye(8)])
    found = scipy.optimize.lsq_linear(rows, np.append(root * goal, np.zeros(8)), bounds, "bvls")
    return 2 * found.cost, found.x


SPREAD = 0.4 - 0.05 * -np.expm1(-4)
"""The integral of the variance, on which u has no effect."""


@pytest.mark.slow
def test_the_standard_problem_from_the_command_line(meanfield, tmp_path):
    keys = [f"model={FILE}", "time.end=2", "time.save_every=0.05"]
    done = meanfield(
        "control", *keys, "free=[u]", "pieces=8", f"cost='{TASK['cost']}'", "output=best"
    )
    assert done.code == 0 and "least cost" in done.out and "Iteration 1" in done.err
    best, (least, values) = mf.load(tmp_path / "best"), optimum()
    assert least + SPREAD == pytest.approx(0.874478, abs=2e-6)
    found = [best.summary[key] for key in ("initial_cost", "cost")]
    assert found == pytest.approx([2.350916, 0.874478], rel=1e-3)
    assert best.summary["converged"] and not best.warnings
    np.testing.assert_allclose(best["control_u"], values, atol=0.005)
    assert (tmp_path / "best" / "control.png").exists()

    assert meanfield("export", "best").code == 0
    for source in ("best", "best/series.csv"):
        replay = [f"protocols=[{{parameter:u,from:{source}}}]", "overwrite=true", "plots=false"]
        done = meanfield(
            "solve", *keys, *replay, "scheme=auto", "estimate_error=false", "output=again"
        )
        assert done.code == 0, done.err
        np.testing.assert_allclose(mf.load(tmp_path / "again").mean, best.mean, atol=2e-4)


@first_quick("scheme", ["cell", "auto", "remap", "paper", "noisy cells"])
def test_an_active_bound(scheme):
    least, values = optimum((0.5, 1.4))
    keys = {"cell": {}, "noisy cells": {"count": 20_000}}.get(scheme, {"scheme": scheme})
    model = (CELL if scheme == "cell" else STEERING).replace(u=1)
    result = mf.control(model, **TASK, bounds={"u": [0.5, 1.4]}, **keys)
    most = 0.02 if "count" in keys else 1e-3
    assert result.summary["cost"] == pytest.approx(least + SPREAD * (scheme != "cell"), rel=most)
    np.testing.assert_allclose(result["control_u"], values, atol=max(2 * most, 0.01))
    assert result["control_u"].values[[0, -1]].tolist() == pytest.approx([1.4, 0.5], abs=1e-12)


@pytest.mark.slow
def test_a_target_and_a_cost_that_jumps_in_time(tmp_path):
    times = np.linspace(0, 2, 201)
    np.savetxt(path := tmp_path / "goal.csv", np.c_[times, np.sin(times)], delimiter=",")
    task = TASK | {"cost": "(t > 0.77)*(x - target)^2 + 0.1*u^2", "target": path}
    result, (least, values) = (
        mf.control(CELL, **task),
        optimum(goal=np.sin(TIME), weight=TIME > 0.77),
    )
    assert result.summary["cost"] == pytest.approx(least, rel=1e-4)
    np.testing.assert_allclose(result["control_u"], values, atol=0.005)


@pytest.mark.slow
def test_a_final_cost_and_a_result_as_the_target():
    """The least of (m(2) − g)² + ∫u² is g²/(1 + Σ rₖ²/Δ), where rₖ is the response to a piece."""
    target = mf.simulate(CELL.replace(u=1), end=2, count=1)
    task = TASK | {"cost": "u^2", "final_cost": "(readout - target)^2", "target": target}
    responses = np.diff(np.exp(np.arange(9) / 4 - 2))
    exact = np.expm1(-2) ** 2 / (1 + 4 * responses @ responses)
    assert mf.control(CELL, **task).summary["cost"] == pytest.approx(exact, rel=1e-4)


def pair(D):
    cell = {"variables": {"x": [-3, 4]}, "parameters": {"u": 0}, "drift": {"x": "u - x"}}
    cell |= {"initial": {"x": {"mean": 0, "variance": D / 2} if D else 0}, "diffusion": {"x": D}}
    return Populations(
        populations={"a": cell | {"fields": {"m": "x"}}, "b": cell | {"share": 0.25}}
    )


@first_quick("D", [0, 0.2], count=0)
def test_two_populations(D):
    """Each is the standard problem. The mean over all cells weighs them by their shares."""
    cost = "(x - 1)^2 + 0.1*(0.75*a.u^2 + 0.25*b.u^2) + (a.x - m)*b.x"
    result = mf.control(pair(D), **TASK | {"free": ["a.u", "b.u"], "cost": cost})
    assert result.summary["cost"] == pytest.approx(optimum()[0] + SPREAD * bool(D), rel=1e-3)
    np.testing.assert_allclose(result["control_b.u"], optimum()[1], atol=0.02)
    assert "control" in result.plot()


@pytest.mark.slow
def test_a_schedule_that_profits_from_the_grid_is_warned_of():
    """The cost peaks between the centres of a coarse grid."""
    task = TASK | {"cost": "(x - 1)^2 + 0.1*u^2 - cos(2*pi*(x + 3 - 7/64)*32/7)", "iterations": 2}
    with pytest.warns(mf.AccuracyWarning) as caught:
        mf.control(STEERING, **task, grid=mf.Grid(32, "fixed"))
    assert any("may profit" in str(each.message) for each in caught)


@pytest.mark.slow
def test_a_search_that_cannot_start_says_so():
    with pytest.warns(mf.AccuracyWarning, match="no slope"):
        mf.control(CELL, **TASK | {"cost": "t"})
    with pytest.raises(ConvergenceError, match="not finite at the start"):
        mf.control(CELL, **TASK | {"cost": "log(x - 1)"})


@pytest.mark.parametrize("seed", range(4))
def test_the_search_against_bounded_least_squares(seed):
    random = np.random.default_rng(seed)
    rows, goals = random.normal(size=(40, 30)).cumsum(axis=1), 5 * random.normal(size=40)

    def evaluate(x):
        return ((rows @ x - goals) ** 2).sum(), 2 * rows.T @ (rows @ x - goals)

    start = search.Point(np.zeros(30), *evaluate(np.zeros(30)))
    path, converged = search.minimise(evaluate, start, (-0.5, 0.5), 200, lambda *_: None)
    exact = scipy.optimize.lsq_linear(rows, goals, (-0.5, 0.5), "bvls")
    assert converged and np.count_nonzero(exact.active_mask) > 3
    assert start.cost - path[-1].cost == pytest.approx(start.cost - 2 * exact.cost, rel=2e-3)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"cost": None}, "cost is missing"),
        ({"cost": "y^2"}, "cannot use y"),
        ({"final_cost": "x +"}, "final_cost.*cannot be read"),
        ({"cost": "(x - target)^2"}, "reads target, but there is none"),
        ({"target": ([0, 2], [0, 1])}, "No cost reads the target"),
        ({"cost": "target", "target": ([0, 1], [0, 1])}, "runs from t = 0 to 1"),
        ({"cost": "target", "target": ([2, 0], [0, 1])}, "rising times"),
        ({"free": "w"}, "free"),
        ({"pieces": 0}, "pieces"),
        ({"bounds": {"u": [1, 2]}}, "starts outside"),
        ({"bounds": {"w": [1, 2]}}, r"bounds\.w"),
        ({"diversity": {"u": mf.diversity.Normal(mean=0, sd=1)}}, "u is diverse"),
        ({"model": pair(0), "cost": "(a.x - b.x)^2"}, "power of the variables of several"),
    ],
)
def test_a_mistake_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        mf.control(**{"model": CELL} | TASK | keys)


@pytest.mark.parametrize(
    "text",
    [
        "time,u\n0.5,1\n1,3\n1.5,0\n",
        "t;v;u\r\n1;7;3\r\n0,5;7;1\r\n1,5;7;0\r\n",
        "0.5,1\n1,3\n1.5,0",
    ],
)
def test_a_table_is_replayed(tmp_path, text):
    (path := tmp_path / "doses.csv").write_text(text)
    protocols = [mf.read_protocol(path, "u")]
    result = mf.simulate(
        CELL.replace(u=2), end=2, count=1, protocols=protocols, estimate_error=False
    )
    assert result.mean[-1] == pytest.approx(
        np.diff(np.exp(np.arange(5) / 2 - 2)) @ [2, 1, 3, 0], rel=1e-5
    )
    assert result.config["protocols"][0]["value"] == [1, 3, 0]


def test_a_row_that_is_left_out_of_a_schedule_is_warned_of(tmp_path):
    (path := tmp_path / "doses.csv").write_text("time,u\n0,1\n1,NA\n2,0\n3,4\n")
    with pytest.warns(mf.AccuracyWarning, match="1 rows .* left out"):
        assert mf.read_protocol(path, "u").starts == [0, 2, 3]


def test_what_is_no_schedule_is_refused(tmp_path, small_run):
    (path := tmp_path / "doses.csv").write_text("time,v,w\n0,1,2\n1,3,1\n2,0,5\n")
    with pytest.raises(InputError, match="column"):
        mf.read_protocol(path, "u")
    with pytest.raises(InputError, match="solve has no schedule"):
        mf.read_protocol(small_run[1], "K")
    with pytest.raises(InputError, match="a time for each value, in rising order"):
        mf.Protocol("u", [1, 2], [1, 0])
    with pytest.raises(InputError, match=r"protocols\.value"):
        mf.solve(mf.models.Goodwin(), protocols=[mf.Protocol("D", [1, -1], [0, 1])])
