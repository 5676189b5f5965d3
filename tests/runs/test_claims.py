"""Two jobs never write one folder, and a dead one never keeps it."""

import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent import futures

import numpy as np
import pytest

import meanfield as mf
from meanfield.cli.commands import COMMANDS
from meanfield.errors import InputError, MeanfieldError
from meanfield.models import Kuramoto
from meanfield.storage import checkpoints, claims
from tests.support import ROOT
from tests.support.processes import assert_same, finish, forked, start

HOLDER = """
import fcntl, pathlib, sys
del fcntl.flock, fcntl.lockf
from meanfield.storage import claims, files
claims.BEAT, folder = 0.02, pathlib.Path(sys.argv[1])
if sys.argv[2] == "elsewhere":
    claims.socket.gethostname = lambda: "node7"
with claims.claimed(folder, "simulate"):
    print("held", flush=True)
    input()
    files.write_json(folder / "summary.json", {})
"""


@pytest.fixture
def holder(tmp_path):
    """Start a process that claims the folder `run`, and writes there once it is sent a line."""
    started = []

    def start(place="here"):
        pipes = dict.fromkeys(["stdin", "stdout"], subprocess.PIPE) | {"stderr": subprocess.STDOUT}
        command = [sys.executable, "-c", HOLDER, tmp_path / "run", place]
        environment = os.environ | {"SLURM_JOB_ID": "55"}
        started.append(subprocess.Popen(command, cwd=ROOT, env=environment, text=True, **pipes))
        assert started[-1].stdout.readline() == "held\n"
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


@pytest.mark.slow
def test_every_command_refuses_a_live_jobs_folder_and_names_it(meanfield, holder, tmp_path):
    first, before = holder(), sorted((tmp_path / "run").iterdir())
    for arguments in [*([name] for name in COMMANDS), ["solve", "-m", "model.K=1,2"]]:
        run = meanfield(*arguments, "output=run", "resume=true", "overwrite=true")
        assert run.code == 2 and run.err.count("\n") == 1, run.err
        assert f"in use by simulate (process {first.pid} on" in run.err and "job 55" in run.err
    (tmp_path / "link").symlink_to("run")
    stored = mf.load(ROOT / "tests/released/format-1/solve")
    for write in (lambda: mf.steady(Kuramoto(), output="link"), lambda: stored.save("run/.")):
        with pytest.raises(InputError, match="in use"):
            write()
    assert sorted((tmp_path / "run").iterdir()) == before


@pytest.mark.parametrize("place", ["here", "elsewhere"])
def test_a_claim_is_taken_over_once_its_job_is_dead(holder, tmp_path, monkeypatch, place):
    first = holder(place)
    with pytest.raises(InputError, match="node7" if place == "elsewhere" else "in use"):
        claims.claimed(tmp_path / "run", "solve").__enter__()
    first.kill()
    os.waitid(os.P_PID, first.pid, os.WEXITED | os.WNOWAIT)  # it stays a zombie
    monkeypatch.setattr(claims, "BEAT", 0.01 if place == "elsewhere" else 1e3)
    with claims.claimed(tmp_path / "run", "solve"):
        assert len(list((tmp_path / "run").iterdir())) == 1
    assert not list((tmp_path / "run").iterdir())


def test_a_copy_of_a_live_jobs_folder_is_free(holder, tmp_path, monkeypatch):
    holder()
    shutil.copytree(tmp_path / "run", tmp_path / "copy")
    monkeypatch.setattr(claims, "BEAT", 0.01)
    with claims.claimed(tmp_path / "copy", "solve"):
        assert len(list((tmp_path / "copy").iterdir())) == 1


def test_a_frozen_job_that_was_taken_for_dead_writes_nothing(holder, tmp_path, monkeypatch):
    (first := holder("elsewhere")).send_signal(signal.SIGSTOP)
    os.waitid(os.P_PID, first.pid, os.WSTOPPED)
    monkeypatch.setattr(claims, "BEAT", 0.01)
    with claims.claimed(tmp_path / "run", "solve"):
        first.send_signal(signal.SIGCONT)
        assert "has lost its claim" in first.communicate("\n")[0]
        assert len(list((tmp_path / "run").iterdir())) == 1


def test_of_jobs_that_start_together_one_at_a_time_has_the_folder(tmp_path):
    inside, most = [], []

    def job(number):
        try:
            with claims.claimed(tmp_path / "new" / "run", str(number)):
                inside.append(number)
                time.sleep(0.02)
                most.append(len(inside))
                inside.remove(number)
        except InputError:
            pass

    with futures.ThreadPoolExecutor(8) as pool:
        list(pool.map(job, range(24)))
    assert set(most) == {1}


@pytest.mark.parametrize("intruder", ["resume", "deletion"])
def test_a_running_job_is_left_alone_or_else_stops(tmp_path, monkeypatch, intruder):
    settings = {"model": Kuramoto(), "end": 4, "output": tmp_path / "run", "checkpoint_every": 0}
    write, seen = checkpoints.write, []

    def intruded(*given):
        write(*given)
        if not seen and intruder == "resume":
            with futures.ThreadPoolExecutor() as pool:
                seen.append(pool.submit(mf.solve, **settings, resume=True).exception())
        for claim in (tmp_path / "run").glob(".claim.*") if intruder == "deletion" else ():
            claim.unlink()

    mf.solve(**settings | {"output": tmp_path / "whole"})
    monkeypatch.setattr(checkpoints, "write", intruded)
    if intruder == "deletion":
        with pytest.raises(MeanfieldError, match="lost its claim"):
            mf.solve(**settings)
        monkeypatch.undo()
    mf.solve(**settings, resume=True)
    assert intruder == "deletion" or "in use by solve" in str(seen[0])
    assert_same(tmp_path / "whole", tmp_path / "run")


@pytest.mark.skipif(os.geteuid() == 0, reason="root can write anywhere")
def test_a_finished_run_is_returned_from_a_folder_that_cannot_be_written(tmp_path):
    first = mf.solve(Kuramoto(), end=4, output=tmp_path)
    tmp_path.chmod(0o555)
    try:
        assert (mf.solve(Kuramoto(), end=4, output=tmp_path, resume=True).mean == first.mean).all()
    finally:
        tmp_path.chmod(0o755)


CONTESTED = [
    "solve model=kuramoto time.end=60 checkpoint_every=0.05",
    "simulate model=kuramoto time.end=20 particles.count=2000 particles.replicas=3 "
    "particles.chunk=1 checkpoint_every=0.05",
    "solve model=desai_zwanzig time.end=4 tolerance=1e-4 checkpoint_every=0.05",
    "scan model=kuramoto points=3 time.end=240",
    "steady model=desai_zwanzig",
    "converge model=desai_zwanzig grids=[32,64,128] time.end=20",
]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(len(CONTESTED)))
def test_two_jobs_that_are_killed_at_random_leave_an_unbroken_runs_result(tmp_path, seed):
    """Five contests for each command, in which both jobs are stopped twice."""
    random = np.random.default_rng(seed)

    def started(folder):
        return forked([*CONTESTED[seed].split(), f"output={tmp_path / folder}", "resume=true"])

    for folder in ("cold", "whole"):
        clock = time.monotonic()
        (alone := started(folder)).join()
        assert alone.exitcode == 0
    seconds, cut_short = time.monotonic() - clock, 0
    for contest in map(str, range(5)):
        for _ in range(2):
            jobs, clock = [started(contest), started(contest)], time.monotonic()
            for job, instant in zip(jobs, np.sort(random.uniform(0.3, 1.3, 2)), strict=True):
                job.join(max(clock + instant * seconds - time.monotonic(), 0))
                number = random.choice([signal.SIGKILL, signal.SIGKILL, signal.SIGTERM])
                if job.is_alive():
                    os.kill(job.pid, number)
            for job in jobs:
                job.join()
                assert job.exitcode in (0, 2, -signal.SIGKILL, -signal.SIGTERM, 143)
            left = {path.name for path in (tmp_path / contest).glob("*")}
            cut_short += bool(left) and "summary.json" not in left
        jobs = [started(contest), started(contest)]
        assert sorted(job.join() or job.exitcode for job in jobs) in ([0, 0], [0, 2])
        assert_same(tmp_path / "whole", tmp_path / contest)
        assert not list((tmp_path / contest).glob(".claim.*"))
    assert cut_short


@pytest.mark.slow
def test_of_two_different_jobs_with_one_output_the_second_is_refused(tmp_path):
    keys = ["simulate", "model=kuramoto", "time.end=5", "output=run"]
    jobs = {K: start([*keys, f"model.K={K}"], tmp_path) for K in (1, 2)}
    codes = {job.wait(): K for K, job in jobs.items()}
    assert mf.load(tmp_path / "run").config["model"]["K"] == codes[0]
    assert "output=" in finish(jobs[codes[2]], 2)
