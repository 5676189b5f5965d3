"""One writer at a time in an output folder, on any node and any file system.

No lock is used, since some clusters have none and others keep theirs within a node. A job writes a
file of its own into the folder, and has the claim if it then finds no other. If two find each
other, both withdraw and try again. The holder changes its file every second, which shows other
nodes that it is alive without their clocks having to agree.
"""

import contextlib
import errno
import json
import os
import random
import socket
import sys
import threading
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil

from meanfield.errors import InputError, MeanfieldError

PREFIX = ".claim."

BEAT = 1.0
"""The seconds between two changes of a claim's file."""

SILENCE = 30
"""A job on another node counts as dead once it has missed so many beats."""

OLD, SHORT_SILENCE = 600, 5
"""A file that seems over so many seconds old is watched for only so many beats."""

COUNTER = 12
"""A claim's file begins with so many digits, which count its beats."""

FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)

_held: dict[tuple[Path, int, int], Path] = {}
"""The file of each claim, by its folder and by the process and the thread that hold it."""

_ours: set[str] = set()
"""The names of the files with which this process holds a claim, or is asking for one."""


@contextlib.contextmanager
def claimed(output: str | os.PathLike[str], purpose: str) -> Iterator[None]:
    """Be the only writer of the folder `output` in this block, which may lie within another such.

    A folder that cannot be written needs no claim. One that is made here, and left empty, goes.

    Raises:
        InputError: A live job has the folder.
    """
    folder = Path(output).expanduser().resolve()
    key = folder, os.getpid(), threading.get_ident()
    if key in _held:
        yield
        return
    new = [each for each in (folder, *folder.parents) if not os.path.lexists(each)]
    own, released = folder / f"{PREFIX}{uuid.uuid4().hex}", threading.Event()
    _ours.add(own.name)
    try:
        try:
            _take(own, purpose, str(output))
            _held[key] = own
            threading.Thread(target=_beat, args=(own, released), daemon=True).start()
        except OSError as error:
            if error.errno in FULL:
                raise
        yield
    finally:
        released.set()
        _held.pop(key, None)
        _ours.discard(own.name)
        with contextlib.suppress(OSError):
            own.unlink(missing_ok=True)
            for each in new:
                each.rmdir()


def require_held(path: Path) -> None:
    """Refuse to change a `path` in a folder whose claim this process has lost.

    That happens to a job which was frozen for so long that another took it for dead.
    """
    above = path.resolve().parents
    for (folder, process, _), own in list(_held.items()):
        if process == os.getpid() and folder in above and _read(own) is None:
            raise MeanfieldError(
                f"This job has lost its claim on {folder}, and writes no more there. Another took "
                f"it for dead, or {own.name} was deleted. Go on with resume=true."
            )


def _take(own: Path, purpose: str, output: str) -> None:
    def others() -> list[Path]:
        return [path for path in own.parent.glob(f"{PREFIX}*") if path != own]

    seen = set()
    while True:
        live = {path: writer for path in others() if (writer := _writer(path)) is not None}
        for path, writer in live.items():
            # At first sight it may be one that is about to withdraw.
            if (sighting := (path, writer.get("since"))) in seen:
                raise InputError(
                    f"output={output} is in use by {_in_words(writer)}; wait for that job, stop "
                    "it, or choose another output."
                )
            seen.add(sighting)
        if not live:
            own.parent.mkdir(parents=True, exist_ok=True)
            with contextlib.suppress(FileNotFoundError):  # a job that made the folder has left
                own.write_bytes(b"0" * COUNTER + json.dumps(_this_job(own, purpose)).encode())
                if not others():
                    return
                own.unlink()
        time.sleep(random.SystemRandom().uniform(0.05, 0.25))


def _beat(own: Path, released: threading.Event) -> None:
    count = 0
    while not released.wait(BEAT):
        with contextlib.suppress(OSError), own.open("r+b") as file:
            file.write(b"%0*d" % (COUNTER, count := count + 1))


def _this_job(own: Path, purpose: str) -> dict[str, Any]:
    return {
        "purpose": purpose,
        "file": str(own),
        "host": socket.gethostname(),
        "machine": _machine(),
        "process": os.getpid(),
        "born": psutil.Process().create_time(),
        "slurm": os.environ.get("SLURM_JOB_ID"),
        "since": time.time(),
    }


def _machine() -> list[str]:
    """Name the place within which process numbers mean the same: a container, or a booted node."""
    found = [socket.gethostname()]
    with contextlib.suppress(OSError):  # only Linux has these
        found.append(str(Path("/proc/self/ns/pid").readlink()))
        found.append(Path("/proc/sys/kernel/random/boot_id").read_text().strip())
    return found


def _writer(path: Path) -> dict[str, Any] | None:
    """Return the job that a claim's file describes, if it is alive. A dead one's is deleted."""
    if (first := _read(path)) is None:
        return None
    writer = _parsed(first)
    alive = _runs_here(path, writer)
    if alive is None:
        alive = _changes(path, first)
    if not alive:
        path.unlink(missing_ok=True)
    return (writer or _parsed(_read(path) or b"")) if alive else None


def _runs_here(path: Path, writer: dict[str, Any]) -> bool | None:
    """Whether a `writer` on this machine is alive; or `None` if that cannot be told from here."""
    if writer.get("machine") != _machine():
        return None
    if writer["process"] == os.getpid() and path.name not in _ours:
        return False
    try:
        process = psutil.Process(writer["process"])
        if process.status() == psutil.STATUS_ZOMBIE:
            return False
        # Otherwise its number has been used again, the clock has been set, or this is a copy.
        same = abs(process.create_time() - writer["born"]) < 2 and writer["file"] == str(path)
        return same or None
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return None


def _changes(path: Path, first: bytes) -> bool:
    """Watch a claim's file, and return whether it changes before its job counts as dead."""
    with contextlib.suppress(FileNotFoundError):
        beats = SHORT_SILENCE if time.time() - path.stat().st_mtime > OLD else SILENCE
        for tenth in range(10 * beats):
            time.sleep(BEAT / 10)
            if _read(path) != first:
                return True  # if it has gone, the next look will show that
            if tenth == 30:
                silent = _in_words(_parsed(first))
                print(f"Waiting up to {beats * BEAT:g} s for a sign of {silent}", file=sys.stderr)
    return False


def _read(path: Path) -> bytes | None:
    """Read a file afresh. Unlike a look at its time, that gets past the caches of NFS."""
    try:
        return path.read_bytes()
    except OSError as error:
        if error.errno in (errno.ENOENT, errno.ESTALE):
            return None
        if error.errno == errno.EACCES:  # another user's
            return str(path.stat().st_mtime_ns).encode()
        raise


def _parsed(content: bytes) -> dict[str, Any]:
    with contextlib.suppress(ValueError, TypeError):  # it may be half written
        return dict(json.loads(content[COUNTER:]))
    return {}


def _in_words(writer: dict[str, Any]) -> str:
    if not writer:
        return "another job"
    since = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(writer["since"]))
    slurm = f", Slurm job {writer['slurm']}" if writer["slurm"] else ""
    return (
        f"{writer['purpose']} (process {writer['process']} on {writer['host']}{slurm}, "
        f"since {since})"
    )
