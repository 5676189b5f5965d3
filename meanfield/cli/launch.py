"""Running a command as a Hydra application."""

import argparse
import contextlib
import logging
import math
import os
import re
import sys
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from meanfield.cli import (
    commands,
    hardware,
    messages,
    overrides,
    schema,
    sweep_summary,
    sweeps,
    usage,
    user_config,
)
from meanfield.errors import AccuracyWarning, InputError, MeanfieldError


def config_folder() -> Path:
    """configs/, which is inside the package once installed and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "configs" if (package / "configs").is_dir() else package.parent / "configs"


def launch(command: str, arguments: list[str]) -> None:
    """Compose the configuration of `command` and run it, once or over a sweep."""
    for argument in arguments:
        if argument.startswith("~") and not argument.startswith(("~hydra", "~/")):
            raise InputError(f"{argument} would remove a key that is needed; set it instead.")
    schema.register()
    OmegaConf.register_new_resolver("gpu_groups", hardware.gpu_groups, replace=True)
    config_name, arguments = user_config.adopt(command, arguments)
    arguments = [overrides.translated(argument) for argument in arguments]
    if "hosts.count" not in str(arguments):  # a sweep's first job settles this for them all
        counts = re.findall(
            r"\d+", str([text for text in arguments if text.startswith("devices=")])
        )
        hardware.split_cpu(min(max(map(int, counts), default=1), 64))
    sweeps.opened.clear()

    @hydra.main(config_path=str(config_folder()), config_name=config_name, version_base="1.3")
    def application(config: DictConfig) -> None:
        _run(command, config)

    with (
        mock.patch.object(sys, "argv", [f"meanfield {command}", *arguments]),
        # Hydra then raises its errors instead of printing them.
        mock.patch.dict(os.environ, HYDRA_FULL_ERROR="1"),
        # From Python 3.14, argparse refuses the lazy help text of one of Hydra 1.3's flags.
        mock.patch.object(argparse.ArgumentParser, "_check_help", create=True),
    ):
        try:
            if {"-h", "--help"} & {*arguments}:
                settings = [text for text in arguments if "=" in text and text[0] != "-"]
                print(usage.text(command, config_folder(), settings))
            else:
                application()
        except (HydraException, OmegaConfBaseException) as error:
            raise InputError(messages.explain(error)) from None
        except (KeyboardInterrupt, SystemExit):
            sweeps.opened.clear()  # a scheduler's jobs go on, and still need their notes
            raise
        finally:
            for sweep in sweeps.opened:
                sweep_summary.conclude(sweep, sweeps.collect(sweep))


def _run(command: str, config: DictConfig) -> None:
    for library in ("jax", "matplotlib"):
        logging.getLogger(library).setLevel(logging.WARNING)  # Hydra turns on their chatter
    own = HydraConfig.get()
    folder, job, slot = Path(own.runtime.output_dir), None, None
    if own.mode == RunMode.MULTIRUN:
        sweep = Path(own.sweep.dir).resolve()
        job = sweeps.Job(sweep, own.job.num, folder, _settings(own.overrides.task), config.plots)
        slot = sweeps.slot(sweep) if "joblib" in own.launcher._target_ else None
    try:
        plain = overrides.restored(
            OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
        )
        plain["resume"] |= job is not None and job.requeued
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)  # the report prints them
            commands.run(command, plain, folder, slot=slot)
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


def _settings(task: Sequence[str]) -> dict[str, Any]:
    """A job's overrides by key, as numbers where they are such."""
    found = {}
    for override in OverridesParser.create().parse_overrides(list(task)):
        value, key = override.value(), overrides.unescaped(override.key_or_group)
        number = (
            isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)
        )
        found[key] = value if number else overrides.unescaped(str(value))
    return found
