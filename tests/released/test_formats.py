"""Files that releases wrote. They are never written again."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr

import meanfield as mf
from meanfield.models import Kuramoto

FORMAT_1 = Path(__file__).with_name("format-1")

SPAN = {"discard": 0.5, "max_step": 0.01}
RUNS = {
    "solve": (mf.solve, {"snapshots": [1]}),
    "simulate": (mf.simulate, {"count": 40}),
    # A signal stopped this one in the second of its three chunks.
    "interrupted": (mf.simulate, {"count": 40, "replicas": 3, "chunk": 1}),
}


@pytest.mark.parametrize("name", [*RUNS, "compare", "converge", "bifurcate", "scan", "fit"])
def test_a_result_opens_whole_and_can_be_drawn_and_exported(tmp_path, name):
    result = mf.load(FORMAT_1 / name)
    with xr.open_dataset(FORMAT_1 / name / "result.h5", engine="h5netcdf") as stored:
        assert stored.attrs["format_version"] == 1
        for key, array in stored.variables.items():
            np.testing.assert_array_equal(result[key], array, err_msg=key)
    if name != "interrupted":
        summary = json.loads((FORMAT_1 / name / "summary.json").read_text())
        assert summary.keys() <= result.summary.keys()
        assert result.summary["amplitude"] == pytest.approx(summary["amplitude"])
    result.export(tmp_path / "series.csv")
    assert all((tmp_path / f"{figure}.png").exists() for figure in result.plot(tmp_path))
    assert len(list(tmp_path.iterdir())) > 1


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_resumes(tmp_path, capsys, name):
    shutil.copytree(FORMAT_1 / name, tmp_path, dirs_exist_ok=True)
    solver, settings = RUNS[name]
    settings = {"end": 2 if name == "interrupted" else 4, **SPAN, **settings}
    resumed = solver(Kuramoto(), **settings, output=tmp_path, resume=True, progress=True)
    assert "Resuming from the checkpoint" in capsys.readouterr().err
    unbroken = solver(Kuramoto(), **settings)
    assert resumed.summary["steps"] == unbroken.summary["steps"]
    np.testing.assert_allclose(resumed["readout"], unbroken["readout"], atol=1e-5)
    # That release counted no current, so it is unknown until the run has gone on.
    known = np.isfinite(resumed["flux"].values[:, 0, 0])
    assert not known[:2].any() and known[-1] == (name != "interrupted")
    np.testing.assert_allclose(resumed["flux"][known], unbroken["flux"][known], atol=1e-5)


@pytest.mark.parametrize("file", ["result.h5", "checkpoint.h5"])
def test_a_newer_format_is_refused_and_left_alone(meanfield, tmp_path, file):
    shutil.copytree(FORMAT_1 / "solve", tmp_path / "run")
    with h5py.File(tmp_path / "run" / file, "r+") as stored:
        stored.attrs["format_version"] = 99
    before = {path: path.read_bytes() for path in (tmp_path / "run").iterdir()}
    run = meanfield("solve", "model=kuramoto", "output=run", "resume=true")
    assert run.code == 2 and f"{file} has format version 99" in run.err and "upgrade" in run.err
    assert before == {path: path.read_bytes() for path in (tmp_path / "run").iterdir()}
