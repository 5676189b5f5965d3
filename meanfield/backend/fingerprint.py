"""Naming a compiled program by all that it depends on, without tracing it."""

import dataclasses
import functools
import hashlib
import inspect
import operator
import os
import sys
from typing import Any

import equinox as eqx
import jax
import numpy as np

from meanfield import sources
from meanfield.backend import lowering, runtime
from meanfield.backend.native import loading

LIBRARIES = ("jax", "jaxlib", "equinox", "numpy", "scipy", "ml_dtypes")
TRUSTED = ("meanfield", "builtins", "abc", "collections", "dataclasses", "typing", *LIBRARIES)
"""The packages whose code is named by a version or a digest."""

MADE_IN_PYTHON = 1 << 9
"""CPython's flag for a class that was not compiled into the interpreter or a library."""

PLAIN = (type(None), bool, int, float, complex, str, bytes, np.dtype, np.generic)

NO_WRAPPER = jax.tree.structure(type("Empty", (eqx.Module,), {})()).node_data()[1][0]  # type: ignore[attr-defined]
"""A marker that Equinox puts into the structure of every module."""


class Foreign(Exception):
    """Something whose effect on a program cannot be known without tracing it."""


def of_call(function: Any, arguments: Any, settings: Any) -> str | None:
    """Return the name of the program that `function` makes of such `arguments` and static
    `settings`.

    There is none if a user's own code takes part, since that may read anything at all.
    """
    (leaves, structure), device = jax.tree.flatten(arguments), runtime.device()
    try:
        parts = [function, structure, [_kind(leaf, device) for leaf in leaves], settings]
        text = repr([_described(parts), _surroundings(device)])
    except Foreign:
        return None
    return hashlib.sha256(text.encode()).hexdigest()


def is_known(kind: type) -> bool:
    """Whether all the code of a class is the package's or a library's, with nothing put in."""
    try:
        return bool(_class(kind))
    except Foreign:
        return False


def _surroundings(device: Any) -> list[Any]:
    if sources.AT_IMPORT is None or jax.process_count() > 1:
        raise Foreign
    return [
        sources.AT_IMPORT,
        _versions(),
        [device.id, device.device_kind, device.client.platform_version, lowering.platform()],
        sorted((k, str(v)) for k, v in jax.config.values.items() if _bears_on_code(k)),
        os.environ.get("XLA_FLAGS"),
        loading.target(),  # which also loads the kernels that a stored program may call
    ]


@functools.cache
def _versions() -> list[str]:
    return [sys.version, *(__import__(name).__version__ for name in LIBRARIES)]


def _bears_on_code(setting: str) -> bool:
    return not any(word in setting for word in ("cache", "_log_", "logging", "default_device"))


def _kind(leaf: Any, device: Any) -> tuple:
    if isinstance(leaf, jax.Array) and leaf.devices() != {device}:
        raise Foreign
    kind = jax.typeof(leaf)
    return kind.shape, str(kind.dtype), kind.weak_type


def _described(value: Any) -> Any:
    kind = type(value)
    if isinstance(value, type):
        return _class(value)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _described([value.node_data(), value.children()])
    if inspect.isfunction(value) and not value.__closure__:
        return _name(value)
    if value is NO_WRAPPER:
        return "no wrapper"
    if isinstance(value, PLAIN):
        return _name(kind), repr(value)
    if dataclasses.is_dataclass(value):
        parts = [getattr(value, field.name) for field in dataclasses.fields(value) if field.compare]
    elif isinstance(value, tuple | list | dict):
        parts = [*(value.items() if isinstance(value, dict) else value)]
    else:
        raise Foreign
    return _class(kind), [_described(part) for part in parts]


def _class(kind: type) -> Any:
    """Describe a class by its name and its bases, and by whatever has been set on it since it was
    defined.
    """
    found = []
    for base in kind.__mro__:
        found.append(_name(base))
        for name, member in vars(base).items() if base.__module__.startswith("meanfield") else ():
            member = getattr(member, "fget", getattr(member, "__func__", member))
            if name.startswith("__"):
                continue
            if callable(member):
                found.append(f"{name}={_name(member)}")
            elif isinstance(member, (*PLAIN, tuple, list, dict)):
                found.append(f"{name}={member!r}")
    return found


def _name(code: Any) -> str:
    module = getattr(code, "__module__", None) or ""
    if module.partition(".")[0] not in TRUSTED or not _is_at_home(code, module):
        raise Foreign
    return f"{module}.{getattr(code, '__qualname__', type(code).__name__)}"


def _is_at_home(code: Any, module: str) -> bool:
    """Whether a class or a function really comes from a trusted module.

    Its `__module__` is no proof. A class that is made by `type` or `exec` says `abc` or `builtins`,
    and `functools.wraps` copies another's.
    """
    if isinstance(code, type) and code.__flags__ & MADE_IN_PYTHON:
        try:
            return operator.attrgetter(code.__qualname__)(sys.modules.get(module)) is code
        except AttributeError:
            return False
    if inspect.isfunction(code):
        home = code.__globals__.get("__name__") or ""
        known = home.partition(".")[0] in (*TRUSTED, "contextlib")
        return known and getattr(sys.modules.get(home), "__dict__", None) is code.__globals__
    inner = getattr(code, "__wrapped__", None)
    return inner is None or _is_at_home(inner, module)
