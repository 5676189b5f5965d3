import dataclasses
import inspect
import json
import re
import shlex

import numpy as np
import pytest
import yaml

import meanfield as mf
from meanfield.cli import build
from meanfield.cli.commands import COMMANDS
from meanfield.density.methods import METHODS
from tests.support import first_quick

QUICK = ("grid.cells=8", "time.end=1", "plots=false")


def test_a_run_leaves_its_files_in_a_new_dated_folder(meanfield, tmp_path):
    run = meanfield("solve", "grid.cells=[12,8,8]", "time.end=2", "model.K=1", "model.D=1e-2")
    (folder,) = tmp_path.glob("outputs/20*/*")
    assert run.code == 0 and str(folder) in run.out and "period" in run.out
    assert run.err.count("too coarse") == 1
    figures = {"means.png", "variances.png", "marginals.png", "joint.png"}
    assert {path.name for path in folder.iterdir()} == {
        "result.h5",
        "summary.json",
        "checkpoint.h5",
        *figures,
    }
    config = mf.load(folder).config
    assert (config["model"]["K"], config["model"]["D"]) == (1, 0.01)
    assert config["grid"]["cells"] == [12, 8, 8]
    measured, coarse, *_ = json.loads((folder / "summary.json").read_text())["warnings"]
    assert "The error in a mean" in measured and "too coarse" in coarse

    assert meanfield("plot", folder / "result.h5", "--animate", "--output", "again").code == 0
    assert {path.name for path in (tmp_path / "again").iterdir()} == {"density.gif", *figures}


@pytest.mark.slow
def test_a_sweep_over_both_precisions(meanfield):
    run = meanfield("solve", "precision=float64,float32", "-m", *QUICK, "output=my sweep")
    assert run.code == 0
    assert [mf.load(f"my sweep/{job}").mean.dtype for job in (0, 1)] == ["float64", "float32"]


@pytest.mark.slow
def test_a_uniform_start_and_another_domain(meanfield):
    overrides = ("+model.initial.x={lower:1,upper:2}", "model.variables.x=[0,3]")
    assert meanfield("solve", *QUICK, *overrides, "output=run").code == 0
    result = mf.load("run")
    assert result.mean[0, 0] == pytest.approx(1.5)
    assert result.config["model"]["variables"]["x"] == [0, 3]


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("model.D=-1", "model.D=-1.0 is too small; give 0 or more"),
        ("grid.cells=0", "grid.cells=0 is too small"),
        ("grid.cells=5000", "GB of memory"),
        ("model.k=1", "model.k is not a key; did you mean K?"),
        ("+model.k=1", "did you mean K?"),
        ("+grid.cels=8", "did you mean cells?"),
        ("+precison=float64", "did you mean precision?"),
        ("K=1", "did you mean model.K?"),
        ("end=1", "did you mean time.end?"),
        ("grid=48", "set one of grid.cells, grid.window"),
        ("time.snapshots=3", "write 'time.snapshots=[3]'"),
        ("colour=red", "colour is not a key"),
        ("model.initial.x.mean=3", "model.initial.x.mean=3 starts outside the domain"),
        ("model.variables.x=[2,0]", "model.variables.x"),
        ("model.K=strong", "model.K"),
        ("model.K=1,2", "add -m"),
        ("model=godwin", "did you mean goodwin?"),
        ("output=run(2)", "quote"),
        ("~grid", "set it instead"),
        ("--config-name=nowhere.yaml", "nowhere.yaml does not exist"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_nothing(meanfield, tmp_path, argument, message):
    run = meanfield("solve", argument)
    assert run.code == 2 and not run.out
    assert message in run.err and len(run.err.splitlines()) == 1
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_help_and_unknown_commands(meanfield):
    assert "solve" in meanfield("--help").out
    out = meanfield("solve", "model=locke", "time.end=5", "--help").out
    assert re.search(r"time.end=5 +in the model's unit", out) and "Examples" in out
    assert re.search(r"model.g=1 +coupling strength", out)
    assert "did you mean solve?" in meanfield("slove").err


@pytest.mark.parametrize("name", mf.models.BUILT_IN)
def test_configured_models_equal_the_python_defaults(meanfield, name):
    config = yaml.safe_load(meanfield("solve", f"model={name}", "--cfg", "job").out)
    assert build.model(config["model"]).describe() == mf.models.BUILT_IN[name]().describe()


@pytest.mark.parametrize("name", METHODS)
def test_configured_settings_equal_the_python_defaults(meanfield, name):
    config = yaml.safe_load(meanfield("solve", f"scheme={name}", "--cfg", "job").out)
    assert config["scheme"] == METHODS[name].describe()
    assert config["grid"] == dataclasses.asdict(mf.Grid())


@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_has_its_functions_defaults_and_help(meanfield, command):
    configured = build.arguments(yaml.safe_load(meanfield(command, "--cfg", "job").out))
    defaults = inspect.signature(getattr(mf, command)).parameters
    for key in configured.keys() - {"model", "data", "scheme", "progress"}:
        value = configured[key] if configured[key] != {} else None
        assert defaults[key].default == (tuple(value) if isinstance(value, list) else value), key
    text = meanfield(command, "--help").out.replace("\\\n", "")
    examples = re.findall(r"^  meanfield (.*)", text, re.M)
    assert len(examples) == 2
    for example in (example for example in examples if " -m " not in example):
        assert meanfield(*shlex.split(example), "--cfg", "job").code == 0


@pytest.mark.slow
@first_quick(
    ("arguments", "figures"),
    [
        ("simulate particles.count=50", "means variances marginals joint traces raster"),
        (
            "compare particles.count=50 counts=[] grids=[] grid.cells=8",
            "means marginals divergence errors",
        ),
        ("converge exact=true model.n=0 grids=[8,12]", "convergence"),
    ],
)
def test_the_other_commands_leave_their_files(meanfield, tmp_path, arguments, figures):
    assert meanfield(*arguments.split(), "time.end=1", "output=run").code == 0
    files = {"result.h5", "summary.json", *(f"{name}.png" for name in figures.split())}
    assert {path.name for path in (tmp_path / "run").glob("[!.]*")} - {"checkpoint.h5"} == files
    summary = (tmp_path / "run" / "summary.json").read_text()
    assert json.loads(summary, parse_constant=pytest.fail)["steps"] > 0
    assert meanfield("plot", "run", "--output", "again").code == 0
    assert "already holds a result" in meanfield(*arguments.split(), "output=run").err


@pytest.mark.slow
def test_every_part_of_a_network_from_the_command_line(meanfield):
    run = meanfield(
        *("simulate", "model=locke", "model.noise=additive", "model.D=0.1", "tissue=slice"),
        *("wiring=core_shell", "wiring.decay=5", "common_noise=true"),
        *("light=square", "light.level=1", "light.cells=core", "light.shifts=[[1,6]]"),
        "protocols=[{parameter:g,value:0,start:0.5,stop:1}]",
        "+diversity.tau={law:product,parts:[{sd:0},{law:regions,core:1.04,shell:1}]}",
        "+diversity.g.sd=0.1",
        "+fluctuations.time_scale={sd:0.03,correlation_time:12}",
        *("+model.initial.X={mean:2,variance:0}", "time.end=2", "plots=false", "output=run"),
    )
    assert run.code == 0, run.err
    result = mf.load("run")
    np.testing.assert_allclose(result["diversity_tau"], 1 + 0.04 * result["core"])
    assert result["light"].values.tolist() == [1, 0, 0]
    assert result.mean[0, 0] == 2 and result.config["model"]["noise"] == "additive"


@pytest.mark.slow
def test_an_edge_list_from_the_command_line(meanfield, tmp_path):
    (tmp_path / "my links.csv").write_text("source,target\n1,2\n2,3\n")
    arguments = (
        "simulate",
        "wiring=custom",
        "wiring.file=my links.csv",
        "time.end=1",
        "plots=false",
    )
    assert "wiring.first=1" in meanfield(*arguments).err
    assert meanfield(*arguments, "wiring.first=1", "output=run").code == 0
    assert mf.load("run").config["particles"]["count"] == 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("simulate wiring=nearest", "add tissue=slice"),
        ("simulate wiring=custom", "wiring.file=PATH"),
        ("simulate wiring=random wiring.probability=2", "wiring.probability=2"),
        ("simulate wiring=random particles.count=1000000", "GB of memory"),
        ("simulate wiring=nearest wiring.radios=2", "did you mean radius?"),
        ("simulate tissue=slice particles.count=10", "309 cells"),
        ("simulate diversity.K.sd=0.1", "put + before it"),
        ("simulate +diversity.k.sd=0.1", "did you mean K?"),
        ("simulate +diversity.K=0.1", "diversity.K=0.1 must be a set of keys"),
        ("simulate +diversity.K.law=uniform", "diversity.K.width is missing"),
        ("simulate +diversity.K.sd=-1", "diversity.K.sd=-1"),
        ("simulate +diversity.time_scale={law:uniform,width:3}", "narrow the law"),
        ("simulate +fluctuations.K={sd:0.1,correlation_time:0}", "correlation_time=0"),
        ("simulate model=locke model.noise=white", "model.noise=white"),
        ("solve light=square", "light.level has no default"),
        ("solve light.level=1", "light=square"),
        ("solve light=square light.level=1 light.day=30", "light.day=30"),
        ("solve light=square light.level=1 light.shifts=[84,12]", "must be pairs"),
        ("solve light=square light.level=1 light.cells=0.5", "use simulate"),
        ("solve protocols=[{parameter:D,value:-1}]", "protocols.value=-1"),
        ("solve protocols=[{parameter:k,value:1}]", "did you mean K?"),
        ("solve model=bernard", "a density can have 4 at most, or 6"),
    ],
)
def test_bad_parts_get_one_message(meanfield, tmp_path, arguments, message):
    run = meanfield(*arguments.split())
    assert run.code == 2 and message in run.err and len(run.err.splitlines()) == 1
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]
