import csv
import os
from unittest import mock

import joblib
import pytest

import meanfield as mf
from meanfield.cli import hardware
from meanfield.core import cache
from tests.support.processes import finish, start

SWEEP = ["solve", "model=kuramoto", "time.end=4", "-m", "output=sweep"]


def table(folder):
    with (folder / "sweep" / "sweep.csv").open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def test_a_failed_job_loses_no_other_and_a_rerun_skips_the_finished(meanfield, tmp_path):
    run = meanfield(*SWEEP, "model.D=0.1,-1,0.2", "model.K=0.4,0.6")
    assert run.code == 1 and "2 of 6 jobs failed" in run.err and "job 3: model.D=-1" in run.err
    found = table(tmp_path)
    assert [row["model.D"] for row in found[::2]] == ["0.1", "-1", "0.2"]
    assert float(found[5]["order_parameter"]) == mf.load("sweep/5").summary["order_parameter"]
    assert (tmp_path / "sweep" / "sweep.png").exists()

    written = (tmp_path / "sweep/5/result.h5").stat().st_mtime_ns
    again = (*SWEEP, "model.D=0.1,0.15,0.2", "model.K=0.4,0.6", "plots=false")
    assert meanfield(*again, "resume=true").code == 0
    assert (tmp_path / "sweep/5/result.h5").stat().st_mtime_ns == written
    assert "6 of 6 jobs failed" in meanfield(*again).err
    assert not any(row["error"] for row in table(tmp_path))


def test_users_text_stays_text_in_the_table(meanfield, tmp_path):
    meanfield(*SWEEP, "start='=1+1',null", "plots=false")
    row = table(tmp_path)[0]
    assert row["start"] == "'=1+1" and row["error"].startswith("'=1+1 does not exist")


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["cores", "submitit_local"])
def test_launchers(tmp_path, launcher):
    jobs = "model.K=0.3,0.4,0.5,0.6" if launcher == "cores" else "model.K=0.3,0.4"
    two = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2", "LOKY_MAX_CPU_COUNT": "2"}
    finish(start([*SWEEP, jobs, f"hydra/launcher={launcher}"], tmp_path, **two))
    strengths = [float(row["order_parameter"]) for row in table(tmp_path)]
    assert len(strengths) == jobs.count(",") + 1 and strengths == sorted(strengths)
    if launcher == "cores" and joblib.cpu_count() > 1:
        used = {mf.load(tmp_path / "sweep" / str(job)).data.attrs["device"] for job in range(4)}
        assert len(used) == 2


def test_a_worker_sees_only_its_own_gpus(monkeypatch):
    monkeypatch.setattr(os, "environ", {"CUDA_VISIBLE_DEVICES": "4,5,6,7"})
    monkeypatch.setattr(hardware, "split_cpu", lambda count: None)
    monkeypatch.setattr(hardware, "of_kind", lambda kind: [None])
    assert hardware.gpu_groups(2) == 2
    with hardware.chosen({"device": "auto", "devices": 2}, 1):
        assert os.environ["CUDA_VISIBLE_DEVICES"] == "6,7"


@pytest.mark.skipif(hardware.gpus(), reason="this machine has a GPU")
@pytest.mark.parametrize(
    "arguments", ["solve device=gpu", "check device=gpu", "solve -m hydra/launcher=gpus"]
)
def test_asking_for_a_gpu_where_there_is_none_is_an_error(meanfield, arguments):
    run = meanfield(*arguments.split())
    assert run.code == 2 and "GPU" in run.err and len(run.err.splitlines()) == 1


@pytest.mark.slow
def test_check(meanfield):
    run = meanfield("check")
    assert run.code == 0 and "jaxlib" in run.out and run.out.count(": ok") >= 2


def test_code_compiled_for_one_core_is_not_served_to_two(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(cache, "jax", mock.Mock(**{"config.jax_compilation_cache_dir": None}))
    for cores in ({0}, {1}, {0, 1}):
        monkeypatch.setattr(os, "sched_getaffinity", lambda _, cores=cores: cores, raising=False)
        monkeypatch.setattr(cache, "folder", None)
        cache.enable_cache()
    assert len(list((tmp_path / "meanfield").iterdir())) == 2
