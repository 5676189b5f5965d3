"""Writing files so that a reader or a crash never meets half of one, and opening results."""

import contextlib
import io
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
CHECKPOINT = "checkpoint.h5"
REQUEST = ".request.json"
"""The keys of a finished command that has no checkpoints, for `resume=true` to compare."""

EAGER_BYTES = 2**27


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary name to write to, which becomes `path` in one step if the block succeeds."""
    temporary = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        yield temporary
        commit(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def commit(temporary: Path, path: Path) -> None:
    """Rename a file once it is on the disk, so that even a power cut leaves one version whole."""
    with temporary.open("r+b") as file:
        os.fsync(file.fileno())
    temporary.replace(path)


class _Forgiving(io.FileIO):
    """Keeps a failed write to itself. HDF5 cannot close a file after one, and may crash."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        left = view
        try:
            while left and not self.failure:
                left = left[super().write(left) :]
        except OSError as error:
            self.failure = error
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return size or 0

    def require_sound(self, folder: Path | str) -> None:
        if self.failure:
            raise OSError(self.failure.errno, self.failure.strerror, str(folder))


@contextlib.contextmanager
def writable(path: Path, *, fresh: bool = True) -> Iterator[io.FileIO]:
    """A stream for HDF5 to write to. It takes no lock, and a full disk raises a plain `OSError`."""
    with _Forgiving(path, "w+" if fresh else "r+") as stream:
        try:
            yield stream
        finally:
            stream.require_sound(path.parent)


@contextlib.contextmanager
def scratch() -> Iterator[_Forgiving]:
    """Such a stream with no name, so that not even a killed run leaves it behind."""
    with tempfile.TemporaryFile() as file, _Forgiving(file.fileno(), "r+", closefd=False) as stream:
        yield stream


def clear(folder: Path, *, keep_checkpoint: bool) -> None:
    """Remove the mark of a finished run, what killed runs left half written, and a stale state."""
    stale = [
        folder / SUMMARY,
        folder / REQUEST,
        *(p for name in (RESULT, CHECKPOINT) for p in folder.glob(f".{name}.*.tmp*")),
    ]
    for path in stale if keep_checkpoint else [*stale, folder / CHECKPOINT]:
        path.unlink(missing_ok=True)


def require_known_format(path: Path, version: int) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this meanfield reads up to "
            f"{FORMAT_VERSION}; upgrade meanfield."
        )


def write_json(path: Path, content: Any) -> None:
    with replacing(path) as temporary:
        temporary.write_text(json.dumps(content, indent=2, allow_nan=False) + "\n")


def require_free(folder: str | os.PathLike[str], *, overwrite: bool) -> Path:
    """Make `folder`, and refuse if a run's files there would destroy another run's."""
    path = Path(folder).expanduser()
    if not overwrite and any((path / name).exists() for name in (RESULT, SUMMARY, CHECKPOINT)):
        raise InputError(
            f"output={folder} already holds a result; choose another folder, or add "
            "resume=true or overwrite=true."
        )
    try:
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        raise InputError(
            f"output={folder} cannot be written ({error.strerror}); choose another folder."
        ) from None
    return path


def require_file(path: str | os.PathLike[str], wanted: str) -> Path:
    file = Path(path).expanduser()
    if not file.is_file():
        raise InputError(
            f"{file} {'is a folder' if file.is_dir() else 'does not exist'}; give {wanted}."
        )
    return file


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
