"""Writing files so that a reader or a crash never meets half of one, and opening results."""

import contextlib
import json
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import xarray as xr

from meanfield.errors import InputError
from meanfield.storage.layout import FORMAT_VERSION

RESULT = "result.h5"
SUMMARY = "summary.json"
EAGER_BYTES = 2**27


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary name to write to, which becomes `path` in one step if the block succeeds."""
    temporary = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        yield temporary
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_json(path: Path, content: Any) -> None:
    with replacing(path) as temporary:
        temporary.write_text(json.dumps(content, indent=2, allow_nan=False) + "\n")


def require_free(folder: str | os.PathLike[str], *, overwrite: bool) -> Path:
    """Make `folder`, and refuse if a run's files there would destroy another run's."""
    path = Path(folder).expanduser()
    if not overwrite and any((path / name).exists() for name in (RESULT, SUMMARY)):
        raise InputError(
            f"output={folder} already holds a result; choose another folder, or add overwrite=true."
        )
    try:
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        raise InputError(
            f"output={folder} cannot be written ({error.strerror}); choose another folder."
        ) from None
    return path


def read_result(path: str | os.PathLike[str]) -> xr.Dataset:
    """Read a result file, or the one in a folder.

    A large file stays open, and its bulky arrays are read when they are used. Opening it again by
    name would not do: a running job may have replaced it by then.
    """
    file = Path(path).expanduser()
    file = file / RESULT if file.is_dir() else file
    if not file.is_file():
        raise InputError(f"{file} does not exist; give a {RESULT} or the folder that holds one.")
    with contextlib.ExitStack() as opened:
        dataset = opened.enter_context(_open(file))
        version = dataset.attrs.get("format_version")
        if version is None or "time" not in dataset.variables:
            raise InputError(f"{file} was not written by meanfield; give a run's {RESULT}.")
        if version > FORMAT_VERSION:
            raise InputError(
                f"{file} has format version {version}, and this meanfield reads up to "
                f"{FORMAT_VERSION}; upgrade meanfield."
            )
        if dataset.nbytes <= EAGER_BYTES:
            return dataset.load()
        opened.pop_all()
        return dataset


def _open(file: Path) -> xr.Dataset:
    # Results are replaced whole and never changed, so they need no lock. But if this process has
    # the file open already, HDF5 insists on the same choice as then.
    for locking in (False, None):
        try:
            options = {"phony_dims": "access", "driver_kwds": {"locking": locking}}
            return xr.open_dataset(file, engine="h5netcdf", **options)  # type: ignore[arg-type]
        except (OSError, ValueError) as error:
            cause = error
    raise InputError(f"{file} is not a readable result ({cause}); give a {RESULT}.")
