"""Models that are written as formulas rather than as code."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax

from meanfield.core.refusals import require_choice, require_keys
from meanfield.errors import InputError
from meanfield.formulas.expressions import Expression, evaluate, names_in, number, parse
from meanfield.models.base import Field, Model, State, Variable
from meanfield.models.initial import Law, Uniform, law_from

TIME = "t"
RESERVED = ("name", "variables", "initial", "equations", "defaults", "time_scale")
"""Keys of a configuration, which therefore cannot be parameters."""

Formulas = Mapping[str, Any]
Named = tuple[tuple[str, Expression], ...]


@dataclasses.dataclass(frozen=True)
class _Program:
    """The parsed formulas. Equal programs share compiled code."""

    definitions: Named
    fields: Named
    kernels: Named
    drift: Named
    diffusion: Named
    settings: tuple[tuple[str, str], ...]
    source: dict[str, Any] = dataclasses.field(compare=False)

    @property
    def options(self) -> dict[str, str]:
        return dict(self.settings)


class Equations(Model):
    """A model from formulas, with the keys of a model file. docs/equations.md describes them.

    >>> Equations(
    ...     variables={"x": [-3, 3]},
    ...     parameters={"D": 0.3, "theta": 1},
    ...     fields={"m": "x"},
    ...     drift={"x": "x - x^3 - theta*(x - m)"},
    ...     diffusion={"x": "D"},
    ... )
    """

    values: dict[str, Any]
    initial: Mapping[str, Law]
    variables: tuple[Variable, ...] = eqx.field(static=True)
    program: _Program = eqx.field(static=True, repr=False)

    def __init__(
        self,
        *,
        variables: Formulas,
        drift: Formulas,
        parameters: Formulas | None = None,
        definitions: Formulas | None = None,
        fields: Formulas | None = None,
        kernels: Formulas | None = None,
        diffusion: Formulas | None = None,
        initial: Mapping[str, Any] | None = None,
        calculus: str = "ito",
        time_unit: str = "",
        readout: str = "",
    ):
        given = locals()
        sections = {key: _section(key, given[key]) for key in SECTIONS}
        self.variables = tuple(_variable(*item) for item in sections["variables"].items())
        self.values = {k: number(f"model.{k}", v) for k, v in sections["parameters"].items()}
        self.initial = {v.name: Uniform(v.lower, v.upper) for v in self.variables} | {
            name: law_from(f"model.initial.{name}", _numbers(f"model.initial.{name}", law))
            for name, law in sections["initial"].items()
        }
        if readout:
            require_choice("model.readout", readout, self.names)
        options = {"calculus": calculus, "time_unit": str(time_unit), "readout": readout}
        self.program = _compile(sections, options, self.variables)

    @property
    def parameters(self) -> dict[str, Any]:
        return dict(self.values)

    @property
    def calculus(self) -> str:  # type: ignore[override]
        return self.program.options["calculus"]

    @property
    def time_unit(self) -> str:  # type: ignore[override]
        return self.program.options["time_unit"]

    @property
    def readout(self) -> str:  # type: ignore[override]
        return self.program.options["readout"]

    @property
    def nonnegative(self) -> tuple[str, ...]:  # type: ignore[override]
        """The parameters that are the whole of some diffusion."""
        return tuple(tree for _, tree in self.program.diffusion if isinstance(tree, str))

    @property
    def mentions_time(self) -> bool:
        formulas = self.program.definitions + self.program.drift + self.program.diffusion
        return any(TIME in names_in(tree) for _, tree in formulas)

    def signal(self, state: State) -> list[Any]:
        return self._evaluate(self.program.fields, state)

    def kernel(self, offset: State) -> list[Any]:
        return self._evaluate(self.program.kernels, offset)

    def drift(self, time: jax.Array, state: State, field: Field) -> list[Any]:
        return self._evaluate(self.program.drift, state, time, field)

    def diffusion(self, time: jax.Array, state: State, field: Field) -> list[Any]:
        found = self._evaluate(self.program.diffusion, state, time, field)
        by_name = dict(zip(dict(self.program.diffusion), found, strict=True))
        return [by_name.get(name) for name in self.names]

    def replace(self, **changes: Any) -> Self:
        require_keys("model.", changes, [*self.values, "variables", "initial"], "parameter")
        variables = changes.pop("variables", self.variables)
        return type(self)(
            variables={variable.name: variable for variable in variables},
            initial={**self.initial, **changes.pop("initial", {})},
            parameters=self.values | changes,
            **self.program.source,
        )

    def with_values(self, values: Mapping[str, Any]) -> Self:
        return eqx.tree_at(lambda m: m.values, self, {**self.values, **values}) if values else self

    def describe(self) -> dict[str, Any]:
        kinds = {
            v.name: {"periodic": v.periodic, "walls": v.walls, "unit": v.unit}
            for v in self.variables
        }
        return super().describe() | {
            "equations": {"variables": kinds, "parameters": [*self.values], **self.program.source}
        }

    @classmethod
    def from_description(cls, description: Mapping[str, Any]) -> Self:
        """The model that `describe` gave, perhaps with other numbers."""
        equations = dict(description["equations"])
        kinds, ranges = equations.pop("variables"), description["variables"]
        require_keys("model.variables.", ranges, kinds, "variable")
        parameters = {key: value for key, value in description.items() if key not in RESERVED}
        require_keys("model.", parameters, equations.pop("parameters"), "parameter")
        require_keys("model.equations.", equations, KEYS)
        return cls(
            variables={name: {"range": ranges.get(name), **kinds[name]} for name in kinds},
            parameters=parameters,
            initial=description["initial"],
            **equations,
        )

    def _evaluate(self, formulas: Named, state: State, time: Any = None, field: Field = ()) -> list:
        fields = dict(self.program.fields + self.program.kernels)
        values = {} if time is None else {TIME: time}
        values |= self.values | dict(zip(self.names, state, strict=True))
        values |= dict(zip(fields, field, strict=False))
        for name, tree in self.program.definitions if formulas else ():
            if names_in(tree) <= values.keys():  # a signal has no time and no fields
                values[name] = evaluate(tree, values)
        return [evaluate(tree, values) for _, tree in formulas]


DECLARING = ("variables", "parameters", "fields", "kernels", "definitions")
SECTIONS = (*DECLARING, "drift", "diffusion", "initial")
KEYS = (*SECTIONS, "calculus", "time_unit", "readout")


def _compile(
    sections: Mapping[str, Formulas], options: dict[str, str], variables: Sequence[Variable]
) -> _Program:
    declared: dict[str, str] = {}
    for section in DECLARING:
        for name in sections[section]:
            if name in declared:
                raise InputError(f"{name} is in both {declared[name]} and {section}; rename one.")
            if section == "parameters" and name in RESERVED:
                raise InputError(f"{name} is a key of its own; rename that parameter.")
            declared[name] = section
    names = [variable.name for variable in variables]
    for section in ("drift", "diffusion"):
        require_keys(f"model.{section}.", sections[section], names, "variable")
    for name in set(names) - sections["drift"].keys():
        raise InputError(f"model.drift.{name} is missing; give it a formula, or 0.")

    own = [*names, *sections["parameters"]]
    everything = [*own, *sections["fields"], *sections["kernels"], TIME]
    definitions = []
    for name, text in sections["definitions"].items():
        tree = parse(f"model.definitions.{name}", text, everything)
        definitions.append((name, tree))
        everything.append(name)
        own += [name] * (names_in(tree) <= set(own))

    def parsed(section: str, known: Sequence[str], order: Sequence[str] = ()) -> Named:
        texts = sections[section]
        listed = [name for name in order or texts if name in texts]
        return tuple((n, parse(f"model.{section}.{n}", texts[n], known)) for n in listed)

    formulas = ("definitions", "fields", "kernels", "drift", "diffusion")
    return _Program(
        definitions=tuple(definitions),
        fields=parsed("fields", own),
        kernels=parsed("kernels", own),
        drift=parsed("drift", everything, names),
        diffusion=tuple(item for item in parsed("diffusion", everything, names) if item[1] != 0),
        settings=tuple(options.items()),
        source={section: dict(sections[section]) for section in formulas} | options,
    )


def _section(key: str, content: Any) -> Formulas:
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


def _variable(name: str, given: Any) -> Variable:
    if isinstance(given, Variable):
        return given
    key, keys = f"model.variables.{name}", given if isinstance(given, Mapping) else {"range": given}
    require_keys(f"{key}.", keys, ("range", "periodic", "walls", "unit"))
    ends = keys.get("range")
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        raise InputError(f"{key} needs a range, as in [0, 2] or {{range: [0, 2], periodic: true}}.")
    flags = {}
    for flag in keys.keys() & {"periodic", "walls"}:
        word = str(keys[flag]).lower()
        require_choice(f"{key}.{flag}", word, ("true", "false", "yes", "no"))
        flags[flag] = word in ("true", "yes")
    return Variable(name, *_numbers(key, ends), unit=str(keys.get("unit", "")), **flags)


def _numbers(key: str, nested: Any) -> Any:
    if isinstance(nested, Mapping):
        return {name: _numbers(f"{key}.{name}", part) for name, part in nested.items()}
    if isinstance(nested, list | tuple):
        return [_numbers(key, part) for part in nested]
    return number(key, nested)
