"""The node's GPUs, and whether a job has asked for any. Nothing here starts one, or imports JAX."""

import importlib.metadata
import os
import re
import subprocess

from meanfield.errors import InputError

SLURM_GPUS = ("SLURM_JOB_GPUS", "SLURM_STEP_GPUS")
"""The numbers of the cards that Slurm has given."""

SLURM_COUNTS = ("SLURM_GPUS_ON_NODE", "SLURM_GPUS", "SLURM_GPUS_PER_NODE", "SLURM_GPUS_PER_TASK")

SLURM_BOUND = ("SLURM_GPUS_PER_TASK", "SLURM_GPU_BIND", "SLURM_NTASKS_PER_GPU", "SLURM_TRES_BIND")
"""With any of these, each task sees only the cards that are its own."""


def gpus() -> list[str]:
    """Those that this process may use. Each instance of a card that is split by MIG is one."""
    if (visible := _visible()) is not None:
        return visible
    try:
        listed = subprocess.run(["nvidia-smi", "-L"], capture_output=True, text=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return []
    cards = enumerate(re.split(r"(?m)^GPU ", listed.stdout)[1:])
    return [name for i, card in cards for name in re.findall(r"MIG-[\w/-]+", card) or [str(i)]]


def gpu_groups(devices: int) -> int:
    if len(gpus()) < devices:
        raise InputError(
            f"hydra/launcher=gpus needs {devices} or more GPUs, and finds {len(gpus())}"
        )
    return len(gpus()) // devices


def slurm_gpus(device: str, devices: int) -> int | None:
    return None if device == "cpu" else devices


def request(devices: int) -> str | None:
    """The setting by which this process was given GPUs, if there is one."""
    given = [name for name in SLURM_GPUS if os.environ.get(name)]
    given += [name for name in SLURM_COUNTS if re.search(r"[1-9]\d*$", os.environ.get(name, ""))]
    # On a workstation, many people always have this one set.
    if _visible() and (devices > 1 or "SLURM_JOB_ID" in os.environ):
        given.append("CUDA_VISIBLE_DEVICES")
    return f"{given[0]}={os.environ[given[0]]}" if given else None


def has_plugin() -> bool:
    """Whether JAX is installed with support for some accelerator."""
    return bool(importlib.metadata.entry_points(group="jax_plugins"))


def _visible() -> list[str] | None:
    if (visible := os.environ.get("CUDA_VISIBLE_DEVICES")) is None:
        return None
    return [name for name in visible.split(",") if name.strip() not in ("", "-1", "NoDevFiles")]
