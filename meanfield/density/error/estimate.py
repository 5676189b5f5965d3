"""A density's measured error, from a second run in which everything is coarser.

That run has two thirds of the cells on each axis, longer steps, fewer nodes and a narrower window.
In three variables it costs a fifth as much.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from meanfield.backend import parallel
from meanfield.backend.programs import Program
from meanfield.core import normal
from meanfield.core.timeline import Schedule
from meanfield.density.driver import Driver
from meanfield.density.error.checks import SWEPT_MASS_LIMIT
from meanfield.density.error.coarsening import fewer, fewer_nodes
from meanfield.density.error.moments import RunMoments, circles
from meanfield.density.fluxes.coefficients import linear_axes
from meanfield.density.methods import Method, Scheme
from meanfield.density.problem import Problem
from meanfield.density.pure import PureSolve
from meanfield.errors import DivergenceError
from meanfield.mesh.grid import LEAST_TAIL, MIN_CELLS, MOST_TAIL
from meanfield.models import Model
from meanfield.numerics import accuracy
from meanfield.numerics.accuracy import COARSER, GAP
from meanfield.population.probing import has_outer_well
from meanfield.runs.run import Run
from meanfield.storage import layout

GAPS = {("fifth", True): 2.3, ("remap", True): 2.3}
"""`GAP` by scheme and whether there are several variables, where the order seen is higher."""

PARTS = ("grid", "nodes")

WIDER_IN_MANY = 1.2
"""With over two variables, a window that looks for escaping mass is this many times as wide."""

SAME_CELLS = 0.99
"""A check that would keep this share of the cells keeps them all."""

LANES, EVENNESS = 8, 0.9
"""A grid's rows are rounded to whole vectors of this length.

It then has this share of the cells.
"""

SPAN, NARROW = 9, 0.4
"""A density is narrow if so many standard deviations fill under this share of its box."""

SPARE_LENGTH = 1.1
"""The coarser run's steps may be this much longer still than the run's own mean step asks."""


class Check(NamedTuple):
    """The second, coarser run by which the error of a first is measured.

    It is saved only at some of the first one's times, whose numbers are in `saves`.
    """

    problem: Problem
    schedule: Schedule
    saves: np.ndarray
    first: RunMoments
    gap: float

    @classmethod
    def of(
        cls,
        problem: Problem,
        schedule: Schedule,
        first: RunMoments,
        steps: int,
        devices: int = 1,
        parts: Sequence[str] = PARTS,
    ) -> "Check":
        """Plan the check of a run that took so many `steps`. Only the named `parts` get coarser."""
        schedule = problem.with_longest_step(schedule)
        times, max_step = schedule.saves, schedule.dt_max
        # Saves that are only a step or two apart would set the steps of both runs.
        saves = accuracy.checked_saves(times.size, int(np.clip(steps / 6, 24, 96)))
        grid = problem.grid
        gap = GAPS.get((problem.scheme.name, len(grid.shape) > 1), GAP)
        gap = GAP if linear_axes(problem.population.model) else gap
        if "nodes" in parts:
            problem = problem.regridded(nodes=fewer_nodes(problem.population, grid))
        if "grid" in parts:
            problem = _coarser(problem, first, devices)
            longer = math.sqrt(1 + gap)  # so that a second-order error in time has that gap too
            max_step, scheme = (
                longer * max_step,
                problem.scheme.with_steps_scaled(longer, len(grid.shape)),
            )
            problem = dataclasses.replace(problem, scheme=scheme)
            if not isinstance(problem.scheme, Scheme) and saves.size < times.size:
                max_step = min(max_step, SPARE_LENGTH * longer * schedule.end / max(steps, 1))
        stops = times[saves[1:-1]].tolist()
        own = Schedule(schedule.end, schedule.end, max_step=max_step, earlier_ends=stops)
        return cls(problem, own, saves, first, gap)

    @classmethod
    def of_series(cls, problem: Problem, schedule: Schedule, series: Mapping[str, Any]) -> "Check":
        return cls.of(problem, schedule, RunMoments.of_series(series), int(np.sum(series["steps"])))

    def pure(self) -> PureSolve:
        return PureSolve.of(self.problem, self.schedule, "forward", detailed=True)

    def error(self, second: RunMoments, dtype: np.dtype) -> float:
        """Return the error of the first run, given the moments of the `second`."""
        return self.first.error(second, self.problem.population.model, self.saves, self.gap, dtype)


def of_run(
    problem: Problem, schedule: Schedule, run: Run, dtype: np.dtype, parts: Sequence[str] = PARTS
) -> float:
    """Return the error of a `run` that has reached its end, or that of some `parts` of it."""
    model, devices = problem.population.model, run.job.devices
    arrays = np.zeros((len(RunMoments._fields), schedule.saves.size, len(model.names)))
    if parallel.leads():
        arrays = np.array(RunMoments.of_result(run.saved(), model.names))
    first = RunMoments(*parallel.from_leader(arrays))
    check = Check.of(problem, schedule, first, run.steps, devices, parts)
    second = run.aside(layout.header(model, "solve", {}), schedule.end)
    try:
        Driver(check.problem, check.schedule, second, dtype, whole=False).complete()
    except DivergenceError:
        return accuracy.MOST
    run.findings.setdefault("estimate_seconds", second.step_seconds)
    other, phases = RunMoments.of_result(second.saved(), model.names), circles(model)
    if phases.any():  # a current may well be zero, so its error raises no alarm
        late = slice(check.saves.size // 2, None)
        error = first.flux_error(other, phases, check.saves, late, check.gap)
        run.findings.setdefault("current_error", accuracy.rounded(error))
    return check.error(other, dtype)


def of_series(
    problem: Problem, schedule: Schedule, series: Mapping[str, Any], dtype: np.dtype
) -> float:
    """Return the error of a `PureSolve` that was `detailed`."""
    if not np.isfinite(series["mean"]).all():
        return accuracy.MOST
    check = Check.of_series(problem, schedule, series)
    return check.error(RunMoments.of_series(_called(check.pure())), dtype)


_called = Program(PureSolve.__call__)


def _coarser(problem: Problem, first: RunMoments, devices: int) -> Problem:
    """Return the problem for the checking run: on fewer cells, and where that would share the first
    run's errors, with other fluxes or another window.
    """
    grid, scheme, model = problem.grid, problem.scheme, problem.population.model
    share, window, tail = 1 / COARSER, grid.window, grid.tail_for(grid.shape)
    if scheme.name == "paper" and len(linear_axes(model)) < len(grid.shape):
        # Its fluxes can err almost alike on both grids, so the check has other ones.
        other = "log" if scheme.describe()["diffusion"] == "central" else "central"
        scheme = Scheme.named("fifth", diffusion=other)
    if window == "moving" and has_outer_well(model, first.mean[-1], first.variance[-1] ** 0.5):
        # Mass may escape by a tail that the window cuts off, so a wider one makes the cells coarse.
        wider = COARSER if len(grid.shape) <= 2 else WIDER_IN_MANY
        share, tail = (
            share * wider,
            max(float(normal.cdf(wider * normal.quantile(tail))), LEAST_TAIL),
        )
        scheme = Scheme.named(scheme, diffusion="central") if scheme.name == "fifth" else scheme
    else:
        tail *= COARSER**2 if tail * COARSER**2 <= MOST_TAIL else COARSER**-2
    if "moving" in scheme.windows and _outgrows_the_box(model, first):
        window = "moving"
    cells = grid.shape if share > SAME_CELLS else _cells(grid.shape, share, scheme, devices)
    coarser = problem.regridded(cells=cells, tail=tail, window=window)
    return dataclasses.replace(coarser, scheme=scheme)


def _cells(shape: tuple[int, ...], share: float, scheme: Method, devices: int) -> list[int]:
    """Return about a `share` of the cells on each axis, in numbers that suit the hardware."""
    size, last = len(shape), shape[-1]
    shares, rows = [share] * size, LANES * round(last * share / LANES)
    if size > 2 and 2 * LANES <= rows < last and abs(rows - last * share) > 0.5:
        # Rows that fill a processor's vectors cost two thirds as much.
        shares = [(EVENNESS * share**size * last / rows) ** (1 / (size - 1))] * (size - 1) + [
            rows / last
        ]
    units = [devices if axis < scheme.split_axes else 1 for axis in range(size)]
    return [
        unit * fewer(count // unit, own, max(-(-MIN_CELLS // unit), scheme.halo))
        for count, unit, own in zip(shape, units, shares, strict=True)
    ]


def _outgrows_the_box(model: Model, first: RunMoments) -> bool:
    """Whether a moving window would be far better than the box, so that its gap is the error.

    On two boxes that are both too coarse, numerical diffusion can lead to the same wrong answer.
    """
    narrow = SPAN * np.sqrt(np.median(first.variance, axis=0)) < NARROW * np.ptp(
        model.domain, axis=1
    )
    phases = circles(model)
    return (
        bool((narrow | phases).all() and not phases.all()) or first.swept.max() > SWEPT_MASS_LIMIT
    )
