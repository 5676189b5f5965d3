"""Running a command as a Hydra application."""

import argparse
import contextlib
import logging
import os
import re
import sys
import traceback
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hydra import version as hydra_version
from hydra._internal.utils import _run_hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from meanfield.cli import (
    gpus,
    hydra_errors,
    messages,
    overrides,
    schema,
    sweeps,
    usage,
    user_config,
)
from meanfield.cli.commands import COMMANDS
from meanfield.core.versions import version
from meanfield.errors import AccuracyWarning, InputError, MeanfieldError

NO_FOLDER = "hydra.run.dir=./."
"""Hydra would make the output on every host, and fail on some before they could tell the rest."""

SWITCHES = {
    "--help -h": "list the command's keys",
    "--hydra-help": "list these flags",
    "--run -r": "run one job, which is the default",
    "--multirun -m": "run a job for each of several values",
    "--resolve": "with --cfg, fill in the interpolations",
    "--shell-completion -sc": "install or remove completion for a shell",
}
LAUNCHERS = ("hydra._internal.core_plugins.basic_launcher", "meanfield.cli.launchers")
"""The modules that log a sweep's jobs."""
INFO = ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath")


def config_folder() -> Path:
    """configs/, which is inside the package once installed and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "configs" if (package / "configs").is_dir() else package.parent / "configs"


def launch(command: str, arguments: list[str]) -> None:
    """Compose the configuration of `command` and run it, once or over a sweep."""
    for argument in arguments:
        if argument.startswith("~") and not argument.startswith(("~hydra", "~/")):
            raise InputError(f"{argument} would remove a key that is needed; set it instead.")
    OmegaConf.register_new_resolver("gpu_groups", gpus.gpu_groups, replace=True)
    OmegaConf.register_new_resolver("slurm_gpus", gpus.slurm_gpus, replace=True)
    config_name, arguments = user_config.adopt(command, arguments)
    schema.register([command] if config_name == command else COMMANDS)
    arguments = [overrides.translated(argument) for argument in arguments]
    if "hosts.count" not in str(arguments):  # a sweep's first job settles this for them all
        counts = re.findall(
            r"\d+", str([text for text in arguments if text.startswith("devices=")])
        )
        if counts:
            from meanfield.cli import hardware

            hardware.split_cpu(min(max(map(int, counts)), 64))
    elif not re.search(r"hydra\.run\.dir|'-m'|--multirun|'-h'|--help", str(arguments)):
        arguments.insert(0, NO_FOLDER)
    sweeps.opened.clear()

    def application(config: DictConfig) -> None:
        _run(command, config, alone=not re.search(r"device=[^']*,", str(arguments)))

    with _for_hydra(), sweeps.held:
        try:
            if {"-h", "--help"} & {*arguments}:
                settings = [text for text in arguments if "=" in text and text[0] != "-"]
                print(usage.text(command, config_folder(), settings))
            else:
                flags = _flags(command)
                hydra_version.setbase("1.3")
                folder = str(config_folder())
                _run_hydra(flags.parse_args(arguments), flags, application, folder, config_name)
        except (HydraException, OmegaConfBaseException) as error:
            raise InputError(hydra_errors.explain(error)) from None
        # Only now have all the jobs ended. Until then, one that is requeued needs its note.
        for sweep in sweeps.opened:
            from meanfield.cli import sweep_summary

            sweep_summary.conclude(sweep, sweeps.collect(sweep))


def _flags(command: str) -> argparse.ArgumentParser:
    """Return a parser of Hydra's flags. Hydra 1.3's own cannot be built from Python 3.14 on."""
    parser = argparse.ArgumentParser(f"meanfield {command}", add_help=False)
    parser.add_argument("overrides", nargs="*", help="keys to set, as in model.K=0.4")
    parser.add_argument("--version", action="version", version=f"Hydra {version('hydra-core')}")
    for names, purpose in SWITCHES.items():
        parser.add_argument(*names.split(), action="store_true", help=purpose)
    parser.add_argument("--cfg", "-c", choices=["job", "hydra", "all"], help="print a config")
    parser.add_argument("--package", "-p", help="with --cfg, print only this part")
    parser.add_argument("--config-name", "-cn", help="take keys from this YAML file")
    parser.add_argument("--config-dir", "-cd", help="look for config files in this folder too")
    parser.add_argument("--info", "-i", nargs="?", const="all", choices=INFO, help="describe Hydra")
    parser.set_defaults(config_path=None)  # `user_config` has made it a --config-dir
    return parser


def _as_typed(record: logging.LogRecord) -> bool:
    """Show a job's overrides in the log as the user gave them."""
    record.msg, record.args = overrides.unescaped(record.getMessage()), ()
    return True


@contextlib.contextmanager
def _for_hydra() -> Iterator[None]:
    """Set the process up as Hydra needs it, and put it back afterwards."""
    with contextlib.ExitStack() as undo:
        if (usual := os.environ.get("HYDRA_FULL_ERROR")) is not None:
            undo.callback(os.environ.update, HYDRA_FULL_ERROR=usual)
        undo.callback(os.environ.pop, "HYDRA_FULL_ERROR", None)
        os.environ["HYDRA_FULL_ERROR"] = "1"  # it then raises its errors instead of printing them
        # Hydra closes all log handlers, and absl's would close what was once standard error.
        if absl := sys.modules.get("absl.logging"):
            absl.get_absl_handler().python_handler.stream = sys.stderr
        for log in map(logging.getLogger, LAUNCHERS):
            log.addFilter(_as_typed)
            undo.callback(log.removeFilter, _as_typed)
        yield


def _run(command: str, config: DictConfig, *, alone: bool) -> None:
    for library in ("jax", "matplotlib"):
        logging.getLogger(library).setLevel(logging.WARNING)  # Hydra turns on their chatter
    own = HydraConfig.get()
    folder, job, slot = Path(own.runtime.output_dir), None, None
    if NO_FOLDER in own.overrides.hydra:
        folder = Path(config.output).expanduser().absolute()
    if own.mode == RunMode.MULTIRUN:
        sweep = Path(own.sweep.dir).resolve()
        job = sweeps.Job(
            sweep, own.job.num, folder, overrides.settings_of(own.overrides.task), config.plots
        )
        slot = int(os.environ[sweeps.SLOT]) if "joblib" in own.launcher._target_.lower() else None
    try:
        plain = overrides.restored(
            OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
        )
        plain["resume"] |= job is not None and job.requeued
        schema.require_known(plain, schema.stored()["command"][command])
        from meanfield.cli.hardware import Placement
        from meanfield.cli.job import run

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)  # the report prints them
            run(command, plain, folder, Placement(slot, _gpu_request(own) if job else None, alone))
    except Exception as error:
        expected = isinstance(error, MeanfieldError | OSError)
        if job is None:
            if expected:
                messages.fail(error)
            raise
        # A sweep goes on to its other jobs, and names this one at the end.
        job.end(messages.describe(error) if expected else repr(error))
        if not expected:
            traceback.print_exc()
    else:
        if job is not None:
            job.end(None)
    finally:
        with contextlib.suppress(OSError):
            folder.rmdir()  # Hydra made it; if it is still empty, the run was refused


def _gpu_request(own: Any) -> str | None:
    """The launcher's setting that asks for GPUs, if it has one."""
    if own.runtime.choices.get("hydra/launcher") == "gpus":
        return "hydra/launcher=gpus"
    counts = (key for key in ("gpus_per_node", "gpus_per_task") if own.launcher.get(key))
    generic = ["gres"] * ("gpu" in (own.launcher.get("gres") or ""))
    return next((f"hydra.launcher.{key}={own.launcher[key]}" for key in (*counts, *generic)), None)
