"""Refusing to resume a run whose settings have changed, even if another release stored it."""

import dataclasses
import inspect
import math
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from meanfield.errors import InputError

SECTIONS = ("time", "particles")
"""Groups of config keys that are plain keyword arguments in Python."""

ORDERED = (
    *("model.variables", "model.equations.fields", "model.equations.fluxes"),
    *("diversity", "fluctuations"),
)
"""Sections whose keys give the order of a state's axes, or of its random numbers."""

RENAMED = {"samples": "data"}
"""Stored keys that hold the checksum of an input, with that input's own key."""

ROUNDING = 1e-6
"""By this share, a user's code may give other values on another device."""

FORMERLY: dict[str, Any] = {}
"""What releases without a key did, for each key whose default does something else."""


def require_unchanged(
    stored: Mapping[str, Any],
    config: Mapping[str, Any],
    command: Callable[..., Any],
    arguments: Mapping[str, Any],
    folder: Path | None,
    free: Collection[str] = (),
) -> None:
    """Refuse a `config` that differs from the `stored` one in a key that is not `free`.

    A key that the stored run lacks means what its release did. Unless `FORMERLY` says otherwise
    that is the key's default: in the `command`, or in the class of one of its `arguments`.
    """
    defaults = {
        name: parameter.default
        for name, parameter in inspect.signature(command).parameters.items()
        if parameter.default is not parameter.empty
    }
    defaults |= {section: dict(defaults) for section in SECTIONS}
    changes = [
        _edited(RENAMED[key]) if key in RENAMED else f"{key} was {old} and is now {new}"
        for key, old, new in _differences("", stored, config, arguments, defaults)
        if key not in free
    ]
    _refuse(changes, folder)


def require_same_contents(
    stored: Mapping[str, Any] | None, contents: Mapping[str, Any], folder: Path | None
) -> None:
    """Refuse inputs whose `contents` differ from the `stored` ones: see `population.contents`.

    Releases up to 0.2 stored none. Their runs go on, with a warning where that leaves a doubt.
    """
    if stored is not None:
        keys = {**stored, **contents}
        _refuse([_edited(k) for k in keys if not _alike(stored.get(k), contents.get(k))], folder)
    elif unknown := [key for key in contents if key not in ("model.variables", "model", "start")]:
        warnings.warn(
            f"The run in {folder} is from a release that kept no record of the contents of "
            f"{', '.join(unknown)}. If you have edited that since, use overwrite=true instead.",
            stacklevel=1,
        )


def _alike(old: Any, new: Any) -> bool:
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return all(math.isclose(*pair, rel_tol=ROUNDING) for pair in zip(old, new, strict=True))
    return bool(old == new)


def _edited(key: str) -> str:
    return f"the contents of {key} have changed"


def _refuse(changes: list[str], folder: Path | None) -> None:
    if changes:
        raise InputError(
            f"resume=true needs the settings of the run in {folder}, but {', '.join(changes[:3])}; "
            "restore them, or choose another output."
        )


def _differences(
    key: str, old: Any, new: Any, argument: Any, defaults: Any
) -> Iterator[tuple[str, Any, Any]]:
    """Each key that differs, with both values. `argument` is the object that `new` describes."""
    objects = isinstance(argument, list | tuple) and any(map(dataclasses.is_dataclass, argument))
    if objects and isinstance(old, list) and len(old) == len(new):
        old, new, argument = (dict(enumerate(items)) for items in (old, new, argument))
    if not (isinstance(old, Mapping | None) and isinstance(new, Mapping | None)):
        if old != new:
            yield key, old, new
        return
    old, new, parts = old or {}, new or {}, argument if isinstance(argument, Mapping) else {}
    if key in ORDERED and old.keys() == new.keys() and list(old) != list(new):
        yield f"the order of {key}", list(old), list(new)
    if dataclasses.is_dataclass(argument):
        fields, parts = dataclasses.fields(argument), vars(argument)
        defaults = {f.name: f.default for f in fields if f.default is not dataclasses.MISSING}
    for name in {**old, **new}:
        inner = f"{key}.{name}".lstrip(".")
        default = defaults.get(name) if isinstance(defaults, Mapping) else None
        was = old[name] if name in old else FORMERLY.get(inner, _plain(default))
        yield from _differences(inner, was, new.get(name), parts.get(name), default)


def _plain(default: Any) -> Any:
    """A default as it would be stored. A whole section's is found key by key."""
    if isinstance(default, tuple):
        return list(default)
    return None if isinstance(default, Mapping) or dataclasses.is_dataclass(default) else default
