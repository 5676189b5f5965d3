"""The types of the config keys, for Hydra to check. Their values are in configs/."""

import dataclasses
import functools
import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import MISSING

from meanfield.core.refusals import require_keys

FILE = Path(__file__).with_suffix(".json")
"""Written by `signatures`."""

Keys = dict[str, Any]
"""Each key's section, or its name in `TYPES`. A name that ends in ? allows null."""

TYPES: dict[str, Any] = {kind.__name__: kind for kind in (bool, int, float, str)}
TYPES |= {"any": Any, "dict": dict[str, Any], "list": list[Any], "ints": list[int]}


@functools.cache
def stored() -> dict[str, dict[str, Keys]]:
    """By `"command"`, `"scheme"` or `"model"`, and then by name."""
    return json.loads(FILE.read_text())


def register(commands: Iterable[str]) -> None:
    store = ConfigStore.instance()
    for name in commands:
        store.store(name=f"{name}_schema", node=_section(name, stored()["command"][name]))
    for group in ("scheme", "model"):
        for name, keys in stored()[group].items():
            store.store(group="schema", name=name, node=_section(name, keys), package=group)


def require_known(config: Mapping[str, Any], keys: Keys, prefix: str = "") -> None:
    """Refuse keys that `+key=value` has slipped past Hydra: nothing would read them."""
    require_keys(prefix, config, keys)
    for name, inner in keys.items():
        if isinstance(inner, dict):
            require_known(config[name], inner, f"{prefix}{name}.")


def _section(name: str, keys: Keys) -> type:
    def field(key: str, kind: Keys | str) -> tuple[str, Any, Any]:
        if isinstance(kind, dict):
            return key, (inner := _section(key, kind)), dataclasses.field(default_factory=inner)
        found = TYPES[kind[:-1]] | None if kind.endswith("?") else TYPES[kind]
        return key, found, dataclasses.field(default=MISSING)

    fields = [field(*item) for item in keys.items()]
    return dataclasses.make_dataclass(f"{name.title()}Config", fields, repr=False, eq=False)
