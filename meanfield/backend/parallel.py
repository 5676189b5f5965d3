"""Several devices, in one process or across the processes that `jax.distributed` has joined."""

import contextlib
import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax._src import distributed
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from meanfield.backend import runtime
from meanfield.core.refusals import require_count
from meanfield.errors import InputError

AXIS = "devices"
WAIT_MS = 3_600_000


def mesh(count: int) -> Mesh | None:
    """Return a mesh of `count` devices of the kind in use, or `None` for one alone."""
    require_count("devices", count)
    found = jax.devices(runtime.device().platform)
    if jax.process_count() > 1 and count != len(found):
        raise InputError(f"devices={count} leaves out some of the hosts; give {len(found)}.")
    if count > len(found):
        raise InputError(
            f"devices={count} is more than the {len(found)} {found[0].platform} that JAX finds; "
            "ask for fewer, or see `meanfield check`."
        )
    return Mesh(np.array(found[:count]), (AXIS,)) if count > 1 else None


def sharding(mesh: Mesh | None, axis: int | None = None) -> NamedSharding | None:
    """Return the placement that splits an array along an `axis`, or by default copies it to every
    device.
    """
    spec = PartitionSpec() if axis is None else PartitionSpec(*[None] * axis, AXIS)
    return None if mesh is None else NamedSharding(mesh, spec)


def partitioning_noise(mesh: Mesh | None) -> contextlib.AbstractContextManager:
    """Use the older partitioner under JAX 0.10, whose newer one cannot compile Philox."""
    needed = mesh is not None and jax.__version_info__ < (0, 11)
    return (
        runtime.setting("jax_use_shardy_partitioner", False) if needed else contextlib.nullcontext()
    )


def same_programs() -> contextlib.AbstractContextManager:
    """Leave Python's call stack out of what several processes compile.

    Their stacks differ, as only one of them writes. Under JAX 0.12 that is enough for the programs'
    collectives not to find each other, and they wait for ever.
    """
    needed = jax.process_count() > 1
    return (
        runtime.setting("jax_traceback_in_locations_limit", 0)
        if needed
        else contextlib.nullcontext()
    )


def require_even(key: str, size: int, devices: int, *, least: int = 1) -> None:
    """Refuse a `size` that does not give each device the same share, of `least` or more."""
    if devices > 1 and (size % devices or size < least * devices):
        nearest = devices * max(least, int(size / devices + 0.5))
        raise InputError(
            f"{key}={size} does not divide among devices={devices}, with {least} or more to "
            f"each; the nearest that does is {nearest}."
        )


def put(tree: Any, where: NamedSharding | None) -> Any:
    """Put arrays, or datasets of a file, on the devices. Each host reads only its own parts."""

    def one(leaf: Any) -> jax.Array:
        if where is None:
            return jax.device_put(leaf if isinstance(leaf, jax.Array) else leaf[...])
        return jax.make_array_from_callback(leaf.shape, where, lambda index: leaf[index])

    return jax.tree.map(one, tree)


def fetch(tree: Any) -> Any:
    """Bring small arrays to the host, wherever their parts are."""

    def one(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) and not (
            leaf.is_fully_addressable or leaf.is_fully_replicated
        ):
            return multihost_utils.process_allgather(leaf, tiled=True)
        return leaf

    return jax.device_get(jax.tree.map(one, tree))


class Pieces(NamedTuple):
    """An array that arrives in pieces along its first axis, so that no host need hold it whole."""

    shape: tuple[int, ...]
    dtype: np.dtype
    parts: Iterator[np.ndarray]

    def fill(self, target: Any, *leading: int) -> None:
        """Write the pieces into `target[leading]`."""
        start = 0
        for part in self.parts:
            target[(*leading, slice(start, start + len(part)))] = part
            start += len(part)

    def whole(self) -> np.ndarray:
        return np.concatenate(list(self.parts))

    def discard(self) -> None:
        """Go through the pieces, as every host must, but keep none."""
        for _ in self.parts:
            pass


def streamed(array: Any) -> np.ndarray | Pieces:
    """Return a large array for a file: whole if this host holds it, else one device's part at a
    time.

    Every host must go through the pieces.
    """
    if not isinstance(array, jax.Array) or array.is_fully_addressable:
        return np.asarray(array)
    mesh = array.sharding.mesh  # type: ignore[attr-defined]
    if array.is_fully_replicated or array.sharding.spec[0] != AXIS:  # type: ignore[attr-defined]
        return fetch(array)
    parts = (np.asarray(_part(array, index, mesh)) for index in range(mesh.size))
    return Pieces(array.shape, array.dtype, parts)


@functools.partial(jax.jit, static_argnums=2)
def _part(array: jax.Array, index: int, mesh: Mesh) -> jax.Array:
    def shared(own: jax.Array, index: int) -> jax.Array:
        return jax.lax.psum(jnp.where(jax.lax.axis_index(AXIS) == index, own, 0), AXIS)

    specs = (PartitionSpec(AXIS), PartitionSpec())
    return jax.shard_map(shared, mesh=mesh, in_specs=specs, out_specs=specs[1])(array, index)


def leads() -> bool:
    """Whether this is the process that writes files and reports."""
    return jax.process_index() == 0


def greatest(*numbers: int) -> list[int]:
    """Return the greatest of each number over the processes, whose clocks and signals differ."""
    if jax.process_count() == 1:
        return list(numbers)
    return multihost_utils.process_allgather(np.array(numbers, np.int32)).max(axis=0).tolist()


def from_leader(values: np.ndarray) -> np.ndarray:
    """Return the first process's `values`, of which the others need only the shape."""
    if jax.process_count() == 1:
        return values
    return np.asarray(multihost_utils.broadcast_one_to_all(values), values.dtype)


@contextlib.contextmanager
def all_or_none() -> Iterator[None]:
    """If any process refuses in this block, all do, with the first one's message.

    They wait for each other at its end, so it must hold no other exchange. It goes by JAX's
    coordinator, which works even if a process has no device.
    """
    state = distributed.global_state
    if state.client is None or state.num_processes == 1:
        yield
        return
    message = ""
    try:
        yield
    except (InputError, OSError) as error:
        message = str(error)
    for rank, said in enumerate(_exchanged(message)):
        if said:
            raise InputError(f"On the host of rank {rank}: {said}" if rank else said)


def place_among(group: str) -> int:
    """Return how many processes of a lower rank name the same `group`. It starts no device."""
    return _exchanged(group)[: distributed.global_state.process_id].count(group)


def _exchanged(text: str) -> list[str]:
    """Return the `text` of each process, by rank."""
    state: Any = distributed.global_state
    name = f"meanfield/{next(_meetings)}"
    state.client.key_value_set(f"{name}/{state.process_id}", f":{text}")
    keys = (f"{name}/{rank}" for rank in range(state.num_processes))
    return [state.client.blocking_key_value_get(key, WAIT_MS)[1:] for key in keys]


_meetings = itertools.count()
