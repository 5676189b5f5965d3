"""From the keys of a model file to parsed formulas."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from meanfield.core.refusals import require_choice, require_keys, require_number
from meanfield.errors import InputError
from meanfield.formulas.delays import TIME, Unfolding
from meanfield.formulas.expressions import Expression, names_in, number, parse
from meanfield.formulas.texts import in_order
from meanfield.models import processes
from meanfield.models.entries import (
    Formulas,
    correlations_from,
    ends_of,
    events_from,
    flux_from,
    section,
    variable_from,
    with_additions,
)
from meanfield.models.fields import Delay, ExtraField, LocalDensity

RESERVED = ("name", "variables", "initial", "equations", "defaults", "time_scale")
"""Keys of a configuration, which therefore cannot be parameters."""

DECLARING = ("variables", "parameters", "fields", "kernels", "fluxes", "totals", "definitions")
SECTIONS = (*DECLARING, "drift", "diffusion", "initial")
KEYS = (
    *SECTIONS,
    "density",
    "correlations",
    "events",
    *processes.KEYS,
    "max_step",
    "precision",
    "calculus",
    "time_unit",
    "readout",
)

Named = tuple[tuple[str, Expression], ...]


@dataclasses.dataclass(frozen=True)
class Program:
    """The parsed formulas. Equal programs share compiled code."""

    definitions: Named
    fields: Named
    """The means, and then the totals."""
    kernels: Named
    extras: tuple[tuple[str, ExtraField], ...]
    drift: Named
    diffusion: Named
    correlations: tuple[tuple[str, str, Any], ...]
    events: tuple[tuple[Any, Named], ...]
    """Each one's time, and the new values."""
    processes: processes.Processes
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
    """Parse a model. The `others` are the keys that are neither sections nor options."""
    density, max_step = others["density"], number("model.max_step", others["max_step"])
    if max_step is not None:
        require_number("model.max_step", max_step, above=0)
    local = section("density", {density: None} if isinstance(density, str) and density else None)
    if density and not local:
        raise InputError("model.density must be one name, as in density: rho.")
    _check_names({**sections, "density": local})
    names, parameters = [*sections["variables"]], [*sections["parameters"]]
    extras: dict[str, ExtraField] = {k: flux_from(k, v) for k, v in sections["fluxes"].items()}
    extras |= dict.fromkeys(local, LocalDensity())
    extras |= {heard.name: heard for heard in others["hears"]}
    fields = [*sections["fields"], *sections["totals"], *sections["kernels"], *extras]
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
    given = {key: others[key] for key in processes.KEYS if others[key] not in (None, [], {})}
    ranges = {name: ends for name, x in sections["variables"].items() if (ends := ends_of(x))}
    scopes = {"all": [*names, *fields], "cell": names, "shared": fields, "time": []}

    def in_scope(key: str, text: Any, scope: str, drawn: Sequence[str]) -> tuple[Expression, bool]:
        for name in (name for name in drawn if name in everything):
            raise InputError(f"{name} is drawn in a jump, and has another meaning too; rename it.")
        known = [*scopes[scope], *parameters, *drawn, TIME]
        for name, tree in unfolding.definitions.items():
            known += [name] * (scope == "all" or names_in(tree) <= {*known})
        tree, timed = (
            unfolding.plain(key, parse(key, text, known, delays=scope in ("all", "shared"))),
            {TIME},
        )
        for name, definition in unfolding.definitions.items():
            timed |= {name} if timed & names_in(definition) else set()
        return tree, bool(timed & names_in(tree))

    pairs, events = correlations_from(others["correlations"]), events_from(others["events"], names)
    happening = processes.parsed(given | {"ranges": ranges, "events": events}, names, in_scope)
    totals = tuple(
        range(len(sections["fields"]), len(sections["fields"]) + len(sections["totals"]))
    )
    for name, (source, lag) in unfolding.delays.items():
        extras[name] = Delay(source if source in names else fields.index(source), lag)
    plain = [*own, TIME]
    for name in sections["definitions"]:
        plain += [name] * (names_in(unfolding.definitions[name]) <= set(plain))
    # The newer keys are stored only if they are used, so that older runs can be resumed.
    newer = {"fluxes": dict(sections["fluxes"]), "density": density, "max_step": max_step}
    newer |= {"events": events, "totals": dict(sections["totals"])}
    if precision := others["precision"]:
        require_choice("model.precision", precision, ("float32", "float64"))
        newer["precision"] = precision
    newer["correlations"] = [list(entry) for entry in pairs]
    formulas = ("definitions", "fields", "kernels", "drift", "diffusion")
    stored = {kind: dict(sections[kind]) for kind in formulas}
    return Program(
        definitions=tuple(unfolding.definitions.items()),
        fields=parsed("fields", own) + parsed("totals", own),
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
            if "time" in e
        ),
        processes=dataclasses.replace(happening, totals=totals),
        max_step=max_step,
        constants=tuple(sorted(unfolding.constants)),
        settings=tuple(options.items()),
        source=stored | options | {key: value for key, value in newer.items() if value} | given,
    )


def merged(start: Mapping[str, Any], additions: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keys of a model file that has others added to it, with their `inputs`.

    What is added replaces whatever had that name. Events, jumps and sources follow its own.
    """
    keys: dict[str, Any] = {kind: dict(section(kind, start.get(kind))) for kind in SECTIONS}
    added = {kind: section(kind, additions.get(kind)) for kind in (*SECTIONS, "inputs")}
    for name in (name for kind in DECLARING for name in added[kind]):
        if name in keys["drift"] and name not in added["variables"]:
            raise InputError(f"{name} is one of its variables; choose another name.")
        for kind in ("parameters", "definitions"):
            keys[kind].pop(name, None)
    for name, given in added.pop("variables").items():
        own = keys["variables"].get(name)
        keys["variables"][name] = with_additions(variable_from(name, own), given) if own else given
    inputs = added.pop("inputs")
    keys |= {kind: {**keys[kind], **entries} for kind, entries in added.items()}
    require_keys("inputs.", inputs, keys["drift"], "variable")
    keys["drift"] |= {name: f"{keys['drift'][name]} + ({text})" for name, text in inputs.items()}
    keys["definitions"] = in_order(keys["definitions"])
    rest = {key: value for key, value in additions.items() if key not in (*SECTIONS, "inputs")}
    for kind in (
        kind for kind in ("events", "jumps", "sources") if isinstance(rest.get(kind), list)
    ):
        rest[kind] = [*(start.get(kind) or ()), *rest[kind]]
    return {**start, **keys, **rest}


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
    if missing := [name for name in sections["variables"] if name not in sections["drift"]]:
        raise InputError(f"model.drift.{missing[0]} is missing; give it a formula, or 0.")
