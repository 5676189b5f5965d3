"""Opening an SBML file, and refusing one that is too large or has parts that cannot be followed."""

import re
from pathlib import Path
from typing import Any
from xml.parsers import expat

from meanfield.errors import InputError
from meanfield.readers.sbml import hierarchy
from meanfield.readers.text import read_text

MAX_BYTES = 2**24
MAX_DEPTH = 200
MAX_ELEMENTS = 300_000
MAX_SYMBOLS = 5000

HARMLESS = ("layout", "render", "groups", "l3v2extendedmath")
"""The packages that have no bearing on a simulation."""
MATHML_ERRORS = range(10201, 10226)


def library() -> Any:
    try:
        import libsbml
    except ImportError:
        raise InputError(
            'reading SBML needs libSBML; add it with pip install ".[sbml]" or python-libsbml.'
        ) from None
    return libsbml


def opened(file: Path) -> Any:
    """libSBML's document, which must outlive its model."""
    document = _read(file)
    if document.getPlugin("comp") is not None:
        document = hierarchy.flatten(library(), file, _read, MAX_SYMBOLS)
    _require_supported(document.getModel())
    return document


def _read(file: Path) -> Any:
    text = read_text(file, max_bytes=MAX_BYTES, legacy="cp1252").strip()
    text = re.sub(r"\A<\?xml[^>]*\?>", "", text)
    _require_modest(text)
    sbml = library()
    document = sbml.readSBMLFromString('<?xml version="1.0" encoding="UTF-8"?>' + text)
    for error in map(document.getError, range(document.getNumErrors())):
        wrong = error.isFatal() or error.isXML() or error.getErrorId() in MATHML_ERRORS
        if wrong and error.getSeverity() >= sbml.LIBSBML_SEV_ERROR:
            raise InputError(f"line {error.getLine()}: {error.getShortMessage()}.")
    if document.getModel() is None:
        raise InputError("there is no SBML model in it.")
    if document.getLevel() < 2:
        raise InputError("SBML level 1 cannot be read; convert it to level 2 or 3.")
    for name in re.findall(r"sbml\.org/sbml/level3/version\d/(\w+)/version", text):
        if name not in (*HARMLESS, "comp") and re.search(f"<{name}:", text):
            raise InputError(f"the package {name} is not supported.")
    return document


def _require_modest(text: str) -> None:
    """Checked beforehand, since libSBML would recurse as deep as the file goes."""
    parser, depth, count = expat.ParserCreate(), 0, 0

    def start(name: str, _: Any) -> None:
        nonlocal depth, count
        depth, count = depth + 1, count + 1
        if count == 1 and name.rpartition(":")[2] != "sbml":
            raise InputError(f"it is XML of the kind <{name[:40]}>, and not SBML.")
        if depth > MAX_DEPTH or count > MAX_ELEMENTS:
            raise InputError(
                f"it is too intricate; SBML may be nested {MAX_DEPTH} deep, "
                f"and have {MAX_ELEMENTS:,} elements."
            )

    def end(_: str) -> None:
        nonlocal depth
        depth -= 1

    def doctype(*_: Any) -> None:
        raise InputError("SBML has no DOCTYPE or entities; remove them.")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.StartDoctypeDeclHandler = doctype
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise InputError(f"it is not well-formed XML: {error}.") from None


def _require_supported(model: Any) -> None:
    unsupported = ["an algebraic rule" for rule in model.rules if rule.isAlgebraic()]
    unsupported += ["a constraint"] * model.getNumConstraints()
    for reaction in model.reactions:
        if reaction.isSetFast() and reaction.getFast():
            unsupported.append(f"the fast reaction {reaction.getId()}")
        if not reaction.isSetKineticLaw():
            unsupported.append(f"the reaction {reaction.getId()}, which has no kinetic law,")
    if unsupported:
        raise InputError(f"{unsupported[0]} is not supported.")
    if len(model.species) + len(model.parameters) + len(model.reactions) > MAX_SYMBOLS:
        raise InputError(f"it has over {MAX_SYMBOLS:,} species, parameters and reactions.")
