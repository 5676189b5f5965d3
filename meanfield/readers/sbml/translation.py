"""From an SBML file, and what a user adds to it, to the keys of a model file."""

import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from meanfield.errors import InputError
from meanfield.formulas.delays import TIME
from meanfield.formulas.expressions import number
from meanfield.formulas.texts import in_order, names_read
from meanfield.models import Equations
from meanfield.models.entries import section
from meanfield.models.program import SECTIONS, merged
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
    timed, added = events(symbols), {key: section(key, additions.get(key)) for key in SECTIONS}
    symbols.complete()
    symbols.require_plain_history()
    own = {
        k: number(f"model.{k}", v)
        for k, v in added["parameters"].items()
        if k in symbols.parameters
    }
    keys: dict[str, Any] = {
        "variables": dict.fromkeys(symbols.drift, (-1e300, 1e300)),
        "parameters": symbols.parameters | own,
        "definitions": in_order(symbols.definitions),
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
    return merged(keys, additions)


def _require_values(keys: Mapping[str, Any], timed: Iterable[Mapping[str, Any]]) -> None:
    used = names_read([*keys["definitions"].values(), *keys["drift"].values()])
    if unset := used - {*keys["parameters"], *keys["definitions"], *keys["drift"], TIME}:
        raise InputError(f"{min(unset)} has no value.")
    constants = set(keys["parameters"])
    for name, text in keys["definitions"].items():
        constants |= {name} if names_read([text]) <= constants else set()
    for event in timed:
        if not names_read([event["time"]]) <= constants:
            raise InputError(f"{event['owner']} is not supported: its time is not fixed.")
        if event["early"] and not names_read(event["set"].values()) <= constants:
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
