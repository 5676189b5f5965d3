"""The machine under a run: precision, device and memory."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import psutil
from jax._src import lib

from meanfield.core.refusals import require_choice
from meanfield.errors import InputError

UNSOUND_CUBLAS, BLACKWELL = range(120800, 130200), range(10, 12)
"""These versions of cuBLAS can corrupt results on cards of these major compute capabilities."""


def require_sound_libraries() -> None:
    """Refuse a card and a cuBLAS that JAX knows to be unsafe together, of which it only logs."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    card = jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen
    major = str(getattr(card, "compute_capability", "")).partition(".")[0]
    if not (major.isdigit() and int(major) in BLACKWELL and lib.cuda_versions):
        return
    if (version := lib.cuda_versions.cublas_get_version()) in UNSOUND_CUBLAS:
        raise InputError(
            f"On the {card.device_kind}, cuBLAS {version // 10000}.{version // 100 % 100} can "
            "corrupt results without a sign. Install meanfield with its [cuda13] extra alone, or "
            "build the image with --build-arg CUDA=13."
        )


@contextlib.contextmanager
def working_precision(precision: str) -> Iterator[np.dtype]:
    """Make `precision` JAX's default inside this block alone."""
    require_choice("precision", precision, ("float32", "float64"))
    with jax.enable_x64(precision == "float64"):
        yield np.dtype(precision)


@contextlib.contextmanager
def setting(name: str, value: Any) -> Iterator[None]:
    """Give one of JAX's settings a `value` inside this block."""
    usual = jax.config.values[name]
    jax.config.update(name, value)
    try:
        yield
    finally:
        jax.config.update(name, usual)


def default_dtype() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(float))


def batch_cells() -> int:
    """Return how many cells make a batch: what fits in a CPU's cache, or enough to fill any other
    device.
    """
    return 2**16 if device().platform == "cpu" else 2**24


def on_device(tree: Any, dtype: np.dtype) -> Any:
    """Return a pytree of numbers, as device arrays of one floating-point type. Indices are kept."""

    def converted(leaf: Any) -> Any:
        indices = isinstance(leaf, jax.Array) and leaf.dtype == np.int32
        return leaf if indices else np.asarray(leaf, dtype)

    return jax.device_put(jax.tree.map(converted, tree))


def device() -> Any:
    """Return the device on which new arrays land."""
    (found,) = jax.device_put(0.0).devices()
    return found


def device_name(count: int = 1) -> str:
    found = device()
    if count > 1:
        return f"{count} × {found.platform} ({found.device_kind})"
    return f"{found.platform}:{found.id} ({found.device_kind})"


def host_memory(root: Path = Path("/")) -> int:
    """Return the bytes of main memory on hand, within the limits of a container or a scheduler's
    job.
    """
    limits, held = [psutil.virtual_memory().available], psutil.Process().memory_info().rss
    for file in _limit_files(root):
        with contextlib.suppress(OSError, ValueError):
            limits.append(max(int(file.read_text()) - held, 0))
    return min(limits)


def _limit_files(root: Path) -> Iterator[Path]:
    """Yield the files that hold the memory limits of this process's control group and of each above
    it.

    Both of Linux's versions of control groups are covered.
    """
    groups = {"": "/", "memory": "/"}
    with contextlib.suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= {name: group for name in controllers.split(",") if name in groups}
    for name, group in groups.items():
        own = Path(group.lstrip("/"))
        file = "memory.limit_in_bytes" if name else "memory.max"
        yield from (root / "sys/fs/cgroup" / name / folder / file for folder in (own, *own.parents))


def device_memory() -> int:
    """Return the bytes that arrays on the device may take."""
    statistics = device().memory_stats() or {}
    return statistics.get("bytes_limit") or host_memory()


def require_memory(what: str, needed: float, remedy: str, available: int | None = None) -> None:
    """Refuse a run that would be killed for lack of memory: by default, of the host's."""
    available = host_memory() if available is None else available
    if needed > available:
        raise InputError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB "
            f"is free; {remedy}."
        )
