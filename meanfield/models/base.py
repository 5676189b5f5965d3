"""The interface between a model and the solvers."""

import dataclasses
import functools
import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Literal, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from meanfield.backend.tracing import is_ours, is_traced
from meanfield.core.refusals import (
    require_choice,
    require_keys,
    require_kind,
    require_number,
    require_single,
)
from meanfield.errors import InputError
from meanfield.formulas.delays import TIME
from meanfield.formulas.expressions import Expression, Operation, evaluate, names_in, parse
from meanfield.models import processes as grammar
from meanfield.models.boundaries import (
    Boundary,
    End,
    Exit,
    Formula,
    Open,
    Periodic,
    Reflecting,
    Reset,
)
from meanfield.models.fields import Delay, ExtraField, Fields, Flux, Heard
from meanfield.models.initial import Law, initial_field
from meanfield.models.processes import Processes, Written

State = Sequence[jax.Array]
"""One array per variable. They broadcast against each other, on a grid and over cells alike."""

Field = Sequence[jax.Array]
"""The population's mean of each signal, then of each kernel, and then any `extra_fields`."""

Parameter = float | jax.Array

T = TypeVar("T")

TIME_SCALE = "time_scale"
"""A value that any model's cells can have. It divides their drift and their diffusion."""

TRACE_OF_FIRING = 1e-18
"""A lone cell's flux. It shows whether firing brings noise, and sets no time scale."""


@dataclasses.dataclass(frozen=True)
class Variable:
    """A coordinate of a cell's state, between walls that reflect or are joined (`periodic`).

    With `walls=False` cells may leave the range, which then bounds only the start, a fixed box and
    the bins of a histogram. `unit` labels figures. Write "1" for a dimensionless variable.
    `at_lower` and `at_upper` give one end a boundary of its own, such as `Absorbing()`.
    """

    name: str
    lower: float
    upper: float
    _: dataclasses.KW_ONLY
    periodic: bool = False
    walls: bool = True
    unit: str = ""
    at_lower: Boundary | None = None
    at_upper: Boundary | None = None

    def __post_init__(self) -> None:
        if not all(part.isidentifier() for part in self.name.split(".", 1)):
            raise InputError(f"The variable name {self.name!r} must be letters, digits and _.")
        require_number(f"model.variables.{self.name}[0]", self.lower)
        require_number(f"model.variables.{self.name}[1]", self.upper, above=self.lower)
        key = f"model.variables.{self.name}"
        for boundary in (self.at_lower, self.at_upper):
            require_kind(key, boundary, Boundary | None, "mf.models.Absorbing()")
            if boundary is not None and self.periodic:
                raise InputError(f"{key} is periodic, so it has no lower or upper boundary.")

    @property
    def length(self) -> float:
        return self.upper - self.lower

    @property
    def boundaries(self) -> tuple[Boundary, Boundary]:
        """The conditions at the lower and the upper end."""
        kind = Periodic if self.periodic else Reflecting if self.walls else Open
        return self.at_lower or kind(), self.at_upper or kind()

    @property
    def has_exit(self) -> bool:
        """Whether either end absorbs or resets."""
        return any(isinstance(boundary, Exit) for boundary in self.boundaries)

    @property
    def is_bounded(self) -> bool:
        """Whether a density stays within the range, at both ends."""
        return all(boundary.stops_window for boundary in self.boundaries)

    @property
    def limits(self) -> tuple[float, float]:
        """How far down and up a density can go."""
        lower, upper = (
            e.position if b.stops_window else e.outward * np.inf for b, e in self.ends()
        )
        return lower, upper

    def ends(self) -> Iterator[tuple[Boundary, End]]:
        places = End(self.lower, -1, self.length), End(self.upper, 1, self.length)
        return zip(self.boundaries, places, strict=True)

    def nearest(self, offset: jax.Array) -> jax.Array:
        """The `offset` between two values; on a circle, taken the short way round."""
        return offset - self.length * jnp.round(offset / self.length) if self.periodic else offset

    def observed(self, values: jax.Array) -> jax.Array:
        """The values; or on a circle, where a plain mean means nothing, their phasors exp(iθ)."""
        if not self.periodic:
            return values
        angle = values * (2 * np.pi / self.length)
        return jax.lax.complex(jnp.cos(angle), jnp.sin(angle))


def variables_field(variables: Iterable[Variable]) -> Any:
    """The `variables` field of a model, with its default."""
    return eqx.field(static=True, converter=tuple, default=tuple(variables))


class Model(eqx.Module):
    """dXᵢ = drift(t, X, m)ᵢ dt + √(2 diffusion(t, X, m)ᵢ) dWᵢ,  m = E[signal(X)].

    A subclass sets `variables` and `initial`, declares its parameters as dataclass fields, and
    writes the three functions elementwise with `jax.numpy`. It is an immutable pytree whose leaves
    are the parameters, so a new value of one needs no new compilation.
    """

    variables: eqx.AbstractVar[tuple[Variable, ...]]
    initial: eqx.AbstractVar[Mapping[str, Law]]

    time_unit: ClassVar[str] = ""
    calculus: ClassVar[Literal["ito", "stratonovich"]] = "ito"
    readout: ClassVar[str] = ""
    """The variable on which rhythm and synchrony are measured; by default the first."""
    max_step: ClassVar[float | None] = None
    """A step that is known to resolve a cell, where the domain's stiff corners suggest less."""
    least_precision: ClassVar[str] = "float32"
    """With `"float64"`, commands use that whatever their `precision` is."""
    light_level: ClassVar[float | None] = None
    """The default for `Light.level`."""
    nonnegative: ClassVar[tuple[str, ...]] = ()
    """Names of the parameters that may not be negative."""
    positive: ClassVar[tuple[str, ...]] = ()
    """Names of the parameters that must be above zero."""
    extra_fields: ClassVar[Sequence[ExtraField]] = ()
    """Fluxes, the local density and delays, which end `field` in this order."""
    noise_correlations: ClassVar[Sequence[tuple[str, str, Formula]]] = ()
    """Pairs of variables, each with the correlation c of their noises: dW dW′ = c dt."""
    event_times: ClassVar[Sequence[Formula]] = ()
    """The times at which `after_event` moves every cell."""
    extra_terms: ClassVar[Sequence[Any]] = ()
    """Further pieces of the equation, each a `meanfield.terms.Term`: see docs/extending.md."""

    processes: ClassVar[Mapping[str, Any]] = {}
    """Jumps, births, deaths and the like, under the keys of a model file: see docs/equations.md."""

    signal_names: ClassVar[tuple[str, ...]] = ()
    """The names under which a result saves the signals' means; by default `signal_0` and so on."""

    populations: ClassVar[Sequence[str]] = ()
    """The names of the populations, if it is made of several: see `Populations`."""

    def signal(self, state: State) -> Sequence[ArrayLike]:
        """What a cell emits, one entry per field. By default cells are uncoupled."""
        return ()

    def kernel(self, offset: State) -> Sequence[ArrayLike]:
        """Bounded kernels W of the `offset` x − x′ between a cell and another.

        Each adds the field (W⋆ρ)(x) = E[W(x − X)], after those of the signals.
        """
        return ()

    def drift(self, time: jax.Array, state: State, field: Field) -> Sequence[ArrayLike]:
        """The rate of change of each variable, per `time_unit`."""
        raise NotImplementedError(f"{type(self).__name__} must define drift(time, state, field).")

    def diffusion(self, time: jax.Array, state: State, field: Field) -> Sequence[ArrayLike | None]:
        """Each variable's diffusion coefficient, or `None` where it has no noise."""
        return (None,) * len(self.variables)

    def after_event(self, number: int, time: jax.Array, state: State) -> Mapping[str, ArrayLike]:
        """New values for some variables, at the one of the `event_times` with this `number`."""
        return {}

    def wrapped_kernels(self, offset: State) -> list[jax.Array]:
        """`kernel`, for the solvers: as arrays, and with offsets on a circle wrapped."""
        zero = jnp.zeros((), offset[0].dtype)
        if any(map(jnp.ndim, own := self.kernel([zero] * len(offset)))):
            raise InputError("A kernel's parameters must be the same for all cells.")
        offset = [v.nearest(x) for v, x in zip(self.variables, offset, strict=True)]
        kernels = [jnp.asarray(kernel, zero.dtype) for kernel in self.kernel(offset)]
        for number in self.parsed_processes.singular:  # a cell does not feel itself
            apart = jnp.isfinite(kernels[number]) & (kernels[number] != own[number])
            kernels[number] = jnp.where(apart, kernels[number], 0)
        return kernels

    @property
    def parsed_processes(self) -> Processes:
        if not (isinstance(self.processes, Mapping) and self.processes):
            return Processes()
        return _class_processes(
            type(self), self.names, (*self.parameters,), (*self.saved_fields(),)
        )

    def process_value(
        self, formula: Written, time: Any, state: State, field: Field, drawn: Mapping | None = None
    ) -> Any:
        """Return the value of a formula of the processes, with some random numbers `drawn`."""
        values = {TIME: time, **self.parameters, **dict(zip(self.names, state, strict=False))}
        values |= {name: field[place] for name, place in self.saved_fields().items() if field}
        values |= drawn or {}
        for method in names_in(formula.tree) - values.keys():
            values[method] = getattr(self, method)(time, state, field)
        return evaluate(formula.tree, values)

    def process_values(self, time: jax.Array, state: State, field: Field) -> list[Any]:
        """Return the value of every formula of the processes, with 1 for each random number."""
        own = self.parsed_processes
        drawn = {draw.name: 1.0 for jump in own.jumps for draw in jump.draws}
        return [self.process_value(x, time, state, field, drawn) for x in own.formulas()]

    def lone_field(self, state: State) -> list[jax.Array]:
        """The field of a population whose cells are all in one `state`."""
        signals = [jnp.asarray(signal, state[0].dtype) for signal in self.signal(state)]
        field = signals + self.wrapped_kernels([0 * x for x in state])
        for extra in self.extra_fields:
            if isinstance(extra, Delay):
                field.append(self.undelayed(extra.source, state, field))
                continue
            if isinstance(extra, Flux | Heard):
                typical = TRACE_OF_FIRING if isinstance(extra, Flux) or extra.flux else 1.0
            else:
                typical = 1 / math.prod(variable.length for variable in self.variables)
            field.append(jnp.asarray(typical, state[0].dtype))
        return field

    def undelayed(self, source: int | str, state: State, field: Field) -> jax.Array:
        """The present value of a delay's `source`."""
        return state[self.names.index(source)] if isinstance(source, str) else field[source]

    def field_names(self, count: int) -> list[str]:
        """Name the entries of a `field` that has `count` of them.

        A class gives its fields no names, so these count back from the end, where the
        `extra_fields` are. The last is `field[-1]`.
        """
        return [f"field[{place}]" for place in range(-count, 0)]

    def named_fields(self, field: Sequence[Any]) -> Fields:
        """Give each entry of a whole `field` its name."""
        return Fields(zip(self.field_names(len(field)), field, strict=True))

    def extra_fields_of(self, kind: type[T]) -> dict[str, T]:
        """Return the `extra_fields` of one `kind`, such as `Delay`, by their names."""
        named = zip(self.field_names(len(self.extra_fields)), self.extra_fields, strict=True)
        return {name: extra for name, extra in named if isinstance(extra, kind)}

    def saved_fields(self) -> dict[str, int]:
        """Return the place in `field` of each mean and flux that a result saves, by its name."""
        zeros = [0.0] * len(self.variables)
        signals, kernels = map(
            len, jax.eval_shape(lambda x: (self.signal(x), self.kernel(x)), zeros)
        )
        names = [
            *self.signal_names,
            *(f"signal_{i}" for i in range(len(self.signal_names), signals)),
        ]
        return dict(zip(names, range(signals), strict=False)) | {
            "_".join(filter(None, ["flux", extra.variable, extra.end])): place
            for place, extra in enumerate(self.extra_fields, signals + kernels)
            if isinstance(extra, Flux)
        }

    @property
    def hears(self) -> tuple[Heard, ...]:
        """The fields that other populations make for it."""
        return tuple(extra for extra in self.extra_fields if isinstance(extra, Heard))

    def nested(self) -> list["Model"]:
        """Return the model itself, and every model that it is made of."""
        return [self]

    def durations(self) -> list[Expression]:
        """Return the formulas of the model's lags and refractory times."""
        walls = (boundary for variable in self.variables for boundary in variable.boundaries)
        lags = [extra.lag for extra in self.extra_fields if isinstance(extra, Delay)]
        return lags + [wall.refractory for wall in walls if isinstance(wall, Reset)]

    def correlation_values(self) -> dict[tuple[int, int], jax.Array]:
        """Return the value of each of the `noise_correlations`, by its two axes in rising order."""
        found = {}
        for *names, formula in self.noise_correlations:
            first, second = sorted(map(self.names.index, names))
            found[first, second] = jnp.asarray(self.value_of(formula), float)
        return found

    def value_of(self, formula: Expression) -> Any:
        """That of a formula of the parameters, such as a lag."""
        return evaluate(self.parsed(formula), self.parameters)

    def parsed(self, formula: Expression) -> Expression:
        """The tree of such a formula."""
        if isinstance(formula, Operation):
            return formula
        return parse(f"{self.label()}'s setting", formula, self.parameters)

    @classmethod
    def label(cls) -> str:
        """The model's name in a configuration."""
        return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", cls.__name__).lower()

    @property
    def domain(self) -> np.ndarray:
        """The lower and the upper end of each variable."""
        return np.array([[variable.lower, variable.upper] for variable in self.variables], float)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(variable.name for variable in self.variables)

    @property
    def readout_axis(self) -> int:
        return self.names.index(self.readout) if self.readout else 0

    @property
    def readouts(self) -> dict[int, float]:
        """The weight of each variable that counts in the readout, by its axis."""
        return {self.readout_axis: 1.0}

    @property
    def sizes(self) -> list[int]:
        """How many variables each population has."""
        return [len(self.variables)]

    @property
    def scalable(self) -> list[str]:
        """The names under which diversity and fluctuations can be given."""
        return [*self.forceable, TIME_SCALE]

    @property
    def forceable(self) -> list[str]:
        """The names under which light and protocols can be given."""
        return list(self.parameters)

    def targets(self, name: str, among: Collection[str] = ()) -> list[str]:
        """Return the parameters that a `name` stands for, in all populations or `among` some."""
        return [name]

    def parameter(self, name: str) -> Any:
        """Return the value of a parameter, or of one of its `targets`."""
        return self.parameters[name]

    @property
    def options(self) -> dict[str, str]:
        """The fields that choose between forms of the equations."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, str)}

    @property
    def parameters(self) -> dict[str, Any]:
        """The fields that hold numbers: all but the start and those declared static."""
        return {
            field.name: getattr(self, field.name)
            for field in dataclasses.fields(self)
            if field.name != "initial" and not field.metadata.get("static")
        }

    def replace(self, **changes: Any) -> Self:
        """A copy with other values for the named parameters, `variables` or `initial`."""
        known = [field.name for field in dataclasses.fields(self)]
        require_keys("model.", changes, dict.fromkeys([*known, "initial"]), "parameter")
        if "initial" in changes and "initial" not in known:
            own = {name: getattr(self, name) for name in known} | changes
            own["initial"] = {**self.initial, **changes["initial"]}
            return _with_initial_field(type(self))(**own)
        return dataclasses.replace(self, **changes)

    def with_values(self, values: Mapping[str, Any]) -> Self:
        """`replace` for use inside a solver: for parameters alone, and with no checks."""
        if not values:
            return self
        return eqx.tree_at(
            lambda m: [getattr(m, name) for name in values], self, [*values.values()]
        )

    def describe(self) -> dict[str, Any]:
        """The model as plain data, in the shape of its configuration."""
        return {
            "name": self.label(),
            **jax.tree.map(lambda leaf: np.asarray(leaf).tolist(), self.parameters),
            **self.options,
            "variables": {v.name: [v.lower, v.upper] for v in self.variables},
            "initial": {name: self.initial[name].describe() for name in self.names},
            **({"extra_terms": [*map(repr, self.extra_terms)]} if self.extra_terms else {}),
        }

    def __check_init__(self) -> None:
        for name, value in self.parameters.items():
            if name != "variables" and not is_traced(value):
                self.check_parameter(f"model.{name}", name, value)
        self._check_structure()

    def _check_structure(self) -> None:
        """Refuse variables, a start or terms that make no sense."""
        for name in (name for name in self.names if "." in name):
            raise InputError(f"The variable name {name!r} must be letters, digits and _.")
        require_choice("model.calculus", self.calculus, ("ito", "stratonovich"))
        if len(set(self.names)) != len(self.names) or not self.names:
            raise InputError("model.variables needs one or more variables with distinct names.")
        if "variables" in self.parameters:
            raise InputError("Declare a model's `variables` field with eqx.field(static=True).")
        require_keys("model.initial.", self.initial, self.names, "variable")
        for variable in self.variables:
            key = f"model.initial.{variable.name}"
            law = self.initial.get(variable.name)
            if not isinstance(law, Law):
                raise InputError(f"{key} needs a law, such as Normal(0, variance=1).")
            law.check(key, variable.lower, variable.upper)
        from meanfield.terms import check_terms  # the terms need this class

        check_terms(self)

    def check_parameter(self, key: str, name: str, value: Any) -> None:
        """Refuse a `value`, given under `key`, that the parameter `name` cannot have."""
        if is_ours(self):  # a class of the user's may well take a list
            require_single(key, value)
        for leaf in jax.tree.leaves(value, is_leaf=lambda node: node is None):
            extremes = (leaf.min().item(), leaf.max().item()) if eqx.is_array(leaf) else (leaf,)
            for extreme in extremes:
                require_number(
                    key,
                    extreme,
                    above=0 if name in self.positive else -np.inf,
                    at_least=0 if name in self.nonnegative else -np.inf,
                )


@functools.cache
def _class_processes(kind: Any, *known: tuple[str, ...]) -> Processes:
    """Parse the `processes` of a class whose variables, parameters and fields have `known` names.

    A formula may also name one of its methods, which takes what `drift` does.
    """
    (names, parameters, fields), keys = known, kind.processes
    require_keys(
        "processes.", keys, (*grammar.KEYS, "events", "ranges", "totals", "singular_kernels")
    )
    methods = [
        name
        for name in dir(kind)
        if not hasattr(Model, name) and callable(getattr(kind, name, None))
    ]
    scopes = {"all": (*names, *fields, *methods), "cell": names, "shared": fields, "time": ()}

    def parsed(key: str, text: Any, scope: str, drawn: Sequence[str]) -> tuple[Expression, bool]:
        tree = parse(key, text, [*scopes[scope], *parameters, *drawn, TIME])
        return tree, TIME in names_in(tree)

    if not all("when" in entry for entry in keys.get("events", ())):
        raise InputError("processes.events needs when; for fixed times, use event_times.")
    for name in keys.get("totals", ()):
        require_choice("processes.totals", name, fields)
    return dataclasses.replace(
        grammar.parsed(keys, names, parsed),
        totals=tuple(map(fields.index, keys.get("totals", ()))),
        singular=tuple(keys.get("singular_kernels", ())),
    )


@functools.cache
def _with_initial_field(kind: Any) -> Any:
    """Return a subclass of the model class `kind` in which `initial` is a dataclass field.

    A class may give `initial` as a class attribute, which `dataclasses.replace` cannot change.
    """
    body = {"__annotations__": {"initial": Mapping[str, Law]}, "__module__": kind.__module__}
    return type(kind)(kind.__name__, (kind,), body | {"initial": initial_field({})})
