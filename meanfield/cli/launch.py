"""Running a command as a Hydra application."""

import argparse
import contextlib
import logging
import os
import sys
import warnings
from pathlib import Path
from typing import Any, cast
from unittest import mock

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from meanfield.cli import commands, messages, schema, user_config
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
    config_name, arguments = user_config.adopt(command, arguments)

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
            application()
        except (HydraException, OmegaConfBaseException) as error:
            raise InputError(messages.explain(error)) from None


def _run(command: str, config: DictConfig) -> None:
    for library in ("jax", "matplotlib"):
        logging.getLogger(library).setLevel(logging.WARNING)  # Hydra turns on their chatter
    folder = Path(HydraConfig.get().runtime.output_dir)
    try:
        plain = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)  # the report prints them
            commands.run(command, cast(dict[str, Any], plain), folder)
    except (MeanfieldError, OSError) as error:
        if HydraConfig.get().mode == RunMode.RUN:
            messages.fail(error)
        raise  # a sweep goes on to its other jobs, and names this one at the end
    finally:
        with contextlib.suppress(OSError):
            folder.rmdir()  # Hydra made it; if it is still empty, the run was refused
