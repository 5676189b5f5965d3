"""Hydra launchers whose jobs are independent of each other, but not of a request to stop.

With Hydra's own, one job that is killed ends the others, or the wait for them. These take the same
settings. Hydra finds plugins only in this namespace, and imports them for every application, so
the work is left to `meanfield.cli.launchers`, which is imported when a sweep starts.
"""

from collections.abc import Sequence

from hydra.core.utils import JobReturn
from hydra_plugins.hydra_joblib_launcher import joblib_launcher
from hydra_plugins.hydra_submitit_launcher import submitit_launcher

Jobs = Sequence[Sequence[str]]


class JoblibLauncher(joblib_launcher.JoblibLauncher):
    """Runs `n_jobs` at once on this node, each in a process of its own."""

    def launch(self, job_overrides: Jobs, initial_job_idx: int) -> Sequence[JobReturn]:
        from meanfield.cli import launchers

        return launchers.on_workers(self, job_overrides, initial_job_idx)


class LocalLauncher(submitit_launcher.LocalLauncher):
    """Runs all jobs at once on this node, through submitit."""

    def launch(self, job_overrides: Jobs, initial_job_idx: int) -> Sequence[JobReturn]:
        from meanfield.cli import launchers

        return launchers.submitted(self, "local", job_overrides, initial_job_idx)


class SlurmLauncher(submitit_launcher.SlurmLauncher):
    """Runs the jobs as one of Slurm's arrays, through submitit."""

    def launch(self, job_overrides: Jobs, initial_job_idx: int) -> Sequence[JobReturn]:
        from meanfield.cli import launchers

        return launchers.submitted(self, "slurm", job_overrides, initial_job_idx)
