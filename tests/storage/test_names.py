"""Users' names never overwrite each other's results, and their text stays as they wrote it."""

import numpy as np
import pandas as pd
import pytest
import yaml

import meanfield as mf
from meanfield.models import Equations
from tests.support import first_quick

STARTS = {"a": 0.1, "b_c": 0.3, "a_b": 0.5, "c": 0.7}


def still(starts):
    return Equations(
        variables={name: [0, 1] for name in starts},
        drift=dict.fromkeys(starts, 0),
        initial={name: {"lower": x - 0.05, "upper": x + 0.05} for name, x in starts.items()},
    )


def simulated(starts):
    return mf.simulate(still(starts), end=1, count=200, replicas=2, estimate_error=False)


def test_two_pairs_whose_names_join_alike_each_have_their_joint_density():
    result = simulated(STARTS)
    joints = {name: array.dims[1:] for name, array in result.data.items() if "joint" in name}
    assert len(joints) == 6 and joints["joint_a.b_c"] == ("cell_a", "cell_b_c")
    assert joints["joint_a_b_c"] == ("cell_a_b", "cell_c")


def test_a_variable_is_not_taken_for_anothers_error(tmp_path):
    simulated({"x": 0.2, "error_x": 0.8}).save(tmp_path)
    result = mf.load(tmp_path)
    centres, density = (result[f"{kind}_error_x"][-1] for kind in ("centres", "marginal"))
    assert np.average(centres, weights=density) == pytest.approx(0.8, abs=0.01)
    assert result["marginal_error.x"].dims == ("time", "cell_x")
    result.export(tmp_path / "series.csv")
    last = pd.read_csv(tmp_path / "series.csv").iloc[-1]
    assert last["mean.error_x"] == pytest.approx(0.8, abs=0.01) and last["mean_error.x"] < 0.01
    assert last["mean_x"] == pytest.approx(0.2, abs=0.01) and "mean_error_x" not in last


@first_quick(
    "text",
    ["${oc.env:HOME}", r"\${oc.env:HOME}", r"a\\${now:%Y}\\\${x}", "???", "${", "\\", "_u0041_"],
    count=2,
)
def test_a_model_files_text_is_never_interpolated(meanfield, tmp_path, text):
    model = {"variables": {"x": {"range": [0, 1], "unit": text}}, "drift": {"x": "0*A*_u0041_"}}
    model |= {"time_unit": text, "parameters": {"A": 1, "_u0041_": 2}}
    (tmp_path / "m.yaml").write_text(yaml.safe_dump(model))
    keys = ["particles.count=1", "time.end=1", "estimate_error=false", "plots=false", "output=run"]
    assert (run := meanfield("simulate", "model=m.yaml", *keys)).code == 0, run.err
    result = mf.load("run")
    assert result["unit"].item() == result.data.attrs["time_unit"] == text
    assert [result.config["model"][name] for name in model["parameters"]] == [1, 2]
