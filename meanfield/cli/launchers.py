"""Making the jobs of a parallel sweep independent of each other, but not of a request to stop.

With Hydra's launchers as they come, one job that is killed ends the others, or the wait for them.
"""

import concurrent.futures
import contextlib
import os
import queue
import signal
import subprocess
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import psutil
from hydra.core.utils import JobReturn, JobStatus

from meanfield.cli import sweeps
from meanfield.errors import Interrupted
from meanfield.runs.interruption import stopping_on_sigterm

THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@contextlib.contextmanager
def isolating(launcher: str, sweep: Path) -> Iterator[None]:
    """While it lasts, the `launcher` of this class name runs its jobs as is described here."""
    with contextlib.ExitStack() as stack:
        if "joblib" in launcher:
            target = "hydra_plugins.hydra_joblib_launcher._core.Parallel"
            stack.enter_context(mock.patch(target, lambda n_jobs, **_: Workers(n_jobs, sweep)))
        elif "submitit" in launcher:
            import submitit

            submit = submitit.AutoExecutor.map_array

            def submitted(executor: Any, function: Any, *columns: Sequence) -> list[Submitted]:
                jobs = submit(executor, function, *columns)
                return [
                    Submitted(jobs, *each, sweep)
                    for each in zip(jobs, columns[2], columns[0], strict=True)
                ]

            stack.enter_context(mock.patch.object(submitit.AutoExecutor, "map_array", submitted))
        if "joblib" in launcher or "submitit" in launcher:
            stack.enter_context(stopping_on_sigterm())
        yield


class Workers:
    """In place of joblib's `Parallel`: each worker is a pool by itself, so it dies alone."""

    def __init__(self, count: int, sweep: Path):
        import joblib

        self._count, self._sweep = joblib.effective_n_jobs(count), sweep
        self._threads = str(max(joblib.cpu_count() // self._count, 1))
        self._pools: dict[int, Any] = {}
        self._pids: dict[int, int] = {}
        self._stopping = False

    def __call__(self, calls: Iterable[tuple[Callable, tuple, dict]]) -> list[JobReturn]:
        self._free: queue.SimpleQueue[int] = queue.SimpleQueue()
        for slot in range(self._count):
            self._free.put(slot)
        try:
            with concurrent.futures.ThreadPoolExecutor(self._count) as threads:
                try:
                    return list(threads.map(self._run, calls))
                except BaseException:
                    self._stopping = True
                    for pid in list(self._pids.values()):
                        with contextlib.suppress(OSError):
                            os.kill(pid, signal.SIGTERM)
                    raise  # once each has written its checkpoint
        finally:
            for pool in self._pools.values():
                pool.shutdown()

    def _run(self, call: tuple[Callable, tuple, dict]) -> JobReturn:
        from joblib.externals import loky

        (function, arguments, keywords), slot = call, self._free.get()
        try:
            if slot not in self._pools:
                settings = {name: os.environ.get(name, self._threads) for name in THREADS}
                self._pools[slot] = loky.ProcessPoolExecutor(
                    1, env=settings | {sweeps.SLOT: str(slot)}
                )
                self._pids[slot] = self._pools[slot].submit(os.getpid).result()
            if not self._stopping:
                return self._pools[slot].submit(function, *arguments, **keywords).result()
        except (concurrent.futures.BrokenExecutor, Interrupted, KeyboardInterrupt):
            self._pids.pop(slot, None)
            self._pools.pop(slot).shutdown(kill_workers=True)
        finally:
            self._free.put(slot)
        return _lost(self._sweep, *arguments[:2])


class Submitted:
    """In place of one of submitit's jobs, which is among the sweep's `jobs`."""

    def __init__(
        self, jobs: Sequence[Any], job: Any, number: int, overrides: Sequence[str], sweep: Path
    ):
        self._jobs, self._job, self._note = jobs, job, (sweep, number, overrides)

    def results(self) -> list[JobReturn]:
        from submitit.core.utils import UncompletedJobError

        try:
            return self._job.results()
        except UncompletedJobError:
            return [_lost(*self._note)]
        except Interrupted:
            self._ask_for_checkpoints()
            raise

    def _ask_for_checkpoints(self) -> None:
        """Jobs on this node then stop. Slurm's go on, as they do not need this process."""
        if type(self._job).__name__ == "SlurmJob":
            numbers = [job.job_id for job in self._jobs]
            subprocess.run(["scancel", "--signal=TERM", "--state=RUNNING", *numbers], check=False)
            return
        local = psutil.Process().children(recursive=True)
        for process in local:
            with contextlib.suppress(psutil.Error):
                if "submitit.core._submit" in process.cmdline():
                    process.send_signal(signal.SIGUSR1)  # submitit ignores SIGTERM
        psutil.wait_procs(local)


def _lost(sweep: Path, number: int, overrides: Sequence[str]) -> JobReturn:
    """Hydra is told that all is well. The job's note says otherwise, once all have ended."""
    sweeps.note_loss(sweep, number, overrides)
    return JobReturn(status=JobStatus.COMPLETED)
