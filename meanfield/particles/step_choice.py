"""Choosing the integrator and the step for particles, from the equation at scattered states."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import scipy

from meanfield.backend import runtime, tracing
from meanfield.core.timeline import Schedule, Stops
from meanfield.equation.equation import Equation
from meanfield.models import Model
from meanfield.models.base import TIME_SCALE
from meanfield.models.fields import Delay
from meanfield.particles.integrators import chosen
from meanfield.particles.network import require_particles
from meanfield.population import Population
from meanfield.population.probing import local_terms, process_rate, stacked

POINTS = 2048
REPLICAS = 16
TOP = 24
"""The step may leave so many of the `POINTS` unresolved, which is a little over 1%."""

IN_PULSES = 8
"""How many of the scattered states are tried at the times when the equation changes fastest."""

TURN = 0.05
"""The step, as a fraction of the time scale of the model's fastest local mode."""

STABLE = 2.5
"""The step in those time scales for a model that names its own, which only guards stability."""

STRIDE = 0.02
"""The furthest that drift or one standard deviation of noise moves a cell, in domain lengths."""

RESOLVED = 0.99
"""The share of the scattered states that the step must resolve."""

MANY_STEPS, GAIN = 1e5, 100
"""Cells count as stiff if an explicit run needs over so many steps, and an implicit one can take
steps that are so many times as long.
"""

TRIAL_STEPS, TRIAL_VARIABLES = 2000, 256


class Steps(NamedTuple):
    """The steps that a population's equation asks for."""

    explicit: float
    implicit: float
    """What its noise, its delays and its processes allow, however the drift is followed."""
    stable: float
    """The longest explicit step that is stable where the cells start."""
    noisy: bool


def integrator_and_step(
    populations: Sequence[Population],
    schedule: Schedule,
    name: str,
    replicas: int = 1,
    stops: Sequence[Stops] = (),
) -> tuple[str, float]:
    """Return the integrator that a `name` stands for, and a step that suits all `populations`."""
    stops = stops or [each.stops(schedule) for each in populations]
    found = [steps_for(*each, replicas) for each in zip(populations, stops, strict=True)]
    explicit, implicit, stable = np.min([each[:3] for each in found], axis=0).tolist()
    needed, stiff = min(explicit, stable), False
    implicit = min(implicit, schedule.max_step or np.inf, schedule.save_every)
    doubtful = needed < min(schedule.end / MANY_STEPS, implicit / GAIN)
    if name == "implicit" or (name == "auto" and doubtful):
        trial = min(_trial_step(each, schedule.end) for each in populations)
        stiff, implicit = trial > GAIN * needed, min(implicit, max(trial, explicit))
    name = chosen(name, noisy=any(each.noisy for each in found), stiff=stiff)
    return name, float(f"{implicit:.2g}") if name == "implicit" else explicit


def _start(model: Model) -> np.ndarray:
    return np.array([np.mean(model.initial[name].span(0.5)) for name in model.names])


def _trial_step(population: Population, end: float) -> float:
    """Return the mean step that SciPy's stiff solver takes with a lone cell; or 0 if it fails."""
    model, lengths = population.model, np.ptp(population.model.domain, axis=1)
    if lengths.size > TRIAL_VARIABLES:
        return 0.0
    with (
        runtime.working_precision("float64") as dtype,
        np.errstate(all="ignore"),
        tracing.eagerly(),
    ):
        alone = runtime.on_device(Equation(stacked(model), population.forcing), dtype)

        def drift(time: float, state: np.ndarray) -> np.ndarray:
            return np.nan_to_num(
                local_terms.often(alone, {}, np.array([time], float), state[None])[0][0]
            )

        solver = scipy.integrate.LSODA(drift, 0, _start(model), end, rtol=1e-5, atol=1e-8 * lengths)
        steps = 0
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            while solver.status == "running" and steps < TRIAL_STEPS:
                solver.step()
                steps += 1
    return solver.t / steps


def steps_for(population: Population, stops: Stops, replicas: int = 1) -> Steps:
    """Return steps that resolve 99% of some scattered states."""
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
    tried = jax.tree.map(lambda x: np.concatenate([x, x[:1]]), tried)
    tried[1][-1], tried[2][-1] = 0, _start(model)
    found = [*map(np.asarray, local_terms(alone, *tried, jacobian=True))]
    *terms, jacobians = (x[:-1] for x in found)
    at_start = np.nan_to_num(_spectral_radii(found[-1][-1:], 0)[0]) / shortest
    drifts, diffusions = np.array(terms, float)
    if model.max_step is None:
        travel = (np.abs(drifts) / (STRIDE * length)).max(axis=1)
        rates, turn = [travel, (2 * diffusions / (STRIDE * length) ** 2).max(axis=1)], TURN
    else:
        rates, turn = [np.full(POINTS, 1 / model.max_step)], STABLE
    fastest = max(map(_high, rates))
    fastest = max(fastest, _high(_spectral_radii(jacobians, turn * fastest) / turn)) / shortest
    others = [
        1 / population.rough_noise[1],
        *(process_rate(x.model) / TURN for x in population.members),
    ]
    rates = [max(others) / shortest]
    rates += [5 / each.correlation_time for each in (population.fluctuations or {}).values()]
    fastest = max(fastest, *rates)
    for delay in model.extra_fields_of(Delay).values():  # it may set the period of a rhythm
        if (lag := float(np.median(model.value_of(delay.lag)))) > 0:
            rates.append(min(10 / lag, 4 * fastest or np.inf))
            fastest = max(fastest, rates[-1])
    # Even an implicit step must resolve a variable that has noise, or it would lose its variance.
    relaxing = np.abs(np.einsum("pii->pi", jacobians)) * (diffusions != 0) / TURN
    spreading = 2 * diffusions / (STRIDE * length) ** 2
    rates += [_high(each.max(axis=1)) / shortest for each in (relaxing, spreading)]
    dt, implicit, stable = (
        1 / x if x > 0 else np.inf for x in (fastest, max(rates), at_start / STABLE)
    )
    return Steps(float(f"{dt:.2g}"), implicit, stable, bool((diffusions != 0).any()))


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
