"""Models that are made of others, by SBML's package `comp`. libSBML flattens them into one."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from meanfield.errors import InputError

MOST_LEVELS, MOST_FILES = 20, 100


def flatten(sbml: Any, file: Path, read: Callable[[Path], Any], most_symbols: int) -> Any:
    """Return the document in a `file` with its submodels written out.

    libSBML opens any other files itself. So each is first `read` here, which refuses a bad one.
    """
    documents: dict[Path, Any] = {}

    def document(path: Path) -> Any:
        if path not in documents:
            if len(documents) == MOST_FILES:
                raise InputError(f"it refers to over {MOST_FILES} files; flatten it first.")
            documents[path] = found = read(path)
            for external in _externals(found):
                document(_beside(file, external.getSource()))
        return documents[path]

    def size(owner: Any, name: str, level: int) -> int:
        """Return about how many symbols the model of this `name` comes to."""
        if level > MOST_LEVELS:
            raise InputError(
                f"its submodels hold themselves, or are nested over {MOST_LEVELS} deep."
            )
        for external in (each for each in _externals(owner) if each.getId() == name):
            other = document(_beside(file, external.getSource()))
            return size(other, external.getModelRef(), level + 1)
        parts = owner.getPlugin("comp")
        model = (parts and parts.getModelDefinition(name)) or owner.getModel()
        total = 1 + len(model.species) + len(model.parameters) + len(model.reactions)
        for submodel in model.getPlugin("comp").getListOfSubmodels() if parts else ():
            if (total := total + size(owner, submodel.getModelRef(), level + 1)) > most_symbols:
                raise InputError(f"it has over {most_symbols:,} species, parameters and reactions.")
        return total

    size(whole := document(file), "", 0)
    whole.setLocationURI(f"file:{file.resolve()}")
    options = sbml.ConversionProperties()
    options.addOption("flatten comp", True)
    options.addOption("performValidation", False)
    if whole.convert(options) != sbml.LIBSBML_OPERATION_SUCCESS:
        errors = [*map(whole.getError, range(whole.getNumErrors()))]
        cause = f": {errors[-1].getShortMessage()}" if errors else ""
        raise InputError(f"libSBML cannot put its submodels together{cause}.")
    return whole


def _externals(document: Any) -> list[Any]:
    parts = document.getPlugin("comp")
    return list(parts.getListOfExternalModelDefinitions()) if parts else []


def _beside(file: Path, source: str) -> Path:
    """Return the file that a `source` names, if that is in the same folder."""
    name = source.removeprefix("file:").removeprefix("./")
    path = file.resolve().parent / name
    if {*name} & {*"/\\:?#%"} or path.resolve().parent != path.parent or not path.is_file():
        raise InputError(
            f"it refers to {source[:80]!r}, which is not a file in its own folder; put that model "
            "there, and give its name alone as the source."
        )
    return path
