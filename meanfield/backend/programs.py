"""`jax.jit`, with a cache that spares a later process the tracing as well as the compiling.

JAX's own cache knows a program by its traced form, and tracing a solver takes ten times as long as
a short run. It still serves whatever has no fingerprint.
"""

import collections
import contextlib
import functools
import gc
import math
import time
from collections.abc import Callable, Iterable
from concurrent import futures
from pathlib import Path
from typing import Any

import jax
import numpy as np

from meanfield.backend import cache, executables, fingerprint, lowering, runtime
from meanfield.backend.native import loading

MOST_LOADED = 256
"""How many programs are kept ready in memory."""

MAPPED_SHARE = 0.4
"""The share of a process's memory mappings at which compiled code is dropped."""

AT_ONCE = 0.02
"""A program that takes over so many seconds to compile was not in JAX's memory."""

Errand = Callable[[], object]
"""Work that only saves time later, such as compiling a program that will probably be needed."""

_loaded: collections.OrderedDict[Any, Any] = collections.OrderedDict()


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

    def often(self, *arguments: Any) -> Any:
        """Call it, and find its code again by the `arguments`' shapes alone, as `jax.jit` would.

        That is far quicker than its fingerprint, for a program that is called in a loop.
        """
        leaves, structure = jax.tree.flatten(arguments)
        kinds = tuple((np.shape(leaf), getattr(leaf, "dtype", type(leaf))) for leaf in leaves)
        key = (
            self._function,
            self._effort,
            structure,
            kinds,
            runtime.default_dtype(),
            runtime.device(),
            loading.target(),
        )
        found = _loaded.pop(key, None) or self.compiled(*arguments)
        _keep(key, found)
        return found(*arguments)

    def lower(self, *arguments: Any, **static: Any) -> jax.stages.Lowered:
        return self._jitted(static).lower(*arguments, **static)

    def compiled(
        self, *arguments: Any, meanwhile: Errand | None = None, **static: Any
    ) -> Callable[..., Any]:
        """Return the function for `arguments` of these shapes, without its `static` ones.

        If it must be compiled and there is a spare core, `meanwhile` is called while XLA works.
        """
        settings = [static, self._donate, self._effort]
        key = cache.folder and fingerprint.of_call(self._function, arguments, settings)
        if key not in _loaded:
            make_room()
        if not key:
            return _compile(self.lower(*arguments, **static), meanwhile)
        found = _loaded.pop(key, None) or executables.read(key, arguments)
        if found is None:
            # Code that has come out of JAX's cache cannot be stored again: it loses its kernels.
            # Under a name of its own that is never written there, it never does.
            apart = self._jitted(static, "_kept")
            with runtime.setting("jax_persistent_cache_min_compile_time_secs", math.inf):
                found = _compile(apart.lower(*arguments, **static), meanwhile)
            executables.write(key, found)
        _keep(key, found)
        return found

    def _jitted(self, static: Iterable[str], suffix: str = "") -> Any:
        settings = tuple(static), self._donate, self._effort, suffix
        return _jitted(self._function, *settings, loading.target())


def _compile(lowered: jax.stages.Lowered, meanwhile: Errand | None) -> jax.stages.Compiled:
    """Compile a program. XLA needs no Python for that, so this thread is free for an errand.

    The errand stays on this thread because tracing reads JAX's settings, which are the thread's.
    """
    if meanwhile is None or cache.cores() == 1:
        return lowered.compile()
    with futures.ThreadPoolExecutor(1) as pool:
        compiling = pool.submit(lowered.compile)
        if futures.wait([compiling], AT_ONCE).not_done:
            meanwhile()
        return compiling.result()


def _keep(key: Any, compiled: Callable) -> None:
    _loaded[key] = compiled
    if len(_loaded) > MOST_LOADED:
        _loaded.popitem(last=False)


def make_room() -> None:
    """Drop the package's compiled code if there is much. It is made again as it is needed.

    Each kernel is mapped into memory apart, and XLA aborts a process that has no mappings left.
    """
    _make_room(int(time.monotonic()))


@functools.lru_cache(1)
def _make_room(second: int) -> None:
    """Act on the number of mappings. Counting them is slow, so it is done once a `second`."""
    if short_of_mappings():
        _loaded.clear()
        _jitted.cache_clear()
        gc.collect()


def short_of_mappings() -> bool:
    """Whether the process has used `MAPPED_SHARE` of the memory mappings that it may have."""
    with contextlib.suppress(OSError):  # only Linux has these files
        most = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > MAPPED_SHARE * most
    return False


def brief(function: Callable) -> Program:
    """Return a program that does so little that only its compiling counts."""
    return Program(function, effort="least")


@functools.cache
def _jitted(
    function: Callable,
    static: tuple[str, ...],
    donate: int | None,
    effort: str,
    suffix: str,
    kernels: str | None,
) -> Any:
    """Return `jax.jit` of a wrapper round a `function`, whose name ends in the `suffix`.

    There is one for each choice of native `kernels`, since JAX would not trace it again for that.

    JAX keeps compiled code for as long as the function lives. Nothing else holds the wrapper, so
    clearing this cache frees that code, and leaves alone whatever the user has compiled.
    """

    def wrapper(*arguments: Any, **static: Any) -> Any:
        return function(*arguments, **static)

    wrapper.__name__ = function.__name__ + suffix
    options, donated = lowering.compiler_options(effort), () if donate is None else donate
    return jax.jit(
        wrapper, static_argnames=static, donate_argnums=donated, compiler_options=options
    )
