"""How a population is stepped: the choices and refusals that all drivers of particles share."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np

from meanfield.backend import runtime, tracing
from meanfield.core.timeline import NEARLY_WHOLE, Schedule, Stops
from meanfield.equation.equation import Equation
from meanfield.errors import InputError
from meanfield.models.base import TIME_SCALE
from meanfield.models.fields import Delay
from meanfield.particles.flow import Interval
from meanfield.particles.histograms import GROUPS
from meanfield.particles.integrators import chosen
from meanfield.particles.network import require_particles
from meanfield.population import Population
from meanfield.population.precision import require_precision
from meanfield.population.probing import local_terms, process_rate, stacked
from meanfield.terms.delays import SPARE

POINTS = 2048
REPLICAS = 16
TOP = 24
"""The step may leave so many of the `POINTS` unresolved, which is a little over 1%."""

IN_PULSES = 8
"""How many of the scattered states are tried at the times when the equation changes fastest."""

MOST_SLOTS = 4096

TURN = 0.05
"""The step, as a fraction of the time scale of the model's fastest local mode."""

STABLE = 2.5
"""The step in those time scales for a model that names its own, which only guards stability."""

STRIDE = 0.02
"""The furthest that drift or one standard deviation of noise moves a cell, in domain lengths."""

RESOLVED = 0.99
"""The share of the scattered states that the step must resolve."""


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
            dt, noisy = estimate_dt(population, plan.stops, sampling.replicas)
            sampling = sampling._replace(integrator=chosen(sampling.integrator, noisy=noisy))
            plan = cls(population, schedule.limited(dt), sampling)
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


def estimate_dt(population: Population, stops: Stops, replicas: int = 1) -> tuple[float, bool]:
    """Return a step that resolves 99% of some scattered states, and whether there is noise."""
    model, random = population.model, np.random.default_rng(0)
    require_particles(model)
    lower, length = model.domain[:, 0], np.ptp(model.domain, axis=1)
    points = lower + length * random.random((POINTS, len(lower)))
    # Half are spread over time and half over the stops, so that a brief protocol is seen too.
    anywhere, by_stop = random.random((2, POINTS // 2))
    landings = stops.times[stops.saved | stops.firm]
    times = [
        *anywhere * landings[-1],
        *np.interp(by_stop, np.linspace(0, 1, landings.size), landings),
    ]
    # Too few to set the step, which a pulse has its own of, but enough to show that it has noise.
    brief = np.argsort(stops.longest)[: min(IN_PULSES, np.isfinite(stops.longest).sum())]
    times[: brief.size] = stops.times[brief]
    values = {
        name: np.concatenate([population.values(name, r) for r in range(min(replicas, REPLICAS))])
        for name in population.laws
    }
    scales = [values.pop(name) for name in [*values] if name.split(".")[-1] == TIME_SCALE]
    shortest = min(map(np.min, scales), default=1.0)
    sample = {name: random.choice(drawn, POINTS) for name, drawn in values.items()}

    alone = Equation(stacked(model), population.forcing)
    alone, stride = runtime.on_device(alone, runtime.default_dtype()), len(lower) ** 2 // 2**14
    tried = jax.tree.map(lambda x: x[:: max(stride, 1)], (sample, np.array(times), points))
    *terms, jacobians = map(np.asarray, local_terms(alone, *tried, jacobian=True))
    drifts, diffusions = np.array(terms, float)
    if model.max_step is None:
        travel = (np.abs(drifts) / (STRIDE * length)).max(axis=1)
        rates, turn = [travel, (2 * diffusions / (STRIDE * length) ** 2).max(axis=1)], TURN
    else:
        rates, turn = [np.full(POINTS, 1 / model.max_step)], STABLE
    fastest = max(map(_high, rates))
    fastest = max(fastest, _high(_spectral_radii(jacobians, turn * fastest) / turn)) / shortest
    fastest = max(fastest, 1 / population.rough_noise[1] / shortest)
    fastest = max(fastest, *(process_rate(x.model) / TURN / shortest for x in population.members))
    fluctuations = (population.fluctuations or {}).values()
    fastest = max([fastest, *(5 / each.correlation_time for each in fluctuations)])
    for delay in model.extra_fields_of(Delay).values():  # it may set the period of a rhythm
        lag = float(np.median(model.value_of(delay.lag)))
        fastest = max(fastest, min(10 / lag, 4 * fastest or np.inf)) if lag > 0 else fastest
    dt = float(f"{1 / fastest:.2g}") if fastest > 0 else np.inf
    return dt, bool((diffusions != 0).any())


def _high(rates: np.ndarray) -> float:
    return float(np.quantile([0, *rates[np.isfinite(rates)]], RESOLVED))


def _spectral_radii(jacobians: np.ndarray, floor: float) -> np.ndarray:
    """Return each Jacobian's spectral radius if it is among the top few above the `floor`, and
    otherwise 0.
    """
    bounds = np.abs(jacobians).sum(axis=2).max(axis=1)
    radii = np.where(np.isfinite(bounds), 0.0, np.nan)
    order = np.argsort(np.where(np.isfinite(bounds), -bounds, np.inf))[: np.isfinite(bounds).sum()]
    most = max(2 * TOP, 2**28 // jacobians.shape[1] ** 3)  # those with the highest bounds must do
    for first in range(0, min(order.size, most), TOP):
        chosen = order[first : first + TOP]
        if bounds[chosen[0]] < (np.sort(radii[order])[-TOP:][0] if first else floor):
            break
        radii[chosen] = np.abs(np.linalg.eigvals(jacobians[chosen].astype(float))).max(axis=1)
    return radii
