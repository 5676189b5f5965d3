"""Files that earlier releases wrote. They are never regenerated."""

import shutil

import h5py
import numpy as np
import pytest

import meanfield as mf
from meanfield.models import Kuramoto
from tests.support import ROOT

RUNS = {
    "solve": {"grid": mf.Grid(32), "snapshots": [1]},
    "simulate": {"count": 40, "bins": 8, "traces": 2},
}


@pytest.mark.parametrize("command", RUNS)
def test_version_1_opens_and_resumes(tmp_path, command):
    shutil.copytree(ROOT / "tests" / "formats" / "1" / command, tmp_path, dirs_exist_ok=True)
    old = mf.load(tmp_path)
    assert old.data.attrs["format_version"] == 1 and old.time.values.tolist() == [0, 1, 2]
    settings = {"end": 4, "discard": 0.5, "max_step": 0.01, **RUNS[command]}
    extended = getattr(mf, command)(Kuramoto(), **settings, output=tmp_path, resume=True)
    np.testing.assert_array_equal(extended.mean[:3], old.mean)
    np.testing.assert_allclose(
        extended["readout"], getattr(mf, command)(Kuramoto(), **settings)["readout"], atol=1e-5
    )


def test_a_newer_checkpoint_is_refused(tmp_path):
    shutil.copytree(ROOT / "tests" / "formats" / "1" / "solve", tmp_path, dirs_exist_ok=True)
    with h5py.File(tmp_path / "checkpoint.h5", "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(mf.errors.InputError, match=r"format version 99.*upgrade"):
        mf.solve(Kuramoto(), output=tmp_path, resume=True)
