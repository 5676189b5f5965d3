"""Delays: fields, or a cell's own variables, as they were a given time ago."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from meanfield.core.shapes import Masses, Scalar
from meanfield.equation.equation import Equation, Recalled
from meanfield.errors import InputError
from meanfield.models.base import Model, State
from meanfield.models.checks import mean_counts
from meanfield.models.fields import Delay, Fields, Flux, Heard
from meanfield.terms.base import (
    ON_A_GRID,
    Ability,
    FieldTerm,
    ParticleStart,
    ParticleStep,
    known_values,
)

SLOTS = 4
"""A density's samples to a lag, for each grid cell on an axis, so both are refined together."""

SPARE = 6
"""The slots of a ring that lie beyond its span, for the interpolation."""

CROWDED = 0.999
"""Samples are too close if their gap is under this share of an even one. It allows for rounding."""


@dataclasses.dataclass(frozen=True)
class Delays(FieldTerm):
    """Supplies each `Delay` among a model's fields. Its state, in both solvers, is a `Ring`."""

    delays: Sequence[Delay]

    name, description = "delays", "a delay"

    @property
    def sources(self) -> list[int | str]:
        """What is delayed, each once: a field by its place, or a variable by its name."""
        return list(dict.fromkeys(delay.source for delay in self.delays))

    @property
    def abilities(self) -> Ability:  # type: ignore[override]
        moves = Ability.MOVE | Ability.SMOOTH_MOVE
        own = any(isinstance(source, str) for source in self.sources)
        return moves if own else moves | ON_A_GRID | Ability.SLABS

    def check(self, model: Model) -> None:
        for delay in self.delays:
            if not (known_values(model, delay.lag) >= 0).all():
                named = f" {delay.lag}" if isinstance(delay.lag, str) else ""
                raise InputError(f"The lag{named} of a delay must be 0 or more.")

    def refusal(self, needs: Ability) -> str | None:
        if needs == Ability.APPLY:
            return (
                "A density cannot follow a delayed variable, since it does not know where each "
                "cell was; use simulate, or delay a field."
            )
        return None

    def start_density(self, model: Model, masses: Masses) -> "Ring":
        zero = jnp.zeros((), masses.dtype)
        return Ring.empty(SLOTS * max(masses.shape), [zero] * len(self.sources))

    def before_step(
        self, state: "Ring", equation: Equation, time: Scalar, fields: Callable[[], Fields]
    ) -> "Ring":
        return self._sampled(state, equation, time, (), fields())

    def informed(self, state: "Ring", equation: Equation) -> Equation:
        return dataclasses.replace(equation, past=state)

    def start_particles(self, start: ParticleStart) -> "Ring":
        own = [start.wired or isinstance(source, str) for source in self.sources]
        return Ring.empty(start.slots, [start.zeros if each else start.zeros[0] for each in own])

    def before_move(self, state: "Ring", step: ParticleStep) -> tuple["Ring", ParticleStep]:
        equation, fields = step.network.equation, step.network.fields(step.now.model, step.cells)
        fields = step.now.hearing(fields)
        state = self._sampled(state, equation, step.time, step.cells, fields, step.dt / 2)
        return state, step.with_equation(past=state)

    def _sampled(
        self,
        ring: "Ring",
        equation: Equation,
        time: Scalar,
        cells: State,
        fields: Fields,
        staleness: ArrayLike = 0,
    ) -> "Ring":
        """Return the `ring` with the present value of each source."""
        values = [equation.model.undelayed(s, cells, [*fields.values()]) for s in self.sources]
        span = equation.longest([delay.lag for delay in self.delays])
        return ring.extended(time, values, span, staleness)


class Ring(NamedTuple):
    """Samples of all that is delayed, at the steps' own times, in a ring with a fixed size.

    The latest sample is always kept. Of the others, as many are kept as the ring has room for.
    """

    times: jax.Array
    values: list[jax.Array]
    """The samples of the past, by source and then by slot."""
    samples: jax.Array
    """How many samples there have been. Each lies in the slot of its number, round the ring."""
    staleness: Scalar
    """How long before its time a flux was measured."""

    @classmethod
    def empty(cls, slots: int, sources: Sequence[Any]) -> "Ring":
        dtype = sources[0].dtype
        values = [jnp.zeros((slots, *source.shape), dtype) for source in sources]
        return cls(jnp.full(slots, -1, dtype), values, jnp.int32(0), jnp.zeros((), dtype))

    def extended(
        self, time: Scalar, values: Sequence[jax.Array], span: Scalar, staleness: ArrayLike = 0
    ) -> "Ring":
        """Return the ring with a sample at `time`. It must still reach back over a `span`.

        If samples come too thickly for that, the new one replaces the latest.
        """
        slots = self.times.size
        gap = self._time(self.samples - 1) - self._time(self.samples - 2)
        crowded = (self.samples > 1) & (gap <= CROWDED * span / (slots - SPARE))
        number = self.samples - jnp.where(crowded | (time <= self._time(self.samples - 1)), 1, 0)

        def entered(ring: jax.Array, value: ArrayLike) -> jax.Array:
            row = jnp.broadcast_to(jnp.asarray(value, ring.dtype), ring.shape[1:])
            return lax.dynamic_update_index_in_dim(ring, row, number % slots, 0)

        rings = list(map(entered, self.values, values))
        return Ring(entered(self.times, time), rings, number + 1, 0 * self.staleness + staleness)

    def recall(self, model: Model, time: Scalar) -> dict[str, Recalled]:
        """Return the value of each of the model's delays at a `time`, by its name."""
        delays = model.extra_fields_of(Delay)
        extras = enumerate(model.extra_fields, sum(mean_counts(model)))
        fluxes = [
            place for place, x in extras if isinstance(x, Flux) or (isinstance(x, Heard) and x.flux)
        ]
        sources = Delays(tuple(delays.values())).sources
        return {
            name: self._interpolated(
                sources.index(delay.source),
                time,
                model.value_of(delay.lag),
                flux=delay.source in fluxes,
            )
            for name, delay in delays.items()
        }

    def _interpolated(self, source: int, time: Scalar, lag: ArrayLike, *, flux: bool) -> Recalled:
        """Return a source's value a `lag` before `time`, from a cubic through four samples.

        A `flux` is too rough for that, so it takes a line through two.
        """
        lag = jnp.where(jnp.asarray(lag) >= 0, lag, jnp.nan)
        wanted = time - (jnp.where(lag > self.staleness, lag - self.staleness, 0) if flux else lag)
        then, last = jnp.where(wanted < 0, 0, wanted), self.samples - 1
        latest, points = self._time(last), 2 if flux else 4
        rising = jnp.roll(self.times, -self.samples)
        method = "scan" if then.ndim else "compare_all"
        before = last - rising.size + jnp.searchsorted(rising, then, "right", method=method)
        # A sample that has just left the one before it would magnify rounding.
        apart = latest - self._time(last - 1) > (0 if flux else lag / (4 * rising.size))
        usable = jnp.where(apart | (last < 1), last, last - 1)
        first = jnp.maximum(jnp.minimum(before + 1 - points // 2, usable + 1 - points), 0)
        numbers = [first + i for i in range(points)]
        known = sum(
            self._weight(then, i, numbers, usable) * self._value(source, number)
            for i, number in enumerate(numbers)
        )
        recent = (then > latest) & (time > latest)
        weight = jnp.where(recent, (then - latest) / jnp.where(recent, time - latest, 1), 0)
        weight = jnp.where(self.samples > 0, weight, 1) + 0 * lag
        known = jnp.where(recent | (last < 0), (1 - weight) * self._value(source, last), known)
        begun = jnp.where(wanted < 0, 0.0, 1.0) if flux else 1.0
        return Recalled(known * begun, weight * begun)

    def _weight(self, time: jax.Array, own: int, numbers: list[jax.Array], last: jax.Array) -> Any:
        """Return Lagrange's weight for one of the samples in `numbers`, up to the `last`."""
        times = [self._time(number) for number in numbers]
        weight = jnp.where(numbers[own] <= last, 1.0, 0.0)
        for other in (other for other in range(len(numbers)) if other != own):
            both = (numbers[own] <= last) & (numbers[other] <= last)
            gap = jnp.where(both, times[own] - times[other], 1)
            weight = weight * jnp.where(both, (time - times[other]) / gap, 1)
        return weight

    def _time(self, number: jax.Array) -> jax.Array:
        return self.times[number % self.times.size]

    def _value(self, source: int, number: jax.Array) -> jax.Array:
        ring, slot = self.values[source], number % self.times.size
        return ring[slot, jnp.arange(ring.shape[1])] if slot.ndim and ring.ndim > 1 else ring[slot]
