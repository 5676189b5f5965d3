"""`jax.jit`, with a cache that spares a later process the tracing as well as the compiling.

JAX's own cache knows a program by its traced form, and tracing a solver takes ten times as long as
a short run. It still serves whatever has no fingerprint.
"""

import collections
import contextlib
import contextvars
import dataclasses
import functools
import gc
import math
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from pathlib import Path
from typing import Any

import jax
import numpy as np

from meanfield.backend import cache, editions, executables, fingerprint, lowering, runtime
from meanfield.backend.native import loading
from meanfield.errors import MeanfieldError, NotConverged

MOST_LOADED = 256
"""How many programs are kept ready in memory."""

MAPPED_SHARE = 0.4
"""The share of a process's memory mappings at which compiled code is dropped."""

AT_ONCE = 0.02
"""A program that takes over so many seconds to compile was not in JAX's memory."""

_loaded: collections.OrderedDict[Any, Any] = collections.OrderedDict()
_errand = contextvars.ContextVar[Callable[[], object] | None]("errand", default=None)


@dataclasses.dataclass(frozen=True)
class Program:
    """A function of pytrees of arrays. Its keyword-only arguments are static.

    Attributes:
        donate: The position of an argument that a call uses up.
        effort: How hard the compiler tries: see `lowering.compiler_options`.
        large: Whether it takes so long to compile that other work is worth doing `meanwhile`.
    """

    function: Callable
    _: dataclasses.KW_ONLY
    donate: int | None = None
    effort: str = "full"
    large: bool = False

    def with_effort(self, effort: str) -> "Program":
        return dataclasses.replace(self, effort=effort)

    def __call__(self, *arguments: Any, **static: Any) -> Any:
        return self.compiled(*arguments, **static)(*arguments)

    def often(self, *arguments: Any) -> Any:
        """Call it, and find its code again by the `arguments`' shapes alone, as `jax.jit` would.

        That is far quicker than its fingerprint, for a program that is called in a loop.
        """
        key = self._by_shapes(arguments), editions.current.value
        return _remembered(key, lambda: self.compiled(*arguments))(*arguments)

    def _by_shapes(self, arguments: tuple) -> tuple:
        leaves, structure = jax.tree.flatten(arguments)
        kinds = tuple((np.shape(leaf), getattr(leaf, "dtype", type(leaf))) for leaf in leaves)
        return self, structure, kinds, runtime.default_dtype(), runtime.device(), loading.target()

    def lower(self, *arguments: Any, **static: Any) -> jax.stages.Lowered:
        return self._jitted(static).lower(*arguments, **static)

    def compiled(self, *arguments: Any, **static: Any) -> Callable[..., Any]:
        """Return the function for `arguments` of these shapes, without its `static` ones."""
        settings = [static, self.donate, self.effort]
        key = cache.folder and fingerprint.of_call(self.function, arguments, settings)
        if key not in _loaded:
            make_room()
        if key:
            return _remembered(key, lambda: self._stored(key, arguments, static))
        if not editions.is_unknown():
            return _compile(self.lower(*arguments, **static), self.large)

        def traced() -> Callable[..., Any]:
            """Each command traces such code again, but compiles it only if it has changed."""
            lowered = self.lower(*arguments, **static)
            same = shapes, editions.digest(lowered)
            return _remembered(same, lambda: _compile(lowered, self.large))

        shapes = self._by_shapes(arguments), *static.items()
        return _remembered((shapes, editions.current.value), traced)

    def _stored(self, key: str, arguments: tuple, static: dict[str, Any]) -> Callable[..., Any]:
        """Return the program that is stored under a `key`, or compile it and store it."""
        if (found := executables.read(key, arguments)) is None:
            # Code that has come out of JAX's cache cannot be stored again: it loses its kernels.
            # Under a name of its own that is never written there, it never does.
            apart = self._jitted(static, "_kept")
            with runtime.setting("jax_persistent_cache_min_compile_time_secs", math.inf):
                found = _compile(apart.lower(*arguments, **static), self.large)
            executables.write(key, found)
        return found

    def _jitted(self, static: Iterable[str], suffix: str = "") -> Any:
        settings = tuple(static), self.donate, self.effort, suffix
        return _jitted(self.function, *settings, loading.target())


@contextlib.contextmanager
def meanwhile(errand: Callable[[], object], wanted: bool = True) -> Iterator[None]:
    """Run an `errand` while this block's first large program compiles, if there is a spare core.

    It must only save time later, as by compiling another program that will probably be needed.
    """
    token = _errand.set(errand if wanted and cache.cores() > 1 else None)
    try:
        yield
    finally:
        _errand.reset(token)


def _compile(lowered: jax.stages.Lowered, large: bool) -> jax.stages.Compiled:
    """Compile a program. XLA needs no Python for that, so this thread is free for an errand.

    The errand stays on this thread because tracing reads JAX's settings, which are the thread's.
    """
    if not large or (errand := _errand.get()) is None:
        return lowered.compile()
    with futures.ThreadPoolExecutor(1) as pool:
        compiling = pool.submit(lowered.compile)
        if futures.wait([compiling], AT_ONCE).not_done:
            _errand.set(None)
            with contextlib.suppress(MeanfieldError, NotConverged):  # the real work will say so
                errand()
        return compiling.result()


def _remembered(key: Any, make: Callable[[], Callable]) -> Callable:
    """Return the program that is in memory under a `key`, or else `make` it and keep it there."""
    _loaded[key] = found = _loaded.pop(key, None) or make()
    if len(_loaded) > MOST_LOADED:
        _loaded.popitem(last=False)
    return found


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
