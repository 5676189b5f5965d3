"""checkpoint.h5: all that a solver needs, beside result.h5, to go on from where it was."""

import contextlib
import json
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import h5py
import jax
import numpy as np

from meanfield.backend import parallel
from meanfield.backend.parallel import Pieces
from meanfield.errors import InputError
from meanfield.storage import files, layout, reading

T = TypeVar("T")


class Checkpoint(NamedTuple):
    facts: dict[str, Any]
    """Plain data: the run's place in time, and how much of result.h5 it had saved."""
    arrays: Mapping[str, Any]
    close: Callable[[], None] = lambda: None
    """Lets go of the file that the `arrays` are read from."""


STORED_AS = {
    "density/masses": "masses",
    "density/mesh/ends": "ends",
    "controller/dt": "duration",
    "controller/dt_max": "ceiling",
    "survival": "outside/survival",
    "terms/crossings": "crossed",
    "terms/delays": "past",
    "terms/exits/absorbed": "outside/absorbed",
    "terms/exits/passage_times": "outside/passage",
    "terms/exits/queues": "outside/queues",
    "terms/exits/passage": "leave/passage",
    "terms/exits/wait": "leave/wait",
    "terms/flux_fields": "firing",
}
"""Each array of a state is stored under its path, but format 1 begins these paths otherwise."""

OPTIONAL = {"memory/rounding": 0.0, "crossed": np.nan}
"""Arrays that a checkpoint of release 0.1 lacks. They go on from these values."""


def named(state: Any) -> dict[str, Any]:
    """The arrays of any pytree, by the names that they have in a checkpoint."""
    leaves = jax.tree.leaves_with_path(state)
    paths = (jax.tree_util.keystr(path, simple=True, separator="/") for path, _ in leaves)
    return {_stored_name(path): leaf for path, (_, leaf) in zip(paths, leaves, strict=True)}


def _stored_name(path: str) -> str:
    for start, stored in STORED_AS.items():
        if f"{path}/".startswith(f"{start}/"):
            return stored + path.removeprefix(start)
    return path


def restored(like: T, arrays: Mapping[str, Any]) -> T:
    """The state among a checkpoint's `arrays`, with the structure and the devices of `like`."""
    leaves = []
    for name, leaf in named(like).items():
        if name in OPTIONAL and name not in arrays:
            leaves.append(leaf + OPTIONAL[name])
            continue
        if name not in arrays or arrays[name].shape != leaf.shape:
            raise InputError(
                f"The checkpoint has no {name} that fits this run; start again with overwrite=true."
            )
        shared = isinstance(leaf, jax.Array) and len(leaf.sharding.device_set) > 1
        leaves.append(parallel.put(arrays[name], leaf.sharding) if shared else arrays[name][...])
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def exists(folder: Path) -> bool:
    return (folder / files.CHECKPOINT).is_file()


def write(folder: Path | None, checkpoint: Checkpoint) -> None:
    """Replace the folder's checkpoint in one step.

    Across hosts, each but the first gives no `folder`, and only hands over its share of the arrays.
    """
    given = checkpoint.arrays.items()
    arrays = {name: x if isinstance(x, Pieces) else parallel.streamed(x) for name, x in given}
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)
        _store(folder, checkpoint._replace(arrays=arrays))
    for array in arrays.values():
        if isinstance(array, Pieces):
            array.discard()


def _store(folder: Path, checkpoint: Checkpoint) -> None:
    with (
        files.replacing(folder / files.CHECKPOINT) as temporary,
        files.writable(temporary) as stream,
        h5py.File(stream, "w") as file,
    ):
        file.attrs["format_version"] = layout.FORMAT_VERSION
        file["facts"] = json.dumps(checkpoint.facts, default=layout.plain)
        for name, array in checkpoint.arrays.items():
            if isinstance(array, Pieces):
                array.fill(file.create_dataset(f"arrays/{name}", array.shape, array.dtype))
            else:
                file[f"arrays/{name}"] = np.asarray(array)


@contextlib.contextmanager
def opened(folder: Path) -> Iterator[Checkpoint]:
    """The folder's checkpoint, whose arrays are read as they are sliced."""
    path = folder / files.CHECKPOINT
    with contextlib.ExitStack() as stack:
        try:
            file = stack.enter_context(h5py.File(stack.enter_context(path.open("rb")), "r"))
            reading.require_known_format(path, file.attrs["format_version"])
            found = Checkpoint(json.loads(file["facts"][()]), file["arrays"], stack.close)
        except (OSError, KeyError) as error:
            raise InputError(
                f"{path} is not a readable checkpoint ({error}); start again with overwrite=true."
            ) from None
        yield found
