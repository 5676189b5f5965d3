"""SBML events whose triggers are fixed times."""

from typing import Any

from meanfield.errors import InputError
from meanfield.readers.sbml.mathml import children
from meanfield.readers.sbml.symbols import Symbols

AFTER = {"RELATIONAL_GEQ": 0, "RELATIONAL_GT": 0, "RELATIONAL_LEQ": 1, "RELATIONAL_LT": 1}
"""For a comparison that turns true, the side on which the time stands."""


def events(symbols: Symbols) -> list[dict[str, Any]]:
    """As a model file has them, with an `owner`, and whether the values are taken `early`."""
    found = []
    for number, event in enumerate(symbols.model.events, 1):
        owner = f"the event {event.getId() or number}"
        trigger = event.getTrigger().getMath() if event.isSetTrigger() else None
        if (moment := _moment(symbols, trigger)) is None:
            raise InputError(f"{owner} is not supported: its trigger is not a fixed time.")
        time, values = symbols.formula(moment, owner), {}
        if event.isSetDelay():
            if not event.getTrigger().getPersistent() and symbols.math.kind(trigger) not in AFTER:
                raise InputError(f"{owner} is not supported: it may be cancelled while it waits.")
            time += " + " + symbols.formula(event.getDelay().getMath(), owner)
        for assignment in event.event_assignments:
            symbol, value = assignment.getVariable(), symbols.formula(assignment.getMath(), owner)
            if symbol in symbols.amounts:
                values[symbols.amounts[symbol]] = (
                    f"{value}*{symbols.name(symbols.volume(symbol) or '')}"
                )
            else:
                values[symbols.name(symbol)] = value
        for size in (each.getVariable() for each in event.event_assignments):
            for name in map(symbols.name, symbols.rescaled_with(size)):  # it keeps its amount
                old, new = symbols.name(size), values[symbols.name(size)]
                values[name] = f"{values.get(name, name)}*{old}/{new}"
        early = event.isSetDelay() and event.getUseValuesFromTriggerTime()
        found.append({"time": time, "set": values, "owner": owner, "early": early})
    return found


def _moment(symbols: Symbols, trigger: Any) -> Any:
    """The time at which it turns true: that of `time >= a`, `time == a` or `a < time < b`."""
    if trigger is None:
        return None
    kind, parts = symbols.math.kind(trigger), children(trigger)
    if len(parts) != 2:
        return None
    if kind == "LOGICAL_AND":
        for start, stop in (parts, parts[::-1]):
            side = AFTER.get(symbols.math.kind(stop))
            if side is not None and symbols.is_time(stop.getChild(1 - side)):
                return _moment(symbols, start)
    sides = [0, 1] if kind == "RELATIONAL_EQ" else [AFTER[kind]] if kind in AFTER else []
    return next((parts[1 - side] for side in sides if symbols.is_time(parts[side])), None)
