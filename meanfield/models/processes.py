"""What happens to cells besides drift and diffusion: jumps, births, deaths, arrivals, a noise that
all share, walls that move, and events with a trigger.

A model file and a class give these under the same keys. docs/equations.md describes them.
"""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from meanfield.core.refusals import require_choice, require_count, require_keys, require_number
from meanfield.errors import InputError
from meanfield.formulas.delays import TIME
from meanfield.formulas.expressions import Expression, Operation, number
from meanfield.formulas.texts import names_read
from meanfield.models.initial import Law, law_from

KEYS = ("jumps", "birth", "death", "sources", "common_diffusion")

LAWS: dict[str, list[tuple[str, ...]]] = {
    "exponential": [("mean",)],
    "normal": [("mean", "sd"), ("mean", "variance"), ("sd",), ("variance",)],
    "uniform": [("lower", "upper")],
    "values": [("values",), ("values", "weights")],
}
"""The laws of a jump's random numbers, each with the sets of keys that can give it."""

MOST_ENTRIES, MOST_DRAWS, MOST_VALUES, MOST_OFFSPRING = 32, 3, 256, 1000
MOST_WAITING = 1024

FLAGS = {"persistent": True, "at_start": False, "values_from_trigger": True}
"""The switches of an event with a trigger, and their defaults."""

TRIGGER_KEYS = ("when", "set", "delay", "priority", "waiting", *FLAGS)

INSTANT = 4e-6
"""A trigger such as t == 5 holds for this share of the time, or no step could find it."""


@dataclasses.dataclass(frozen=True)
class Written:
    """A parsed formula, with the `key` and the `text` by which a message names it."""

    key: str
    text: str
    tree: Expression
    timed: bool = False
    """Whether it reads the time, if only through a definition."""
    parts: tuple[int, ...] = ()
    """In a model that is made of others, the number of the one that has it, at each depth."""

    def __str__(self) -> str:
        return f"{self.key}={self.text}"


@dataclasses.dataclass(frozen=True)
class Draw:
    """A random number in a jump. The `settings` of its law follow the `keys`."""

    name: str
    law: str
    keys: tuple[str, ...]
    settings: tuple[Written, ...]
    chances: tuple[float, ...] = ()
    """For a law of `values`, which are then the `settings`."""


@dataclasses.dataclass(frozen=True)
class Jump:
    """At a `rate`, a cell takes new `values` on some `axes`, and becomes so many `offspring`.

    They belong to the population named `to`, if there is one.
    """

    rate: Written
    draws: tuple[Draw, ...]
    axes: tuple[int, ...]
    values: tuple[Written, ...]
    to: str | None
    offspring: int


@dataclasses.dataclass(frozen=True)
class Trigger:
    """A `delay` after the formula `when` turns true, a cell takes new `values` on some `axes`."""

    when: Written
    axes: tuple[int, ...]
    values: tuple[Written, ...]
    delay: Written | None
    priority: Written | None
    """Of the events that are due together, the one with the highest comes first."""
    waiting: int
    """How many times it can be under way at once."""
    persistent: bool
    """Whether it still happens if `when` turns false in the meantime."""
    at_start: bool
    """Whether it counts as turning true if it is true at time 0."""
    values_from_trigger: bool
    """Whether the values are worked out when it turns true, and not when it happens."""

    @property
    def formulas(self) -> list[Written]:
        return [x for x in (self.when, *self.values, self.delay, self.priority) if x]


@dataclasses.dataclass(frozen=True)
class Source:
    """Cells arrive at a `rate`, with a law for each variable."""

    rate: Written
    laws: tuple[Law, ...]


@dataclasses.dataclass(frozen=True)
class OnAxis:
    """Some `formulas` that belong to the variable on an `axis`."""

    axis: int
    formulas: tuple[Written, ...]


@dataclasses.dataclass(frozen=True)
class Processes:
    """All of those that one model has."""

    jumps: tuple[Jump, ...] = ()
    births: tuple[Written, ...] = ()
    deaths: tuple[Written, ...] = ()
    sources: tuple[Source, ...] = ()
    common: tuple[OnAxis, ...] = ()
    """The diffusion of the noise that all cells share."""
    ranges: tuple[OnAxis, ...] = ()
    """The two ends of each range that depends on parameters or the time."""
    totals: tuple[int, ...] = ()
    """The places of the signals that are summed over the cells, where the rest are averaged."""
    singular: tuple[int, ...] = ()
    """The numbers of the kernels that are infinite where two cells meet."""
    triggers: tuple[Trigger, ...] = ()

    def __bool__(self) -> bool:
        return any(vars(self).values())

    def __add__(self, other: "Processes") -> "Processes":
        return Processes(*map(tuple.__add__, vars(self).values(), vars(other).values()))

    @property
    def switches(self) -> list[Jump]:
        """The jumps that lead to another population."""
        return [jump for jump in self.jumps if jump.to]

    @property
    def has_turnover(self) -> bool:
        """Whether cells are born, die or arrive. A rate that is written as 0 does not count."""
        rates = [*self.births, *self.deaths, *(source.rate for source in self.sources)]
        return any(rate.tree != 0 for rate in rates) or any(j.offspring != 1 for j in self.jumps)

    @property
    def rates(self) -> list[Written]:
        """The formulas that may not be negative."""
        own = [each.rate for each in self.jumps] + [each.rate for each in self.sources]
        return [*own, *self.births, *self.deaths]

    def formulas(self) -> Iterator[Written]:
        yield from self.rates
        for jump in self.jumps:
            yield from (*jump.values, *(x for draw in jump.draws for x in draw.settings))
        yield from (x for each in (*self.common, *self.ranges) for x in each.formulas)
        yield from (x for each in self.triggers for x in each.formulas)

    def of_part(self, part: int) -> "Processes":
        """Return them with each formula marked as that of one `part` of a composite model."""

        def marked(node: Any) -> Any:
            if isinstance(node, Written):
                return dataclasses.replace(node, parts=(part, *node.parts))
            if isinstance(node, Processes | Jump | Draw | Source | OnAxis | Trigger):
                return type(node)(*map(marked, vars(node).values()))
            return tuple(map(marked, node)) if isinstance(node, tuple) else node

        return marked(self)


Parser = Callable[[str, Any, str, Sequence[str]], tuple[Expression, bool]]
"""Takes a formula's key, its text, its scope, and the names of some random numbers. Gives its
tree, and whether that reads the time.

The scope says what it may read: `"all"`; the `"cell"`, which is all but the fields; `"shared"`,
which is all but the variables; or the parameters and the `"time"`.
"""


def parsed(keys: Mapping[str, Any], names: Sequence[str], parse: Parser) -> Processes:
    """Return the processes under some `keys`, in a model whose variables have these `names`.

    The keys may include `ranges`, with the two ends for some variables; and `events`, of which
    those with a trigger are taken.
    """

    def written(key: str, text: Any, scope: str = "all", drawn: Sequence[str] = ()) -> Written:
        return Written(f"model.{key}", str(text), *parse(f"model.{key}", text, scope, drawn))

    def by_axis(key: str, given: Any) -> list[tuple[int, str, Any]]:
        require_keys(f"model.{key}.", own := _mapping(key, given), names, "variable")
        return [(names.index(name), f"{key}.{name}", text) for name, text in own.items()]

    def jump(key: str, entry: Mapping[str, Any]) -> Jump:
        drawn = _mapping(f"{key}.draw", entry.get("draw"))
        require_count(
            f"The number of draws in model.{key}", len(drawn), at_least=0, at_most=MOST_DRAWS
        )
        offspring = number(f"model.{key}.offspring", entry.get("offspring", 1))
        whole = int(offspring) if offspring in range(MOST_OFFSPRING + 1) else offspring
        require_count(f"model.{key}.offspring", whole, at_least=0, at_most=MOST_OFFSPRING)
        if not (entry.get("set") or entry.get("to") or offspring != 1):
            raise InputError(f"model.{key} changes nothing; give it set, to or offspring.")
        new = by_axis(f"{key}.set", entry.get("set"))
        return Jump(
            written(f"{key}.rate", entry.get("rate")),
            tuple(_draw(f"{key}.draw", *item, written) for item in drawn.items()),
            tuple(axis for axis, *_ in new),
            tuple(written(own, text, "all", [*drawn]) for _, own, text in new),
            None if entry.get("to") is None else str(entry["to"]),
            int(offspring),
        )

    def source(key: str, entry: Mapping[str, Any]) -> Source:
        laws = {
            axis: _law(f"model.{own}", x) for axis, own, x in by_axis(f"{key}.at", entry.get("at"))
        }
        for name in (name for axis, name in enumerate(names) if axis not in laws):
            raise InputError(f"model.{key}.at.{name} is missing; give each variable a law.")
        rate = written(f"{key}.rate", entry.get("rate"), "shared")
        return Source(rate, tuple(laws[axis] for axis in sorted(laws)))

    def trigger(key: str, entry: Mapping[str, Any]) -> Trigger:
        require_keys(f"model.{key}.", entry, TRIGGER_KEYS)
        when, new = written(f"{key}.when", entry["when"]), by_axis(f"{key}.set", entry.get("set"))
        delay, priority = (
            None if entry.get(k) is None else written(f"{key}.{k}", entry[k])
            for k in ("delay", "priority")
        )
        flags = {k: flag(f"model.{key}.{k}", entry.get(k, usual)) for k, usual in FLAGS.items()}
        waiting = number(f"model.{key}.waiting", entry.get("waiting", 8 if delay else 2))
        waiting = int(waiting) if waiting in range(MOST_WAITING + 1) else waiting
        require_count(f"model.{key}.waiting", waiting, at_most=MOST_WAITING)
        return Trigger(
            dataclasses.replace(when, tree=_with_lasting_instants(when.tree)),
            tuple(axis for axis, *_ in new),
            tuple(written(own, text) for _, own, text in new),
            delay,
            priority,
            int(waiting) if flags["persistent"] else 1,
            **flags,
        )

    events = enumerate(keys.get("events") or ())
    jumps = _entries("jumps", keys, ("rate", "draw", "set", "to", "offspring"))
    common, ranges = (by_axis(key, keys.get(key)) for key in ("common_diffusion", "ranges"))
    return Processes(
        jumps=tuple(jump(*each) for each in jumps),
        births=tuple(written(k, keys[k]) for k in ["birth"] if keys.get(k) is not None),
        deaths=tuple(written(k, keys[k]) for k in ["death"] if keys.get(k) is not None),
        sources=tuple(source(*each) for each in _entries("sources", keys, ("rate", "at"))),
        common=tuple(OnAxis(axis, (written(key, x, "cell"),)) for axis, key, x in common),
        ranges=tuple(
            OnAxis(axis, tuple(written(f"variables.{names[axis]}", x, "time") for x in ends))
            for axis, _, ends in ranges
        ),
        triggers=tuple(trigger(f"events.{i}", entry) for i, entry in events if "when" in entry),
    )


def flag(key: str, given: Any) -> bool:
    require_choice(key, word := str(given).lower(), ("true", "false", "yes", "no"))
    return word in ("true", "yes")


def _with_lasting_instants(tree: Expression) -> Expression:
    """Return a condition in which each equality of the running time holds for an `INSTANT`."""

    def runs(part: Expression) -> bool:
        plain = ("add", "subtract", "multiply", "divide", "negative", "mod")
        arithmetic = isinstance(part, Operation) and part.name in plain
        return part == TIME or (arithmetic and any(map(runs, part.arguments)))  # type: ignore[union-attr]

    if not isinstance(tree, Operation):
        return tree
    parts = tuple(map(_with_lasting_instants, tree.arguments))
    if tree.name != "equal" or not any(map(runs, parts)):
        return Operation(tree.name, parts)
    gap = Operation("subtract", parts if runs(parts[0]) else parts[::-1])
    ending = Operation("less_equal", (gap, Operation("multiply", (INSTANT, TIME))))
    return Operation("multiply", (Operation("greater_equal", (gap, 0.0)), ending))


def _mapping(key: str, given: Any) -> Mapping[str, Any]:
    if not isinstance(given or {}, Mapping):
        raise InputError(f"model.{key} must be a set of `name: value` entries.")
    return given or {}


def _entries(kind: str, keys: Mapping[str, Any], known: Sequence[str]) -> list[tuple[str, Any]]:
    """Return the key and the content of each entry in a list."""
    given = keys.get(kind) or ()
    if not isinstance(given, list | tuple) or not all(isinstance(x, Mapping) for x in given):
        raise InputError(f"model.{kind} must list entries, as in [{{rate: 2, ...}}].")
    require_count(f"The number of model.{kind}", len(given), at_least=0, at_most=MOST_ENTRIES)
    for index, entry in enumerate(given):
        require_keys(f"model.{kind}.{index}.", entry, known)
    return [(f"{kind}.{index}", entry) for index, entry in enumerate(given)]


def _law(key: str, given: Any) -> Law:
    def numbers(node: Any) -> Any:
        if isinstance(node, Mapping):
            return {name: numbers(part) for name, part in node.items()}
        return [*map(numbers, node)] if isinstance(node, list | tuple) else number(key, node)

    return law_from(key, numbers(given))


def _draw(key: str, name: str, given: Any, written: Callable[[str, Any], Written]) -> Draw:
    key = f"{key}.{name}"
    own = dict(_mapping(key, given))
    require_choice(f"model.{key}.law", law := own.pop("law", "values" * ("values" in own)), LAWS)
    keys = next((keys for keys in LAWS[law] if {*keys} == own.keys()), None)
    if keys is None:
        raise InputError(f"model.{key} needs {' and '.join(LAWS[law][0])}, and no other keys.")
    if law != "values":
        return Draw(name, law, keys, tuple(written(f"{key}.{k}", own[k]) for k in keys))
    values = own["values"] if isinstance(own["values"], list | tuple) else [own["values"]]
    require_count(f"The number of model.{key}.values", len(values), at_most=MOST_VALUES)
    weights = own.get("weights", [1] * len(values))
    if not isinstance(weights, list | tuple) or len(weights) != len(values):
        raise InputError(f"model.{key}.weights needs a number for each of the values.")
    weights = [number(f"model.{key}.weights", weight) for weight in weights]
    for weight in weights:
        require_number(f"model.{key}.weights", weight, above=0)
    chances = tuple((np.array(weights) / sum(weights)).tolist())
    return Draw(name, law, (), tuple(written(f"{key}.values", x) for x in values), chances)


def reworded(keys: Mapping[str, Any], change: Callable[[Any, Sequence[str]], Any]) -> dict:
    """Return those of a model's `keys` that give processes, with a `change` made to each formula.

    That is also given the names of the random numbers that the formula may read.
    """

    def within(node: Any, drawn: Sequence[str]) -> Any:
        if isinstance(node, list | tuple):
            return [within(part, drawn) for part in node]
        if not isinstance(node, Mapping):
            return change(node, drawn)
        drawn = [*node["draw"]] if isinstance(node.get("draw"), Mapping) else drawn
        kept = ("law", "to", "at", *FLAGS)
        return {k: x if k in kept else within(x, drawn) for k, x in node.items()}

    return {key: within(keys[key], ()) for key in (*KEYS, "events") if keys.get(key) is not None}


def names_read_by(keys: Mapping[str, Any]) -> set[str]:
    """Return the names that the processes among a model's `keys` read, apart from their draws."""
    found: set[str] = set()
    reworded(keys, lambda text, drawn: found.update(names_read([text]) - {*drawn, "None"}))
    return found
