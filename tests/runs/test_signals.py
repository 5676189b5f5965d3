"""Every long loop goes on from where a signal stopped it, the checks of a run among them."""

import itertools
import os
import signal

import pytest

import meanfield as mf
from meanfield.errors import Interrupted
from meanfield.models import DesaiZwanzig, Kuramoto
from meanfield.runs import keeper
from meanfield.runs.run import Run
from meanfield.scanning import batches
from tests.support.processes import assert_same, finish, start

SHORT = {"model": Kuramoto(), "end": 4}
RUNS = {
    "solve": (mf.solve, SHORT),
    "simulate": (mf.simulate, SHORT | {"count": 40}),
    "scan": (mf.scan, SHORT | {"points": 4}),
    "scan of cells": (mf.scan, SHORT | {"points": 2, "count": 40}),
    "remap": (mf.solve, SHORT | {"scheme": "remap", "end": 48}),
    "finer grids": (mf.solve, {"model": DesaiZwanzig(), "end": 2, "tolerance": 1e-4}),
    "shorter steps": (mf.simulate, SHORT | {"count": 40, "max_step": 1, "tolerance": 5e-3}),
    "compare": (mf.compare, SHORT | {"count": 10, "replicas": 4, "counts": [], "grids": [64]}),
    "converge": (mf.converge, SHORT | {"grids": [32, 48, 64]}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", list(RUNS))
def test_a_run_that_is_signalled_every_third_burst_ends_as_an_unbroken_one(
    tmp_path, monkeypatch, name
):
    (command, settings), report = RUNS[name], keeper.Keeper.report

    def counted(run, steps):
        run.steps, run.burst = run.steps + steps, 20 if name == "remap" else 100

    monkeypatch.setattr(Run, "count", counted)
    monkeypatch.setattr(batches, "BURST_SECONDS", 0)
    monkeypatch.setattr("meanfield.runs.parts.QUICK", 0)

    def signalled(self, write):
        if (number := next(bursts)) == last:
            signal.raise_signal(signal.SIGUSR1)
        report(self, write)
        counts.append(number)

    monkeypatch.setattr(keeper.Keeper, "report", signalled)
    bursts, last, counts = itertools.count(1), None, []
    command(**settings, output=tmp_path / "whole")
    needed, last, places = len(counts), 3, set()
    for _ in range(2 * needed):
        bursts = itertools.count(1)
        try:
            command(**settings, output=tmp_path / "broken", resume=True)
            break
        except Interrupted:
            places |= {path.parent for path in tmp_path.glob("broken/.parts/*/checkpoint.h5")}
    assert (tmp_path / "broken/summary.json").exists() and places
    assert_same(tmp_path / "whole", tmp_path / "broken")
    assert not (tmp_path / "broken/.parts").exists()


@pytest.mark.parametrize(("number", "waits"), [(signal.SIGUSR2, True), (signal.SIGINT, False)])
def test_a_schedulers_signal_during_the_start_leaves_time_for_some_steps(
    monkeypatch, number, waits
):
    clock, written = itertools.count(step=0.3), []
    monkeypatch.setattr(keeper, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
    with keeper.Keeper(None, active=True) as own, pytest.raises((Interrupted, KeyboardInterrupt)):
        signal.raise_signal(number)
        for burst in range(9):
            own.report(lambda burst=burst: written.append(burst))
    assert written == [4 if waits else 0]


@pytest.mark.slow
def test_a_solve_that_is_signalled_every_few_seconds_finishes(tmp_path):
    """It is signalled as soon as it begins, which leaves it a second. It is sized to need ten."""
    pace = mf.solve(Kuramoto(), end=1, grid=mf.Grid(2048), estimate_error=False)
    end = 10 / pace.summary["step_seconds"]
    arguments = ["solve", "model=kuramoto", "grid.cells=2048", f"time.end={end:.3f}", "resume=true"]
    finish(start([*arguments, "output=whole"], tmp_path), timeout=600)
    in_the_check = 0
    for _ in range(100):
        job = start([*arguments, "output=broken"], tmp_path)
        next((line for line in job.stdout if line.startswith("Solving")), None)
        if job.poll() is None:
            os.kill(job.pid, signal.SIGUSR1)
        output = job.communicate()[0]
        if (tmp_path / "broken/summary.json").exists():
            break
        assert job.returncode == 128 + signal.SIGUSR1, output
        in_the_check += bool(list(tmp_path.glob("broken/.parts/check-*/checkpoint.h5")))
    assert in_the_check
    assert_same(tmp_path / "whole", tmp_path / "broken")
