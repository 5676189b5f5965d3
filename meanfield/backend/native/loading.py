"""Choosing between the native kernels and their JAX form, and loading the former."""

import ctypes
import functools
import os
import sys

import jax

from meanfield.backend import lowering
from meanfield.backend.native import build
from meanfield.core.refusals import require_choice

VECTOR_BYTES = {"portable": 16, "avx2": 32, "avx512": 64}

CHOICES = ("native", "jax", *VECTOR_BYTES)
"""What `MEANFIELD_KERNELS` may be. A set of instructions is the widest that may be used."""


class Unavailable(Exception):
    """No native library can be used."""


def target() -> str | None:
    """Return XLA's name for the native kernels that run here, or `None` if the JAX form does."""
    return _chosen()[0]


def form() -> str:
    """Return `"native"` or `"jax"`. A process is told once if it has to take the slower one."""
    name, cause = _chosen()
    if cause:
        _say_once(cause)
    return "native" if name else "jax"


def _chosen() -> tuple[str | None, str]:
    wanted = os.environ.get("MEANFIELD_KERNELS") or "native"
    require_choice("MEANFIELD_KERNELS", wanted, CHOICES)
    if wanted == "jax" or lowering.platform() != "cpu":
        return None, ""
    return _widest(VECTOR_BYTES.get(wanted, max(VECTOR_BYTES.values())))


@functools.cache
def _widest(most_bytes: int) -> tuple[str | None, str]:
    """Load the widest library that the processor can run. Return its name, or why there is none."""
    try:
        most_bytes = min(most_bytes, _opened("portable").meanfield_vector_bytes())
        built = [
            name
            for name, size in VECTOR_BYTES.items()
            if size <= most_bytes and (build.SOURCES / build.library_name(name)).exists()
        ]
        return _registered(built[-1]), ""
    except Unavailable as cause:
        return None, str(cause)


def _opened(instructions: str) -> ctypes.CDLL:
    try:
        path, failure = build.SOURCES / build.library_name(instructions), build.FAILURE
        if not path.exists() and path.with_name(failure).exists():
            cause = path.with_name(failure).read_text(encoding="utf-8")
            raise Unavailable(f"was not built, as {cause}")
        if not path.exists():
            raise Unavailable("has not been built from these sources")
        return ctypes.CDLL(str(path))
    except OSError as error:
        raise Unavailable(f"cannot be loaded ({error})") from None


@functools.cache
def _registered(instructions: str) -> str:
    name, handler = f"meanfield_{instructions}", _opened(instructions).meanfield_kernels
    # Until the backend has started, XLA puts off its check of the library's version. A failure
    # would then stop the whole backend.
    jax.devices("cpu")
    try:
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
    except RuntimeError as error:
        raise Unavailable(f"does not suit this jaxlib ({error})") from None
    return name


@functools.cache
def _say_once(cause: str) -> None:
    print(
        f"Note: scheme=remap is on its slower JAX form, because the native library {cause}. With a "
        "C++17 compiler on the path, run `python -m meanfield.backend.native.build`. "
        "MEANFIELD_KERNELS=jax takes the slower form without this note.",
        file=sys.stderr,
    )
