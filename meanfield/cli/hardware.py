"""Choosing the devices of a job, before JAX has started any."""

import contextlib
import os
from collections.abc import Iterator, Mapping
from typing import Any

import jax

from meanfield.cli.gpus import gpus
from meanfield.core.refusals import require_choice, require_count
from meanfield.errors import InputError

NO_GPU = (
    "there is no GPU that JAX can use; install meanfield with its [cuda] extra, "
    "and in Docker add --gpus all"
)


def split_cpu(count: int) -> None:
    """Present the CPU as `count` devices, unless that has been settled."""
    if count > 1 and "device_count" not in os.environ.get("XLA_FLAGS", ""):
        with contextlib.suppress(RuntimeError):  # a backend has started
            jax.config.update("jax_num_cpu_devices", max(count, jax.config.jax_num_cpu_devices))  # type: ignore[attr-defined]


def of_kind(kind: str) -> list[Any]:
    """This host's devices: of JAX's default kind for `"auto"`, and else `"cpu"` or `"gpu"`."""
    require_choice("device", kind, ("auto", "cpu", "gpu"))
    try:
        return jax.local_devices(backend=None if kind == "auto" else kind)
    except (RuntimeError, AssertionError):
        raise InputError(f"device={kind} cannot be met: {NO_GPU}.") from None


@contextlib.contextmanager
def chosen(config: Mapping[str, Any], slot: int | None) -> Iterator[None]:
    """Join the other hosts, and make this worker's share of the node the default device."""
    count, kind = config.get("devices", 1), config["device"]
    hosts = config.get("hosts", {"count": 1})
    require_count("devices", count, at_most=4096)
    require_count("hosts.count", hosts["count"])
    if count % hosts["count"]:
        raise InputError(f"devices={count} must be a multiple of hosts.count={hosts['count']}.")
    split_cpu(count // hosts["count"])
    if slot is not None and kind != "cpu" and len(names := gpus()) >= count:
        first = slot % (len(names) // count) * count
        os.environ["CUDA_VISIBLE_DEVICES"] = ",".join(names[first : first + count])
        # With more workers than GPUs, the first must not take most of the memory.
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
        kind = "gpu"
    if hosts["count"] > 1 and not jax.distributed.is_initialized():
        _join(hosts)
    found = of_kind(kind)
    with jax.default_device(found[(slot or 0) % len(found) if count == 1 else 0]):
        yield


def _join(hosts: Mapping[str, Any]) -> None:
    jax.config.update("jax_enable_preemption_service", False)  # runs handle SIGTERM themselves
    try:
        jax.distributed.initialize(hosts["coordinator"], hosts["count"], hosts["rank"])
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"The hosts could not be joined ({error}); outside Slurm and Open MPI, give "
            "hosts.coordinator=HOST:PORT and hosts.rank."
        ) from None
