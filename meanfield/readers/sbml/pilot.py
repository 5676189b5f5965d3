"""A short, rough run of one cell, which shows the ranges and the step that SBML does not state."""

import bisect
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from meanfield.formulas.delays import TIME
from meanfield.formulas.expressions import Expression, on_numbers
from meanfield.models import Delay, Equations

STEPS, WORK = 600, 25_000
"""The most steps, and the most of them times the model's formulas."""
GROWTH = 1e6
TOLERANCE, STEP_ERROR, ABRUPT = 1e-6, 1e-4, 32
MARGIN = 2


class Findings(NamedTuple):
    ranges: dict[str, list[float]]
    max_step: float | None


def pilot(model: Equations, end: float) -> Findings:
    """It lasts until the `end`, unless it has taken many steps or grown out of bounds."""
    times, states = [0.0], [np.array([model.initial[name].span(0.5)[0] for name in model.names])]
    with np.errstate(all="ignore"):
        values = _Values(model, times, states)
    drift = [on_numbers(tree) for _, tree in model.program.drift]
    events = sorted(
        ((values.constant(time), new) for time, new in model.program.events), key=lambda e: e[0]
    )
    scale = np.abs(states[0]).max() or 1.0
    most = max(30, min(STEPS, WORK // (len(drift) + len(model.program.definitions))))
    steps: list[float] = []

    def rates(time: float, state: np.ndarray) -> np.ndarray:
        known = values.at(time, state)
        return np.nan_to_num([rate(known) for rate in drift])

    with np.errstate(all="ignore"):
        for stop, new in [*events, (max([end, *(2 * time for time, _ in events)]), ())]:
            solver = scipy.integrate.RK45(
                rates,
                times[-1],
                states[-1],
                max(stop, times[-1]),
                values.longest_step,
                TOLERANCE,
                1e-2 * TOLERANCE * scale,
            )
            for _ in range(max(most // (len(events) + 1), 10)):
                if (
                    solver.status != "running"
                    or solver.step()
                    or not np.abs(solver.y).max() < GROWTH * scale
                ):
                    break
                steps.append(solver.t - times[-1])
                times.append(solver.t)
                states.append(solver.y)
            known = values.at(stop, states[-1])
            known |= {name: on_numbers(tree)(known) for name, tree in new}
            times.append(stop)
            states.append(np.nan_to_num([known[name] for name in model.names]))
    lowest, highest = np.min(states, axis=0), np.max(states, axis=0)
    sizes = np.maximum(highest, -lowest)
    sizes = np.where(sizes > 0, sizes, scale)
    ranges = {
        name: [
            -_rounded(MARGIN * size) if low < -1e-4 * size else min(0.0, -_rounded(-first)),
            _rounded(MARGIN * size),
        ]
        for name, low, size, first in zip(model.names, lowest, sizes, states[0], strict=True)
    }
    if len(steps) < 30:
        return Findings(ranges, None)
    usual = dt = float(np.quantile(steps, 0.1))
    hardest = np.argsort(np.diff(times) + (np.diff(times) == 0) * end)
    with np.errstate(all="ignore"):
        for index in (*range(5), *hardest[:25]):
            frozen = functools.partial(rates, times[index])  # steps will land on jumps in time
            dt = _shortened(frozen, states[index], dt, np.abs(states[index]) + 0.01 * sizes)
    # A start that is merely brisk should not slow a whole run. Its error will be measured.
    dt = usual if dt > usual / ABRUPT else max(dt, usual / ABRUPT**2)
    return Findings(ranges, float(f"{dt:.1g}"))


def _shortened(rates: Callable, state: np.ndarray, dt: float, scale: np.ndarray) -> float:
    """A step of RK4 that agrees with its two halves, as one across a sharp turn would not."""

    def step(x: np.ndarray, h: float) -> np.ndarray:
        k1 = rates(x)
        k2 = rates(x + h / 2 * k1)
        k3 = rates(x + h / 2 * k2)
        return x + h / 6 * (k1 + 2 * (k2 + k3) + rates(x + h * k3))

    for _ in range(12):
        if (np.abs(step(state, dt) - step(step(state, dt / 2), dt / 2)) < STEP_ERROR * scale).all():
            break
        dt /= 2
    return dt


def _rounded(size: float) -> float:
    """Upwards, to two digits, so that rounding in the run does not show."""
    if size <= 0:
        return 0.0
    unit = 10.0 ** (math.floor(math.log10(size)) - 1)
    return float(f"{math.ceil(size / unit - 1e-6) * unit:.2g}")


class _Values:
    """Every name's value at a time and a state, given the run so far."""

    def __init__(self, model: Equations, times: list[float], states: list[np.ndarray]):
        self._model, self._times, self._states = model, times, states
        self._constants = dict(model.parameters)
        self._changing: list[tuple[str, Callable]] = []
        for name, tree in model.program.definitions:
            if name in model.program.constants:
                self._constants[name] = self.constant(tree)
            else:
                self._changing.append((name, on_numbers(tree)))
        self._delays = [
            (name, model.names.index(str(extra.source)), self.constant(extra.lag))
            for name, extra in model.program.extras
            if isinstance(extra, Delay)
        ]
        self.longest_step = min((lag for *_, lag in self._delays if lag > 0), default=np.inf)

    def constant(self, formula: Expression) -> float:
        known = isinstance(formula, float) or str(formula) in self._constants
        tree = formula if known else self._model.parsed(formula)
        return on_numbers(tree)(self._constants)

    def at(self, time: float, state: np.ndarray) -> dict[str, float]:
        known = self._constants | dict(zip(self._model.names, state.tolist(), strict=True))
        known[TIME] = time
        for name, axis, lag in self._delays:
            near = slice(max(bisect.bisect(self._times, time - lag) - 1, 0), None)
            values = [each[axis] for each in self._states[near][:2]]
            known[name] = (
                np.interp(time - lag, self._times[near][:2], values) if lag else state[axis]
            )
        for name, function in self._changing:
            known[name] = function(known)
        return known
