"""A model that is made of others, each with its own signals, kernels and further fields."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax

from meanfield.formulas.expressions import Expression, Operation
from meanfield.models.base import Field, Model, State
from meanfield.models.checks import mean_counts
from meanfield.models.fields import Delay, ExtraField, Flux, Heard
from meanfield.models.processes import Processes, Written

WITHIN = "within"
"""An operation whose arguments are the number of a part, and a formula of its parameters."""


class Part(NamedTuple):
    """One of the models in a `Composite`."""

    model: Model
    axes: slice
    """Where its variables are among those of the whole."""
    prefix: str = ""
    """What comes before their names there."""


class Joined(NamedTuple):
    """The fields of several parts as one `field`: all signals, all kernels, and all extra ones."""

    places: tuple[tuple[int, ...], ...]
    """For each part, where each of its own fields is in the whole."""
    extras: tuple[ExtraField, ...]

    @classmethod
    def of(cls, parts: Sequence[Part], sources: Mapping[str, tuple[int, int]]) -> "Joined":
        """Join the fields of some `parts`.

        `sources` gives, for each name that one part makes and another has `Heard`, the number of
        the first and the place in its own field. The two then share one entry.
        """
        entries: list[tuple[int, int, int, Any]] = []
        for number, part in enumerate(parts):
            (signals, kernels), extras = mean_counts(part.model), part.model.extra_fields
            ranks = [0] * signals + [1] * kernels + [2 + isinstance(x, Delay) for x in extras]
            kinds = [None] * (signals + kernels) + [*extras]
            entries += [(rank, number, i, kinds[i]) for i, rank in enumerate(ranks)]
        shared = {
            (number, own): sources[kind.name]
            for _, number, own, kind in entries
            if isinstance(kind, Heard) and kind.name in sources
        }
        kept = sorted(entry for entry in entries if entry[1:3] not in shared)
        places = {entry[1:3]: place for place, entry in enumerate(kept)}
        places |= {hearer: places[source] for hearer, source in shared.items()}

        def in_the_whole(number: int, extra: ExtraField) -> ExtraField:
            prefix = parts[number].prefix
            if isinstance(extra, Delay):
                own = extra.source
                source = prefix + own if isinstance(own, str) else places[number, own]
                return Delay(source, within(number, extra.lag))
            if isinstance(extra, Flux):
                return dataclasses.replace(extra, variable=prefix + extra.variable)
            return extra

        return cls(
            tuple(
                tuple(places[entry[1:3]] for entry in entries if entry[1] == number)
                for number in range(len(parts))
            ),
            tuple(in_the_whole(number, kind) for _, number, _, kind in kept if kind),
        )


def within(number: int, formula: Expression) -> Operation:
    """Return a formula of the parameters of the part with this `number`, as one of the whole."""
    return Operation(WITHIN, (number, formula))


class Composite(Model):
    """A model whose signals, kernels, fields, events and terms are those of its `parts`."""

    joined: eqx.AbstractVar[Joined]

    @property
    def parts(self) -> list[Part]:
        raise NotImplementedError

    def signal(self, state: State) -> list[Any]:
        return [x for part in self.parts for x in part.model.signal(state[part.axes])]

    def kernel(self, offset: State) -> list[Any]:
        return [x for part in self.parts for x in part.model.kernel(offset[part.axes])]

    def by_part(self, function: str, time: jax.Array, state: State, field: Field) -> list[Any]:
        """Return what each part's `function`, `"drift"` or `"diffusion"`, gives."""
        return [
            getattr(part.model, function)(time, state[part.axes], [field[i] for i in places])
            for part, places in zip(self.parts, self.joined.places, strict=True)
        ]

    @property
    def parsed_processes(self) -> Processes:
        """Those of the parts. Their axes are counted within each part."""
        found, kernels = Processes(), 0
        parts = [part.model for part in self.parts]
        if not any(part.parsed_processes for part in parts):
            return found
        for number, (part, places) in enumerate(zip(parts, self.joined.places, strict=True)):
            own = part.parsed_processes.of_part(number)
            totals, singular = (places[i] for i in own.totals), (kernels + i for i in own.singular)
            found += dataclasses.replace(own, totals=(*totals,), singular=(*singular,))
            kernels += mean_counts(part)[1]
        return found

    def process_value(
        self, formula: Written, time: Any, state: State, field: Field, drawn: Mapping | None = None
    ) -> Any:
        (number, *deeper) = formula.parts
        part, own = self.parts[number], [field[i] for i in self.joined.places[number] if field]
        formula = dataclasses.replace(formula, parts=(*deeper,))
        return part.model.process_value(formula, time, state[part.axes], own, drawn)

    def after_event(self, number: int, time: jax.Array, state: State) -> dict[str, Any]:
        events = [(part, i) for part in self.parts for i in range(len(part.model.event_times))]
        part, own = events[number]
        moved = part.model.after_event(own, time, state[part.axes])
        return {part.prefix + name: value for name, value in moved.items()}

    @property
    def extra_fields(self) -> Sequence[ExtraField]:  # type: ignore[override]
        return self.joined.extras

    @property
    def noise_correlations(self) -> list[tuple[str, str, Any]]:  # type: ignore[override]
        return [
            (part.prefix + first, part.prefix + second, within(number, formula))
            for number, part in enumerate(self.parts)
            for first, second, formula in part.model.noise_correlations
        ]

    @property
    def event_times(self) -> list[Any]:  # type: ignore[override]
        parts = enumerate(self.parts)
        return [within(number, time) for number, part in parts for time in part.model.event_times]

    @property
    def least_precision(self) -> str:  # type: ignore[override]
        return max(part.model.least_precision for part in self.parts)

    @property
    def extra_terms(self) -> list[Any]:  # type: ignore[override]
        return [term for part in self.parts for term in part.model.extra_terms]

    def value_of(self, formula: Any) -> Any:
        """Return that of a formula from `within`. Any other belongs to the first part."""
        if not (isinstance(formula, Operation) and formula.name == WITHIN):
            formula = within(0, formula)
        number, own = formula.arguments
        return self.parts[number].model.value_of(own)

    def nested(self) -> list[Model]:
        return [self, *(inner for part in self.parts for inner in part.model.nested())]
