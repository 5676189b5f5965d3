"""Opening results."""

import contextlib
import os
from pathlib import Path

import xarray as xr

from meanfield.errors import InputError
from meanfield.storage.files import RESULT, require_file
from meanfield.storage.layout import FORMAT_VERSION

EAGER_BYTES = 2**27


def require_known_format(path: Path, version: int) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this meanfield reads up to "
            f"{FORMAT_VERSION}; upgrade meanfield."
        )


def read_result(path: str | os.PathLike[str]) -> xr.Dataset:
    """Read a result file, or the one in a folder.

    A large file stays open, and its bulky arrays are read when they are used. Opening it again by
    name would not do: a running job may have replaced it by then.
    """
    file = Path(path).expanduser()
    wanted = f"a {RESULT} or the folder that holds one"
    file = require_file(file / RESULT if file.is_dir() else file, wanted)
    with contextlib.ExitStack() as opened:
        dataset = opened.enter_context(_open(file))
        version = dataset.attrs.get("format_version")
        if version is None or "command" not in dataset.attrs:
            raise InputError(f"{file} was not written by meanfield; give a run's {RESULT}.")
        require_known_format(file, version)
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
