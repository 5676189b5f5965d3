import csv
import os
import signal
import time

import joblib
import psutil
import pytest

import meanfield as mf
from meanfield.cli import sweep_summary
from tests.support.processes import finish, start

SWEEP = ["solve", "model=kuramoto", "time.end=4", "-m", "output=sweep"]


def table(folder):
    with (folder / "sweep" / "sweep.csv").open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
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
    assert row["failure"] == row["error"]


def test_the_log_names_a_model_file_as_it_was_typed(meanfield, tmp_path):
    (tmp_path / "my.yaml").write_text("variables: {x: [0, 1]}\ndrift: {x: 0}")
    run = meanfield("simulate", "-m", "model=my.yaml", "particles.count=0,-1")
    assert "#1 : model=my.yaml" in run.out + run.err


@pytest.mark.parametrize(
    ("keys", "count"),
    [
        (["model.K=range(1,1001)", "model.D=range(0,1,0.001)"], "1,000,000"),
        (["model.K=shuffle(range(1000000000))", "model.D=1,2"], "2,000,000,000"),
        (["--config-name", "mine.yaml"], "20,000"),
    ],
)
def test_a_huge_sweep_is_refused_before_it_is_listed(meanfield, tmp_path, keys, count):
    (tmp_path / "mine.yaml").write_text("hydra: {sweeper: {params: {budget: 'range(20000)'}}}")
    run = meanfield("solve", "output=sweep", *keys, "-m")
    assert run.code == 2 and f"has {count} jobs, and the most is 10,000" in run.err
    assert not (tmp_path / "sweep").exists()


def test_a_swept_key_is_told_from_a_measure_of_its_name():
    rows = [sweep_summary.Row(0, None, {"period": 20, "seed": 1}, {"period": 23.5}, None)]
    assert sweep_summary._header(rows, ["period"]) == ["job", "swept_period", "seed", "period"]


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


LONG = "solve model=kuramoto time.end=2000 time.save_every=20 estimate_error=false output=sweep -m"
LAUNCHERS = ("cores", "gpus", "submitit_local")


@pytest.fixture
def under_way(tmp_path):
    """Start three jobs at once, and give the parent and each job's process once all have saved."""
    parents = []

    def started(launcher):
        settings = {
            "cores": ["hydra.launcher.n_jobs=3"],
            "gpus": ["device=cpu"],
            "submitit_local": [],
        }[launcher]
        arguments = [*LONG.split(), "model.K=0.3,0.4,0.5", f"hydra/launcher={launcher}", *settings]
        cards = {"CUDA_VISIBLE_DEVICES": "0,1,2"}
        parents.append(parent := start(arguments, tmp_path, **cards))
        pids = {}
        while len(pids) < 3:
            assert parent.poll() is None, parent.communicate()[0]
            for draft in tmp_path.glob("sweep/*/*.draft"):
                pids[int(draft.parent.name)] = int(draft.name.split(".")[3])
            time.sleep(0.02)
        return parent, pids, lambda: start([*arguments, "resume=true"], tmp_path, **cards)

    yield started
    for parent in parents:
        parent.kill()


@pytest.mark.slow
@pytest.mark.parametrize("launcher", LAUNCHERS)
def test_a_killed_job_takes_no_other_with_it(tmp_path, under_way, launcher):
    parent, pids, again = under_way(launcher)
    os.kill(pids[0], signal.SIGKILL)
    assert "1 of 3 jobs failed.\n  job 0: it was stopped" in finish(parent, 1)
    assert [(tmp_path / f"sweep/{n}/summary.json").exists() for n in range(3)] == [0, 1, 1]
    written = [(tmp_path / f"sweep/{n}/result.h5").stat().st_mtime_ns for n in (1, 2)]
    finish(again())
    assert [(tmp_path / f"sweep/{n}/result.h5").stat().st_mtime_ns for n in (1, 2)] == written
    assert not any(row["error"] for row in table(tmp_path))


@pytest.mark.slow
@pytest.mark.parametrize("launcher", LAUNCHERS)
def test_sigterm_to_the_parent_leaves_every_checkpoint(tmp_path, under_way, launcher):
    parent, pids, _ = under_way(launcher)
    parent.terminate()
    finish(parent, 128 + signal.SIGTERM)
    for number, pid in pids.items():
        assert (tmp_path / f"sweep/{number}/checkpoint.h5").exists() and not psutil.pid_exists(pid)
        assert mf.load(tmp_path / f"sweep/{number}").data.attrs["status"] == "stopped: interrupted"
