"""Choosing the devices of a job, before JAX has started any."""

import contextlib
import functools
import os
import socket
import sys
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax

from meanfield.backend import parallel, runtime
from meanfield.cli import gpus
from meanfield.core.refusals import require_choice, require_count
from meanfield.errors import InputError

NO_GPU = (
    "JAX can use no GPU. Install meanfield with its [cuda12] or [cuda13] extra, in Docker add "
    "--gpus all, or give device=cpu"
)


class Placement(NamedTuple):
    """What the launcher has settled about a job."""

    slot: int | None = None
    """The number of its worker, in a parallel sweep on this node."""
    request: str | None = None
    """The setting by which the launcher asked for GPUs."""
    alone: bool = False
    """Whether no later job of this process will want another kind of device."""


def split_cpu(count: int) -> None:
    """Present the CPU as `count` devices, unless that has been settled."""
    if count > 1 and "device_count" not in os.environ.get("XLA_FLAGS", ""):
        with contextlib.suppress(RuntimeError):  # a backend has started
            jax.config.update("jax_num_cpu_devices", max(count, jax.config.jax_num_cpu_devices))  # type: ignore[attr-defined]


def of_kind(kind: str, request: str | None = None) -> list[Any]:
    """This host's devices: `"cpu"`, `"gpu"`, or for `"auto"` JAX's default kind.

    A job that has made a `request` for GPUs does not fall back on the CPU.
    """
    require_choice("device", kind, ("auto", "cpu", "gpu"))
    cause = (
        f"device={kind} cannot be met" if kind == "gpu" else f"This job asks for GPUs ({request})"
    )
    try:
        found = jax.local_devices(backend=None if kind == "auto" else kind)
    except (RuntimeError, AssertionError) as error:
        if kind != "gpu" and not request:
            raise InputError(f"JAX cannot start its devices ({error}); try device=cpu.") from None
        found = []
    if not found or (kind == "auto" and request and found[0].platform == "cpu"):
        raise InputError(f"{cause}: {NO_GPU}.")
    return found


@contextlib.contextmanager
def chosen(config: Mapping[str, Any], placement: Placement) -> Iterator[None]:
    """Join the other hosts, and make this worker's share of the node the default device."""
    count, kind, slot = config.get("devices", 1), config["device"], placement.slot
    hosts = config.get("hosts", {"count": 1})
    require_count("devices", count, at_most=4096)
    require_count("hosts.count", hosts["count"])
    if count % hosts["count"]:
        raise InputError(f"devices={count} must be a multiple of hosts.count={hosts['count']}.")
    split_cpu(own := count // hosts["count"])
    request = placement.request or gpus.request(count)
    if slot is not None and kind != "cpu" and (request or gpus.has_plugin()):
        _take_cards(slot, count)
    # Otherwise JAX opens a context on every card, which holds some of its memory.
    only_cpu = kind == "cpu" and placement.alone
    with runtime.setting("jax_platforms", "cpu") if only_cpu else contextlib.nullcontext():
        if hosts["count"] > 1 and not jax.distributed.is_initialized():
            _join(hosts, own * (kind != "cpu"))
        with parallel.all_or_none():
            found = of_kind(kind, request)
    if kind == "auto" and found[0].platform == "cpu" and not slot and gpus.gpus():
        print(f"warning: This node has GPUs, but {NO_GPU}.", file=sys.stderr)
    with jax.default_device(found[(slot or 0) % len(found) if count == 1 else 0]):
        yield


@functools.cache  # a worker's later jobs would see only the cards that its first one took
def _take_cards(slot: int, count: int) -> None:
    if len(names := gpus.gpus()) >= count:
        first = slot % (len(names) // count) * count
        os.environ["CUDA_VISIBLE_DEVICES"] = ",".join(names[first : first + count])
        # With more workers than GPUs, the first must not take most of the memory.
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def own_cards(count: int, place: int | None = None) -> list[int] | None:
    """Return the `count` cards of the process that has this `place` among those on its node.

    By default that is Slurm's number for the task. Left to itself JAX would take one card there,
    and elsewhere all.
    """
    task, visible = os.environ.get("SLURM_LOCALID", place), len(gpus.gpus())
    if task is None or not visible:
        return None
    first = int(task) // int(os.environ.get("SLURM_NTASKS_PER_GPU", 1)) * count
    # Processes that have been given cards of their own each number them from 0.
    bound = "SLURM_LOCALID" not in os.environ or any(
        name in os.environ for name in gpus.SLURM_BOUND
    )
    first = 0 if bound and visible == count else first
    if first + count > visible:
        most = max(visible // count, 1)
        remedy = f"give srun --nodes and --ntasks-per-node={most}"
        raise InputError(
            f"There are {int(task) + 1} or more processes on a node with {visible} GPUs; "
            f"{remedy if 'SLURM_LOCALID' in os.environ else f'start {most} on each'}."
        )
    return list(range(first, first + count))


def _join(hosts: Mapping[str, Any], count: int) -> None:
    """Meet the other processes, and take `count` of the node's cards if it has any."""
    jax.config.update("jax_enable_preemption_service", False)  # runs handle SIGTERM themselves
    try:
        jax.distributed.initialize(hosts["coordinator"], hosts["count"], hosts["rank"])
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"The hosts could not be joined ({error}); outside Slurm and Open MPI, give "
            "hosts.coordinator=HOST:PORT and hosts.rank."
        ) from None
    place = parallel.place_among(f"{socket.gethostname()} {gpus.gpus()}")
    with parallel.all_or_none():
        if (
            count
            and "JAX_LOCAL_DEVICE_IDS" not in os.environ
            and (cards := own_cards(count, place))
        ):
            jax.config.update("jax_cuda_visible_devices", ",".join(map(str, cards)))
