"""checkpoint.h5: all that a solver needs, beside result.h5, to go on from where it was."""

import contextlib
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from meanfield.core.pieces import Pieces
from meanfield.errors import InputError
from meanfield.storage import files, layout


class Checkpoint(NamedTuple):
    facts: dict[str, Any]
    """Plain data: the run's place in time, and how much of result.h5 it had saved."""
    arrays: Mapping[str, Any]


def exists(folder: Path) -> bool:
    return (folder / files.CHECKPOINT).is_file()


def write(folder: Path, checkpoint: Checkpoint) -> None:
    """Replace the folder's checkpoint in one step. Arrays may come in `Pieces`."""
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
            files.require_known_format(path, file.attrs["format_version"])
            found = Checkpoint(json.loads(file["facts"][()]), file["arrays"])
        except (OSError, KeyError) as error:
            raise InputError(
                f"{path} is not a readable checkpoint ({error}); start again with overwrite=true."
            ) from None
        yield found
