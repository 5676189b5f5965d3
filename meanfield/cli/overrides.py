"""What Hydra's overrides cannot say as typed: a model file's path, and names beyond ASCII."""

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser

import meanfield as mf
from meanfield.cli import schema

QUESTIONS = "_u-003f_" * 3
"""Stands for the text ???, which to OmegaConf means that a value is missing."""


def translated(argument: str) -> str:
    key, equals, value = argument.partition("=")
    if not equals or key.startswith("-"):
        return argument
    if key == "model":
        names = [value] if is_model_file(value) and Path(value).is_file() else value.split(",")
        return f"model={','.join(map(model_choice, names))}"
    if not (value.isascii() or value.startswith(("'", '"'))):
        value = re.sub(r"[^\[\]{},:]*[^\x00-\x7f][^\[\]{},:]*", _quoted, value)
    if not key.isascii():
        key = "++" + _escaped(key.lstrip("+"))
    return f"{key}={value}"


def _quoted(match: re.Match[str]) -> str:
    text = match[0].strip()
    if text.startswith(("'", '"')):
        return text
    is_key = match.string[match.end() : match.end() + 1] == ":" and "{" in match.string
    return _escaped(text) if is_key else "'" + text.replace("'", r"\'") + "'"


def is_model_file(name: str) -> bool:
    return name.lower().endswith((".yaml", ".yml", ".xml", ".sbml")) or (
        name not in schema.stored()["model"] and Path(name).expanduser().is_file()
    )


def model_choice(name: str) -> str:
    """The name under which Hydra finds a model. A file's equations are stored under a new one."""
    name = name.strip("'\"")
    if not is_model_file(name):
        return name
    choice = re.sub(r"[^A-Za-z0-9]", _code, name)
    described = mf.read_model(name).describe()
    ConfigStore.instance().store(group="model", name=choice, node=_literal(described))
    return choice


def _literal(node: Any) -> Any:
    """Escape a model's text, so that OmegaConf takes none for an interpolation or a gap."""
    if isinstance(node, Mapping):
        return {key: _literal(value) for key, value in node.items()}
    if isinstance(node, list):
        return [_literal(value) for value in node]
    if node == "???":
        return QUESTIONS
    # Each backslash before an interpolation must be escaped as well.
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", node) if isinstance(node, str) else node


def _code(match: re.Match[str]) -> str:
    """Spell a character in a way that Hydra allows in a key, and Python in no name."""
    return f"_u-{ord(match[0]):04x}_"


def _escaped(text: str) -> str:
    return re.sub(r"[^\x00-\x7f]", _code, text)


def unescaped(text: str) -> str:
    return re.sub(r"_u-([0-9a-f]{4,6})_", lambda match: chr(int(match[1], 16)), text)


def restored(config: Any) -> Any:
    """The configuration, with what was set under an escaped key merged into the real one."""
    if not isinstance(config, Mapping):
        return "???" if config == QUESTIONS else config
    merged: dict[Any, Any] = {}
    for key, value in config.items():
        name, value = unescaped(str(key)), restored(value)
        both = isinstance(value, dict) and isinstance(merged.get(name), dict)
        merged[name] = merged[name] | value if both else value
    return merged


def settings_of(task: Sequence[str]) -> dict[str, Any]:
    """A job's overrides by key, as numbers where they are such."""
    found = {}
    for override in OverridesParser.create().parse_overrides(list(task)):
        value, key = override.value(), unescaped(override.key_or_group)
        number = (
            isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)
        )
        found[key] = value if number else unescaped(str(value))
    return found
