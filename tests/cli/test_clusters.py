"""What a job meets on a node with GPUs, with pretended ones."""

import os
import re
import signal
import socket
import subprocess
import sys
from types import SimpleNamespace
from unittest import mock

import hydra
import jax
import numpy as np
import pytest

import meanfield as mf
from meanfield.backend import runtime
from meanfield.cli import gpus, hardware, launchers, main
from meanfield.commands import node
from tests.support import ROOT
from tests.support.processes import finish, start

pytestmark = pytest.mark.skipif(os.environ["JAX_PLATFORMS"] != "cpu", reason="they need no GPU")

SHORT = ["solve", "model=kuramoto", "time.end=4", "plots=false"]


@pytest.fixture
def environment():
    hardware._take_cards.cache_clear()
    with mock.patch.dict(os.environ):
        yield os.environ


@pytest.fixture
def nvidia_smi(tmp_path, monkeypatch):
    def pretend(script):
        (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / "nvidia-smi").chmod(0o755)
        monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
        monkeypatch.delenv("CUDA_VISIBLE_DEVICES")

    return pretend


@pytest.mark.parametrize(
    ("arguments", "settings"),
    [
        ("solve device=gpu", {}),
        ("check device=gpu", {}),
        ("solve -m hydra/launcher=gpus", {}),
        ("solve", {"SLURM_JOB_GPUS": "0"}),
        ("check", {"SLURM_GPUS_ON_NODE": "4"}),
        ("scan", {"SLURM_JOB_ID": "7", "CUDA_VISIBLE_DEVICES": "0"}),
        ("solve devices=4", {"CUDA_VISIBLE_DEVICES": "0,1,2,3"}),
    ],
)
def test_a_job_that_asked_for_gpus_does_not_run_without(
    meanfield, environment, arguments, settings
):
    environment |= settings
    run = meanfield(*arguments.split())
    assert run.code == 2 and "GPU" in run.err and len(run.err.splitlines()) == 1
    assert "device=cpu" in run.err or "launcher" in arguments


@pytest.mark.parametrize(
    ("arguments", "settings"),
    [
        ([], {"SLURM_JOB_ID": "7", "SLURM_GPUS_ON_NODE": "0"}),
        (["device=cpu"], {"SLURM_JOB_GPUS": "0"}),
        ([], {"CUDA_VISIBLE_DEVICES": "0"}),
    ],
)
def test_a_job_that_asked_for_none_runs(meanfield, environment, arguments, settings):
    environment |= settings
    run = meanfield(*SHORT, *arguments)
    assert run.code == 0 and ("has GPUs" in run.err) == ("CUDA_VISIBLE_DEVICES" in settings)


def test_a_worker_of_cores_keeps_to_the_cpu_beside_a_card_that_jax_cannot_use(environment):
    environment["CUDA_VISIBLE_DEVICES"] = "0"
    with hardware.chosen({"device": "auto"}, hardware.Placement(slot=1)):
        assert runtime.device().platform == "cpu"


def test_a_worker_sees_only_its_own_gpus_in_every_job(monkeypatch, environment):
    environment["CUDA_VISIBLE_DEVICES"] = "4,5,6,7"
    monkeypatch.setattr(hardware, "split_cpu", lambda count: None)
    monkeypatch.setattr(hardware, "of_kind", lambda *_: jax.devices())
    assert gpus.gpu_groups(2) == 2
    for _ in range(2):
        with hardware.chosen({"device": "gpu", "devices": 2}, hardware.Placement(1, "gpus")):
            assert environment["CUDA_VISIBLE_DEVICES"] == "6,7"


def test_device_cpu_starts_no_other_platform(monkeypatch):
    seen = []
    monkeypatch.setattr(
        hardware, "of_kind", lambda *_: seen.append(jax.config.jax_platforms) or jax.devices()
    )
    jax.devices()
    with runtime.setting("jax_platforms", ""):
        for alone in (True, False):
            with hardware.chosen({"device": "cpu"}, hardware.Placement(alone=alone)):
                pass
    assert seen == ["cpu", ""]


def test_each_instance_of_a_split_card_counts(nvidia_smi):
    nvidia_smi(
        "echo 'GPU 0: A100 (UUID: GPU-a)\n  MIG 3g.20gb Device 0: (UUID: MIG-b-1)\n"
        "  MIG 3g.20gb Device 1: (UUID: MIG-c-2)\nGPU 1: A100 (UUID: GPU-d)'"
    )
    assert gpus.gpus() == ["MIG-b-1", "MIG-c-2", "1"]


@pytest.mark.parametrize(
    ("card", "arguments", "extra"),
    [
        ("exit 9", "solve", ""),
        ("exit 9", "solve -m hydra/launcher=slurm", "cuda12"),
        ("exit 9", "solve -m hydra/launcher=slurm device=cpu", ""),
        ("echo '550.54.15, 8.0'", "solve", "cuda12"),
        ("echo '580.65.06, 7.0'", "solve", "cuda12"),
        ("echo '580.65.06, 10.0'", "solve", "cuda13"),
    ],
)
def test_the_scripts_install_the_cuda_that_suits(tmp_path, nvidia_smi, card, arguments, extra):
    nvidia_smi(card)
    script = f"MEANFIELD_VENV={tmp_path}; source scripts/environment; cuda_extra {arguments}"
    assert subprocess.check_output(["bash", "-c", script], cwd=ROOT, text=True).strip() == extra


@pytest.mark.parametrize(("device", "count"), [("auto", 2), ("cpu", None)])
def test_slurm_is_asked_for_memory_and_for_the_gpus_that_are_needed(meanfield, device, count):
    meanfield("solve", "--help")  # which registers the schema
    with hydra.initialize_config_dir(str(ROOT / "configs"), version_base="1.3"):
        keys = ["hydra/launcher=slurm", "devices=2", f"device={device}"]
        launcher = hydra.compose("solve", keys, return_hydra_config=True).hydra.launcher
    assert (launcher["gpus_per_node"], launcher["mem_gb"]) == (count, 16)


def test_tasks_get_their_own_cards_or_are_refused(environment):
    environment |= {"SLURM_LOCALID": "1", "CUDA_VISIBLE_DEVICES": "0,1,2,3"}
    assert hardware.own_cards(1) == [1] and hardware.own_cards(2) == [2, 3]
    environment["SLURM_LOCALID"] = "4"
    with pytest.raises(mf.errors.InputError, match="--ntasks-per-node=4"):
        hardware.own_cards(1)
    environment |= {"SLURM_GPUS_PER_TASK": "1", "CUDA_VISIBLE_DEVICES": "0"}
    assert hardware.own_cards(1) == [0]


def test_tasks_that_slurm_has_bound_to_a_card_take_that(environment):
    environment |= {"SLURM_LOCALID": "3", "SLURM_NTASKS_PER_GPU": "1", "CUDA_VISIBLE_DEVICES": "0"}
    assert hardware.own_cards(1) == [0]
    environment |= {"SLURM_NTASKS_PER_GPU": "2", "CUDA_VISIBLE_DEVICES": "0,1"}
    assert hardware.own_cards(1) == [1]


@pytest.mark.parametrize("processes", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_processes_that_no_scheduler_started_share_out_the_nodes_cards(tmp_path, processes):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    script = (
        "import sys, jax; from meanfield.cli import hardware\n"
        f"hosts = dict(coordinator={address!r}, count={processes}, rank=int(sys.argv[1]))\n"
        "hardware._join(hosts, 2); print(jax.config.values['jax_cuda_visible_devices'])"
    )
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "cwd": ROOT}
    options["env"] = os.environ | {"CUDA_VISIBLE_DEVICES": "4,5,6,7"}
    started = [
        subprocess.Popen([sys.executable, "-c", script, str(rank)], **options)
        for rank in range(processes)
    ]
    if processes == 2:
        assert [finish(each).split()[-1] for each in started] == ["0,1", "2,3"]
    else:
        assert all("4 GPUs; start 2 on each" in finish(each, 1) for each in started)


@pytest.fixture
def sbatch(tmp_path, monkeypatch):
    """A pretended Slurm, which refuses eight GPUs. Return a function that gives what it took."""
    (folder := tmp_path / "slurm").mkdir()
    refusal = "sbatch: error: Batch job submission failed: Requested node is not available"
    (folder / "sbatch").write_text(
        f"#!/bin/sh\ngrep -q gpus-per-node=8 $1 && echo '{refusal}' >&2 && exit 1\n"
        f"cp $1 {folder}/$$.sh; echo Submitted batch job $$\n"
    )
    (folder / "srun").touch()
    for program in folder.iterdir():
        program.chmod(0o755)
    monkeypatch.setenv("PATH", f"{folder}:{os.environ['PATH']}")

    def ended(running, jobs, sweep):
        return [launchers._lost(sweep, *job, "it only pretended") for job in jobs]

    monkeypatch.setattr(launchers, "awaited", ended)

    def taken(option):
        scripts = [path.read_text() for path in folder.glob("*.sh")]
        return sorted("".join(re.findall(rf"{option}=([\w-]+)", text)) for text in scripts)

    return taken


SLURM = ["solve", "-m", "hydra/launcher=slurm", "output=sweep"]


@pytest.mark.slow
def test_each_job_of_a_sweep_asks_slurm_for_its_own_resources(meanfield, sbatch):
    memory = "hydra.launcher.mem_gb='${grid.cells}'"
    run = meanfield(*SLURM, "devices=1,4,8", "grid.cells=32,64", "model.K=0.4,0.5", memory)
    assert sbatch("gpus-per-node") == ["1", "1", "4", "4"] and sbatch("array") == ["0-1"] * 4
    assert sbatch("--mem") == ["32GB", "32GB", "64GB", "64GB"]
    assert sbatch("export SRUN_CPUS_PER_TASK") == ["4"] * 4
    assert "job 7: it only pretended" in run.err and "job 8: sbatch refused" in run.err


def test_a_long_sweep_goes_in_several_arrays(meanfield, sbatch, monkeypatch):
    monkeypatch.setattr(launchers, "MOST_IN_ARRAY", 3)
    meanfield(*SLURM, "model.K=1,2,3,4,5")
    assert sbatch("array") == ["0-1", "0-2"]


def test_a_refusal_of_sbatch_is_one_line(meanfield, sbatch, monkeypatch):
    run = meanfield(*SLURM, "devices=8", "model.K=0.4,0.5")
    assert run.code == 2 and run.err.count("\n") == 1 and "node is not available" in run.err
    monkeypatch.setenv("PATH", "")
    run = meanfield(*SLURM, "model.K=0.4,0.5")
    assert run.code == 2 and run.err.count("\n") == 1 and "no sbatch" in run.err


def test_each_size_of_job_gets_its_own_workers_on_a_node(meanfield, environment, monkeypatch):
    environment["CUDA_VISIBLE_DEVICES"], seen = "0,1,2,3", []

    def noted(self, jobs):
        seen.append((self._count, [number for number, _ in jobs]))
        return [launchers._lost(self._sweep, *job) for job in jobs]

    monkeypatch.setattr(launchers.Workers, "run", noted)
    meanfield("solve", "-m", "hydra/launcher=gpus", "model.K=0.4,0.5", "devices=1,2")
    assert seen == [(4, [0, 2]), (2, [1, 3])]


@pytest.mark.slow
def test_a_job_that_slurm_restarts_resumes_even_without_its_note(meanfield, environment):
    sweep = [*SHORT, "-m", "model.K=0.4,0.5", "output=sweep"]
    assert meanfield(*sweep).code == 0 and meanfield(*sweep).code == 1
    environment["SLURM_RESTART_COUNT"] = "1"
    assert meanfield(*sweep).code == 0


@pytest.mark.parametrize(
    ("capability", "cublas", "refused"),
    [
        ("10.0", 120901, True),
        ("10.3", 130100, True),
        ("10.0", 130200, False),
        ("9.0", 120901, False),
    ],
)
def test_a_cublas_that_corrupts_results_is_refused(monkeypatch, capability, cublas, refused):
    card = SimpleNamespace(compute_capability=capability, device_kind="B200")
    monkeypatch.setattr(jax, "local_devices", lambda **_: [card])
    versions = SimpleNamespace(cublas_get_version=lambda: cublas)
    monkeypatch.setattr(runtime, "lib", SimpleNamespace(cuda_versions=versions))
    with pytest.raises(mf.errors.InputError, match="cuda13" if refused else "time.end"):
        mf.solve(mf.models.Kuramoto(), end=-1)


def test_no_import_starts_a_backend():
    script = (
        "import importlib, pkgutil, hydra_plugins.meanfield_launchers, meanfield\n"
        "from jax._src.xla_bridge import backends_are_initialized\n"
        "for module in pkgutil.walk_packages(meanfield.__path__, 'meanfield.'):\n"
        "    if not module.name.endswith('__main__') and 'kernels-' not in module.name:\n"
        "        importlib.import_module(module.name)\n"
        "        assert not backends_are_initialized(), module.name\n"
        "        print(module.name)"
    )
    imported = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT).split()
    assert len(imported) == len(list((ROOT / "meanfield").rglob("*.py"))) - 2


def test_slurms_jobs_are_asked_for_checkpoints_when_the_parent_is_stopped(monkeypatch, tmp_path):
    job = type("SlurmJob", (mock.Mock,), {})(job_id="7_0")
    job.results.side_effect = mf.errors.Interrupted(15)
    monkeypatch.setattr(subprocess, "run", run := mock.Mock())
    with pytest.raises(SystemExit):
        launchers.awaited([job], [(0, [])], tmp_path)
    assert run.call_args.args[0] == ["scancel", "--signal=TERM", "--state=RUNNING", "7_0"]


@pytest.mark.parametrize(
    ("membership", "limited"),
    [
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
        ("5:cpu,memory:/slurm/job_7/step_0\n0::/", "memory/slurm/job_7/memory.limit_in_bytes"),
        ("0::/elsewhere", "memory.max"),
    ],
)
def test_a_limit_on_any_enclosing_group_counts(tmp_path, monkeypatch, membership, limited):
    process = SimpleNamespace(memory_info=lambda: SimpleNamespace(rss=10**7))
    monkeypatch.setattr(runtime.psutil, "Process", lambda: process)
    files = {"proc/self/cgroup": membership, "sys/fs/cgroup/slurm/job_7/step_0/memory.max": "max"}
    for name, text in (files | {f"sys/fs/cgroup/{limited}": "100000000"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert runtime.host_memory(tmp_path) == 9 * 10**7


def test_a_gpu_holds_fewer_arrays_and_its_host_a_copy(monkeypatch):
    from meanfield.density.problem import Problem
    from meanfield.population import Population

    problem = Problem.of(Population(mf.models.Goodwin()), mf.Grid(1000), "paper")
    card = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 17e9})
    monkeypatch.setattr(runtime, "device", lambda: card)
    monkeypatch.setattr(runtime, "host_memory", lambda: 9e9)
    problem.require_runnable(np.dtype("f4"))
    monkeypatch.setattr(runtime, "host_memory", lambda: 3e9)
    with pytest.raises(mf.errors.InputError, match=r"host's copy .* hydra\.launcher\.mem_gb"):
        problem.require_runnable(np.dtype("f4"))


def test_a_containers_first_process_stops_on_sigterm(monkeypatch, meanfield):
    def terminated(_):
        assert callable(signal.getsignal(signal.SIGTERM))
        signal.getsignal(signal.SIGTERM)(signal.SIGTERM, None)

    monkeypatch.setattr(main, "os", SimpleNamespace(getpid=lambda: 1))
    monkeypatch.setattr(main, "_dispatch", terminated)
    assert meanfield("solve").code == 143


@pytest.mark.slow
def test_check_reports_a_wrong_answer_and_a_crash(meanfield, monkeypatch, tmp_path):
    network = node.TRIALS[-1]
    wrong, broken = network._replace(means=[0.3]), network._replace(solver=None)
    monkeypatch.setattr(node, "TRIALS", [network, wrong, broken])
    monkeypatch.setattr(node, "speeds", lambda: iter(()))
    run = meanfield("check", "--output", "report.txt")
    report = (tmp_path / "report.txt").read_text(encoding="utf-8")
    assert run.code == 1 and run.out.startswith(report) and "jaxlib" in report
    assert report.count(": ok") == 5 and report.count("FAILED") == 2 and "TypeError" in report


@pytest.mark.slow
def test_check_passes_on_two_devices(tmp_path):
    two = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    before = "import sys; sys.argv.pop()"
    output = finish(start(["check"], tmp_path, before=before, **two), timeout=900)
    assert output.count(": ok") == 27 and "million cell-steps/s" in output
    assert len(list(tmp_path.glob("check-*.txt"))) == 1
