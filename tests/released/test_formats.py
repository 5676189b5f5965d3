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
from tests.released import samples
from tests.support import ROOT, first_quick

FORMAT_1 = Path(__file__).with_name("format-1")

SPAN = {"discard": 0.5, "max_step": 0.01}
RUNS = {
    "solve": (mf.solve, {"snapshots": [1]}),
    "simulate": (mf.simulate, {"count": 40}),
    # A signal stopped this one in the second of its three chunks.
    "interrupted": (mf.simulate, {"count": 40, "replicas": 3, "chunk": 1}),
}


RESULTS = [FORMAT_1 / name for name in (*RUNS, "compare", "converge", "bifurcate", "scan", "fit")]
RESULTS += [samples.folder(name) for name in samples.COMMANDS if name not in samples.STOPPED]


@pytest.mark.parametrize("folder", RESULTS, ids=lambda folder: folder.name)
def test_a_result_opens_whole_and_can_be_shown_and_exported(tmp_path, folder):
    result = mf.load(folder)
    with xr.open_dataset(folder / "result.h5", engine="h5netcdf") as stored:
        assert stored.attrs["format_version"] == 1
        for key, array in stored.variables.items():
            np.testing.assert_array_equal(result[key], array, err_msg=key)
    if folder.name != "interrupted":
        summary = json.loads((folder / "summary.json").read_text())
        assert summary.keys() <= result.summary.keys()
        assert result.summary["amplitude"] == pytest.approx(summary["amplitude"])
    result.export(tmp_path / "series.csv")
    assert (tmp_path / "series.csv").read_text().count("\n") > 1
    page = result._repr_html_()
    assert "<td>" in page and "data:image/png" in page


@first_quick("folder", RESULTS, count=8, ids=lambda folder: folder.name)
def test_a_result_can_be_drawn(tmp_path, folder):
    figures = mf.load(folder).plot(tmp_path)
    assert figures and all((tmp_path / f"{figure}.png").exists() for figure in figures)


def test_a_notebook_shows_text_as_text():
    result = mf.load(FORMAT_1 / "solve")
    result.data.attrs |= {"warnings": json.dumps(["<b>a</b>"]), "time_unit": "<script>"}
    page = result._repr_html_()
    assert "&lt;b&gt;a" in page and "<script>" not in page


@first_quick("name", [*samples.EXTENSIBLE, *samples.UNFINISHED, *samples.EXTENSIBLE_0_3])
def test_a_released_run_goes_on(meanfield, monkeypatch, tmp_path, name):
    shutil.copytree(samples.folder(name), tmp_path / "old")
    monkeypatch.chdir(ROOT)
    longer = ["time.end=6"] if name in samples.EXTENSIBLE else []
    longer = ["time.end=1.5"] if name in samples.EXTENSIBLE_0_3 else longer
    resumed = meanfield(*samples.arguments(name, tmp_path / "old"), *longer, "resume=true")
    assert resumed.code == 0 and "Resuming" in resumed.err, resumed.err
    assert meanfield(*samples.arguments(name, tmp_path / "new"), *longer).code == 0
    old, new = (mf.load(tmp_path / folder) for folder in ("old", "new"))
    np.testing.assert_allclose(old.mean, new.mean, rtol=1e-4, atol=1e-5)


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


@first_quick("name", samples.BY_FIFTH)
def test_a_run_whose_default_was_fifth_keeps_that_scheme(meanfield, monkeypatch, tmp_path, name):
    shutil.copytree(samples.FOLDER / name, tmp_path / "old")
    monkeypatch.chdir(ROOT)
    given = [*samples.arguments(name, tmp_path / "old"), "resume=true"]
    assert "needs the settings" in meanfield(*given, "scheme=remap").err
    resumed = meanfield(*given)
    assert resumed.code == 0 and ("Resuming" in resumed.err) == (name in samples.STOPPED)
    assert mf.load(tmp_path / "old").config["scheme"] == mf.Scheme.named("fifth").describe()
