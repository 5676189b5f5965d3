"""A density's measured error, from runs in which everything is coarser.

The second run has two thirds of the cells on each axis, longer steps, fewer nodes and a narrower
window. In three variables it costs a fifth as much. If its gap to the first may mean a large error,
a third and yet coarser run shows the order at which they really converge.
"""

import dataclasses
import functools
import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from meanfield.backend import loops, parallel
from meanfield.backend.programs import Program
from meanfield.core import normal
from meanfield.core.timeline import Schedule
from meanfield.density.driver import Driver
from meanfield.density.error.checks import SWEPT_MASS_LIMIT
from meanfield.density.error.coarsening import fewer, fewer_nodes
from meanfield.density.error.judge import FAR, UNKNOWN, Errors, Judge
from meanfield.density.error.moments import RunMoments, circles
from meanfield.density.fluxes.coefficients import linear_axes
from meanfield.density.methods import Method, Scheme
from meanfield.density.observation import OUTLINE
from meanfield.density.problem import Problem
from meanfield.density.pure import PureSolve
from meanfield.errors import DivergenceError
from meanfield.mesh.grid import LEAST_TAIL, MIN_CELLS, MOST_TAIL
from meanfield.models import Model
from meanfield.numerics import accuracy
from meanfield.numerics.accuracy import COARSER
from meanfield.population.probing import has_outer_well
from meanfield.runs.parts import Part, Task
from meanfield.runs.run import Aside, Run
from meanfield.storage import layout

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

AHEAD_CELLS = 2**20
"""With up to so many grid cells, a run's check is compiled at the same time as the run."""

ROOM_TO_GROW = 1.4
"""With fewer steps than this between two saves, those of a coarser run could be no longer."""


class Check(NamedTuple):
    """A coarser run, by which the error of a finer one is measured.

    It is saved only at some of the finer one's times, whose numbers are in `saves`.
    """

    problem: Problem
    schedule: Schedule
    saves: np.ndarray
    effort: str

    def driver(self, run: Run, dtype: np.dtype) -> Driver:
        return Driver(self.problem, self.schedule, run, dtype, whole=False, effort=self.effort)

    def pure(self) -> PureSolve:
        return PureSolve.of(self.problem, self.schedule, "forward", detailed=True)

    def prepared(self) -> Callable[[], dict[str, jax.Array]]:
        """Compile the pure run, and return a function that gives its series, with spare rows."""
        run = self.pure()
        run = run.padded(loops.room_for(run.stops[1].size))
        return functools.partial(Program(PureSolve.__call__, effort=self.effort).compiled(run), run)

    def by_pure_solve(self) -> RunMoments:
        series = jax.device_get(self.prepared()())
        return RunMoments.of_series({name: x[: self.saves.size] for name, x in series.items()})


@dataclasses.dataclass(frozen=True)
class Estimate:
    """The measuring of a run that took so many `steps`, and whose series are the `first`.

    Only the named `parts` get coarser.
    """

    problem: Problem
    schedule: Schedule
    first: RunMoments | None
    """`None` before the run, when only the `second` check can be planned, and only as a guess."""
    steps: int
    devices: int = 1
    parts: Sequence[str] = PARTS

    @classmethod
    def of_series(
        cls, problem: Problem, schedule: Schedule, series: Mapping[str, Any]
    ) -> "Estimate":
        """Prepare to measure a `PureSolve` that was `detailed`."""
        return cls(problem, schedule, RunMoments.of_series(series), int(np.sum(series["steps"])))

    @classmethod
    def ahead(cls, problem: Problem, schedule: Schedule) -> "Estimate":
        """Guess at the measuring of a run that has not begun."""
        steps = schedule.end / problem.with_longest_step(schedule).dt_max
        return cls(problem, schedule, None, round(steps))

    @functools.cached_property
    def second(self) -> Check:
        """The check that is always run. It avoids the first run's methods where those may err."""
        return self._check(1, unlike=True)

    def errors(
        self,
        second: RunMoments,
        dtype: np.dtype,
        run: Callable[[Check], RunMoments] = Check.by_pure_solve,
        limit: float = accuracy.LIMIT,
    ) -> Errors:
        """Return the errors, given the `second` run. More are `run` if they may pass a `limit`."""
        assert self.first is not None
        problem, alike = self.problem, self._check(1)
        model, method = problem.population.model, problem.scheme
        judge = Judge.of(
            self.first, problem.population, dtype, method.resolution, method.orders(model)
        )
        first, same = self.first.at(alike.saves), _same(alike, self.second)
        across = judge.gaps(first, second)
        found = judge.from_two(across, alike=same)
        if not (limit < found.error and across.largest < FAR):
            return found
        try:
            middle = second if same else run(alike)
            third = judge.gaps(middle, run(self._check(2)))
        except DivergenceError:
            return judge.at_first_order(across)
        observed = judge.from_three(judge.gaps(first, middle), third)
        return observed if same else observed.at_least(judge.from_unlike(across))

    def _check(self, level: int, *, unlike: bool = False) -> Check:
        """Plan the run that is coarser by so many `level`s."""
        problem, schedule = self.problem, self.problem.with_longest_step(self.schedule)
        times, size = schedule.saves, problem.dimensions
        # Saves that are only a step or two apart would set the steps of both runs.
        saves = accuracy.checked_saves(times.size, int(np.clip(self.steps / 6, 24, 96)))
        for _ in range(level):
            if "nodes" in self.parts:
                problem = problem.regridded(nodes=fewer_nodes(problem.population, problem.grid))
            if "grid" in self.parts:
                problem = _coarser(problem, self.first, self.devices, unlike=unlike)
        # Errors in time are of second order, and are to grow as much as those in space.
        order = self.problem.scheme.orders(problem.population.model)[0]
        longer = COARSER ** (level * order / 2) if "grid" in self.parts else 1.0
        problem = dataclasses.replace(
            problem, scheme=problem.scheme.with_steps_scaled(longer, size)
        )
        max_step, mean_step = longer * schedule.dt_max, schedule.end / max(self.steps, 1)
        if longer > 1 and not isinstance(problem.scheme, Scheme):
            if self.steps < ROOM_TO_GROW * (saves.size - 1):
                # They land on each save, so they cannot be longer, and must not be the same.
                max_step = mean_step / SPARE_LENGTH
            elif saves.size < times.size:
                max_step = min(max_step, SPARE_LENGTH * longer * mean_step)
        own = Schedule(schedule.end, schedule.end, more_saves=times[saves[1:-1]].tolist())
        own = own.with_steps(max_step, longer * (schedule.forcing_step or 1))
        return Check(problem, own, saves, problem.effort_for(self.steps))


def of_run(
    problem: Problem,
    schedule: Schedule,
    run: Run,
    dtype: np.dtype,
    parts: Sequence[str] = PARTS,
    limit: float = accuracy.LIMIT,
) -> Errors:
    """Return the errors of a `run` that has reached its end, or those of some `parts` of it."""
    model, shape, seconds = problem.population.model, problem.grid.shape, []
    by_save = np.zeros((schedule.saves.size, len(shape)))
    blank = dict.fromkeys(OUTLINE, by_save) | {"window": np.zeros((*by_save.shape, 2))}
    first = RunMoments.of(blank, [np.zeros((len(by_save), count)) for count in shape])
    if parallel.leads():
        first = RunMoments.of_result(run.saved(), model.names)
    first = jax.tree.map(parallel.from_leader, first)

    def moments(check: Check) -> RunMoments:
        def loop(task: Task) -> Part:
            other = Aside(layout.header(model, "solve", {}), schedule.end, run.job, task)
            check.driver(other, dtype).complete()
            return {k: x.values for k, x in other.saves().items()} | {"seconds": other.step_seconds}

        described = json.dumps(check.problem.describe(), default=layout.plain)
        inputs = described, check.schedule.saves, check.schedule.dt_max, run.steps
        saves = run.parts.stepped("check", inputs, loop)
        seconds.append(float(saves["seconds"]))
        return RunMoments.of(saves, [saves[f"marginal_{name}"] for name in model.names])

    estimate = Estimate(problem, schedule, first, run.steps, run.job.devices, parts)
    try:
        return estimate.errors(moments(estimate.second), dtype, moments, limit)
    except DivergenceError:
        return UNKNOWN
    finally:
        run.findings.setdefault("estimate_seconds", sum(seconds))


def compile_ahead(problem: Problem, schedule: Schedule, run: Run, dtype: np.dtype) -> None:
    """Compile the check that a `run` will probably need, before that has taken a step.

    A larger run takes far longer to step than to compile, and may need all the memory.
    """
    if run.job.devices == 1 and problem.size <= AHEAD_CELLS:
        check = Estimate.ahead(problem, schedule).second
        check.driver(
            Aside(layout.header(problem.population.model, "solve", {}), schedule.end, run.job),
            dtype,
        )


def of_series(
    problem: Problem, schedule: Schedule, series: Mapping[str, Any], dtype: np.dtype
) -> Errors:
    """Return the errors of a `PureSolve` that was `detailed`."""
    if not np.isfinite(series["mean"]).all():
        return UNKNOWN
    estimate = Estimate.of_series(problem, schedule, series)
    return estimate.errors(estimate.second.by_pure_solve(), dtype)


def _same(first: Check, second: Check) -> bool:
    ours, theirs = first.problem, second.problem
    return ours.grid == theirs.grid and ours.scheme == theirs.scheme


def _coarser(problem: Problem, first: RunMoments | None, devices: int, *, unlike: bool) -> Problem:
    """Return the problem on fewer cells.

    To be `unlike` the `first` run it takes other fluxes, or another window, where two grids might
    go wrong alike.
    """
    grid, scheme, model = problem.grid, problem.scheme, problem.population.model
    share, window, tail = 1 / COARSER, grid.window, problem.tail
    if unlike and scheme.name == "paper" and len(linear_axes(model)) < len(grid.shape):
        other = "log" if scheme.describe()["diffusion"] == "central" else "central"
        scheme = Scheme.named("fifth", diffusion=other)
    seen = first if unlike else None
    if seen and window == "moving" and has_outer_well(model, *(x[-1] for x in seen.moments)):
        # Mass may escape by a tail that the window cuts off, so a wider one makes the cells coarse.
        wider = COARSER if problem.dimensions <= 2 else WIDER_IN_MANY
        share, tail = (
            share * wider,
            max(float(normal.cdf(wider * normal.quantile(tail))), LEAST_TAIL),
        )
        scheme = Scheme.named(scheme, diffusion="central") if scheme.name == "fifth" else scheme
    else:
        tail *= COARSER**2 if tail * COARSER**2 <= MOST_TAIL else COARSER**-2
    if seen and "moving" in scheme.windows and _outgrows_the_box(model, seen):
        window = "moving"
    fewest = (_cells(member.grid.shape, share, scheme, devices) for member in problem.members)
    cells = grid.shape if share > SAME_CELLS else [count for own in fewest for count in own]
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
