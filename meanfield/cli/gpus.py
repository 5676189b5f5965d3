"""The node's GPUs, found without starting one, or importing JAX."""

import os
import subprocess

from meanfield.errors import InputError


def gpus() -> list[str]:
    """The node's GPUs that this process may use, found without starting one."""
    if (visible := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        return [name for name in visible.split(",") if name.strip() not in ("", "-1")]
    try:
        listed = subprocess.run(["nvidia-smi", "-L"], capture_output=True, text=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return []
    return [str(i) for i in range(sum(x.startswith("GPU") for x in listed.stdout.splitlines()))]


def gpu_groups(devices: int) -> int:
    if len(gpus()) < devices:
        raise InputError(
            f"hydra/launcher=gpus needs {devices} or more GPUs, and finds {len(gpus())}"
        )
    return len(gpus()) // devices
