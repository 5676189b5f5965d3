"""`meanfield check`: what a node has, and whether the solvers are right and fast on it."""

import argparse
import contextlib
import os
import platform
import subprocess
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax

from meanfield.backend import runtime
from meanfield.cli import gpus, hardware
from meanfield.commands import node
from meanfield.commands.node import Verdict
from meanfield.core.versions import versions
from meanfield.errors import AccuracyWarning, InputError, MeanfieldError

SETTINGS = ("CUDA_VISIBLE_DEVICES", "XLA_FLAGS", "JAX_PLATFORMS", "XLA_PYTHON_CLIENT_PREALLOCATE")
FAILED = "FAILED"


def run(parser: argparse.ArgumentParser, arguments: Sequence[str]) -> None:
    usual = os.environ.get("MEANFIELD_DEVICE", "auto")
    choices = [f"device={kind}" for kind in ("auto", "cpu", "gpu")]
    parser.add_argument("device", nargs="?", choices=choices, default=f"device={usual}")
    parser.add_argument("--output", type=Path, metavar="FILE", help="default: a new one, here")
    options = parser.parse_args(arguments)
    found = hardware.of_kind(options.device.removeprefix("device="), gpus.request(1))
    path = (options.output or Path(time.strftime("check-%Y-%m-%d-%H-%M-%S.txt"))).expanduser()
    try:
        report = path.open("x", encoding="utf-8")
    except OSError as error:
        raise InputError(f"{path} cannot be made ({error.strerror}); choose an --output.") from None
    passed = True
    with report, warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        for line in _lines(found):  # written as they come, in case the process is killed
            passed &= not line.endswith(FAILED)
            print(line, flush=True)
            print(line, file=report, flush=True)
    print(f"The report is in {path}")
    if not passed:
        raise MeanfieldError("A check failed, so results from this node cannot be trusted.")


def _lines(devices: Sequence[Any]) -> Iterator[str]:
    started = time.monotonic()
    yield from _surroundings(devices[0])
    for device in devices:
        with jax.default_device(device):
            yield f"{runtime.device_name()}, {runtime.device_memory() / 1e9:.1f} GB"
            # Each card compiles for itself, so the others get one trial.
            for trial in node.TRIALS if device is devices[0] else [node.BOX]:
                yield from _section(trial.name, node.on_one, [trial])
            if device is devices[0]:
                yield from _section("the timing", node.speeds)
    if len(devices) > 1:
        yield "Several devices together"
        with jax.default_device(devices[0]):
            yield from _section("several devices", node.on_several, len(devices))
    yield f"It took {time.monotonic() - started:.0f} s."


def _surroundings(device: Any) -> Iterator[str]:
    yield ", ".join(f"{name} {version}" for name, version in versions().items())
    yield f"{platform.platform()}, {' '.join(device.client.platform_version.split())}"
    yield from (f"{name}={os.environ[name]}" for name in SETTINGS if name in os.environ)
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        query = ["nvidia-smi", "--query-gpu=name,driver_version,memory.total", "--format=csv"]
        yield from subprocess.check_output(query, text=True, timeout=30).splitlines()[1:]
    if device.platform == "cpu" and gpus.gpus():
        yield "This node has GPUs that JAX is not using."


def _section(name: str, work: Callable[..., Iterator[Verdict | str]], *given: Any) -> Iterator[str]:
    try:
        for found in work(*given):
            if isinstance(found, Verdict):
                gap = f"off by {found.error:.1e} of {found.allowed:g} allowed"
                found = f"{found.name}: {gap}: {'ok' if found.passed else FAILED}"
            yield f"  {found}"
    except Exception as error:  # the report is most wanted when something breaks
        yield f"  {name}: {type(error).__name__}: {' '.join(str(error).split())[:2000]}: {FAILED}"
