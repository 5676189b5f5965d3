"""Users' own configuration files, given with Hydra's --config-name, -path and -dir."""

import argparse
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from meanfield.cli.overrides import model_choice
from meanfield.errors import InputError
from meanfield.readers.yaml_files import read_yaml

GROUPS = {"model": "name", "scheme": "method", "wiring": "kind", "light": "shape"}
"""Each config group, and the key by which its settings say which choice they belong to."""


def adopt(command: str, arguments: list[str]) -> tuple[str, list[str]]:
    """Put the user's file, if there is one, on top of the command's own configuration.

    Left to itself, Hydra would look for a relative path inside this package, and would take the
    file in place of the shipped configuration.

    Returns:
        The name of the configuration to compose, and the arguments that are left for Hydra.
    """
    parser = argparse.ArgumentParser(prog=f"meanfield {command}", add_help=False)
    parser.add_argument("--config-name", "-cn")
    parser.add_argument("--config-dir", "-cd", "--config-path", "-cp", dest="folder")
    parser.add_argument("--cfg", "-c")
    options, rest = parser.parse_known_args(arguments)
    # argparse takes the overrides only if no flag stands between them.
    rest = _overrides_first(rest) + (["--cfg", options.cfg] if options.cfg else [])
    if options.config_name is None and options.folder is None:
        return command, rest

    folder = Path(options.folder or ".").expanduser()
    file = _find(folder / Path(options.config_name or command).expanduser())
    if file is None and options.config_name in (None, command):
        return command, [*rest, f"--config-dir={folder}"]
    if file is None:
        raise InputError(
            f"{folder / options.config_name} does not exist; give --config-name a YAML file."
        )
    content = _over_defaults(read_yaml(file, _as_hydra_reads), command)
    ConfigStore.instance().store(name="user_file", node=content)
    # Its neighbours are its config groups. One named after the command stays behind the shipped.
    return "user_file", [*rest, f"--config-dir={folder if options.folder else file.parent}"]


def _as_hydra_reads(text: str) -> Any:
    """Unlike plain YAML, this takes 1e-2 for a number."""
    try:
        return OmegaConf.to_container(OmegaConf.create(text))
    except (OmegaConfBaseException, AssertionError):
        return None


def _find(stem: Path) -> Path | None:
    candidates = (stem, Path(f"{stem}.yaml"), Path(f"{stem}.yml"))
    return next((path for path in candidates if path.is_file()), None)


def _overrides_first(arguments: list[str]) -> list[str]:
    return sorted(arguments, key=lambda text: text.startswith("-") or "=" not in text)


def _over_defaults(content: dict[Any, Any], command: str) -> dict[Any, Any]:
    """Complete the file's defaults list, so that a few keys alone are a whole configuration."""
    defaults = content.pop("defaults", None) or []
    if not isinstance(defaults, list):
        raise InputError(f"defaults: {defaults} must be a list, such as [{command}, _self_].")
    for group, key in GROUPS.items():
        value = content.get(group)
        if isinstance(value, str):
            choice = model_choice(value) if group == "model" else value
            defaults.append({f"override {group}": choice})
            del content[group]
        elif isinstance(value, dict) and value.get(key):
            defaults.append({f"override {group}": value[key]})
    overrides = [item for item in defaults if str(item).startswith("{'override ")]
    others = [item for item in defaults if item not in overrides]
    head = [] if command in others else [command]
    tail = [] if "_self_" in others else ["_self_"]
    return {"defaults": head + others + tail + overrides, **content}
