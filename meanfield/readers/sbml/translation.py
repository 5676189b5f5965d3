"""From an SBML file, and what a user adds to it, to the keys of a model file."""

import graphlib
import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from meanfield.core.refusals import require_keys
from meanfield.errors import InputError
from meanfield.formulas.delays import TIME
from meanfield.formulas.expressions import NUMBER_OR_NAME, number
from meanfield.models import Equations
from meanfield.models.entries import section
from meanfield.models.program import DECLARING, SECTIONS
from meanfield.readers.sbml import document
from meanfield.readers.sbml.events import events
from meanfield.readers.sbml.pilot import pilot
from meanfield.readers.sbml.symbols import Symbols

TIME_UNITS = {1: "s", 60: "min", 3600: "h", 86400: "d", 0.001: "ms"}
MOLARITIES = {1: "M", 1e-3: "mM", 1e-6: "µM", 1e-9: "nM", 1e-12: "pM"}
PILOT_TIME = 1000.0
"""In the model's unit, or in hours if those are longer."""


def read_sbml(file: Path, additions: Mapping[str, Any]) -> dict[str, Any]:
    """The keys of its `Equations`. The `additions` are those of a model file, with `inputs`."""
    opened = document.opened(file)
    symbols = Symbols(model := opened.getModel())
    if not symbols.drift:
        raise InputError("nothing in it changes by a reaction or a rate rule.")
    timed, added = events(symbols), {key: section(key, additions.get(key)) for key in SECTIONS}
    own = {
        k: number(f"model.{k}", v)
        for k, v in added["parameters"].items()
        if k in symbols.parameters
    }
    keys: dict[str, Any] = {
        "variables": dict.fromkeys(symbols.drift, (-1e300, 1e300)),
        "parameters": symbols.parameters | own,
        "definitions": _in_order(symbols.definitions),
        "drift": symbols.drift,
        "initial": symbols.initial,
    }
    _require_values(keys, timed)
    keys["events"] = [{"time": each["time"], "set": each["set"]} for each in timed]
    seconds = _size(model, model.getTimeUnits() or "time", "second")
    found = pilot(Equations(**keys), PILOT_TIME * max(1, 3600 / (seconds or 3600)))
    moles = _size(model, model.getSubstanceUnits() or "substance", "mole")
    litres = _size(model, model.getVolumeUnits() or "volume", "litre") or 1
    unit = MOLARITIES.get(float(f"{(moles or 0) / litres:.6g}"), "")
    plain = [
        s.getId()
        for s in model.species
        if symbols.volume(s.getId()) and not s.isSetSubstanceUnits()
    ]
    keys["variables"] = {
        name: {"range": span, "walls": False, "unit": unit * (name in plain)}
        # Noise must not make a concentration negative.
        | ({"lower": "reflecting"} if name in added["diffusion"] and span[0] == 0 else {})
        for name, span in found.ranges.items()
    }
    keys |= {"max_step": found.max_step, "time_unit": TIME_UNITS.get(seconds or 0, "")}
    return _merged(keys, added, additions)


def _merged(
    keys: dict[str, Any], added: Mapping[str, Any], others: Mapping[str, Any]
) -> dict[str, Any]:
    """What a user declares takes the place of whatever had that name."""
    for name in (name for kind in DECLARING for name in added[kind]):
        if name in keys["drift"] and name not in added["variables"]:
            raise InputError(f"{name} is one of its variables; choose another name.")
        for kind in ("parameters", "definitions"):
            keys[kind].pop(name, None)
    for name, given in added["variables"].items():
        given = given if isinstance(given, Mapping) else {"range": given}
        keys["variables"][name] = {**keys["variables"].get(name, {}), **given}
    keys |= {
        kind: {**keys.get(kind, {}), **added[kind]} for kind in SECTIONS if kind != "variables"
    }
    inputs = section("inputs", others.get("inputs"))
    require_keys("inputs.", inputs, keys["drift"], "variable")
    keys["drift"] |= {name: f"{keys['drift'][name]} + ({text})" for name, text in inputs.items()}
    keys["definitions"] = _in_order(keys["definitions"])
    rest = {key: value for key, value in others.items() if key not in (*SECTIONS, "inputs")}
    if isinstance(rest.get("events"), list):
        rest["events"] = keys["events"] + rest["events"]
    return keys | rest


def _names(texts: Iterable[Any]) -> set[str]:
    """Those that are not called as functions."""
    matches = (match for text in map(str, texts) for match in NUMBER_OR_NAME.finditer(text))
    return {
        m[0]
        for m in matches
        if not m[1] and not re.match(r"\s*\(", m.string[m.end() : m.end() + 9])
    }


def _in_order(definitions: Mapping[str, Any]) -> dict[str, Any]:
    needs = {
        name: sorted(_names([text]) & definitions.keys()) for name, text in definitions.items()
    }
    try:
        return {
            name: definitions[name] for name in graphlib.TopologicalSorter(needs).static_order()
        }
    except graphlib.CycleError as error:
        raise InputError(f"{', '.join(error.args[1][1:6])} are defined by each other.") from None


def _require_values(keys: Mapping[str, Any], timed: Iterable[Mapping[str, Any]]) -> None:
    used = _names([*keys["definitions"].values(), *keys["drift"].values()])
    if unset := used - {*keys["parameters"], *keys["definitions"], *keys["drift"], TIME}:
        raise InputError(f"{min(unset)} has no value.")
    constants = set(keys["parameters"])
    for name, text in keys["definitions"].items():
        constants |= {name} if _names([text]) <= constants else set()
    for event in timed:
        if not _names([event["time"]]) <= constants:
            raise InputError(f"{event['owner']} is not supported: its time is not fixed.")
        if event["early"] and not _names(event["set"].values()) <= constants:
            raise InputError(
                f"{event['owner']} is not supported: it is delayed, and reads the state."
            )


def _size(model: Any, name: str, base: str) -> float | None:
    """That of a unit, if it is a multiple of the `base` unit."""
    definition = model.getUnitDefinition(name)
    if definition is None:
        return 1.0 if name == base else None
    units = list(definition.units)
    if len(units) != 1 or document.library().UnitKind_toString(units[0].getKind()) != base:
        return None
    size = units[0].getMultiplier() * 10.0 ** units[0].getScale()
    return size if math.isfinite(size) and units[0].getExponentAsDouble() == 1 else None
