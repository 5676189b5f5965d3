"""Users' model files."""

import os

from meanfield.core.refusals import require_keys
from meanfield.errors import InputError
from meanfield.models import Equations
from meanfield.models.program import KEYS
from meanfield.readers.yaml_files import read_yaml
from meanfield.storage import files


def read_model(path: str | os.PathLike[str]) -> Equations:
    """The model in a YAML file of equations."""
    file = files.require_file(path, "a YAML file of equations")
    content = read_yaml(file)
    try:
        require_keys("", content, KEYS)
        for key in {"variables", "drift"} - content.keys():
            raise InputError(f"{key} is missing; a model file needs variables and drift.")
        return Equations(**content)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
