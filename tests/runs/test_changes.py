"""Resuming what an older release stored, which knew fewer keys."""

import functools
import json
import operator

import h5py
import pytest

import meanfield as mf
from meanfield.errors import InputError
from meanfield.models import Kuramoto
from meanfield.population import population
from meanfield.runs import changes
from tests.support import problems

LAW = mf.diversity.Mixture([mf.diversity.Normal(0.1), mf.diversity.Uniform(0.1)], [1, 1])
CELLS = {
    "model": Kuramoto(),
    "count": 40,
    "light": mf.Light("square", 0.1),
    "protocols": [mf.Protocol("K", 0.1)],
    "diversity": {"omega": LAW},
}


def without(config, keys):
    for key in keys.split():
        *path, name = (int(part) if part.isdigit() else part for part in key.split("."))
        del functools.reduce(operator.getitem, path, config)[name]
    return config


def forget(folder, keys):
    with h5py.File(folder / "result.h5", "r+") as file:
        file.attrs["config"] = json.dumps(without(json.loads(file.attrs["config"]), keys))


@pytest.mark.slow
def test_a_run_from_before_jumps_and_even_nodes_goes_on_without_them(tmp_path, monkeypatch):
    model = problems.read("pulse").replace(initial={"x": {"mean": 1, "variance": 0.01}})
    settings = {"diversity": {"time_scale": mf.diversity.Normal(0.1)}, "max_step": 0.01}
    with monkeypatch.context() as patch:
        patch.setattr(population, "switch_times", lambda *_: [])
        mf.solve(model, end=2, grid=mf.Grid(nodes=20, rule="gauss"), **settings, output=tmp_path)
        whole = mf.solve(model, end=4, grid=mf.Grid(nodes=20, rule="gauss"), **settings)
    forget(tmp_path, "grid.rule time.lands_on_jumps")
    for end in (3, 4):
        resumed = mf.solve(
            model, end=end, grid=mf.Grid(nodes=20), **settings, output=tmp_path, resume=True
        )
    assert (resumed.mean == whole.mean).all() and resumed.time.size == 5


def test_a_missing_key_of_a_density_means_its_default(tmp_path, monkeypatch):
    solve = functools.partial(mf.solve, Kuramoto(), output=tmp_path, resume=True)
    solve(end=2)
    forget(tmp_path, "grid.min_width scheme.cap_fluxes precision time.snapshots protocols model.b")
    for message, changed in {
        "grid.min_width was 0.01 and is now 0.1": {"grid": mf.Grid(min_width=0.1)},
        "scheme.cap_fluxes was False": {"scheme": mf.Scheme(cap_fluxes=True)},
        "precision was float32": {"precision": "float64"},
        r"protocols was \[\]": {"protocols": [mf.Protocol("K", 0.1)]},
        "light.shape was None": {"light": mf.Light("square", 0.1)},
        "diversity.K.law was None": {"diversity": {"K": mf.diversity.Normal(0.1)}},
    }.items():
        with pytest.raises(InputError, match=message):
            solve(end=3, **changed)
    with monkeypatch.context() as patch, pytest.raises(InputError, match="min_width was 0 and"):
        patch.setitem(changes.FORMERLY, "grid.min_width", 0)
        solve(end=3)
    assert solve(end=3).time[-1] == 3


@pytest.mark.slow
def test_a_missing_key_deep_in_a_network_means_its_default(tmp_path):
    settings = CELLS | {"output": tmp_path, "resume": True}
    mf.simulate(**settings, end=1)
    keys = "particles.bins seed wiring.decay light.shifts protocols.0.start"
    forget(tmp_path, f"{keys} diversity.omega.parts.1.quantiles")
    for message, changed in {
        "particles.bins was 64": {"bins": 32},
        "seed was 0": {"seed": 1},
        "protocols.0.start was 0.0": {"protocols": [mf.Protocol("K", 0.1, start=0.5)]},
        "light.shape was square and is now None": {"light": None},
    }.items():
        with pytest.raises(InputError, match=message):
            mf.simulate(**settings | changed, end=2)
    assert mf.simulate(**settings, end=2).time[-1] == 2


@pytest.mark.slow
def test_a_missing_key_of_a_finished_command_means_its_default(meanfield, tmp_path):
    command = [
        "bifurcate",
        "model.D=0",
        "parameter=alpha",
        "range=[1,1.2]",
        "points=2",
        "plots=false",
    ]
    command += ["output=run", "resume=true"]
    assert meanfield(*command).code == 0
    request = tmp_path / "run" / ".settings.json"
    request.write_text(json.dumps(without(json.loads(request.read_text()), "cycles seed time.end")))
    assert meanfield(*command).code == 0
    assert "cycles was True and is now False" in meanfield(*command, "cycles=false").err
