"""From the keys of a model file to parsed formulas."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from meanfield.core.refusals import require_choice, require_keys, require_number
from meanfield.errors import InputError
from meanfield.formulas.delays import TIME, Unfolding
from meanfield.formulas.expressions import Expression, names_in, number, parse
from meanfield.models.base import Variable
from meanfield.models.boundaries import Absorbing, Boundary, Reflecting, Reset
from meanfield.models.extra_fields import SIDES, Delay, ExtraField, Flux, LocalDensity

RESERVED = ("name", "variables", "initial", "equations", "defaults", "time_scale")
"""Keys of a configuration, which therefore cannot be parameters."""

DECLARING = ("variables", "parameters", "fields", "kernels", "fluxes", "definitions")
SECTIONS = (*DECLARING, "drift", "diffusion", "initial")
KEYS = (
    *SECTIONS,
    "density",
    "correlations",
    "events",
    "max_step",
    "calculus",
    "time_unit",
    "readout",
)

WALLS = {"reflecting": Reflecting(), "absorbing": Absorbing()}

Formulas = Mapping[str, Any]
Named = tuple[tuple[str, Expression], ...]


@dataclasses.dataclass(frozen=True)
class Program:
    """The parsed formulas. Equal programs share compiled code."""

    definitions: Named
    fields: Named
    kernels: Named
    extras: tuple[tuple[str, ExtraField], ...]
    drift: Named
    diffusion: Named
    correlations: tuple[tuple[str, str, Any], ...]
    events: tuple[tuple[Any, Named], ...]
    """Each one's time, and the new values."""
    max_step: float | None
    constants: tuple[str, ...]
    """The parameters, and the definitions that read nothing else."""
    settings: tuple[tuple[str, str], ...]
    source: dict[str, Any] = dataclasses.field(compare=False)

    @property
    def options(self) -> dict[str, str]:
        return dict(self.settings)


def compiled(
    sections: Mapping[str, Formulas], options: dict[str, str], others: Mapping[str, Any]
) -> Program:
    """The `others` are the `density`, `correlations`, `events` and `max_step`."""
    density, max_step = others["density"], number("model.max_step", others["max_step"])
    if max_step is not None:
        require_number("model.max_step", max_step, above=0)
    local = section("density", {density: None} if isinstance(density, str) and density else None)
    if density and not local:
        raise InputError("model.density must be one name, as in density: rho.")
    _check_names({**sections, "density": local})
    names, parameters = [*sections["variables"]], [*sections["parameters"]]
    extras: dict[str, ExtraField] = {k: _flux(k, v) for k, v in sections["fluxes"].items()}
    extras |= dict.fromkeys(local, LocalDensity())
    fields = [*sections["fields"], *sections["kernels"], *extras]
    own, everything = [*names, *parameters], [*names, *parameters, *fields, TIME]
    unfolding = Unfolding([*names, *fields], parameters)
    for name, text in sections["definitions"].items():
        key = f"model.definitions.{name}"
        unfolding.define(key, name, parse(key, text, everything, delays=True))
        everything.append(name)
        own += [name] * (names_in(unfolding.definitions[name]) <= set(own))

    def parsed(kind: str, known: Sequence[str], order: Sequence[str] = ()) -> Named:
        keys = {n: f"model.{kind}.{n}" for n in order or sections[kind] if n in sections[kind]}
        return tuple(
            (n, unfolding.plain(key, parse(key, sections[kind][n], known, delays=bool(order))))
            for n, key in keys.items()
        )

    drift, diffusion = (parsed(kind, everything, names) for kind in ("drift", "diffusion"))
    for name, (source, lag) in unfolding.delays.items():
        extras[name] = Delay(source if source in names else fields.index(source), lag)
    pairs, events = _correlations(others["correlations"]), _events(others["events"], names)
    plain = [*own, TIME]
    for name in sections["definitions"]:
        plain += [name] * (names_in(unfolding.definitions[name]) <= set(plain))
    # The newer keys are stored only if they are used, so that older runs can be resumed.
    newer = {"fluxes": dict(sections["fluxes"]), "density": density, "max_step": max_step}
    newer["events"] = events
    newer["correlations"] = [list(entry) for entry in pairs]
    formulas = ("definitions", "fields", "kernels", "drift", "diffusion")
    stored = {kind: dict(sections[kind]) for kind in formulas}
    return Program(
        definitions=tuple(unfolding.definitions.items()),
        fields=parsed("fields", own),
        kernels=parsed("kernels", own),
        extras=tuple(extras.items()),
        drift=drift,
        diffusion=tuple(item for item in diffusion if item[1] != 0),
        correlations=pairs,
        events=tuple(
            (
                e["time"],
                tuple((n, parse(f"model.events.set.{n}", x, plain)) for n, x in e["set"].items()),
            )
            for e in events
        ),
        max_step=max_step,
        constants=tuple(sorted(unfolding.constants)),
        settings=tuple(options.items()),
        source=stored | options | {key: value for key, value in newer.items() if value},
    )


def _check_names(sections: Mapping[str, Formulas]) -> None:
    declared: dict[str, str] = {}
    for kind in (*DECLARING, "density"):
        for name in sections[kind]:
            if name in declared:
                raise InputError(f"{name} is in both {declared[name]} and {kind}; rename one.")
            if kind == "parameters" and name in RESERVED:
                raise InputError(f"{name} is a key of its own; rename that parameter.")
            declared[name] = kind
    for kind in ("drift", "diffusion"):
        require_keys(f"model.{kind}.", sections[kind], [*sections["variables"]], "variable")
    for name in sections["variables"].keys() - sections["drift"].keys():
        raise InputError(f"model.drift.{name} is missing; give it a formula, or 0.")


def _flux(name: str, given: Any) -> Flux:
    if not isinstance(given, str):
        raise InputError(f"model.fluxes.{name} must name a variable, as in v or v.upper.")
    variable, _, end = given.strip().partition(".")
    return Flux(variable, end or None)


def _correlations(given: Any) -> tuple[tuple[str, str, Any], ...]:
    listed = isinstance(given or (), list | tuple)
    if not listed or any(not isinstance(e, list | tuple) or len(e) != 3 for e in given or ()):
        raise InputError("model.correlations must list entries such as [[x, y, 0.5]].")
    return tuple((str(a), str(b), _setting("model.correlations", c)) for a, b, c in given or ())


def _events(given: Any, names: Sequence[str]) -> list[dict[str, Any]]:
    entries = given or ()
    if not isinstance(entries, list | tuple) or not all(isinstance(e, Mapping) for e in entries):
        raise InputError("model.events must list entries such as [{time: 5, set: {x: x + 1}}].")
    for entry in entries:
        require_keys("model.events.", entry, ("time", "set"))
        require_keys(
            "model.events.set.", section("events.set", entry.get("set")), names, "variable"
        )
    return [
        {"time": _setting("model.events.time", e.get("time")), "set": dict(e.get("set") or {})}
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


def variable_from(name: str, given: Any) -> Variable:
    if isinstance(given, Variable):
        return given
    key, keys = f"model.variables.{name}", given if isinstance(given, Mapping) else {"range": given}
    require_keys(f"{key}.", keys, ("range", "periodic", "walls", "unit", *SIDES))
    ends = keys.get("range")
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        raise InputError(f"{key} needs a range, as in [0, 2] or {{range: [0, 2], periodic: true}}.")
    flags: dict[str, Any] = {f"at_{s}": _boundary(f"{key}.{s}", keys.get(s)) for s in SIDES}
    for flag in keys.keys() & {"periodic", "walls"}:
        word = str(keys[flag]).lower()
        require_choice(f"{key}.{flag}", word, ("true", "false", "yes", "no"))
        flags[flag] = word in ("true", "yes")
    return Variable(name, *numbers(key, ends), unit=str(keys.get("unit", "")), **flags)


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
