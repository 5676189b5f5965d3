"""Models that are written as formulas rather than as code."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np

from meanfield.backend.tracing import is_traced
from meanfield.core.refusals import require_choice, require_keys
from meanfield.formulas.delays import TIME
from meanfield.formulas.expressions import (
    Expression,
    Operation,
    evaluate,
    names_in,
    number,
    on_numbers,
    parse,
)
from meanfield.models.base import Field, Model, State, Variable
from meanfield.models.entries import (
    Formulas,
    Ranged,
    described,
    ends_of,
    numbers,
    section,
    variable_from,
)
from meanfield.models.fields import ExtraField, Flux, Heard
from meanfield.models.initial import Law, Uniform, law_from
from meanfield.models.processes import Processes, Written
from meanfield.models.program import KEYS, RESERVED, SECTIONS, Named, Program, compiled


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
    program: Program = eqx.field(static=True, repr=False)
    starts: Named = eqx.field(static=True, repr=False)
    """The variables that start at a formula of the parameters."""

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
        fluxes: Formulas | None = None,
        density: str | None = None,
        correlations: Sequence[Sequence[Any]] | None = None,
        events: Sequence[Formulas] | None = None,
        max_step: float | None = None,
        calculus: str = "ito",
        time_unit: str = "",
        readout: str = "",
        totals: Formulas | None = None,
        jumps: Sequence[Formulas] | None = None,
        birth: float | str | None = None,
        death: float | str | None = None,
        sources: Sequence[Formulas] | None = None,
        common_diffusion: Formulas | None = None,
        hears: Sequence[Heard] = (),
        precision: str | None = None,
    ):
        given = locals()
        sections = {key: section(key, given[key]) for key in SECTIONS}
        entries = sections["variables"]
        fixed = {name: variable_from(name, x) for name, x in entries.items() if not ends_of(x)}
        self.values = {k: number(f"model.{k}", v) for k, v in sections["parameters"].items()}
        if readout:
            require_choice("model.readout", readout, entries)
        options = {"calculus": calculus, "time_unit": str(time_unit), "readout": readout}
        self.program = compiled(sections, options, given)
        for each in self.program.processes.ranges:
            name, ends = [*entries][each.axis], [self._number(end.tree) for end in each.formulas]
            fixed[name] = variable_from(name, entries[name], ends)
        self.variables = tuple(fixed[name] for name in entries)
        self.program = self._with_singular_kernels()
        laws, constants = sections["initial"], self.program.constants
        texts = {name: law for name, law in laws.items() if isinstance(law, str)}
        trees = {
            name: parse(f"model.initial.{name}", law, constants) for name, law in texts.items()
        }
        self.starts = tuple((name, texts[name]) for name in trees if names_in(trees[name]))
        laws = {**laws, **{name: self._number(trees[name]) for name, _ in self.starts}}
        self.initial = {v.name: Uniform(v.lower, v.upper) for v in self.variables} | {
            name: law_from(f"model.initial.{name}", numbers(f"model.initial.{name}", law))
            for name, law in laws.items()
        }

    def _number(self, tree: Expression, **given: float) -> float:
        """Return a formula's value at time 0, with the `given` values of any variables."""
        values = {TIME: 0.0} | self.values | given
        with np.errstate(all="ignore"):
            for name, definition in self.program.definitions:
                if names_in(definition) <= values.keys():
                    values[name] = on_numbers(definition)(values)
            return on_numbers(tree)(values)

    def _with_singular_kernels(self) -> Program:
        """Return the program with the kernels marked that have no finite value at 0."""
        if not self.program.kernels or any(map(is_traced, self.values.values())):
            return self.program
        origin = dict.fromkeys(self.names, 0.0)
        values = [self._number(tree, **origin) for _, tree in self.program.kernels]
        singular = tuple(np.flatnonzero(~np.isfinite(values)).tolist())
        marked = dataclasses.replace(self.program.processes, singular=singular)
        return dataclasses.replace(self.program, processes=marked)

    @property
    def parsed_processes(self) -> Processes:
        return self.program.processes

    def process_value(
        self, formula: Written, time: Any, state: State, field: Field, drawn: Mapping | None = None
    ) -> Any:
        return self._evaluate((("", formula.tree),), state, time, field, drawn)[0]

    @property
    def _ranges(self) -> dict[str, list[str]]:
        """The ends that are formulas, by variable."""
        ranges = self.program.processes.ranges
        return {self.names[x.axis]: [end.text for end in x.formulas] for x in ranges}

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
        """The parameters that are the whole of some diffusion, lag or refractory time."""
        formulas = [*dict(self.program.diffusion).values(), *self.durations()]
        return tuple(tree for tree in formulas if isinstance(tree, str))

    @property
    def extra_fields(self) -> Sequence[ExtraField]:  # type: ignore[override]
        return [extra for _, extra in self.program.extras]

    @property
    def noise_correlations(self) -> Sequence[tuple[str, str, Any]]:  # type: ignore[override]
        return self.program.correlations

    @property
    def event_times(self) -> Sequence[Any]:  # type: ignore[override]
        return [time for time, _ in self.program.events]

    @property
    def max_step(self) -> float | None:  # type: ignore[override]
        return self.program.max_step

    @property
    def least_precision(self) -> str:  # type: ignore[override]
        return self.program.source.get("precision", "float32")

    @property
    def mentions_time(self) -> bool:
        formulas = self.program.definitions + self.program.drift + self.program.diffusion
        trees = [tree for _, tree in formulas] + [x.tree for x in self.program.processes.formulas()]
        return any(TIME in names_in(tree) for tree in trees)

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

    def after_event(self, number: int, time: jax.Array, state: State) -> dict[str, Any]:
        formulas = self.program.events[number][1]
        return dict(zip(dict(formulas), self._evaluate(formulas, state, time), strict=True))

    def field_names(self, count: int) -> list[str]:
        named = self.program.fields + self.program.kernels + self.program.extras
        return [*super().field_names(count), *(name for name, _ in named)][len(named) :]

    def saved_fields(self) -> dict[str, int]:
        program = self.program
        extras = enumerate(program.extras, len(program.fields + program.kernels))
        fluxes = {name: place for place, (name, extra) in extras if isinstance(extra, Flux)}
        return {name: place for place, (name, _) in enumerate(program.fields)} | fluxes

    def value_of(self, formula: Expression) -> Any:
        return evaluate(self.parsed(formula), self.defined(self.values))

    def parsed(self, formula: Expression) -> Expression:
        if isinstance(formula, Operation | float):
            return formula
        return parse("A lag, reset, correlation or time", formula, self.program.constants)

    def replace(self, **changes: Any) -> Self:
        require_keys("model.", changes, [*self.values, "variables", "initial"], "parameter")
        keys = self.keys()
        keys["variables"] = self._entries(changes.pop("variables", self.variables))
        keys["initial"] |= changes.pop("initial", {})
        keys["parameters"] |= changes
        return self.with_keys(keys, self.hears)

    def keys(self) -> dict[str, Any]:
        """Return the arguments that make this model, which are the keys of its file."""
        return self.program.source | {
            "variables": self._entries(self.variables),
            "initial": {**self.initial, **dict(self.starts)},
            "parameters": dict(self.values),
        }

    def _entries(self, variables: Sequence[Variable]) -> dict[str, Any]:
        """Return the entries for some `variables`. A range that is as it was keeps its formulas."""
        own, ranges = {v.name: (v.lower, v.upper) for v in self.variables}, self._ranges
        return {
            v.name: Ranged(v, ranges[v.name])
            if v.name in ranges and (v.lower, v.upper) == own[v.name]
            else v
            for v in variables
        }

    def with_keys(self, keys: Mapping[str, Any], hears: tuple[Heard, ...]) -> Self:
        """Return a model of the same class with other `keys`."""
        return type(self)(**keys, **({"hears": hears} if hears else {}))  # type: ignore[arg-type]

    def with_values(self, values: Mapping[str, Any]) -> Self:
        return eqx.tree_at(lambda m: m.values, self, {**self.values, **values}) if values else self

    def describe(self) -> dict[str, Any]:
        kinds = {variable.name: described(variable) for variable in self.variables}
        plain = super().describe()
        return plain | {
            "variables": plain["variables"] | self._ranges,
            "initial": plain["initial"] | dict(self.starts),
            "equations": {"variables": kinds, "parameters": [*self.values], **self.program.source},
        }

    @classmethod
    def from_description(cls, description: Mapping[str, Any]) -> Self:
        """The model that `describe` gave, perhaps with other numbers."""
        return cls(**cls.keys_from(description))

    @staticmethod
    def keys_from(description: Mapping[str, Any]) -> dict[str, Any]:
        """Return the arguments that make the model which `describe` gave."""
        equations = dict(description["equations"])
        kinds, ranges = equations.pop("variables"), description["variables"]
        require_keys("model.variables.", ranges, kinds, "variable")
        parameters = {key: value for key, value in description.items() if key not in RESERVED}
        if "extra_terms" not in equations["parameters"]:
            parameters.pop("extra_terms", None)  # they belong to a subclass
        require_keys("model.", parameters, equations.pop("parameters"), "parameter")
        require_keys("model.equations.", equations, KEYS)
        return equations | {
            "variables": {name: {"range": ranges.get(name), **kinds[name]} for name in kinds},
            "parameters": parameters,
            "initial": description["initial"],
        }

    def _evaluate(
        self,
        formulas: Named,
        state: State,
        time: Any = None,
        field: Field = (),
        drawn: Mapping | None = None,
    ) -> list:
        fields = dict(self.program.fields + self.program.kernels + self.program.extras)
        values = {} if time is None else {TIME: time}
        values |= self.values | dict(zip(self.names, state, strict=False))
        values |= dict(zip(fields, field, strict=False)) | dict(drawn or {})
        values = self.defined(values) if formulas else values
        return [evaluate(tree, values) for _, tree in formulas]

    def defined(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """With every definition that needs no more. A signal, say, has no time and no fields."""
        values = dict(given)
        for name, tree in self.program.definitions:
            if names_in(tree) <= values.keys():
                values[name] = evaluate(tree, values)
        return values
