"""The entries of a model file that are not formulas: variables, boundaries, fluxes and events."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from meanfield.core.refusals import require_keys
from meanfield.errors import InputError
from meanfield.formulas.expressions import CONSTANTS, number
from meanfield.formulas.texts import names_read
from meanfield.models.base import Variable
from meanfield.models.boundaries import Absorbing, Boundary, Reflecting, Reset
from meanfield.models.fields import SIDES, Flux
from meanfield.models.processes import flag

WALLS = {"reflecting": Reflecting(), "absorbing": Absorbing()}

Formulas = Mapping[str, Any]


def flux_from(name: str, given: Any) -> Flux:
    if not isinstance(given, str):
        raise InputError(f"model.fluxes.{name} must name a variable, as in v or v.upper.")
    variable, _, end = given.strip().partition(".")
    return Flux(variable, end or None)


def correlations_from(given: Any) -> tuple[tuple[str, str, Any], ...]:
    listed = isinstance(given or (), list | tuple)
    if not listed or any(not isinstance(e, list | tuple) or len(e) != 3 for e in given or ()):
        raise InputError("model.correlations must list entries such as [[x, y, 0.5]].")
    return tuple((str(a), str(b), _setting("model.correlations", c)) for a, b, c in given or ())


def events_from(given: Any, names: Sequence[str]) -> list[dict[str, Any]]:
    """Return the events, with those at fixed times checked. The others belong to the processes."""
    entries = given or ()
    if not isinstance(entries, list | tuple) or not all(isinstance(e, Mapping) for e in entries):
        raise InputError("model.events must list entries such as [{time: 5, set: {x: x + 1}}].")
    for entry in (entry for entry in entries if "when" not in entry):
        require_keys("model.events.", entry, ("time", "when", "set"))
        require_keys(
            "model.events.set.", section("events.set", entry.get("set")), names, "variable"
        )
    return [
        dict(e)
        if "when" in e
        else {"time": _setting("model.events.time", e.get("time")), "set": dict(e.get("set") or {})}
        for e in entries
    ]


def _setting(key: str, given: Any) -> float | str:
    if isinstance(given, bool) or not isinstance(given, str | int | float):
        raise InputError(f"{key} needs a number, or a formula of parameters.")
    return given


def section(key: str, content: Any) -> Formulas:
    if content is None or content == "":
        return {}
    if not isinstance(content, Mapping):
        raise InputError(f"model.{key} must be a set of `name: value` entries.")
    for name in content:
        if not isinstance(name, str) or not name.isidentifier():
            raise InputError(
                f"model.{key} has an entry named {name!r}; use letters, digits and _, put a space "
                "after each colon, and quote a formula that holds a comma."
            )
    return content


class Ranged(NamedTuple):
    """A `variable` whose `ends` are formulas of parameters and the time."""

    variable: Variable
    ends: Sequence[Any]


def ends_of(given: Any) -> Sequence[Any] | None:
    """Return the two ends in a variable's entry, if they read any parameter or the time."""
    ends = given.ends if isinstance(given, Ranged) else given
    ends = ends.get("range") if isinstance(ends, Mapping) else ends
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        return None
    texts = (end for end in ends if isinstance(end, str))
    return ends if names_read(texts) - {*CONSTANTS, "inf", "nan"} else None


def variable_from(name: str, given: Any, first_ends: Sequence[float] | None = None) -> Variable:
    """Return the variable of an entry. A range of formulas needs its `first_ends`, at time 0."""
    if isinstance(given, Variable):
        return given
    if isinstance(given, Ranged):
        assert first_ends is not None
        return dataclasses.replace(given.variable, lower=first_ends[0], upper=first_ends[1])
    key, keys = f"model.variables.{name}", given if isinstance(given, Mapping) else {"range": given}
    require_keys(f"{key}.", keys, ("range", "periodic", "walls", "unit", *SIDES))
    ends = keys.get("range")
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        raise InputError(f"{key} needs a range, as in [0, 2] or {{range: [0, 2], periodic: true}}.")
    flags: dict[str, Any] = {f"at_{s}": _boundary(f"{key}.{s}", keys.get(s)) for s in SIDES}
    for switch in keys.keys() & {"periodic", "walls"}:
        flags[switch] = flag(f"{key}.{switch}", keys[switch])
    return Variable(
        name, *(first_ends or numbers(key, ends)), unit=str(keys.get("unit", "")), **flags
    )


def with_additions(variable: Variable, given: Any) -> Variable:
    """Return a `variable` with the range, or the other keys, that are `given` for it."""
    if isinstance(given, Variable):
        return given
    own = {"range": [variable.lower, variable.upper], **described(variable)}
    own |= {"lower": variable.at_lower, "upper": variable.at_upper}
    return variable_from(
        variable.name, own | (given if isinstance(given, dict) else {"range": given})
    )


def _boundary(key: str, given: Any) -> Boundary | None:
    if given is None or isinstance(given, Boundary):
        return given
    if not isinstance(given, Mapping) and str(given) in WALLS:
        return WALLS[given]
    if not isinstance(given, Mapping) or "reset" not in given:
        raise InputError(
            f"{key}={given} must be reflecting, absorbing, or such as {{reset: 0, refractory: 2}}."
        )
    require_keys(f"{key}.", given, ("reset", "refractory", "jump"))
    jump = section(f"{key.removeprefix('model.')}.jump", given.get("jump"))
    return Reset(
        _setting(f"{key}.reset", given["reset"]),
        _setting(f"{key}.refractory", given.get("refractory", 0.0)),
        {name: _setting(f"{key}.jump.{name}", size) for name, size in jump.items()},
    )


def described(variable: Variable) -> dict[str, Any]:
    """The keys that `variable_from` takes, but for the range."""
    keys = {"periodic": variable.periodic, "walls": variable.walls, "unit": variable.unit}
    for side, given in zip(SIDES, (variable.at_lower, variable.at_upper), strict=True):
        if given is not None:
            keys[side] = given.describe()
    return keys


def numbers(key: str, nested: Any) -> Any:
    if isinstance(nested, Mapping):
        return {name: numbers(f"{key}.{name}", part) for name, part in nested.items()}
    if isinstance(nested, list | tuple):
        return [numbers(key, part) for part in nested]
    return number(key, nested)
