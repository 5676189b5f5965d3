"""Running a sweep's jobs in parallel, for the launchers in `hydra_plugins.meanfield_launchers`."""

import concurrent.futures
import contextlib
import dataclasses
import functools
import io
import logging
import os
import queue
import re
import shutil
import signal
import subprocess
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import psutil
from hydra.core.singleton import Singleton
from hydra.core.utils import (
    JobReturn,
    JobStatus,
    configure_log,
    filter_overrides,
    run_job,
    setup_globals,
)
from omegaconf import OmegaConf, open_dict

from meanfield.cli import sweeps
from meanfield.errors import InputError, Interrupted
from meanfield.runs.interruption import stopping_on_signals

THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")

MOST_IN_ARRAY = 1000
"""Slurm refuses a larger array, unless the site has raised its MaxArraySize."""

Job = tuple[int, list[str]]
"""A job's number and its overrides."""


def on_workers(launcher: Any, overrides: Sequence[Sequence[str]], first: int) -> list[JobReturn]:
    """Run a job for each list of `overrides`, numbered from `first`, on this node's workers."""
    configure_log(launcher.config.hydra.hydra_logging, launcher.config.hydra.verbose)
    sweep, jobs = _announced(launcher, overrides, first)
    work = functools.partial(_work, launcher, Singleton.get_state())
    found: dict[int, JobReturn] = {}
    with stopping_on_signals():
        for settings, group in _by_needs(launcher, jobs):  # a worker's devices never change
            returns = Workers(settings["n_jobs"], sweep, work).run(group)
            found |= dict(zip(dict(group), returns, strict=True))
    return [found[number] for number, _ in jobs]


def submitted(
    launcher: Any, cluster: str, overrides: Sequence[Sequence[str]], first: int
) -> list[JobReturn]:
    """Submit a job for each list of `overrides` to submitit's `cluster`, and wait for them all.

    Jobs that need the same resources go in one array. If that is refused, the others still run.
    """
    sweep, jobs = _announced(launcher, overrides, first)
    running: dict[int, Any] = {}
    refused: dict[int, str] = {}
    with stopping_on_signals():
        for settings, group in _by_needs(launcher, jobs):
            for array in (
                group[i : i + MOST_IN_ARRAY] for i in range(0, len(group), MOST_IN_ARRAY)
            ):
                try:
                    running |= zip(
                        dict(array), _array(launcher, cluster, settings, array), strict=True
                    )
                except InputError as error:
                    refused |= dict.fromkeys(dict(array), str(error))
        if not running:
            raise InputError(refused[first])
        accepted = [(number, jobs[number - first][1]) for number in running]
        found = dict(zip(running, awaited([*running.values()], accepted, sweep), strict=True))
    return [found.get(n) or _lost(sweep, n, own, refused[n]) for n, own in jobs]


def _by_needs(launcher: Any, jobs: Sequence[Job]) -> list[tuple[dict[str, Any], list[Job]]]:
    """Group the `jobs` by their devices and by the launcher's settings, which may read their keys.

    Return each group after those settings.
    """
    compose = functools.partial(
        launcher.hydra_context.config_loader.load_sweep_config, launcher.config
    )
    read = f"devices {OmegaConf.to_container(launcher.config.hydra.launcher)}"
    groups: dict[str, tuple[dict[str, Any], list[Job]]] = {}
    known: dict[tuple[str, ...], str] = {}
    for number, own in jobs:
        # Composing is slow, so it is done again only if a key that may be read has changed.
        bearing = tuple(text for text in own if re.split(r"[.=]", text.lstrip("+"))[0] in read)
        if bearing not in known:
            config = compose(own)
            settings: Any = OmegaConf.to_container(config.hydra.launcher, resolve=True)
            known[bearing] = repr([settings, config.get("device"), config.get("devices")])
            groups.setdefault(known[bearing], (settings, []))
        groups[known[bearing]][1].append((number, own))
    return list(groups.values())


def _array(launcher: Any, cluster: str, given: dict[str, Any], jobs: Sequence[Job]) -> list[Any]:
    """Submit some `jobs` as one array, with the launcher's settings as they are `given`."""
    import submitit
    from hydra_plugins.hydra_submitit_launcher.config import BaseQueueConf

    general = {field.name for field in dataclasses.fields(BaseQueueConf)}
    settings = {k if k in general else f"{cluster}_{k}": given[k] for k in launcher.params}
    requeues = {key: settings.pop(key) for key in settings.keys() & {"slurm_max_num_timeout"}}
    if cluster == "slurm" and (cores := settings["cpus_per_task"]):
        # In Slurm 22.05, srun does not inherit this from sbatch.
        setup = settings["slurm_setup"] or []
        settings["slurm_setup"] = [f"export SRUN_CPUS_PER_TASK={cores}", *setup]
    state = Singleton.get_state()
    calls = [(own, "hydra.sweep.dir", number, str(number), state) for number, own in jobs]
    if cluster == "slurm" and not (shutil.which("sbatch") and shutil.which("srun")):
        raise InputError("There is no sbatch here; use a node of Slurm, or hydra/launcher=cores.")
    executor = submitit.AutoExecutor(settings.pop("submitit_folder"), cluster, **requeues)
    executor.update_parameters(**settings)
    try:
        with contextlib.redirect_stderr(io.StringIO()):  # it would print sbatch's words as well
            return executor.map_array(launcher, *zip(*calls, strict=True))
    except submitit.core.utils.FailedJobError as error:
        words = " ".join(str(error).replace("sbatch: error:", "").split()).rstrip(".")
        raise InputError(f"sbatch refused the job: {words}. Check hydra.launcher's keys.") from None


def awaited(running: Sequence[Any], jobs: Sequence[Job], sweep: Path) -> list[JobReturn]:
    """Wait for each of submitit's `running` jobs. If this process is stopped, so are they."""
    from submitit.core.utils import UncompletedJobError

    found = []
    for each, job in zip(running, jobs, strict=True):
        try:
            found.append(each.results()[0])
        except UncompletedJobError:
            found.append(_lost(sweep, *job))
        except Interrupted:
            _ask_for_checkpoints(running)
            raise
    return found


def _announced(
    launcher: Any, overrides: Sequence[Sequence[str]], first: int
) -> tuple[Path, list[Job]]:
    """Make the sweep's folder and log its jobs. Return both."""
    settings, jobs = launcher.config.hydra.sweep, list(enumerate(map(list, overrides), first))
    (sweep := Path(settings.dir).resolve()).mkdir(parents=True, exist_ok=True)
    if "mode" in settings:
        sweep.chmod(int(str(settings.mode), 8))
    log = logging.getLogger(__name__)
    log.info("Launching %d jobs in %s", len(jobs), settings.dir)
    for number, own in jobs:
        log.info("\t#%d : %s", number, " ".join(filter_overrides(own)))
    return sweep, jobs


def _work(launcher: Any, hydras_state: Any, number: int, overrides: list[str]) -> JobReturn:
    """Run one job, in a worker."""
    setup_globals()
    Singleton.set_state(hydras_state)
    context = launcher.hydra_context
    config = context.config_loader.load_sweep_config(launcher.config, overrides)
    with open_dict(job := config.hydra.job):
        job.id, job.num = f"{job.name}_{number}", number
    return run_job(launcher.task_function, config, "hydra.sweep.dir", "hydra.sweep.subdir", context)


class Workers:
    """Processes that each do the `work` of one job after another.

    Each is a pool, so it dies alone.
    """

    def __init__(self, count: int, sweep: Path, work: Callable[..., JobReturn]):
        import joblib

        self._count, self._sweep, self._work = joblib.effective_n_jobs(count), sweep, work
        self._threads = str(max(joblib.cpu_count() // self._count, 1))
        self._pools: dict[int, Any] = {}
        self._pids: dict[int, int] = {}
        self._stopping = False

    def run(self, jobs: Sequence[Job]) -> list[JobReturn]:
        self._free: queue.SimpleQueue[int] = queue.SimpleQueue()
        for slot in range(self._count):
            self._free.put(slot)
        try:
            with concurrent.futures.ThreadPoolExecutor(self._count) as threads:
                try:
                    return list(threads.map(self._run, jobs))
                except BaseException:
                    self._stopping = True
                    for pid in list(self._pids.values()):
                        with contextlib.suppress(OSError):
                            os.kill(pid, signal.SIGTERM)
                    raise  # once each has written its checkpoint
        finally:
            for pool in self._pools.values():
                pool.shutdown()

    def _run(self, job: Job) -> JobReturn:
        from joblib.externals import loky

        slot = self._free.get()
        try:
            if slot not in self._pools:
                settings = {name: os.environ.get(name, self._threads) for name in THREADS}
                self._pools[slot] = loky.ProcessPoolExecutor(
                    1, env=settings | {sweeps.SLOT: str(slot)}
                )
                self._pids[slot] = self._pools[slot].submit(os.getpid).result()
            if not self._stopping:
                return self._pools[slot].submit(self._work, *job).result()
        except (concurrent.futures.BrokenExecutor, Interrupted, KeyboardInterrupt):
            self._pids.pop(slot, None)
            self._pools.pop(slot).shutdown(kill_workers=True)
        finally:
            self._free.put(slot)
        return _lost(self._sweep, *job)


def _ask_for_checkpoints(running: Sequence[Any]) -> None:
    """Signal submitit's jobs. Those on this node then stop. Slurm's do not need this process."""
    if type(running[0]).__name__ == "SlurmJob":
        numbers = [job.job_id for job in running]
        subprocess.run(["scancel", "--signal=TERM", "--state=RUNNING", *numbers], check=False)
        return
    local = psutil.Process().children(recursive=True)
    for process in local:
        with contextlib.suppress(psutil.Error):
            if "submitit.core._submit" in process.cmdline():
                process.send_signal(signal.SIGUSR1)  # submitit ignores SIGTERM
    psutil.wait_procs(local)


def _lost(sweep: Path, number: int, overrides: Sequence[str], cause: str = "") -> JobReturn:
    """Hydra is told that all is well. The job's note says otherwise, once all have ended."""
    sweeps.note_loss(sweep, number, overrides, cause)
    return JobReturn(status=JobStatus.COMPLETED)
