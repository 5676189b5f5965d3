"""Resuming the commands that keep their finished parts rather than a checkpoint."""

import itertools

import numpy as np
import pytest
import xarray as xr

import meanfield as mf
from meanfield.backend import runtime
from meanfield.models import DesaiZwanzig, Goodwin, Kuramoto
from meanfield.population import Population
from meanfield.runs.journal import Journal
from meanfield.runs.parts import Parts
from tests.fitting.test_fit import RING, recording
from tests.steering.test_control import CELL, TASK

RUNS = {
    "scan": (mf.scan, {"model": Kuramoto(), "points": 4, "end": 4}, {"points": 5}),
    "fit": (
        mf.fit,
        {"model": RING, "data": recording(0.02, 26), "free": ["a"], "trend": 1},
        {"data": recording(0.02, 25)},
    ),
    "control": (mf.control, {"model": CELL, **TASK}, {"pieces": 4}),
    "cell": (
        mf.bifurcate,
        {"model": Goodwin(D=0), "parameter": "alpha", "range": (1, 2), "points": 3},
        {"points": 4},
    ),
    "steady": (mf.steady, {"model": DesaiZwanzig()}, {"eigenvalues": 3}),
    "cycle": (mf.cycle, {"model": Goodwin(D=0), "response": "L"}, {"response": "K"}),
    "density": (
        mf.bifurcate,
        {"model": DesaiZwanzig(), "parameter": "D", "range": (0.3, 0.6)},
        {"range": (0.3, 0.7)},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["scan", "steady", "cycle", "cell", "fit", "control", "density"])
def test_a_run_that_is_stopped_again_and_again_ends_as_an_unbroken_one(tmp_path, monkeypatch, name):
    command, settings, other = RUNS[name]
    monkeypatch.setattr(runtime, "batch_cells", lambda: 1)
    kept, computed = Parts.kept, []

    def counted(self, name, inputs, compute, least_seconds=0):
        def limited():
            if most and len(computed) >= most:
                raise KeyboardInterrupt
            return [compute(), computed.append(name)][0]

        return kept(self, name, inputs, limited) if self.folder else compute()

    monkeypatch.setattr(Parts, "kept", counted)
    most = None
    whole = command(**settings, output=tmp_path / "whole")
    needed, computed[:], settings = len(computed), [], settings | {"output": tmp_path / "parts"}
    for attempt in itertools.count(1):
        most = attempt * max(2, needed // 3)
        try:
            resumed = command(**settings, resume=True)
            break
        except KeyboardInterrupt:
            with pytest.raises(mf.errors.InputError, match="needs the settings of the run"):
                command(**settings | other, resume=True)
            with pytest.raises(mf.errors.InputError, match="already holds"):
                command(**settings)
    assert attempt > 1 and len(computed) <= needed
    needed = len(computed)
    xr.testing.assert_equal(resumed.data, whole.data)
    assert not (tmp_path / "parts" / ".parts").exists()
    xr.testing.assert_equal(command(**settings, resume=True).data, whole.data)
    assert len(computed) == needed


def test_a_spoilt_part_is_worked_out_again(tmp_path):
    for value, spoil in ((1, False), (1, True), (3, False)):
        journal = Journal(tmp_path, resume=True)
        journal.begin(mf.scan, Population(Kuramoto()), {})
        assert journal.kept("a", 0, lambda v=value + spoil: {"x": np.array(v)})["x"] == value
        for part in tmp_path.glob(".parts/*") if spoil else ():
            part.write_bytes(part.read_bytes()[:100])
