"""`resume=true` never goes on with, or returns, the result of a file that has been edited."""

import functools
import inspect
import json
import shutil

import h5py
import numpy as np
import pytest
import scipy

import meanfield as mf
from meanfield.cli import requests
from meanfield.errors import InputError
from meanfield.models import Kuramoto
from meanfield.population import Population
from meanfield.population.contents import contents
from meanfield.runs.changes import require_same_contents, require_unchanged
from tests.released import samples
from tests.support import ROOT, first_quick, line

DECAY = "variables: {x: [-3,3]}\nparameters: {k: 1}\ndrift: {x: -k*x}\ninitial: {x: 1}\n"
NETWORK = "variables: {x: [-3,3]}\nparameters: {K: 1}\nfields: {m: x}\ndrift: {x: K*m-x}\n"
NOISY = DECAY.replace("initial: {x: 1}", "diffusion: {x: 0.3}")
EDGES = [f"source,target\n{pairs}\n3,0\n0,3\n" for pairs in ("0,1\n1,2\n2,0", "0,2\n1,3\n2,1")]
WIRED = "model=network.yaml wiring=custom wiring.file=edited.csv"
SBML = (ROOT / "examples/neurospora.xml").read_text(encoding="utf-8")


def recording(rate):
    rows = (f"{i / 10},{np.exp(-rate * i / 10) + 1e-3 * np.sin(3.7 * i)}" for i in range(31))
    return "\n".join(["time,y", *rows])


EDITS = {
    "edge list": (f"simulate {WIRED} time.end=2 estimate_error=false", EDGES, "of wiring"),
    "table": (
        "fit model=decay.yaml data=edited.csv free=[k] calibrate=false",
        [recording(2), recording(0.5)],
        "of data",
    ),
    "scan": (f"scan {WIRED} points=2 time.end=2", EDGES, "of wiring"),
    "bifurcate": (f"bifurcate {WIRED} points=2", EDGES, "of wiring"),
    "model file": ("steady model=edited.yaml", [NOISY, NOISY.replace("*x", "*x^3")], "drift.x"),
    "sbml": (
        "simulate model=edited.xml particles.count=1 time.end=2",
        [SBML, SBML.replace("<minus/>", "<plus/>", 1).replace("<divide/>", "<times/>", 1)],
        "model.",
    ),
    "start": (
        "converge model=noisy.yaml start=edited.npy grids=[16,24,32]",
        [np.arange(8.0), np.arange(8.0)[::-1]],
        "model.initial.x.table",
    ),
}


@pytest.mark.slow
@first_quick("name", list(EDITS), count=2)
def test_an_edited_file_is_refused_and_the_same_one_resumes(meanfield, tmp_path, name):
    command, (first, second), cause = EDITS[name]
    for file, text in {"decay": DECAY, "network": NETWORK, "noisy": NOISY}.items():
        (tmp_path / f"{file}.yaml").write_text(text)
    path = tmp_path / next(word for word in command.replace("=", " ").split() if "edited" in word)

    def resumed(content):
        path.write_text(content, "utf-8") if isinstance(content, str) else np.save(path, content)
        return meanfield(*command.split(), "output=run", "resume=true", "plots=false")

    assert (run := resumed(first)).code == 0, run.err
    before = {file: file.read_bytes() for file in (tmp_path / "run").iterdir()}
    assert (run := resumed(second)).code == 2 and cause in run.err, run.err
    assert resumed(first).code == 0
    assert before == {file: file.read_bytes() for file in (tmp_path / "run").iterdir()}


def test_each_input_that_is_given_in_python_has_its_contents():
    places, gain = np.arange(8.0).reshape(4, 2), [1.0]
    weights = np.eye(4)[::-1]
    usual = {"model": Kuramoto(), "tissue": mf.Tissue(places), "wiring": mf.wiring.Custom(weights)}
    changes = {
        "tissue": [
            {"tissue": mf.Tissue(places[::-1])},
            {"tissue": mf.Tissue(places, [1, 0, 0, 0])},
        ],
        "wiring": [{"wiring": mf.wiring.Custom(each)} for each in (np.eye(4), 2 * weights)],
        "wiring.decay": [{"wiring": mf.wiring.Custom(weights, decay=np.sqrt)}],
    }
    stored = json.loads(json.dumps(contents(Population(**usual))))
    require_same_contents(stored, contents(Population(**usual)), None)
    for key, others in changes.items():
        for changed in others:
            with pytest.raises(InputError, match=f"contents of {key} have"):
                require_same_contents(stored, contents(Population(**usual | changed)), None)

    def mine(**options):
        return contents(Population(line(lambda t, x, m: gain[0] * (t > 50) * m - x, **options)))

    stored = mine()
    require_same_contents(stored, mine(), None)
    with pytest.raises(InputError, match=r"contents of model\.variables have"):
        require_same_contents(stored, mine(periodic=True), None)
    gain[0] = 1.001
    with pytest.raises(InputError, match="contents of the model's code have"):
        require_same_contents(stored, mine(), None)


def test_the_order_of_a_files_variables_counts_and_that_of_its_edges_does_not():
    configs = [{"model": {"variables": dict.fromkeys(names)}} for names in ("xy", "yx")]
    with pytest.raises(InputError, match=r"the order of model\.variables"):
        require_unchanged(*configs, mf.solve, {}, None)
    links = [([1.0, 2.0], ([0, 0], [0, 1])), ([2.0, 1.0], ([0, 0], [1, 0]))]
    wirings = [mf.wiring.Custom(scipy.sparse.coo_array(each, (2, 2))) for each in links]
    first, second = (contents(Population(Kuramoto(), wiring=each)) for each in wirings)
    assert first == second


def test_a_finished_run_does_not_pass_for_a_more_accurate_one(tmp_path):
    run = functools.partial(mf.simulate, Kuramoto(), end=4, count=40, output=tmp_path, resume=True)
    error = run().summary["error"]
    assert run(tolerance=2 * error).summary["error"] == error
    with pytest.raises(InputError, match="has not met tolerance"):
        run(tolerance=error / 2)


def test_another_commands_unfinished_work_is_not_resumed_over(tmp_path):
    shutil.copytree(samples.FOLDER / "parts", tmp_path, dirs_exist_ok=True)
    for command in (mf.solve, mf.simulate, mf.steady):
        with pytest.raises(InputError, match="command was bifurcate"):
            command(Kuramoto(), output=tmp_path, resume=True)
    assert len(list(tmp_path.glob(".parts/*"))) == 3


def test_a_run_that_was_stored_without_contents_goes_on_with_a_warning(tmp_path):
    settings = {"wiring": mf.wiring.Custom(np.eye(4)), "estimate_error": False, "resume": True}
    mf.simulate(Kuramoto(), end=1, **settings, output=tmp_path)
    with h5py.File(tmp_path / "result.h5", "r+") as file:
        del file.attrs["contents"]
    with pytest.warns(UserWarning, match="no record of the contents of wiring"):
        assert mf.simulate(Kuramoto(), end=2, **settings, output=tmp_path).time[-1] == 2


@pytest.mark.parametrize("name", [name for name in samples.FINISHED if name != "tolerance"])
def test_a_run_that_version_0_2_finished_is_left_alone(meanfield, monkeypatch, tmp_path, name):
    shutil.copytree(samples.FOLDER / name, tmp_path / "old")
    monkeypatch.chdir(ROOT)
    given = [*samples.arguments(name, tmp_path / "old"), "resume=true"]
    assert meanfield(*given).code == 0
    assert "time_scale" in meanfield(*given, "+diversity.time_scale.sd=0.1").err
    for file in (samples.FOLDER / name).iterdir():
        assert (tmp_path / "old" / file.name).read_bytes() == file.read_bytes()


def test_a_fit_that_an_earlier_release_finished_is_refused_for_an_edited_table(tmp_path):
    old = shutil.copytree(ROOT / "tests/released/format-1/fit", tmp_path / "old")
    (old / ".request.json").write_text('{"command": "fit", "start": null}')
    result = mf.load(old)
    unset = dict.fromkeys([*inspect.getfullargspec(mf.read_table).kwonlyargs, "time_range"])
    for change, refused in ((0, False), (0.1, True)):
        table = np.column_stack(
            [result.time, result["data"] + change * (result.time == result.time[3])]
        )
        np.savetxt(tmp_path / "data.csv", table, delimiter=",", header="time,y", comments="")
        given = ("fit", {"start": None}, unset | {"data": tmp_path / "data.csv"}, old)
        if refused:
            with pytest.raises(InputError, match="contents of data have changed"):
                requests.finished(*given)
        else:
            assert requests.finished(*given).summary == result.summary
