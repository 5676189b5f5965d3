import json
import shutil

import h5py
import numpy as np
import pytest
import xarray as xr

import meanfield as mf
from meanfield.storage import reading, recorder
from tests.support import line, linear


def test_the_file_opens_with_h5py_and_xarray(small_run):
    _, folder = small_run
    with h5py.File(folder / "result.h5") as file:
        assert file["time"][:].tolist() == [0, 1, 1.5, 2, 3]
        assert file["mean"].shape == file["variance"].shape == (5, 3)
        assert file["mass"].shape == file["minimum"].shape == (5,)
        assert file.attrs["format_version"] == 1
        assert json.loads(file.attrs["config"])["model"]["K"] == 0.5
        assert "jax" in json.loads(file.attrs["versions"])
        assert file.attrs["device"] and file.attrs["status"] == "finished"
    with xr.open_dataset(folder / "result.h5") as data:
        assert data["mean"].sel(variable="y", time=0) == pytest.approx(0.9, abs=1e-5)
    summary = json.loads((folder / "summary.json").read_text())
    assert summary.keys() >= {"period", "amplitude", "steps", "step_seconds", "warnings"}


def test_densities_are_in_physical_coordinates(small_run):
    result, _ = small_run
    at = result.data.sel(time=1.5, snapshot=1.5)
    dx, dy, dz = (float(at[f"centres_{name}"].diff(f"cell_{name}").mean()) for name in "xyz")
    assert at["density"].sum() * dx * dy * dz == pytest.approx(1, abs=1e-5)
    assert at["density"].min() == pytest.approx(float(at["minimum"]), rel=1e-5)
    np.testing.assert_allclose(at["density"].sum("cell_y") * dy, at["joint_x_z"], rtol=1e-4)
    np.testing.assert_allclose(at["joint_y_z"].sum("cell_y") * dy, at["marginal_z"], rtol=1e-4)
    mean = (at["marginal_z"] * at["centres_z"]).sum() * dz
    assert mean == pytest.approx(float(at["mean"].sel(variable="z")), abs=1e-5)


def test_memory_file_and_saved_copy_hold_the_same(monkeypatch, tmp_path):
    monkeypatch.setattr(recorder, "BUFFER_BYTES", 20_000)
    settings = {"end": 1, "save_every": 0.1, "snapshots": [0.25, 1]}
    in_memory = mf.solve(linear(2), **settings)
    streamed = mf.solve(linear(2), **settings, output=tmp_path / "streamed")
    streamed.save(tmp_path / "copy")
    in_memory.save(tmp_path / "saved")
    for name in ("streamed", "copy", "saved"):
        found = mf.load(tmp_path / name)
        xr.testing.assert_equal(found.data, in_memory.data)
        assert found.config == in_memory.config


def test_a_result_is_replaced_only_on_request_and_even_while_it_is_open(tmp_path):
    model = line(lambda t, x, m: -x, 0.1)
    mf.solve(model, end=1, output=tmp_path)
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(mf.errors.InputError, match="overwrite=true"):
        mf.solve(model, end=2, output=tmp_path)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before
    with h5py.File(tmp_path / "result.h5") as reader:
        assert mf.solve(model, end=2, output=tmp_path, overwrite=True).time[-1] == 2
        assert reader["time"][-1] == 1


def test_files_that_are_not_results_are_refused(small_run, tmp_path):
    whole = small_run[1] / "result.h5"
    (tmp_path / "text.h5").write_text("time,mean")
    (tmp_path / "cut.h5").write_bytes(whole.read_bytes()[:5000])
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["values"] = [1, 2]
    with h5py.File(shutil.copy(whole, tmp_path / "newer.h5"), "a") as file:
        file.attrs["format_version"] = 99
    for name, message in {
        "missing.h5": "does not exist",
        "text.h5": "not a readable result",
        "cut.h5": "not a readable result",
        "other.h5": "not written by meanfield",
        "newer.h5": "format version 99.*upgrade",
    }.items():
        with pytest.raises(mf.errors.InputError, match=message):
            mf.load(tmp_path / name)


@pytest.mark.parametrize("eager_bytes", [0, 2**30])
def test_a_loaded_result_outlives_its_file(monkeypatch, tmp_path, eager_bytes):
    monkeypatch.setattr(reading, "EAGER_BYTES", eager_bytes)
    expected = mf.solve(linear(2), end=1, snapshots=[1])
    expected.save(tmp_path)
    with h5py.File(tmp_path / "result.h5"):
        loaded = mf.load(tmp_path)
    mf.solve(linear(2), end=2, snapshots=[2], output=tmp_path, overwrite=True)
    xr.testing.assert_equal(loaded.data, expected.data)
