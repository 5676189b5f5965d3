"""Users' model files."""

import os
from pathlib import Path

from meanfield.core.refusals import require_keys
from meanfield.errors import InputError
from meanfield.models import Equations
from meanfield.models.program import KEYS
from meanfield.readers.yaml_files import read_yaml
from meanfield.storage import files

SBML = (".xml", ".sbml")


def read_model(path: str | os.PathLike[str]) -> Equations:
    """The model in a YAML file of equations, or in an SBML file."""
    file = files.require_file(path, "a YAML file of equations, or an SBML file")
    content = {"sbml": file.name} if file.suffix.lower() in SBML else read_yaml(file)
    try:
        require_keys(
            "", content, (*KEYS, "sbml", "inputs") if "sbml" in content else (*KEYS, "sbml")
        )
        if "sbml" in content:
            from meanfield.readers.sbml.translation import read_sbml

            source = file.parent / Path(str(content.pop("sbml"))).expanduser()
            content = read_sbml(files.require_file(source, "an SBML file"), content)
        if missing := [key for key in ("variables", "drift") if key not in content]:
            raise InputError(f"{missing[0]} is missing; a model file needs variables and drift.")
        return Equations(**content)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
