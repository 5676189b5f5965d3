"""Refusing to resume a run whose settings have changed, even if another release stored it."""

import dataclasses
import inspect
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from meanfield.errors import InputError

SECTIONS = ("time", "particles")
"""Groups of config keys that are plain keyword arguments in Python."""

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
        f"{key} was {old} and is now {new}"
        for key, old, new in _differences("", stored, config, arguments, defaults)
        if key not in free
    ]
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
