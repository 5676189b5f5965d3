"""A command's `--help`: its keys as they are typed, with their comments from configs/."""

import json
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import hydra
import yaml
from omegaconf import OmegaConf

from meanfield.cli import overrides

GROUPS = ("model", "scheme", "light", "wiring")
WIDTH = 30
FIRST = ("parameter", "range", "second_parameter", "second_values", "system")
LAST = ("output", "overwrite", "resume", "plots", "progress", "device", "cache")

TEMPLATE = """\
{header}
Keys and their values:

{keys}

Choices:

{groups}

Flags:

  -m                   sweep over values separated by commas
  --cfg job            print the configuration and stop
  --config-name FILE   take keys from a YAML file
  --hydra-help         the rest of Hydra's flags"""


def text(command: str, folder: Path, settings: list[str]) -> str:
    """The help of `command`, with the values that the configs in `folder` and `settings` give."""
    with hydra.initialize_config_dir(str(folder), version_base="1.3"):
        config = hydra.compose(command, settings, return_hydra_config=True)
    plain = overrides.restored(OmegaConf.to_container(config))
    values = dict(_flat({key: value for key, value in plain.items() if key != "hydra"}))
    values |= {"output": "outputs/DATE/TIME", "device": config.device}

    choices = config.hydra.runtime.choices
    files = [*sorted(folder.glob("parts/*.yaml")), folder / "light" / "dark.yaml"]
    files += [folder / group / f"{choices.get(group)}.yaml" for group in GROUPS]
    own = _comments(folder / f"{command}.yaml")
    meanings = {key: note for file in files for key, note in _comments(file).items() if note}
    meanings |= {key: note for key, note in own.items() if note}

    first = [key for key in dict.fromkeys([*FIRST, *own]) if key in values]
    order = [*first, *(key for key in values if key not in (*first, *LAST)), *LAST]
    keys = (f"  {f'{k}={_typed(values[k])}':<{WIDTH}}  {meanings.get(k, '')}" for k in order)
    groups = (
        f"  {group}={', '.join(_options(folder / group))}"
        for group in (*GROUPS, "hydra/launcher")
        if group in choices
    )
    return TEMPLATE.format(
        header=config.hydra.help.header,
        keys="\n".join(map(str.rstrip, keys)),
        groups="\n".join(groups),
    )


def _options(group: Path) -> list[str]:
    names = sorted(file.stem for file in group.glob("*.yaml"))
    return [*(n for n in names if n != "equations"), *["or a YAML file"] * ("equations" in names)]


def _comments(file: Path) -> dict[str, str]:
    """The comment at the end of each key's line, which may be empty."""
    if not file.is_file():
        return {}
    content = file.read_text(encoding="utf-8")
    package = re.match(r"# @package (\w+)", content)
    section = package[1] if package else file.parent.name if file.parent.name in GROUPS else ""
    lines = content.splitlines()

    def walk(node: yaml.Node, prefix: str) -> Iterator[tuple[str, str]]:
        for key, value in node.value if isinstance(node, yaml.MappingNode) else ():
            yield prefix + key.value, lines[key.start_mark.line].partition("  # ")[2]
            yield from walk(value, f"{prefix}{key.value}.")

    return dict(walk(yaml.compose(content), "" if section in ("", "_global_") else f"{section}."))


def _flat(config: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in config.items():
        if prefix + name == "model.equations":
            continue
        if isinstance(value, Mapping) and value and prefix != "model.initial.":
            yield from _flat(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def _typed(value: Any) -> str:
    plain = json.dumps(value, separators=(",", ":"), ensure_ascii=False).replace('"', "")
    return re.sub(r"(?<=\d)\.0\b", "", plain)
