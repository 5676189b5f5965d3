"""A short, rough run of one cell, which shows the ranges and the step that SBML does not state."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

from meanfield.errors import InputError
from meanfield.formulas.expressions import Expression, Operation, on_numbers
from meanfield.models import Equations
from meanfield.models.lone_cell import LoneCell

STEPS, WORK = 600, 25_000
"""The most steps, and the most of them times the model's formulas."""
GROWTH = 1e6
"""A cell that grows by this factor has blown up, unless it later levels off."""
TOLERANCE, STEP_ERROR, ABRUPT = 1e-6, 1e-4, 32
MARGIN = 2
MISJUDGED = 1e-4
"""The run is made again if some variable's size is not within this factor of what was assumed."""
UNSTABLE, STABLE, STIFF_VARIABLES = 2.78, 2, 128
"""RK4's step times the fastest rate: its limit, and what is taken if it would be past that."""
EXTREME = 1e30
"""Float32 is not trusted with a product beyond this, or under its inverse."""


class Findings(NamedTuple):
    ranges: dict[str, list[float]]
    max_step: float | None
    most_waiting: int
    """How many times one event was under way at once."""
    extreme: bool
    """Whether its numbers are too large or too small for float32."""


class Trial:
    """A cell's run until the `end`, or until it has taken many steps or passed a `bound`.

    Errors are measured against the `scale` of each variable.
    """

    def __init__(
        self, model: Equations, end: float, scale: Any, bound: float, method: str = "RK45"
    ):
        self.cell, self.steps = LoneCell(model), list[float]()
        self.burst = self.unfinished = False
        self._drift = [on_numbers(tree) for _, tree in model.program.drift]
        self._slack = 1e-2 * TOLERANCE * scale
        self._solver = functools.partial(
            getattr(scipy.integrate, method),
            self.rates,
            max_step=self.cell.shortest_lag,
            rtol=TOLERANCE,
            atol=self._slack,
        )
        stops = sorted(self.cell.constant(time) for time, _ in model.program.events)
        most = max(30, min(STEPS, WORK // (len(self._drift) + len(model.program.definitions))))
        most = max(most * (1 if method == "RK45" else 3) // (len(stops) + 1), 10)
        for stop in [*stops, max([end, *(2 * time for time in stops)])]:
            self._until(stop, most, bound)
            if stop in stops:
                self.cell.arrive(stop, self.cell.states[-1])
        self.times, self.states = np.array(self.cell.times), np.nan_to_num(self.cell.states)
        self.sizes = np.abs(self.states).max(axis=0)

    def rates(self, time: float, state: np.ndarray) -> np.ndarray:
        known = self.cell.values(time, state)
        return np.nan_to_num([rate(known) for rate in self._drift])

    def _until(self, stop: float, most: int, bound: float) -> None:
        cell, solver, first = self.cell, None, None
        for _ in range(most):
            if (now := cell.times[-1]) >= stop or not np.isfinite(cell.states[-1]).all():
                return
            solver = solver or self._solver(
                now, cell.states[-1], stop, first_step=first and min(first, stop - now)
            )
            if solver.step() or not np.abs(solver.y).max() < bound:
                self.burst = True
                return
            self.steps.append(solver.t - now)
            path = solver.dense_output()
            empty = self._running_out(now, solver.t, path)
            if (time := cell.next_change(empty[0] if empty else solver.t, path)) is not None:
                cell.arrive(time, path(time))
                solver, first = None, self.steps[-1]
            elif empty:
                cell.arrive(*empty)
                solver, first = None, None
            else:
                cell.arrive(solver.t, solver.y.copy())
        self.unfinished = True

    def _running_out(self, start: float, end: float, path: Callable) -> tuple[float, Any] | None:
        """Return the time and the state at which a variable reached 0, if it cannot go below.

        A step can pass right over the narrow bend of a rate such as x/(K + x).
        """
        times = np.linspace(start, end, 65)
        for axis in np.flatnonzero((self.cell.states[-1] >= 0) & (path(end) < -self._slack)):
            values = path(times)[axis]
            last = max(int(np.argmax(values < 0)), 1)
            time = float(np.interp(0, values[[last, last - 1]], times[[last, last - 1]]))
            (state := path(time))[axis] = 0
            if self.rates(time, state)[axis] >= 0:
                return time, state
        return None

    def levels_off(self) -> bool:
        """Whether it grew by less than tenfold over the last quarter of its time."""
        earlier = self.states[self.times <= 0.75 * self.times[-1]]
        return not self.burst and self.sizes.max() < 10 * np.abs(earlier).max()

    def fastest_rate(self) -> float:
        """Return the greatest eigenvalue of the Jacobian, at some states along the way."""
        count = np.clip(STEPS // self.sizes.size, 4, 64)
        radii = []
        for index in np.linspace(0, self.times.size - 1, count).astype(int):
            time, state = self.times[index], self.states[index]
            shifts = 1e-6 * (np.abs(state) + 1e-6 * self.sizes) + (self.sizes == 0) * 1e-100
            changes = [self.rates(time, state + x) for x in np.diag(shifts)] - self.rates(
                time, state
            )
            radii.append(np.abs(np.linalg.eigvals(np.nan_to_num(changes / shifts[:, None]))).max())
        return float(np.quantile(radii, 0.95))


def pilot(model: Equations, end: float) -> Findings:
    """Follow one cell towards the `end`, and again if it is stiff or its scale is a surprise."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # those of SciPy's solvers
        scale: Any = np.abs(LoneCell(model).states[0]).max() or 1.0
        trial = Trial(model, end, scale, bound := GROWTH * scale)
        if trial.burst and (wider := Trial(model, end, scale, EXTREME)).levels_off():
            trial, bound = wider, EXTREME
        ratios = trial.sizes[trial.sizes > 0] / scale
        if ((ratios < MISJUDGED) | (ratios > GROWTH)).any():
            scale = np.where(trial.sizes > 0, trial.sizes, trial.sizes.max())
            trial = Trial(model, end, scale, bound)
        sizes = np.where(trial.sizes > 0, trial.sizes, scale)
        dt = _step(trial, sizes)
        if dt and trial.unfinished and sizes.size <= STIFF_VARIABLES:
            stiff = Trial(model, end, scale, bound, "LSODA")
            if not stiff.burst and (rate := stiff.fastest_rate()) * dt > UNSTABLE:
                trial, dt = stiff, float(f"{STABLE / rate:.1g}")
                sizes = np.where(trial.sizes > 0, trial.sizes, scale)
        extreme = _is_extreme(trial.cell, sizes)
    if trial.cell.tied:
        raise InputError("events with equal priorities are not supported: their order is random.")
    ends = zip(model.names, trial.states.min(axis=0), sizes, trial.states[0], strict=True)
    ranges = {
        name: [
            -_rounded(MARGIN * size) if low < -1e-4 * size else min(0.0, -_rounded(-first)),
            _rounded(MARGIN * size),
        ]
        for name, low, size, first in ends
    }
    return Findings(ranges, dt, trial.cell.most_waiting, extreme)


def _step(trial: Trial, sizes: np.ndarray) -> float | None:
    """Return a step for RK4, unless the `trial` took too few to show one."""
    if len(trial.steps) < 30:
        return None
    usual = dt = float(np.quantile(trial.steps, 0.1))
    gaps = np.diff(trial.times)
    for index in (*range(5), *np.argsort(np.where(gaps > 0, gaps, np.inf))[:25]):
        frozen = functools.partial(trial.rates, trial.times[index])  # steps land on jumps in time
        state = trial.states[index]
        dt = _shortened(frozen, state, dt, np.abs(state) + 0.01 * sizes)
    # A start that is merely brisk should not slow a whole run. Its error will be measured.
    dt = usual if dt > usual / ABRUPT else max(dt, usual / ABRUPT**2)
    return float(f"{dt:.1g}")


def _is_extreme(cell: LoneCell, sizes: np.ndarray) -> bool:
    """Whether a number or a product in the formulas is `EXTREME`, at these `sizes`."""
    known, model = cell.values(1.0, sizes), cell.model
    numbers = [*model.parameters.values(), *sizes**2, *cell.states[0]]

    def value(tree: Expression) -> float:
        if not isinstance(tree, Operation):
            return on_numbers(tree)(known)
        parts = tuple(map(value, tree.arguments))
        found = on_numbers(Operation(tree.name, parts))({})
        if tree.name in ("multiply", "divide", "power"):
            numbers.append(found)
        return found

    for _, tree in model.program.definitions + model.program.drift:
        value(tree)
    return any(0 < abs(x) < 1 / EXTREME or EXTREME < abs(x) < math.inf for x in numbers)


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
