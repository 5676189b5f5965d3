"""What the pure forms of the two solvers share."""

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from meanfield.core.shapes import Scalar
from meanfield.core.timeline import Schedule
from meanfield.models import Model
from meanfield.population import Population, moved_changes
from meanfield.population.moving_switches import MovingSwitches, Refined


class Cells(NamedTuple):
    """One population at one time: each variable's values, and the weight of each place."""

    state: Sequence[jax.Array]
    weights: jax.Array


class Steering(Protocol):
    """Sets some parameters in the course of a run, and says what is kept at each stop."""

    def values_at(self, time: Scalar) -> dict[str, Scalar]:
        """Return those parameters, in the interval whose middle is at this `time`."""

    def row(
        self, model: Model, time: Scalar, cells: Sequence[Cells], series: Mapping[str, jax.Array]
    ) -> dict[str, jax.Array]:
        """Return what is kept, from the `model`, its populations and its `series` at a `time`."""


class PureRun(eqx.Module):
    """A whole run as a function of some parameters, which JAX can transform."""

    flow: Any
    stops: tuple[Any, Any]
    """The interval that leads to each stop, and a flag for it."""
    saves: Any
    """The numbers of the stops that are saved."""
    mode: str = eqx.field(static=True)
    _: dataclasses.KW_ONLY
    span: Any = None
    """The numbers of the first stop and of the one after the last, unless all are to be run."""
    guard: moved_changes.Guard | None = eqx.field(static=True, default=None)
    switches: MovingSwitches | None = None
    steering: Steering | None = None

    def __hash__(self) -> int:
        """`jax.jit` needs this of a function, and arrays have none."""
        return id(self)

    def __eq__(self, other: object) -> bool:
        return self is other

    def __call__(self, parameters: Mapping[str, Any] | None = None) -> dict[str, jax.Array]:
        run = dataclasses.replace(
            self, flow=self.flow.with_parameters(parameters := parameters or {})
        )
        if self.guard and parameters:
            self.guard(parameters)
        if self.switches and self.switches.rates.keys() & parameters.keys():
            run = run._with_switches_at(self.switches, parameters)
        return run.series(run.through(run.first(), run.span)[1])

    def guarded(self, population: Population, schedule: Schedule) -> Self:
        """Return a run whose stops follow any switches, and which warns of what they cannot."""
        switches = MovingSwitches.of(population.model, schedule.end)
        guard = moved_changes.guard(population, schedule, switches)
        return dataclasses.replace(self, guard=guard, switches=switches)

    def _with_switches_at(self, switches: MovingSwitches, parameters: Mapping[str, Any]) -> Self:
        intervals, flags = jax.tree.map(jnp.asarray, self.stops)
        count = flags.size if self.span is None else self.span[1]
        new = switches.refined(parameters, intervals.end, count, getattr(intervals, "dt", None))
        added = np.array([0, new.ends.size - flags.size], np.int32)
        return dataclasses.replace(
            self,
            stops=(self.cut(intervals, new), flags[new.source] & new.is_old),
            saves=new.places[self.saves],
            span=None if self.span is None else self.span + added,
        )

    def flow_in(self, interval: Any) -> Any:
        """Return the flow with the parameters that any `steering` sets in an `interval`."""
        if self.steering is None:
            return self.flow
        return self.flow.with_parameters(self.steering.values_at(interval.middle))

    @abc.abstractmethod
    def cut(self, intervals: Any, new: Refined) -> Any:
        """Return the solver's own form of the `new` intervals, into which the old ones are cut."""

    @abc.abstractmethod
    def first(self) -> Any:
        """Return the state at time 0."""

    @abc.abstractmethod
    def through(self, state: Any, span: Any) -> tuple[Any, dict[str, jax.Array]]:
        """Take a `state` through a `span` of the stops. Return the next, and a row for each stop.

        In reverse mode it goes through them all, and returns no state.
        """

    @abc.abstractmethod
    def series(self, rows: Mapping[str, jax.Array]) -> dict[str, jax.Array]:
        """Return the series of the saves, from the `rows` of all the stops."""
