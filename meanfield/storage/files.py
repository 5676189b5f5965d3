"""Writing files so that a reader or a crash never meets half of one."""

import contextlib
import io
import json
import os
import shutil
import tempfile
import uuid
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from meanfield.errors import InputError
from meanfield.storage.claims import require_held

RESULT = "result.h5"
SUMMARY = "summary.json"
CHECKPOINT = "checkpoint.h5"
REQUEST = ".request.json"
"""Up to release 0.2, the config keys of a finished command that has no checkpoint."""

PARTS, SETTINGS = ".parts", ".settings.json"
"""The work that a command has kept so far, and the settings of one that has no checkpoint."""


def beside(path: Path) -> Path:
    """Return a hidden name beside a `path`. Processes on two nodes may have the same number."""
    return path.with_name(f".{path.name}.{os.getpid()}.{uuid.uuid4().hex[:8]}.tmp")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary name to write to, which becomes `path` in one step if the block succeeds."""
    temporary = beside(path)
    try:
        yield temporary
        commit(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def commit(temporary: Path, path: Path) -> None:
    """Rename a file once it is on the disk, so that even a power cut leaves one version whole."""
    require_held(path)
    with temporary.open("r+b") as file:
        os.fsync(file.fileno())
    require_held(path)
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


def remove(folder: Path, *names: str) -> None:
    """Remove the files and folders of these `names` from a run's `folder`, in that order."""
    for path in (folder / name for name in names):
        require_held(path)
        if path.is_dir():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink(missing_ok=True)


def clear(folder: Path, keep: Collection[str] = ()) -> None:
    """Remove all of a run's own files but its result and those to `keep`, with what killed runs
    left half written.
    """
    names = [name for name in (SUMMARY, REQUEST, SETTINGS, CHECKPOINT, PARTS) if name not in keep]
    kinds = (RESULT, SUMMARY, SETTINGS, CHECKPOINT)
    remove(folder, *names, *(p.name for name in kinds for p in folder.glob(f".{name}.*.tmp*")))


def write_json(path: Path, content: Any, *, strict: bool = True) -> None:
    """Write plain data. Unless it is `strict`, it may hold numbers that only Python can read."""
    with replacing(path) as temporary:
        temporary.write_text(json.dumps(content, indent=2, allow_nan=not strict) + "\n")


def write_result(folder: Path, data: Any, summary: Any, keep: Collection[str] = ()) -> None:
    """Write a whole dataset and its `summary`, and `clear` the folder of another result's files."""
    with replacing(folder / RESULT) as temporary:
        with writable(temporary) as stream:
            data.drop_encoding().to_netcdf(stream, engine="h5netcdf")
        remove(folder, *{SUMMARY, REQUEST, SETTINGS, CHECKPOINT}.difference(keep))
    write_json(folder / SUMMARY, summary)
    clear(folder, [SUMMARY, *keep])


def is_taken(folder: Path) -> bool:
    """Whether a `folder` holds a run's result, or work towards one."""
    written = any((folder / name).exists() for name in (RESULT, SUMMARY, CHECKPOINT))
    return written or any(folder.glob(f"{PARTS}/[!.]*"))


def require_free(folder: str | os.PathLike[str], *, overwrite: bool) -> Path:
    """Make `folder`, and refuse if a run's files there would destroy another run's."""
    path = Path(folder).expanduser()
    if not overwrite and is_taken(path):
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
