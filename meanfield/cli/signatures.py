"""The types of the config keys, as the Python interface gives them.

Reading them means importing every solver, so they are stored. After changing a signature, run
`python -m meanfield.cli.signatures`.
"""

import dataclasses
import inspect
import json
import types
import typing
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, Union

import meanfield as mf
from meanfield import Grid, Light, models
from meanfield.cli import schema
from meanfield.cli.commands import COMMANDS
from meanfield.cli.schema import Keys
from meanfield.density.methods import KINDS

SECTIONS = {
    "time": ("end", "save_every", "discard", "max_step", "snapshots"),
    "particles": ("count", "replicas", "integrator", "chunk", "bins", "traces"),
}
"""The keyword arguments whose keys are in a section."""

CLASSES = {"grid": Grid, "light": Light}
"""The keyword arguments whose keys are the fields of a class."""

NULLABLE = {"data": "str?", "count": "int?"}
"""Keys that are null in configs/ even for commands that need a value."""

JOB = {"device": "str", "output": "str", "resume": "bool", "plots": "bool", "cache": "bool"}
HOSTS = {"count": "int", "rank": "int?", "coordinator": "str?"}
"""Keys that the command line itself acts on."""


def derived() -> dict[str, dict[str, Keys]]:
    """What `schema.FILE` must hold."""
    auto = {"method": "str"} | {key: f"{kind}?" for key, kind in _typed(mf.Scheme).items()}
    return {
        "command": {name: _of_command(getattr(mf, name)) for name in COMMANDS},
        "scheme": {
            name: dict.fromkeys(method().describe(), "str") | _typed(method)
            for name, method in KINDS.items()
        }
        | {"auto": auto},
        "model": {name: _of_model(model) for name, model in models.BUILT_IN.items()},
    }


def _of_command(function: Callable[..., Any]) -> Keys:
    keys = _typed(function) | JOB
    for name in keys.keys() & CLASSES:
        # `light=dark` has no shape.
        keys[name] = _typed(CLASSES[name]) | ({"shape": "str?"} if name == "light" else {})
    keys |= {name: kind for name, kind in NULLABLE.items() if name in keys}
    for section, names in SECTIONS.items():
        if inner := {name: keys.pop(name) for name in names if name in keys}:
            keys[section] = inner
    if "scheme" in keys:
        keys["scheme"] = "any"  # each file in configs/scheme/ names its own schema
    if "model" in keys:
        keys["start"] = "str?"
    if "devices" in keys:
        keys["hosts"] = HOSTS
    return keys


def _of_model(model: type[models.Model]) -> Keys:
    """A model's keys: one number per parameter, the domain, and the start."""
    default = model()  # type: ignore[call-arg]
    keys = dict.fromkeys(default.parameters, "float") | dict.fromkeys(default.options, "str")
    # OmegaConf refuses 1 for 1.0 inside nested containers, so the model checks these.
    return {"name": "str", **keys, "variables": "dict", "initial": "dict"}


def _typed(source: Callable[..., Any]) -> Keys:
    return {key: _key_type(kind) for key, kind in _annotations(source).items()}


def _annotations(source: Callable[..., Any]) -> dict[str, Any]:
    if dataclasses.is_dataclass(source):
        return {field.name: field.type for field in dataclasses.fields(source)}
    return {name: each.annotation for name, each in inspect.signature(source).parameters.items()}


def _key_type(annotation: Any) -> str:
    """The nearest type that OmegaConf can check. The function itself checks the rest."""
    either = typing.get_origin(annotation) in (Union, types.UnionType)
    options = typing.get_args(annotation) if either else (annotation,)
    kinds = {typing.get_origin(option) or option for option in options}
    scalars = [kind for kind in (str, float, int, bool) if kind in kinds] + [str] * (
        Literal in kinds
    )
    if Mapping in kinds and not scalars:
        return "dict"
    if (Sequence in kinds) == bool(scalars):  # one or several; or an object, built from any keys
        return "any"
    found = scalars[0].__name__ if scalars else "ints" if Sequence[int] in options else "list"
    return found + "?" * (types.NoneType in kinds)


if __name__ == "__main__":
    schema.FILE.write_text(json.dumps(derived(), indent=1) + "\n")
