"""Several populations of cells that hear each other's fields."""

import itertools
from collections.abc import Collection, Mapping
from typing import Any, Self

import equinox as eqx
import jax

from meanfield.backend.tracing import with_fields
from meanfield.core.refusals import require_keys
from meanfield.formulas.expressions import Expression, number
from meanfield.models import assembly
from meanfield.models.base import TIME_SCALE, Field, Model, State, Variable
from meanfield.models.composite import Composite, Joined, Part, within
from meanfield.models.entries import Formulas, section
from meanfield.models.initial import Law

KEYS = ("populations", "parameters", "time_unit")


class Populations(Composite):
    """Named populations, each with its own variables, which are coupled through named fields.

    It takes the keys of a model file with `populations`: see docs/populations.md. Its variables
    and its populations' own parameters have names such as `core.x` and `core.K`.

    >>> Populations(
    ...     parameters={"C": 0.3},
    ...     populations={
    ...         "core": {"model": "goodwin", "share": 0.25, "fields": {"m_core": "x"}},
    ...         "shell": {"model": "goodwin", "inputs": {"x": "C*(m_core - x)/tau"}},
    ...     },
    ... )

    As a `Model` it is one cell from each population. The solvers run its `members` side by side.

    Args:
        populations: By name, a model; or the keys of a model file; or a `model` or `sbml` file to
            start from, with what is added to it. The keys may include a `share`.
        parameters: Those that any population may read.
    """

    forms: tuple[Model, ...]
    """The `members`, without the variables and the start, which are kept for all together."""
    values: dict[str, Any]
    """The parameters that any population may read."""
    time_scales: dict[str, Any]
    """By population, a value for each cell that divides its drift and its diffusion."""
    initial: Mapping[str, Law]
    variables: tuple[Variable, ...] = eqx.field(static=True)
    populations: tuple[str, ...] = eqx.field(static=True)  # type: ignore[misc]
    """The names of the populations."""
    shares: tuple[float, ...] = eqx.field(static=True)
    """Each population's part of all cells at the start."""
    unit: str = eqx.field(static=True)
    joined: Joined = eqx.field(static=True, repr=False)

    def __init__(
        self, *, populations: Formulas, parameters: Formulas | None = None, time_unit: str = ""
    ):
        given = section("parameters", parameters)
        self.values = {name: number(f"model.{name}", value) for name, value in given.items()}
        members, self.shares = assembly.assembled(section("populations", populations), self.values)
        self.unit = assembly.common_unit(members, str(time_unit))
        self.populations, self.time_scales = tuple(members), {}
        self.forms, self.variables, self.initial = _taken_apart(members).values()
        sources = {
            name: (index, place)
            for index, member in enumerate(members.values())
            for name, place in member.saved_fields().items()
            if name in assembly.published(member)
        }
        self.joined = Joined.of(self.parts, sources)

    @property
    def parts(self) -> list[Part]:
        found, owners = [], [name.partition(".")[0] for name in self.names]
        for population, form in zip(self.populations, self.forms, strict=True):
            first, prefix = owners.index(population), f"{population}."
            axes = slice(first, first + owners.count(population))
            named = {v.name: v.name.removeprefix(prefix) for v in self.variables[axes]}
            variables = tuple(with_fields(v, name=named[v.name]) for v in self.variables[axes])
            initial = {named[name]: law for name, law in self.initial.items() if name in named}
            found.append(
                Part(with_fields(form, variables=variables, initial=initial), axes, prefix)
            )
        return found

    @property
    def members(self) -> dict[str, Model]:
        """Each population's own model, by its name. What it hears from the others is `Heard`."""
        return dict(zip(self.populations, (part.model for part in self.parts), strict=True))

    @property
    def linked(self) -> list[str]:
        """The populations that cells leave or join by jumps."""
        own = zip(self.populations, self.forms, strict=True)
        ways = [(name, jump.to) for name, form in own for jump in form.parsed_processes.switches]
        return [name for name in self.populations if any(name in way for way in ways)]

    @property
    def sizes(self) -> list[int]:
        return [len(part.model.variables) for part in self.parts]

    @property
    def readouts(self) -> dict[int, float]:
        axes = (part.axes.start + part.model.readout_axis for part in self.parts)
        return dict(zip(axes, self.shares, strict=True))

    def drift(self, time: jax.Array, state: State, field: Field) -> list[Any]:
        return self._scaled(self.by_part("drift", time, state, field))

    def diffusion(self, time: jax.Array, state: State, field: Field) -> list[Any]:
        return self._scaled(self.by_part("diffusion", time, state, field))

    def _scaled(self, by_part: list[Any]) -> list[Any]:
        return [
            x / self.time_scales[name] if x is not None and name in self.time_scales else x
            for name, found in zip(self.populations, by_part, strict=True)
            for x in found
        ]

    def saved_fields(self) -> dict[str, int]:
        """Return the named fields and fluxes, and a class's signals under names like `core.m`."""
        found = {}
        for part, places in zip(self.parts, self.joined.places, strict=True):
            public = assembly.published(part.model)
            for name, own in part.model.saved_fields().items():
                found[name if name in public else part.prefix + name] = places[own]
        return found

    def durations(self) -> list[Expression]:
        parts = enumerate(self.parts)
        return [within(number, each) for number, part in parts for each in part.model.durations()]

    @property
    def parameters(self) -> dict[str, Any]:
        return self.values | {
            f"{population}.{name}": value
            for population, form in zip(self.populations, self.forms, strict=True)
            for name, value in form.parameters.items()
            if name not in self.values
        }

    def parameter(self, name: str) -> Any:
        """Return a parameter's value. `core.C` is that which the core has of a shared `C`."""
        population, dot, own = name.partition(".")
        return self.members[population].parameters[own] if dot else self.values[name]

    def own_settings(self, population: str, named: Mapping[str, Any]) -> dict[str, Any]:
        """Return those of some settings, which are `named` by parameter, that act on a
        `population`. They go by the names that it uses itself.
        """
        own, prefix = self.forms[self.populations.index(population)].parameters, f"{population}."
        shared = {k: x for k, x in named.items() if k == TIME_SCALE or k in own}
        return shared | {
            k.removeprefix(prefix): x for k, x in named.items() if k.startswith(prefix)
        }

    @property
    def forceable(self) -> list[str]:
        """Each parameter as `core.K`, and also as `K` for all the populations that have one."""
        named = [(p.prefix, name) for p in self.parts for name in p.model.parameters]
        names = [*self.parameters, *(full for pre, name in named for full in (name, pre + name))]
        return list(dict.fromkeys(names))

    @property
    def scalable(self) -> list[str]:
        return [*super().scalable, *(f"{name}.{TIME_SCALE}" for name in self.populations)]

    def targets(self, name: str, among: Collection[str] = ()) -> list[str]:
        owner, _, own = name.rpartition(".")
        return [
            f"{population}.{own}"
            for population, form in zip(self.populations, self.forms, strict=True)
            if owner in ("", population) and (not among or population in among)
            if own == TIME_SCALE or own in form.parameters
        ]

    def check_parameter(self, key: str, name: str, value: Any) -> None:
        if not (targets := self.targets(name)):
            super().check_parameter(key, name, value)
        for population, _, own in (target.partition(".") for target in targets):
            self.forms[self.populations.index(population)].check_parameter(key, own, value)

    def with_values(self, values: Mapping[str, Any]) -> Self:
        forms, scales = [], dict(self.time_scales)
        for population, form in zip(self.populations, self.forms, strict=True):
            if TIME_SCALE in (own := self.own_settings(population, values)):
                scales[population] = own.pop(TIME_SCALE)
            forms.append(form.with_values(own))
        shared = {name: values.get(name, value) for name, value in self.values.items()}
        return with_fields(self, forms=tuple(forms), values=shared, time_scales=scales)

    def replace(self, **changes: Any) -> Self:
        known = [*self.parameters, *(name for name in self.forceable if "." not in name)]
        require_keys("model.", changes, [*known, "variables", "initial"], "parameter")
        variables = {v.name: v for v in changes.pop("variables", self.variables)}
        initial, members = changes.pop("initial", {}), self.members
        require_keys("model.variables.", variables, self.names, "variable")
        require_keys("model.initial.", initial, self.names, "variable")
        shared = {k: number(f"model.{k}", changes.get(k, x)) for k, x in self.values.items()}
        for name in shared.keys() & changes.keys():
            self.check_parameter(f"model.{name}", name, shared[name])
        for name, member in members.items():
            ranges = self.own_settings(name, variables).items()
            with assembly.about(name):
                members[name] = member.replace(
                    variables=tuple(with_fields(v, name=own) for own, v in ranges),
                    initial=self.own_settings(name, initial),
                    **self.own_settings(name, changes),
                )
        return with_fields(self, values=shared, **_taken_apart(members))

    def _limited(self, limit: str) -> tuple[str, ...]:
        """Return the parameters that any population lists under a `limit`, such as `positive`."""
        named = [(p.prefix, name) for p in self.parts for name in getattr(p.model, limit)]
        shared = (name for _, name in named if name in self.values)
        return (*shared, *(prefix + name for prefix, name in named))

    nonnegative = property(lambda self: self._limited("nonnegative"))  # type: ignore[assignment]
    positive = property(lambda self: self._limited("positive"))  # type: ignore[assignment]
    time_unit = property(lambda self: self.unit)  # type: ignore[assignment]
    readout = property(lambda self: self.names[min(self.readouts)])  # type: ignore[assignment]

    @property
    def max_step(self) -> float | None:  # type: ignore[override]
        return min(form.max_step or 0 for form in self.forms) or None

    def _check_structure(self) -> None:
        """Each population has checked itself."""

    def describe(self) -> dict[str, Any]:
        members = zip(self.members.items(), self.shares, strict=True)
        return {
            "name": self.label(),
            "populations": list(self.populations),
            "time_unit": self.unit,
            **{name: float(value) for name, value in self.values.items()},
            **{
                name: assembly.described(member, self.values) | {"share": share}
                for (name, member), share in members
            },
        }

    @classmethod
    def from_description(cls, description: Mapping[str, Any]) -> Self:
        """Return the model that `describe` gave, perhaps with other numbers."""
        names = description["populations"]
        return cls(
            populations={name: assembly.entry_from(name, description[name]) for name in names},
            parameters={
                name: value
                for name, value in description.items()
                if name not in itertools.chain(names, ("name", "populations", "time_unit"))
            },
            time_unit=description["time_unit"],
        )


def _taken_apart(members: Mapping[str, Model]) -> dict[str, Any]:
    """Return the `forms`, `variables` and `initial` of a model that has these `members`."""
    named = [(f"{name}.{v.name}", v, m) for name, m in members.items() for v in m.variables]
    return {
        "forms": tuple(with_fields(m, variables=(), initial={}) for m in members.values()),
        "variables": tuple(with_fields(v, name=name) for name, v, _ in named),
        "initial": {name: member.initial[v.name] for name, v, member in named},
    }
