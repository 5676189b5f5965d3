"""A model that is written as a class, with formulas added to it."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax

from meanfield.backend.tracing import is_ours, with_fields
from meanfield.core.refusals import require_choice, require_keys
from meanfield.errors import InputError
from meanfield.formulas.expressions import number
from meanfield.formulas.texts import names_read
from meanfield.models import processes
from meanfield.models.base import Field, Model, State, Variable
from meanfield.models.composite import Composite, Joined, Part
from meanfield.models.entries import numbers, section, with_additions
from meanfield.models.equations import Equations
from meanfield.models.fields import Heard
from meanfield.models.initial import Law, law_from
from meanfield.models.ranges import bare

FORMULAS = ("definitions", "fields", "fluxes", "totals", "kernels", "inputs", "diffusion")
ADDITIONS = ("parameters", "variables", "initial", "readout", *FORMULAS, *processes.KEYS)
"""The keys that can be added to a class."""


class Extended(Composite):
    """A `base` model, with the parameters, fields and inputs that a population adds to it.

    The inputs are added to its drift, and a diffusion takes the place of its own. The added
    formulas may read its variables and parameters.
    """

    base: Model
    added: Equations
    """The formulas, as a model of the same variables whose drift is the inputs."""
    initial: Mapping[str, Law]
    variables: tuple[Variable, ...] = eqx.field(static=True)
    joined: Joined = eqx.field(static=True)

    def __init__(self, base: Model, additions: Mapping[str, Any], hears: tuple[Heard, ...] = ()):
        require_keys("model.", additions, ADDITIONS)
        happening = {key: additions[key] for key in processes.KEYS if key in additions}
        given = {key: section(key, additions.get(key)) for key in ADDITIONS[:3] + FORMULAS}
        own = {*base.parameters, *base.options}
        changes = {
            name: value if name in base.options else number(f"model.{name}", value)
            for name, value in given["parameters"].items()
            if name in own
        }
        if given["initial"]:
            changes["initial"] = dict(base.initial) | {
                name: law_from(f"model.initial.{name}", numbers(f"model.initial.{name}", law))
                for name, law in given["initial"].items()
            }
        require_keys("model.variables.", given["variables"], base.names, "variable")
        self.variables = tuple(
            with_additions(v, given["variables"][v.name]) if v.name in given["variables"] else v
            for v in base.variables
        )
        if any(field.name == "variables" for field in dataclasses.fields(base)):
            changes["variables"] = self.variables
        base = base.replace(**changes) if changes else base
        self.base, self.initial = bare(base), dict(base.initial)

        require_keys("model.inputs.", given["inputs"], base.names, "variable")
        read = names_read(text for key in FORMULAS for text in given[key].values())
        read |= processes.names_read_by(happening)
        values = {name: x for name, x in base.parameters.items() if name in read}
        values |= {name: x for name, x in given["parameters"].items() if name not in own}
        require_choice("model.readout", readout := additions.get("readout", ""), ["", *base.names])
        try:
            added = Equations(
                variables={variable.name: variable for variable in self.variables},
                parameters=values,
                drift=dict.fromkeys(base.names, 0) | dict(given["inputs"]),
                readout=readout or base.readout,
                hears=hears,
                **happening,
                **{key: given[key] for key in FORMULAS if key != "inputs"},  # type: ignore[arg-type]
            )
        except InputError as error:
            raise InputError(str(error).replace("model.drift.", "model.inputs.")) from None
        self.added = bare(added)
        self.joined = Joined.of(self.parts, {})

    @property
    def parts(self) -> list[Part]:
        return [Part(model, slice(None)) for model in (self.base, self.added)]

    def drift(self, time: jax.Array, state: State, field: Field) -> list[Any]:
        own, inputs = self.by_part("drift", time, state, field)
        return [f + x if name in self._inputs else f for name, f, x in zip(self.names, own, inputs)]  # noqa: B905

    def diffusion(self, time: jax.Array, state: State, field: Field) -> list[Any]:
        own, added = self.by_part("diffusion", time, state, field)
        given = self.added.program.source["diffusion"]
        return [x if name in given else D for name, D, x in zip(self.names, own, added)]  # noqa: B905

    @property
    def _inputs(self) -> dict[str, Any]:
        return {name: x for name, x in self.added.program.source["drift"].items() if x != 0}

    @property
    def parameters(self) -> dict[str, Any]:
        return self.base.parameters | self.added.parameters

    @property
    def options(self) -> dict[str, str]:
        return self.base.options

    @property
    def readout(self) -> str:  # type: ignore[override]
        return self.added.readout

    @property
    def nonnegative(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.base.nonnegative + self.added.nonnegative

    positive = property(lambda self: self.base.positive)  # type: ignore[assignment]
    time_unit = property(lambda self: self.base.time_unit)  # type: ignore[assignment]
    calculus = property(lambda self: self.base.calculus)  # type: ignore[assignment]
    max_step = property(lambda self: self.base.max_step)  # type: ignore[assignment]
    light_level = property(lambda self: self.base.light_level)  # type: ignore[assignment]

    def saved_fields(self) -> dict[str, int]:
        """Return the added fields, and those of the base under any name that is still free."""
        own, added = (
            {name: places[place] for name, place in part.model.saved_fields().items()}
            for part, places in zip(self.parts, self.joined.places, strict=True)
        )
        return own | added

    def keys(self) -> dict[str, Any]:
        """Return the `additions` with which the model was made, at their present values."""
        source = self.added.program.source | {"inputs": self._inputs}
        found = {key: source[key] for key in (*FORMULAS, "readout") if source.get(key)}
        found |= {key: source[key] for key in processes.KEYS if key in source}
        return found | {"parameters": self.parameters}

    def with_keys(self, keys: Mapping[str, Any], hears: tuple[Heard, ...]) -> "Extended":
        """Return the same base with other additions."""
        kept = {"variables": {v.name: v for v in self.variables}, "initial": self.initial}
        return Extended(self._whole_base, kept | dict(keys), hears)

    @property
    def _whole_base(self) -> Model:
        if not is_ours(self.base):
            return self.base
        return with_fields(self.base, variables=self.variables, initial=self.initial)

    def replace(self, **changes: Any) -> Self:
        require_keys("model.", changes, [*self.parameters, "variables", "initial"], "parameter")
        keys = self.keys() | {
            "variables": {v.name: v for v in changes.pop("variables", self.variables)},
            "initial": {**self.initial, **changes.pop("initial", {})},
        }
        keys["parameters"] |= changes
        return self.with_keys(keys, self.hears)  # type: ignore[return-value]

    def with_values(self, values: Mapping[str, Any]) -> Self:
        base, added = (
            model.with_values({name: x for name, x in values.items() if name in model.parameters})
            for model in (self.base, self.added)
        )
        return with_fields(self, base=base, added=added)

    def describe(self) -> dict[str, Any]:
        plain, additions = super().describe(), self.keys()
        additions["parameters"] = [k for k in self.parameters if k not in self.base.parameters]
        return plain | {"name": self.base.label(), "additions": additions}
