"""SBML's events, as those of a model file."""

from typing import Any, NamedTuple

from meanfield.errors import InputError
from meanfield.models import Equations
from meanfield.models.lone_cell import LoneCell
from meanfield.readers.sbml.mathml import children
from meanfield.readers.sbml.symbols import Symbols

AFTER = {"RELATIONAL_GEQ": 0, "RELATIONAL_GT": 0, "RELATIONAL_LEQ": 1, "RELATIONAL_LT": 1}
"""For a comparison that turns true, the side on which the time stands."""

MOST_EVENTS = 256


class Timed(NamedTuple):
    """An event that is set off at a `moment`, if that is before its `limit`."""

    moment: str
    limit: str
    time: str
    values: dict[str, str]


def events(symbols: Symbols) -> tuple[list[dict[str, Any]], list[Timed] | None]:
    """Return the events with their triggers; and if they all have fixed times, with those too.

    Fixed times are simpler to follow, and leave a run its derivatives.
    """
    if symbols.model.getNumEvents() > MOST_EVENTS:
        raise InputError(f"it has over {MOST_EVENTS} events.")
    triggered, timed = [], []
    for number, event in enumerate(symbols.model.events, 1):
        if (trigger := _math(event.getTrigger())) is not None:
            owner = f"the event {event.getId() or number}"
            triggered.append(_entry(symbols, event, owner))
            timed.append(_timed(symbols, trigger, triggered[-1], owner))
    symbols.complete()
    fixed = [each for each in timed if each]
    return triggered, fixed if len(fixed) == len(timed) else None


def are_after_the_start(model: Equations, timed: list[Timed]) -> bool:
    """Whether each trigger turns true after time 0."""
    value = LoneCell(model).constant if timed else float
    return all(
        0 < value(x.moment) <= value(x.time) < 1e300 and value(x.moment) < value(x.limit)
        for x in timed
    )


def _math(element: Any) -> Any:
    return None if element is None else element.getMath()


def _entry(symbols: Symbols, event: Any, owner: str) -> dict[str, Any]:
    parts = {"when": event.getTrigger(), "delay": event.getDelay(), "priority": event.getPriority()}
    entry: dict[str, Any] = {
        key: symbols.formula(_math(part), owner)
        for key, part in parts.items()
        if _math(part) is not None
    }
    given = {
        each.getVariable(): symbols.formula(each.getMath(), owner)
        for each in event.event_assignments
        if each.isSetMath()
    }
    symbols.complete()
    early = event.getUseValuesFromTriggerTime() and not all(
        map(symbols.is_constant, given.values())
    )
    values = _with_amounts_kept(symbols, given)
    if early and entry.keys() != {"when"} and [*values.values()] != [*given.values()]:
        raise InputError(
            f"{owner} is not supported: it works out a concentration at its trigger, in a "
            "compartment that may change before it happens."
        )
    return entry | {
        "set": values,
        "persistent": event.getTrigger().getPersistent(),
        "at_start": not event.getTrigger().getInitialValue(),
        "values_from_trigger": early,
    }


def _with_amounts_kept(symbols: Symbols, given: dict[str, str]) -> dict[str, str]:
    """Return the variables' new values, from those `given` to ids. A new size changes no amount."""
    values = {}
    for symbol, value in given.items():
        if symbol in symbols.amounts:
            values[symbols.amounts[symbol]] = (
                f"{value}*{symbols.name(symbols.volume(symbol) or '')}"
            )
        else:
            values[symbols.name(symbol)] = value
    for size, new in given.items():
        for name in map(symbols.name, symbols.rescaled_with(size)):
            values[name] = f"{values.get(name, name)}*{symbols.name(size)}/{new}"
    return values


def _timed(symbols: Symbols, trigger: Any, entry: dict[str, Any], owner: str) -> Timed | None:
    """Return an event with its fixed time, if it has one and nothing else need be known."""
    ends, delay = _window(symbols, trigger), entry.get("delay")
    lasting = entry["persistent"] or symbols.math.kind(trigger) in AFTER
    if (
        ends is None
        or "priority" in entry
        or (delay and (entry["values_from_trigger"] or not lasting))
    ):
        return None
    moment, limit = ("1e999" if end is None else symbols.formula(end, owner) for end in ends)
    symbols.complete()
    time = f"{moment} + {delay}" if delay else moment
    if not symbols.is_constant(f"{time} + {limit}") or symbols.reads_the_past(
        [*entry["set"].values()]
    ):
        return None
    return Timed(moment, limit, time, entry["set"])


def _window(symbols: Symbols, trigger: Any) -> tuple[Any, Any] | None:
    """Return a and b, for a trigger `time >= a`, `time == a` or `a < time < b`."""
    kind, parts = symbols.math.kind(trigger), children(trigger)
    if len(parts) != 2:
        return None
    if kind == "LOGICAL_AND":
        for start, stop in (parts, parts[::-1]):
            side = AFTER.get(symbols.math.kind(stop))
            if (
                side is not None
                and stop.getNumChildren() == 2
                and symbols.is_time(stop.getChild(1 - side))
            ):
                first = _window(symbols, start)
                return (first[0], stop.getChild(side)) if first and first[1] is None else None
    sides = [0, 1] if kind == "RELATIONAL_EQ" else [AFTER[kind]] if kind in AFTER else []
    return next(((parts[1 - side], None) for side in sides if symbols.is_time(parts[side])), None)
