"""The folder in which compiled code is kept between runs."""

import contextlib
import hashlib
import os
import platform
import re
import sys
import tempfile
from pathlib import Path

import filelock
import jax
from jax.experimental.compilation_cache import compilation_cache

MAX_BYTES = 2**30
"""The most that JAX's own entries in the cache may take. Whole programs may take as much again."""

folder: Path | None = None
"""The folder of the whole programs, once the cache is on."""


def enable_cache() -> None:
    """Keep compiled code for later processes, as the command line does.

    It goes into `~/.cache/meanfield`, or JAX's cache folder if you have set one. A folder that
    cannot be written is done without.
    """
    global folder
    given = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    if folder or "://" in (given or ""):
        return
    with contextlib.suppress(OSError, RuntimeError):
        base = Path(given or os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        own = base / "meanfield" / f"{_processor()}-{cores()}"
        (own / "programs").mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=own / "programs").close()
        folder = own / "programs"
        if not given and _can_lock(own):
            _remove_unfinished(own)
            jax.config.update("jax_compilation_cache_dir", str(own))
            # Only with a size limit does JAX lock the folder, so that jobs can share it.
            jax.config.update("jax_compilation_cache_max_size", MAX_BYTES)
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
            compilation_cache.reset_cache()


def _can_lock(own: Path) -> bool:
    """Whether files in a folder can be locked. If not, JAX's part of the cache is done without.

    JAX would make a file stand for the lock. A job that is killed leaves that behind, and then
    every use of the cache waits for it in vain.
    """
    if sys.platform == "win32":
        return True
    import fcntl

    with contextlib.suppress(OSError), tempfile.TemporaryFile(dir=own) as file:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return True
    return False


def _remove_unfinished(own: Path) -> None:
    """Delete JAX's half-written entries.

    A job that is killed leaves one, and every later write then fails.
    """

    def unfinished() -> list[Path]:
        names = {path.name for path in own.iterdir()}
        entries = (name for name in names if name.endswith("-cache"))
        return [own / name for name in entries if name.removesuffix("cache") + "atime" not in names]

    if unfinished():
        with filelock.FileLock(own / ".lockfile", timeout=10):  # another may still be writing
            for path in unfinished():
                path.unlink()


def read(key: str) -> bytes | None:
    """Return what was written under `key`, if it is still there and whole."""
    with contextlib.suppress(OSError):
        stored = (path := Path(folder or "", key)).read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            os.utime(path)
            return stored[32:]
    return None


def write(key: str, content: bytes) -> None:
    """Keep `content` if there is room on the disk, and drop what has gone unused the longest."""
    assert folder is not None
    with contextlib.suppress(OSError), tempfile.NamedTemporaryFile(dir=folder) as file:
        file.write(hashlib.sha256(content).digest() + content)
        file.flush()
        Path(file.name).replace(folder / key)
        Path(file.name).touch()  # for the context to remove
        entries, total = [(path.stat(), path) for path in folder.iterdir()], 0
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            if (total := total + status.st_size) > MAX_BYTES:
                path.unlink()


def _processor() -> str:
    """Return a name for this processor's instruction set: a cluster's nodes differ, yet share a
    home.
    """
    info = Path("/proc/cpuinfo")
    flags = re.findall(r"^(?:flags|Features).*", info.read_text(), re.M) if info.exists() else []
    return f"{platform.machine()}-{hashlib.sha256(repr(flags[:1]).encode()).hexdigest()[:8]}"


def cores() -> int:
    """Return how many cores this process may use.

    XLA builds that into the code, but leaves it out of the cache's key.
    """
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
