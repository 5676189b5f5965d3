"""From an SBML file, and what a user adds to it, to the keys of a model file."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from meanfield.errors import InputError
from meanfield.formulas.delays import TIME
from meanfield.formulas.expressions import number
from meanfield.formulas.texts import in_order, names_read
from meanfield.models import Equations
from meanfield.models.entries import section
from meanfield.models.processes import MOST_WAITING, names_read_by
from meanfield.models.program import SECTIONS, merged
from meanfield.readers.sbml import document
from meanfield.readers.sbml.events import are_after_the_start, events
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
    triggered, timed = events(symbols)
    symbols.still_before_the_start()
    added = {key: section(key, additions.get(key)) for key in SECTIONS}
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
    _require_values(keys, triggered)
    if timed is not None and are_after_the_start(Equations(**keys), timed):
        triggered, keys["events"] = [], [{"time": x.time, "set": x.values} for x in timed]
    else:
        keys["events"] = triggered
    symbols.require_plain_history([name for event in triggered for name in event["set"]])
    seconds = _size(model, model.getTimeUnits() or "time", "second")
    found = pilot(Equations(**keys), PILOT_TIME * max(1, 3600 / (seconds or 3600)))
    for event in (event for event in triggered if "delay" in event):
        event["waiting"] = min(max(2 * found.most_waiting, 8), MOST_WAITING)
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
    keys |= {"precision": "float64"} if found.extreme else {}
    return merged(keys, additions)


def _require_values(keys: Mapping[str, Any], triggered: list[dict[str, Any]]) -> None:
    used = names_read([*keys["definitions"].values(), *keys["drift"].values()])
    used |= names_read_by({"events": triggered})
    if unset := used - {*keys["parameters"], *keys["definitions"], *keys["drift"], TIME}:
        raise InputError(f"{min(unset)} has no value.")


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
