"""YAML files as users write them."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import yaml

from meanfield.errors import InputError
from meanfield.readers.text import read_lines

MAX_BYTES = 2**18
MAX_DEPTH = 20
MAX_ALIASES = 20


class _TextLoader(yaml.BaseLoader):
    """Keeps every scalar as text, so that `on` is no boolean, and refuses a key given twice."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise yaml.MarkedYAMLError(
                    None, None, f"{key.value} is given twice", key.start_mark
                )
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


def _as_text(text: str) -> Any:
    return yaml.load(text, _TextLoader)


def read_yaml(file: Path, parse: Callable[[str], Any] = _as_text) -> dict[Any, Any]:
    """A mapping, in any Unicode encoding. By default its values are all text."""
    text = "\n".join(read_lines(file, max_bytes=MAX_BYTES))
    try:
        _require_modest(file, text)
        content = parse(text)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{file}{line}: {error.problem}; correct the YAML there.") from None
    except yaml.YAMLError:
        content = None
    if not isinstance(content, dict) or not content:
        raise InputError(f"{file} is empty or not YAML; write `key: value` lines, in UTF-8.")
    if "\ufffd" in str(content):
        raise InputError(f"{file} has a value that is not UTF-8 text; save it as UTF-8.")
    return content


def _require_modest(file: Path, text: str) -> None:
    depth = aliases = 0
    for event in yaml.parse(text, yaml.SafeLoader):
        depth += isinstance(event, yaml.CollectionStartEvent)
        depth -= isinstance(event, yaml.CollectionEndEvent)
        aliases += isinstance(event, yaml.AliasEvent)
        if depth > MAX_DEPTH or aliases > MAX_ALIASES:
            raise InputError(
                f"{file} is too intricate; nest at most {MAX_DEPTH} deep, "
                f"and use at most {MAX_ALIASES} aliases."
            )
