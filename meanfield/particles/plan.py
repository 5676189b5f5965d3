"""How a population is stepped: the choices and refusals that all drivers of particles share."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from meanfield.backend import runtime, tracing
from meanfield.core.timeline import NEARLY_WHOLE, Schedule, Stops
from meanfield.equation.equation import Equation
from meanfield.errors import InputError
from meanfield.models.fields import Delay
from meanfield.particles.flow import Interval
from meanfield.particles.histograms import GROUPS
from meanfield.particles.network import require_particles
from meanfield.particles.step_choice import integrator_and_step
from meanfield.population import Population
from meanfield.population.precision import require_precision
from meanfield.terms.delays import SPARE

MOST_SLOTS = 4096


class Sampling(NamedTuple):
    """The `particles` section of a configuration, but for the population's `count`."""

    integrator: str = "auto"
    traces: int | None = 0
    replicas: int = 1
    chunk: int | None = None
    bins: int = 64

    @property
    def groups(self) -> int:
        return min(self.replicas, GROUPS)


@dataclasses.dataclass(frozen=True)
class Plan:
    """How a population of particles is run: its saves, its steps and its replicas."""

    population: Population
    schedule: Schedule
    sampling: Sampling

    @classmethod
    def of(cls, population: Population, schedule: Schedule, sampling: Sampling) -> "Plan":
        """Return the plan with an integrator and a step to suit the model, where it has none."""
        require_particles(population.model)
        require_precision(population.model, runtime.default_dtype())
        plan = cls(population, schedule, sampling)
        if schedule.max_step is None or sampling.integrator not in ("euler", "heun"):
            name, dt = integrator_and_step(
                [population], schedule, sampling.integrator, sampling.replicas, [plan.stops]
            )
            plan = cls(population, schedule.limited(dt), sampling._replace(integrator=name))
        if plan.steps.max() >= 2**31:
            raise InputError(
                f"time.max_step={plan.schedule.dt_max:g} needs over 2³¹ steps between saves; "
                "raise it, or lower time.save_every."
            )
        return plan

    @functools.cached_property
    def stops(self) -> Stops:
        return self.population.stops(self.schedule)

    @functools.cached_property
    def steps(self) -> np.ndarray:
        """The fewest equal steps to each stop from the one before."""
        longest = np.minimum(self.schedule.dt_max, self.stops.longest[1:])
        counts = np.ceil(np.diff(self.stops.times) / longest - NEARLY_WHOLE)
        return np.append(0, np.maximum(1, counts))

    @functools.cached_property
    def measured(self) -> np.ndarray:
        """Whether each stop counts towards the synchrony."""
        return self.stops.saved & (self.stops.times >= self.schedule.transient)

    def intervals(self, dtype: np.dtype, steps: np.ndarray | None = None) -> Interval:
        """Return the interval that ends at each stop, along a leading axis.

        The first has no steps. Other numbers of `steps` may be given than the plan's own.
        """
        ends, steps = self.stops.times, (self.steps if steps is None else steps).astype(np.int32)
        starts = np.append(0, ends[:-1])
        times = starts, (ends - starts) / np.maximum(steps, 1), (starts + ends) / 2
        numbers, after_save = np.arange(steps.size, dtype=np.int32), np.roll(self.stops.saved, 1)
        return Interval(numbers, steps, *np.array(times, dtype))._replace(after_save=after_save)

    @functools.cached_property
    def slots(self) -> int:
        """How many samples of the past are kept: enough for every step of the longest lag."""
        population, every = self.population, self.schedule.save_every
        lags = [delay.lag for delay in population.model.extra_fields_of(Delay).values()]
        if not lags:
            return 0
        values = {name: population.values(name, 0) for name in population.laws}
        with tracing.eagerly():
            span = (
                Equation(population.model, population.forcing).heterogeneous(values).longest(lags)
            )
        # Only up to the first end, since a resumed run must keep its number.
        first = self.stops.times <= min(self.schedule.earlier_ends, default=np.inf)
        longest = min(self.schedule.dt_max, self.stops.longest[first].min())
        steps = float(span) / every * np.ceil(every / longest - NEARLY_WHOLE)
        return int(np.clip(16 * np.ceil((steps + SPARE) / 16), 2 * 16, MOST_SLOTS))
