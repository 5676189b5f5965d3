"""From the entries of `populations` to a model for each, which knows what it hears."""

import collections
import contextlib
import os
import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

from meanfield.core.refusals import require_choice, require_keys, require_number, suggestion
from meanfield.errors import InputError
from meanfield.formulas.delays import TIME
from meanfield.formulas.expressions import CONSTANTS, number
from meanfield.formulas.texts import names_read, renamed
from meanfield.models import processes
from meanfield.models.base import Model
from meanfield.models.built_in import BUILT_IN
from meanfield.models.entries import section
from meanfield.models.equations import Equations
from meanfield.models.extended import Extended
from meanfield.models.fields import Heard
from meanfield.models.program import DECLARING, KEYS, RESERVED, merged

MOST_POPULATIONS = 64

LEAST_SHARE = 1e-12
"""The share of a population that starts empty and is filled by jumps. Its means need some cells."""

ENTRY_KEYS = (*KEYS, "model", "sbml", "inputs", "share")

PUBLISHED = ("fields", "totals", "fluxes")
"""The sections whose names other populations may read."""

HEARING = ("definitions", "drift", "inputs", "diffusion")
"""The sections whose formulas may read them."""

OWN_WORDS = (*RESERVED, "populations", "time_unit")
"""Keys of the whole model's configuration, which can name no population and no shared parameter."""


class Entry(NamedTuple):
    """One population, as the keys of a model file or as a class with what is added to it."""

    base: Model | None
    keys: dict[str, Any]
    inherited: Collection[str] = ()
    """The fields and fluxes that it has from the file that it starts from."""

    def named(self, *kinds: str) -> list[str]:
        return [name for kind in kinds for name in section(kind, self.keys.get(kind))]

    @property
    def declared(self) -> set[str]:
        """Every name that it defines."""
        own = [*self.base.names, *self.base.parameters, *self.base.options] if self.base else []
        return {*own, *self.named(*DECLARING), str(self.keys.get("density") or "")}


@contextlib.contextmanager
def about(population: str) -> Iterator[None]:
    """Make the refusals in this block name the `population` that they are about, if any."""
    try:
        yield
    except InputError as error:
        if not population:
            raise
        key = r"\b(model|diversity|fluctuations)\.(?=\w)"
        message, keys = re.subn(key, rf"\1.{population}.", str(error))
        raise InputError(message if keys else f"In {population}: {message}") from None


def assembled(
    given: Mapping[str, Any], shared: Mapping[str, Any]
) -> tuple[dict[str, Model], tuple[float, ...]]:
    """Return each population's model and share, from the entries and the `shared` parameters."""
    if not 0 < len(given) <= MOST_POPULATIONS:
        raise InputError(f"model.populations needs from 1 to {MOST_POPULATIONS} entries.")
    for name in (name for name in (*given, *shared) if name in OWN_WORDS):
        raise InputError(f"{name} is a key of its own; rename that population or parameter.")
    for name in (name for name in given if name in (*shared, "all")):
        raise InputError(
            f"{name} is a parameter or a choice of light.cells; rename the population."
        )
    entries, shares = {}, {}
    for name, entry in given.items():
        with about(name):
            keys = dict(entry) if isinstance(entry, Mapping) else {"model": entry}
            require_keys("model.", keys, ENTRY_KEYS)
            shares[name] = number("model.share", keys.pop("share", None))
            entries[name] = _entry(keys)
    entries = _with_own_names(entries)
    fields = _fields(entries, shared)
    members: dict[str, Any] = {}
    for name, entry in entries.items():
        hears = _heard(name, entries, fields, shared)
        with about(name):
            members[name] = _member(entry, shared, hears)
    for name in (switching := linked(members)):
        if not members[name].parsed_processes.deaths:  # so that it keeps count of its size
            members[name] = members[name].with_keys(
                members[name].keys() | {"death": 0}, members[name].hears
            )
    return members, _shares(
        {k: LEAST_SHARE if x == 0 and k in switching else x for k, x in shares.items()}
    )


def linked(members: Mapping[str, Model]) -> list[str]:
    """Return the populations that cells leave or join. A jump that cannot be made is refused."""
    found = set()
    for name, member in members.items():
        for jump in member.parsed_processes.switches:
            key = jump.rate.key.replace("model.", f"model.{name}.").removesuffix("rate") + "to"
            require_choice(key, jump.to, [other for other in members if other != name])
            ours, theirs = (
                [(v.name, v.lower, v.upper, v.periodic) for v in members[each].variables]
                for each in (name, str(jump.to))
            )
            if ours != theirs:
                raise InputError(
                    f"{key}={jump.to} needs the variables and ranges of {name} in {jump.to} too."
                )
            found |= {name, jump.to}
    return [name for name in members if name in found]


def _entry(keys: dict[str, Any]) -> Entry:
    if "model" in keys and "sbml" in keys:
        raise InputError("give a model or an sbml file to start from, not both.")
    base = keys.pop("model", None)
    if isinstance(base, str) and not re.search(r"[./\\]", base):
        require_choice("model.model", base, BUILT_IN)
        base = BUILT_IN[base]()  # type: ignore[call-arg]
    if isinstance(base, Model) and base.populations:
        raise InputError("a population cannot hold populations; list them all at the top level.")
    if isinstance(base, Model) and type(base) is not Equations:
        return Entry(base, keys)
    if isinstance(base, Equations):
        start = base.keys()
    elif isinstance(base, str | os.PathLike) or "sbml" in keys:
        from meanfield.readers.models import population_keys  # the readers need the models

        start, keys = population_keys(base, keys)
    elif base is None:
        start, keys = keys, {"inputs": keys.pop("inputs", None)}
    else:
        raise InputError("model.model must be a model, the name of a built-in one, or a file.")
    if missing := [key for key in ("variables", "drift") if key not in start]:
        raise InputError(f"model.{missing[0]} is missing; give it, or a model to start from.")
    added = Entry(None, keys).named(*PUBLISHED)
    inherited = {*Entry(None, start).named(*PUBLISHED)} - {*added} if base else set()
    return Entry(None, merged(start, keys), inherited)


def _with_own_names(entries: Mapping[str, Entry]) -> dict[str, Entry]:
    """Return the entries with `m_core` for `m`, if several have `m` from their files."""
    uses = collections.Counter(name for entry in entries.values() for name in entry.inherited)
    found = {}
    for population, entry in entries.items():
        new = {name: f"{name}_{population}" for name in entry.inherited if uses[name] > 1}
        keys = dict(entry.keys)
        for kind in (kind for kind in PUBLISHED + HEARING if new and keys.get(kind)):
            keys[kind] = {
                new.get(name, name): text if kind in PUBLISHED else renamed(text, new)
                for name, text in keys[kind].items()
            }
        keys |= processes.reworded(keys, lambda text, _, new=new: renamed(text, new))  # type: ignore[misc]
        found[population] = entry._replace(keys=keys)
    return found


def _fields(entries: Mapping[str, Entry], shared: Collection[str]) -> dict[str, str]:
    """Return the population that makes each named field. A name with two meanings is refused."""
    declared = {}
    for population, entry in entries.items():
        with about(population):
            declared[population] = entry.declared
            if "share" in entry.named("parameters"):
                raise InputError("share is a key of its own; rename that parameter.")
    declared["the top level"] = set(shared)
    owners = {name: owner for owner, entry in entries.items() for name in entry.named(*PUBLISHED)}
    for name in (*shared, *owners):
        if len(places := [place for place, names in declared.items() if name in names]) > 1:
            raise InputError(
                f"{name} is defined in {', in '.join(places[:-1])} and in {places[-1]}; "
                "give each a name of its own."
            )
    return owners


def _heard(
    population: str,
    entries: Mapping[str, Entry],
    fields: Mapping[str, str],
    shared: Collection[str],
) -> tuple[Heard, ...]:
    """Return the fields of others that a `population` reads. An unknown name is refused."""
    entry = entries[population]
    with about(population):
        texts = [text for kind in HEARING for text in section(kind, entry.keys.get(kind)).values()]
    read = names_read(texts) | processes.names_read_by(entry.keys)
    foreign = read - {*entry.declared, *shared, *CONSTANTS, TIME}
    for name in sorted(foreign - fields.keys()):
        if owners := [other for other, each in entries.items() if name in each.declared]:
            raise InputError(
                f"{population} reads {name}, which is private to {' and '.join(owners)}; share it "
                "as one of that population's fields, or as a parameter of the top level."
            )
        if owners := [other for other, each in entries.items() if name in each.inherited]:
            raise InputError(
                f"{population} reads {name}, which is defined in {' and in '.join(owners)}; "
                f"write {name}_{owners[0]} for the first."
            )
        raise InputError(
            f"{population} reads {name}, which none of {', '.join(entries)} defines; "
            + suggestion(name, [*fields, *shared, *sorted(entry.declared - {"", *fields})])
        )
    return tuple(
        Heard(name, flux=name in entries[owner].named("fluxes"))
        for name, owner in fields.items()
        if name in foreign
    )


def _member(entry: Entry, shared: Mapping[str, Any], hears: tuple[Heard, ...]) -> Model:
    read = names_read(_texts(entry.keys))
    own = section("parameters", entry.keys.get("parameters"))
    keys = dict(entry.keys)
    keys["parameters"] = {**own, **{name: x for name, x in shared.items() if name in read}}
    return Extended(entry.base, keys, hears) if entry.base else Equations(**keys, hears=hears)


def _texts(nested: Any) -> Iterator[str]:
    if isinstance(nested, Mapping | list | tuple):
        for part in nested.values() if isinstance(nested, Mapping) else nested:
            yield from _texts(part)
    elif isinstance(nested, str):
        yield nested


def _shares(given: Mapping[str, Any]) -> tuple[float, ...]:
    """Return shares that sum to 1. Populations that give none divide what is left equally."""
    known = {name: share for name, share in given.items() if share is not None}
    for name, share in known.items():
        require_number(f"model.{name}.share", share, above=0)
    total, rest = sum(known.values()), [name for name in given if name not in known]
    if rest and total >= 1:
        raise InputError(
            f"The shares of {', '.join(known)} leave nothing for {', '.join(rest)}; "
            "lower them, or give each population a share."
        )
    if rest:
        return tuple(float(known.get(name, (1 - total) / len(rest))) for name in given)
    # Shares that have been scaled once must stay as they are, or a run could not be resumed.
    return tuple(
        float(share / (total if abs(total - 1) > 1e-12 else 1)) for share in known.values()
    )


def common_unit(members: Mapping[str, Model], given: str) -> str:
    """Return the unit of time, in which all who name one must agree."""
    units = {name: member.time_unit for name, member in members.items()} | {"the top level": given}
    named = {unit: place for place, unit in units.items() if unit}
    if len(named) > 1:
        listed = " and ".join(f"{unit} in {place}" for unit, place in named.items())
        raise InputError(f"time_unit is {listed}; write all rates in one unit.")
    return next(iter(named), "")


def published(member: Any) -> list[str]:
    """Return the names of a population's fields that others may read."""
    return Entry(None, member.keys()).named(*PUBLISHED)


def described(member: Model, shared: Collection[str]) -> dict[str, Any]:
    """Return a population as plain data, without the `shared` parameters."""
    found = {key: value for key, value in member.describe().items() if key not in shared}
    formulas = found.get("equations") or found["additions"]
    formulas["parameters"] = [name for name in formulas["parameters"] if name not in shared]
    return found


def entry_from(population: str, description: Mapping[str, Any]) -> dict[str, Any]:
    """Return the entry of a population that was `described`, perhaps with other numbers."""
    own = dict(description)
    share = {"share": own.pop("share")}
    with about(population):
        if "equations" in own:
            return Equations.keys_from(own) | share
        name, additions = own.pop("name"), dict(own.pop("additions"))
        require_choice("model.name", name, BUILT_IN)
        base = BUILT_IN[name]()  # type: ignore[call-arg]
        settings = {key: own.pop(key) for key in ("variables", "initial")}
        known = [*base.parameters, *base.options, *additions["parameters"]]
        require_keys("model.", own, known, "parameter")
    return additions | settings | share | {"model": base, "parameters": own}
