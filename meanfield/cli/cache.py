"""Keeping compiled code between runs."""

import contextlib
import hashlib
import os
import platform
import re
import tempfile
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

MAX_BYTES = 2**30


def enable() -> None:
    """Turn on JAX's persistent cache, unless the user has set one up or it cannot be written."""
    if jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return
    with contextlib.suppress(OSError, RuntimeError):
        base = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = base / "meanfield" / f"{_processor()}-{_cores()}"
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        jax.config.update("jax_compilation_cache_dir", str(folder))
        # Only with a size limit does JAX lock the folder, so that jobs can share it.
        jax.config.update("jax_compilation_cache_max_size", MAX_BYTES)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
        compilation_cache.reset_cache()


def _processor() -> str:
    """A name for this processor's instruction set: a cluster's nodes differ, yet share a home."""
    info = Path("/proc/cpuinfo")
    flags = re.findall(r"^(?:flags|Features).*", info.read_text(), re.M) if info.exists() else []
    return f"{platform.machine()}-{hashlib.sha256(repr(flags[:1]).encode()).hexdigest()[:8]}"


def _cores() -> int:
    """XLA builds the number of threads into the code, but leaves it out of the cache's key."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
