"""The types of the config keys, read from the Python interface. Their values are in configs/."""

import dataclasses
import functools
import inspect
import types
import typing
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, Union

from hydra.core.config_store import ConfigStore
from omegaconf import MISSING

from meanfield import Grid, Light, models
from meanfield.density.methods import KINDS

SECTIONS = {
    "time": ("end", "save_every", "discard", "max_step", "snapshots"),
    "particles": ("count", "replicas", "integrator", "chunk", "bins", "traces"),
}
"""The keyword arguments whose keys are in a section."""

CLASSES = {"grid": Grid, "light": Light}
"""The keyword arguments whose keys are the fields of a class."""

NULLABLE = {"data": str | None, "count": int | None}
"""Keys that are null in configs/ even for commands that need a value."""

JOB = {"device": str, "output": str, "resume": bool, "plots": bool, "cache": bool}
HOSTS = {"count": int, "rank": int | None, "coordinator": str | None}
"""Keys that the command line itself acts on."""


@functools.cache
def of_command(function: Callable[..., Any]) -> type:
    keys = {name: _key_type(kind) for name, kind in _annotations(function).items()} | JOB
    for name in keys.keys() & CLASSES:
        fields = {key: _key_type(kind) for key, kind in _annotations(CLASSES[name]).items()}
        # `light=dark` has no shape.
        keys[name] = _section(name, fields | ({"shape": str | None} if name == "light" else {}))
    keys |= {name: kind for name, kind in NULLABLE.items() if name in keys}
    for section, names in SECTIONS.items():
        if inner := {name: keys.pop(name) for name in names if name in keys}:
            keys[section] = _section(section, inner)
    if "scheme" in keys:
        keys["scheme"] = Any  # each file in configs/scheme/ names its own schema
    if "model" in keys:
        keys["start"] = str | None
    if "devices" in keys:
        keys["hosts"] = _section("hosts", HOSTS)
    return _section(function.__name__, keys)


def of_model(model: type[models.Model]) -> type:
    """A model's keys: one number per parameter, the domain, and the start."""
    default = model()  # type: ignore[call-arg]
    keys = dict.fromkeys(default.parameters, float) | dict.fromkeys(default.options, str)
    # OmegaConf refuses 1 for 1.0 inside nested containers, so the model checks these.
    nested = dict.fromkeys(("variables", "initial"), dict[str, Any])
    return _section(model.__name__, {"name": str, **keys, **nested})


def register(functions: Mapping[str, Callable[..., Any]]) -> None:
    store = ConfigStore.instance()
    for command, function in functions.items():
        store.store(name=f"{command}_schema", node=of_command(function))
    for name, method in KINDS.items():
        keys = {key: _key_type(kind) for key, kind in _annotations(method).items()}
        node = _section(name, dict.fromkeys(method().describe(), str) | keys)
        store.store(group="schema", name=name, node=node, package="scheme")
    for name, model in models.BUILT_IN.items():
        store.store(group="schema", name=name, node=of_model(model), package="model")


def _annotations(source: Callable[..., Any]) -> dict[str, Any]:
    if dataclasses.is_dataclass(source):
        return {field.name: field.type for field in dataclasses.fields(source)}
    return {name: each.annotation for name, each in inspect.signature(source).parameters.items()}


def _key_type(annotation: Any) -> Any:
    """The nearest type that OmegaConf can check. The function itself checks the rest."""
    either = typing.get_origin(annotation) in (Union, types.UnionType)
    options = typing.get_args(annotation) if either else (annotation,)
    kinds = {typing.get_origin(option) or option for option in options}
    scalars = [kind for kind in (str, float, int, bool) if kind in kinds] + [str] * (
        Literal in kinds
    )
    if Mapping in kinds:
        return dict[str, Any]
    if (Sequence in kinds) == bool(scalars):  # one or several; or an object, built from any keys
        return Any
    found: Any = scalars[0] if scalars else list[int] if Sequence[int] in options else list[Any]
    return found | None if types.NoneType in kinds else found


def _section(name: str, keys: Mapping[str, Any]) -> type:
    def field(kind: Any) -> Any:
        nested = dataclasses.is_dataclass(kind)
        return dataclasses.field(default_factory=kind if nested else lambda: MISSING)

    fields = [(key, kind, field(kind)) for key, kind in keys.items()]
    return dataclasses.make_dataclass(f"{name.title()}Config", fields)
