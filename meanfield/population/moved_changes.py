"""Whether steps that were placed for one equation still follow another's changes in time.

`pure_solve`, `pure_simulate` and `fit` place their steps once, and then take new parameters. One
of those may move a smooth pulse, or add a switch, where the steps are long, and the run
would not show it.
"""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from meanfield.backend import tracing
from meanfield.backend.programs import brief
from meanfield.core.timeline import Schedule
from meanfield.errors import AccuracyWarning
from meanfield.population.moving_switches import MovingSwitches, value_of
from meanfield.population.population import Population
from meanfield.population.switches import reads_time

NUDGE = 0.1
"""A value that is not known yet is tried this share to each side of the model's own."""

Guard = Callable[[Mapping[str, Any]], None]


def steps_follow(
    population: Population,
    schedule: Schedule,
    values: Mapping[str, Any],
    switches: MovingSwitches | None = None,
) -> bool:
    """Whether the steps of a `population` also suit it with other `values` of its parameters.

    They land on the `switches` too, wherever those are.
    """
    with tracing.eagerly():
        if not reads_time(population.model):
            return True
        model = population.model.with_values({name: float(x) for name, x in values.items()})
        moved = dataclasses.replace(population, model=model)
        stops = population.stops(schedule)
        if switches and switches.rates.keys() & values.keys():
            with jax.enable_x64(True):
                numbers = {name: float(x) for name, x in values.items()}
                stops = stops.including(np.asarray(brief(MovingSwitches.at)(switches, numbers)))
        return stops.cover(moved.stops(schedule), schedule.dt_max)


def guard(
    population: Population, schedule: Schedule, switches: MovingSwitches | None
) -> Guard | None:
    """Return a function that warns of parameters which the steps may not suit, if any could."""
    timed = reads_time(population.model) or population.model.event_times
    return functools.partial(_warn, population, schedule, switches) if timed else None


def of_an_earlier_release(population: Population, schedule: Schedule) -> list[str]:
    """Return a warning if a resumed run keeps steps that can pass over a change in time."""
    if schedule.forcing_step:
        return []
    today = dataclasses.replace(schedule, forcing_step=1.0, lands_on_jumps=True)
    if population.stops(schedule).cover(population.stops(today), schedule.dt_max):
        return []
    return [
        "This run keeps the steps of an earlier release, which do not follow the equation's "
        "changes in time. Start it again with overwrite=true."
    ]


def _warn(
    population: Population,
    schedule: Schedule,
    switches: MovingSwitches | None,
    values: Mapping[str, Any],
) -> None:
    model = population.model
    own = {name: value_of(model, name) for name in values}
    for name in (name for name, value in values.items() if tracing.is_traced(value)):
        marked = model.with_values({name: np.zeros(2)})
        sets_event = any(np.ndim(marked.value_of(time)) for time in model.event_times)
        if sets_event or (switches and name in switches.shared):
            what = "an event" if sets_event else "one of two switches that fall together"
            message = f"{name} sets the time of {what}, so a derivative by it is wrong."
            warnings.warn(f"{message} Take a finite difference.", AccuracyWarning, stacklevel=3)
    trials = [values]
    if any(map(tracing.is_traced, values.values())):
        trials = [
            {name: own[name] + side * NUDGE * (own[name] or schedule.end)}
            if tracing.is_traced(value)
            else {name: value}
            for name, value in values.items()
            for side in (-1, 1)
        ]
    for trial in trials:
        if not steps_follow(population, schedule, trial, switches):
            placed = ", ".join(f"{name}={own[name]:g}" for name in trial)
            warnings.warn(
                f"The steps were placed for {placed}, and another value can move a change in time "
                "to where they miss it. Make the function anew for each value, or use scan.",
                AccuracyWarning,
                stacklevel=3,
            )
            return
