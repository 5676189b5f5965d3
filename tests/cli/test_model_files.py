import numpy as np
import pytest

import meanfield as mf

MODEL = """\
time_unit: ${oc.env:HOME}
variables: {on: [-3, 3]}
parameters: {λ: 1, lambda: 0.5, D: 0.1}
drift: {on: lambda - λ*on}
diffusion: {on: D}
initial: {on: {mean: 1, variance: 0.1}}
"""
QUICK = ("time.end=1", "plots=false")


@pytest.fixture
def file(tmp_path):
    (tmp_path / "my modèle (2).yaml").write_text(MODEL, encoding="utf-8")
    return "model=my modèle (2).yaml"


@pytest.mark.slow
def test_a_files_parameters_are_overridden_and_swept_like_any_others(meanfield, tmp_path, file):
    run = meanfield(
        "solve", file, "-m", "model.λ=1,2", "model.lambda=1e-1", *QUICK, "output=résultats"
    )
    assert run.code == 0, run.err
    result = mf.load("résultats/1")
    assert result.mean[-1, 0] == pytest.approx(0.05 + 0.95 * np.exp(-2), abs=1e-3)
    assert result.data.attrs["time_unit"] == "${oc.env:HOME}"
    assert (
        (tmp_path / "résultats/sweep.csv")
        .read_text(encoding="utf-8-sig")
        .startswith("job,model.λ,")
    )

    (tmp_path / "again.yaml").write_text(
        meanfield("solve", file, "--cfg", "job").out, encoding="utf-8"
    )
    assert meanfield("solve", "-cn", "again", *QUICK, "start=résultats/1", "output=again").code == 0
    assert mf.load("again").mean[0, 0] == pytest.approx(float(result.mean[-1, 0]), abs=1e-5)

    assert meanfield("export", "again").code == 0 and "exists" in meanfield("export", "again").err
    table = np.genfromtxt(tmp_path / "again/series.csv", delimiter=",", names=True, dtype="float32")
    np.testing.assert_array_equal(table["mean_on"], mf.load("again").mean[:, 0])


@pytest.mark.slow
def test_a_finished_command_without_checkpoints_is_skipped_on_resuming(meanfield, tmp_path, file):
    arguments = (
        "bifurcate",
        file,
        "model.D=0",
        "parameter=λ",
        "range=[0.5,1]",
        "points=2",
        "output=run",
        "resume=true",
    )
    run = meanfield(*arguments)
    assert (
        run.code == 0
        and "all are stable" in run.err
        and (tmp_path / "run/bifurcations.png").exists()
    )
    assert "Following" not in meanfield(*arguments, "plots=false").err
    assert "points was 2 and is now 3" in meanfield(*arguments, "points=3").err


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("model.d=1", "did you mean D?"),
        ("+model.E=1", "not a parameter"),
        ("model.θ=1", "model.θ is not"),
        ("model.D=x", "model.D"),
        ("model=none.yaml", "none.yaml does not exist"),
    ],
)
def test_bad_overrides(meanfield, file, argument, message):
    run = meanfield("solve", file, argument)
    assert run.code == 2 and message in run.err and len(run.err.splitlines()) == 1
