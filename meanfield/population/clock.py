"""Events that only switch parameters by the clock, restated as protocols for a density.

SBML writes daily light in this way. What such events set is a variable only in name: it has no
drift and no noise, and is the same in all cells.
"""

import dataclasses
from typing import Any

import numpy as np

from meanfield.core.timeline import Schedule
from meanfield.equation.forcing import Protocol
from meanfield.errors import InputError
from meanfield.formulas.delays import TIME
from meanfield.models import Equations
from meanfield.models.lone_cell import LoneCell, events_of, reads
from meanfield.population.population import Population

SAMPLES = 2**14
"""The conditions are looked at so many times in a run, and then more closely where they change."""

MOST_SWITCHES = 20_000


def by_the_clock(population: Population, schedule: Schedule) -> Population:
    """Return a `population` with protocols in place of its events, if they do just the same.

    The parameters that the events read become constants, since the protocols would not follow them.
    """
    model = population.model
    if type(model) is not Equations or not (events := events_of(model)):
        return population
    axes = sorted({axis for event in events for axis in event.axes})
    switched = [model.names[axis] for axis in axes]
    read = reads(model, [formula.tree for event in events for formula in event.formulas])
    known = {TIME, *switched, *model.parameters, *dict(model.program.definitions)}
    if not read <= known or not all(_only_switched(model, name) for name in switched):
        return population
    keys: dict[str, Any] = model.keys() | {"events": None}
    starts = [model.parsed(text) for name, text in model.starts if name in switched]
    fixed = (read | reads(model, starts)) & model.parameters.keys()
    for name in sorted(fixed & {*population.forcing.parameters, *population.laws}):
        raise InputError(f"The events read {name}, so a density cannot vary it; use simulate.")
    times, states = _timetable(Equations(**_clock_alone(model, read)), switched, schedule.end)
    for kind in ("variables", "drift", "initial"):
        keys[kind] = {name: x for name, x in keys[kind].items() if name not in switched}
    keys["definitions"] = {x: model.parameters[x] for x in sorted(fixed)} | keys["definitions"]
    keys["parameters"] = {name: x for name, x in keys["parameters"].items() if name not in fixed}
    keys["parameters"] |= dict(zip(switched, states[0].tolist(), strict=True))
    protocols = []
    for name, values in zip(switched, states.T, strict=True):
        if (changes := np.flatnonzero(np.diff(values)) + 1).size:
            protocols.append(Protocol(name, values[changes], times[changes]))
    protocols += population.protocols
    return dataclasses.replace(population, model=Equations(**keys), protocols=protocols)


def _only_switched(model: Equations, name: str) -> bool:
    """Whether a variable starts at one value in all cells, and nothing but events moves it."""
    keys = model.keys()
    lower, upper = model.initial[name].span(0.01)
    others = str([keys.get(kind) for kind in ("jumps", "sources", "common_diffusion")])
    resets = str([variable.boundaries for variable in model.variables])
    still = str(keys["drift"][name]) in ("0", "0.0") and name not in keys["diffusion"]
    return still and lower == upper and f"'{name}'" not in others + resets


def _clock_alone(model: Equations, read: set[str]) -> dict:
    """Return the keys of a model with the same events, in which nothing else moves."""
    keys = model.keys()
    wanted = {*read, *model.program.constants}
    return {kind: keys[kind] for kind in ("variables", "parameters", "initial", "events")} | {
        "definitions": {name: x for name, x in keys["definitions"].items() if name in wanted},
        "drift": dict.fromkeys(model.names, 0),
    }


def _timetable(model: Equations, names: list[str], end: float) -> tuple[np.ndarray, np.ndarray]:
    """Return some times from 0 on, and the values that the `names` have from each."""
    with np.errstate(all="ignore"):
        cell = LoneCell(model)
        for until in np.linspace(0, end, SAMPLES + 1)[1:].tolist():
            while (time := cell.next_change(until, lambda _: cell.states[-1])) is not None:
                cell.arrive(time, cell.states[-1])
                if len(cell.times) > MOST_SWITCHES:
                    raise InputError("The events switch too often for a density; use simulate.")
    last = np.append(np.diff(cell.times) > 0, True)
    axes = [model.names.index(name) for name in names]
    return np.array(cell.times)[last], np.array(cell.states)[last][:, axes]
