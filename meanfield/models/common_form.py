"""Populations whose formulas are alike, restated in the same words so that they share their code.

Two are alike if their formulas differ only in numbers, parameters and the fields that they read.
Where they differ, a constant becomes a parameter of a common name, and a field becomes a `Heard`.
"""

import collections
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from meanfield.errors import InputError
from meanfield.formulas.texts import put_together, taken_apart
from meanfield.models.assembly import published
from meanfield.models.base import Model
from meanfield.models.fields import Heard

FORMULAS = ("definitions", "fields", "kernels", "drift", "inputs", "diffusion")


class Restated(NamedTuple):
    """A `model` with the same equation as a population, in other words."""

    model: Model
    heard: tuple[str, ...]
    """The name, among all populations, of each field that the `model` hears."""
    parameters: tuple[tuple[str, str], ...]
    """Each of the `model`'s parameters that the population has, with its name there."""

    @classmethod
    def unchanged(cls, model: Model) -> "Restated":
        heard = tuple(each.name for each in model.hears)
        return cls(model, heard, tuple((name, name) for name in model.parameters))


def in_common_form(members: Sequence[Model], pinned: Sequence[Collection[str]]) -> list[Restated]:
    """Restate the `members`. Each keeps the names of its `pinned` parameters."""
    wordings = [_Wording(*each) for each in zip(members, pinned, strict=True)]
    groups, found = collections.defaultdict(list), [*map(Restated.unchanged, members)]
    for number, wording in enumerate(wordings):
        groups[wording.outline].append(number)
    for numbers in (numbers for numbers in groups.values() if len(numbers) > 1):
        try:
            restated = _restated([wordings[number] for number in numbers])
        except InputError:  # a reset or an event reads a parameter that the others lack
            continue
        for number, each in zip(numbers, restated, strict=True):
            found[number] = each
    return found


class _Wording:
    """A population's formulas, as their skeletons and one list of the words in the gaps."""

    def __init__(self, member: Any, pinned: Collection[str]):
        self.member, self.keys, self.pinned = member, member.keys(), pinned
        self.own = published(member)
        self.is_flux = {name: name in (self.keys.get("fluxes") or ()) for name in self.own}
        self.is_flux |= {heard.name: heard.flux for heard in member.hears}
        self.formulas = [
            (kind, name, *taken_apart(text))
            for kind in FORMULAS
            for name, text in (self.keys.get(kind) or {}).items()
        ]
        self.words = [word for *_, words in self.formulas for word in words]

    @property
    def outline(self) -> tuple:
        """What populations must share to be alike."""
        shapes = [(kind, kind == "fields" or name, bones) for kind, name, bones, _ in self.formulas]
        fluxes = repr([*(self.keys.get("fluxes") or {}).values()])
        alone = bool(self.member.parsed_processes) and id(self)
        return type(self.member), alone, fluxes, *shapes, *map(self._role, self.words)

    def _role(self, word: Any) -> Any:
        if word in self.is_flux:
            return "a flux" if self.is_flux[word] else "a mean"
        free = word in self.member.parameters and word not in self.pinned
        return "a constant" if free or (word and not isinstance(word, str)) else word

    def with_words(self, words: Sequence[Any], own: Sequence[str]) -> dict[str, Any]:
        """Return the keys with other `words`, and with its `own` fields under other names."""
        names, left = dict(zip(self.own, own, strict=True)), iter(words)
        keys = self.keys | {kind: {} for kind, *_ in self.formulas}
        for kind, name, skeleton, old in self.formulas:
            text = put_together(skeleton, [next(left) for _ in old])
            keys[kind][names.get(name, name)] = text
        if fluxes := keys.get("fluxes"):
            keys["fluxes"] = {names[name]: flux for name, flux in fluxes.items()}
        return keys


def _restated(group: Sequence[_Wording]) -> list[Restated]:
    first, prefix = group[0], "common_"
    taken = [str(x) for each in group for x in (*each.words, *each.own, *each.member.parameters)]
    while any(name.startswith(prefix) for name in taken):
        prefix += "_"
    own = [f"{prefix}field_{number}" for number in range(len(first.own))]
    words, slots = [], dict[tuple, str]()
    for column in zip(*(each.words for each in group), strict=True):
        places = {
            x.own.index(w) if w in x.own else None for x, w in zip(group, column, strict=True)
        }
        if len(places) == 1 and None not in places:
            words.append(own[places.pop() or 0])
        elif len({*column}) == 1 and column[0] not in first.is_flux:
            words.append(column[0])
        else:
            words.append(slots.setdefault(column, f"{prefix}{len(slots)}"))
    everywhere = set.intersection(*({*each.member.parameters} for each in group))
    found = []
    for number, each in enumerate(group):
        values, meant = each.member.parameters, {x: column[number] for column, x in slots.items()}
        heard = {slot: word for slot, word in meant.items() if word in each.is_flux}
        names = {name: name for name in values if name in everywhere or name in each.pinned}
        names |= {slot: word for slot, word in meant.items() if slot not in heard}
        keys = each.with_words(words, own)
        keys["parameters"] = {name: values.get(word, word) for name, word in names.items()}
        hears = tuple(Heard(slot, each.is_flux[word]) for slot, word in heard.items())
        named = tuple((name, word) for name, word in names.items() if word in values)
        found.append(Restated(each.member.with_keys(keys, hears), (*heard.values(),), named))
    return found
