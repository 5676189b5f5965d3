"""Writing files so that a reader or a crash never meets half of one."""

import contextlib
import io
import json
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from meanfield.errors import InputError

RESULT = "result.h5"
SUMMARY = "summary.json"
CHECKPOINT = "checkpoint.h5"
REQUEST = ".request.json"
"""The keys of a finished command that has no checkpoints, for `resume=true` to compare."""

PARTS, SETTINGS = ".parts", ".settings.json"
"""What such a command has finished so far, and the arguments that it was called with."""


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
    shutil.rmtree(folder / PARTS, ignore_errors=True)
    stale = [
        folder / SUMMARY,
        folder / REQUEST,
        folder / SETTINGS,
        *(p for name in (RESULT, CHECKPOINT) for p in folder.glob(f".{name}.*.tmp*")),
    ]
    for path in stale if keep_checkpoint else [*stale, folder / CHECKPOINT]:
        path.unlink(missing_ok=True)


def write_json(path: Path, content: Any) -> None:
    with replacing(path) as temporary:
        temporary.write_text(json.dumps(content, indent=2, allow_nan=False) + "\n")


def require_free(folder: str | os.PathLike[str], *, overwrite: bool) -> Path:
    """Make `folder`, and refuse if a run's files there would destroy another run's."""
    path = Path(folder).expanduser()
    taken = any((path / name).exists() for name in (RESULT, SUMMARY, CHECKPOINT))
    if not overwrite and (taken or any((path / PARTS).glob("*.npz"))):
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
