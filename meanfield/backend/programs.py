"""`jax.jit`, with a cache that spares a later process the tracing as well as the compiling.

JAX's own cache knows a program by its traced form, and tracing a solver takes ten times as long as
a short run. It still serves whatever has no fingerprint.
"""

import collections
import contextlib
import copyreg
import functools
import gc
import io
import math
import pickle
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable
from jax.experimental.layout import Layout

from meanfield import sources
from meanfield.backend import cache, fingerprint, lowering, runtime

MOST_LOADED = 256
MAPPED_SHARE = 0.4

_loaded: collections.OrderedDict[str, Any] = collections.OrderedDict()


class Program:
    """A function of pytrees of arrays. Its keyword-only arguments are static.

    Args:
        donate: The position of an argument that a call uses up.
        effort: How hard the compiler tries: see `lowering.compiler_options`.
    """

    def __init__(self, function: Callable, *, donate: int | None = None, effort: str = "full"):
        self._function, self._donate, self._effort = function, donate, effort

    def with_effort(self, effort: str) -> "Program":
        return Program(self._function, donate=self._donate, effort=effort)

    def __call__(self, *arguments: Any, **static: Any) -> Any:
        return self.compiled(*arguments, **static)(*arguments)

    def lower(self, *arguments: Any, **static: Any) -> jax.stages.Lowered:
        jitted = _jitted(self._function, tuple(static), self._donate, self._effort)
        return jitted.lower(*arguments, **static)

    def compiled(self, *arguments: Any, **static: Any) -> Callable[..., Any]:
        """The function for `arguments` of these shapes, without its `static` ones."""
        settings = [static, self._donate, self._effort]
        key = cache.folder and fingerprint.of_call(self._function, arguments, settings)
        if key not in _loaded:
            make_room()
        if not key:
            return self.lower(*arguments, **static).compile()
        found = _loaded.pop(key, None) or _read(key, arguments)
        if found is None:
            # Code that has come out of JAX's cache cannot be stored again: it loses its kernels.
            # Under a name of its own that is never written there, it never does.
            apart = Program(_renamed(self._function), donate=self._donate, effort=self._effort)
            with runtime.setting("jax_persistent_cache_min_compile_time_secs", math.inf):
                found = apart.lower(*arguments, **static).compile()
            _write(key, found)
        _loaded[key] = found
        if len(_loaded) > MOST_LOADED:
            _loaded.popitem(last=False)
        return found


def make_room() -> None:
    """Drop all compiled code if there is much. It is loaded or compiled again as it is needed.

    Each kernel is mapped into memory apart, and XLA aborts a process that has no mappings left.
    """
    _make_room(int(time.monotonic()))


@functools.lru_cache(1)
def _make_room(second: int) -> None:
    """Once in a `second` at most, as counting takes milliseconds."""
    with contextlib.suppress(OSError):  # only Linux has these files
        most = int(Path("/proc/sys/vm/max_map_count").read_text())
        if Path("/proc/self/maps").read_bytes().count(b"\n") > MAPPED_SHARE * most:
            _loaded.clear()
            jax.clear_caches()
            gc.collect()


def brief(function: Callable) -> Program:
    """A program that does so little that only its compiling counts."""
    return Program(function, effort="least")


@functools.cache
def _renamed(function: Callable) -> Callable:
    def renamed(*arguments: Any, **static: Any) -> Any:
        return function(*arguments, **static)

    renamed.__name__ = f"{function.__name__}_kept"
    return renamed


@functools.cache
def _jitted(function: Callable, static: tuple[str, ...], donate: int | None, effort: str) -> Any:
    options = lowering.compiler_options(effort)
    donated = () if donate is None else donate
    return jax.jit(
        function, static_argnames=static, donate_argnums=donated, compiler_options=options
    )


def _automatic_layout() -> Any:
    return Layout.AUTO


# JAX 0.12 compares this marker by identity, but would pickle a copy. The results of a stored
# program would then have a type that equals no other, and could not be carried through a loop.
copyreg.pickle(type(Layout.AUTO), lambda _: (_automatic_layout, ()))


class _Pickler(pickle.Pickler):
    def persistent_id(self, value: Any) -> str | None:
        return "no wrapper" if value is fingerprint.NO_WRAPPER else None


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, name: str) -> Any:
        return fingerprint.NO_WRAPPER


def _write(key: str, compiled: jax.stages.Compiled) -> None:
    if sources.digest() != sources.AT_IMPORT:
        return
    try:
        code, _, outputs = serialize_executable.serialize(compiled)
        _Pickler(stream := io.BytesIO()).dump((code, outputs))
    except (ValueError, TypeError, AttributeError, RuntimeError, pickle.PicklingError):
        return  # such as a program that calls back into Python
    cache.write(key, stream.getvalue())


def _read(key: str, arguments: tuple) -> jax.stages.Compiled | None:
    content = cache.read(key)
    if content is None or sources.digest() != sources.AT_IMPORT:
        return None
    code, outputs = _Unpickler(io.BytesIO(content)).load()
    if b"lapack_" in code:  # JAX finds those routines only as it lowers one; a call would crash
        jax.jit(jnp.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
    inputs, device = jax.tree.structure((arguments, {})), runtime.device()
    try:
        return serialize_executable.deserialize_and_load(
            code, inputs, outputs, device.client, [device]
        )
    except RuntimeError:  # the device's driver no longer takes it
        return None
