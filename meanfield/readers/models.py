"""Users' model files."""

import os
from pathlib import Path
from typing import Any

from meanfield.core.refusals import require_keys
from meanfield.errors import InputError
from meanfield.models import BUILT_IN, Equations, Populations, populations
from meanfield.models.entries import section
from meanfield.models.program import KEYS
from meanfield.readers.yaml_files import read_yaml
from meanfield.storage import files

SBML = (".xml", ".sbml")


def read_model(path: str | os.PathLike[str]) -> Any:
    """The model in a YAML file of equations or of populations, or in an SBML file.

    Returns:
        An `Equations`; or a `Populations`, if the file has that key.
    """
    file, content = _opened(path)
    try:
        if "populations" in content:
            require_keys("", content, populations.KEYS)
            entries = section("populations", content["populations"]).items()
            content["populations"] = {name: _located(x, file.parent) for name, x in entries}
            return Populations(**content)
        return Equations(**_keys(content, file.parent))
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


def population_keys(path: Any, additions: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the keys of the file that a population starts from, and what is still to be added.

    The file is the `path`, or else the `sbml` among the `additions`.
    """
    if path is None:
        return _keys(additions, Path()), {}
    file, content = _opened(path)
    if file.suffix.lower() in SBML:
        return _keys(content | additions, file.parent), {}
    try:
        if "populations" in content:
            raise InputError("a population cannot hold populations; list them all in one file.")
        return _keys(content, file.parent), additions
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


def _opened(path: str | os.PathLike[str]) -> tuple[Path, dict[str, Any]]:
    file = files.require_file(path, "a YAML file of equations, or an SBML file")
    return file, {"sbml": file.name} if file.suffix.lower() in SBML else read_yaml(file)


def _keys(content: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Return the arguments of `Equations`, from the `content` of a model file in a `folder`."""
    require_keys("", content, (*KEYS, "sbml", "inputs" if "sbml" in content else "populations"))
    if "sbml" in content:
        from meanfield.readers.sbml.translation import read_sbml

        source = folder / Path(str(content.pop("sbml"))).expanduser()
        content = read_sbml(files.require_file(source, "an SBML file"), content)
    if missing := [key for key in ("variables", "drift") if key not in content]:
        raise InputError(f"{missing[0]} is missing; a model file needs variables and drift.")
    return content


def _located(entry: Any, folder: Path) -> Any:
    """Return a population's entry, with the file that it names looked for in a `folder`."""
    keys = dict(entry) if isinstance(entry, dict) else {"model": entry or None}
    for key in ("model", "sbml"):
        if isinstance(name := keys.get(key), str) and (key == "sbml" or name not in BUILT_IN):
            path = folder / Path(name).expanduser()
            keys[key] = path if key == "sbml" or path.suffix or path.is_file() else name
    return keys
