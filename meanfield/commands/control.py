"""`control`: from a model and a cost to the best schedule of some parameters."""

import dataclasses
import functools
import math
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy

from meanfield.backend import runtime
from meanfield.commands.simulate import run_particles
from meanfield.commands.solve import run_quietly
from meanfield.core.refusals import require_choice, require_count, require_keys
from meanfield.core.timeline import Schedule
from meanfield.density.choice import chosen_scheme
from meanfield.density.methods import Method
from meanfield.density.problem import Problem
from meanfield.density.pure import PureSolve
from meanfield.errors import AccuracyWarning, ConvergenceError, InputError
from meanfield.fitting.unknowns import checked_bounds, free_names
from meanfield.mesh.grid import Grid
from meanfield.models import Model
from meanfield.numerics import accuracy
from meanfield.particles.plan import Plan, Sampling
from meanfield.particles.pure import PureSimulate
from meanfield.population import Diversity, Light, Population, Protocol
from meanfield.population.choice import chosen_system, with_one_noise
from meanfield.population.moving_switches import value_of
from meanfield.readers.schedules import Source, read_target
from meanfield.runs.command import command
from meanfield.runs.job import Job, Output
from meanfield.runs.journal import Journal
from meanfield.runs.parts import digest
from meanfield.runs.pure import PureRun
from meanfield.runs.result import Result, load
from meanfield.steering.cost import Cost
from meanfield.steering.objective import TARGET, Goal, Objective, shared_names
from meanfield.storage import layout

MOST_PIECES = 10_000

FINER = 1.5
"""The check has so many times the grid cells on each axis, and the steps."""


@command
def control(
    model: Model,
    *,
    free: str | Sequence[str] = ("L",),
    cost: str | None = None,
    final_cost: str | None = None,
    target: str | os.PathLike[str] | Result | tuple[Any, Any] | None = None,
    pieces: int = 24,
    bounds: Mapping[str, Sequence[float]] | None = None,
    iterations: int = 50,
    end: float = 96.0,
    save_every: float = 1.0,
    discard: float | None = None,
    max_step: float | None = None,
    system: str = "auto",
    grid: Grid = Grid(),
    scheme: Method | str = "auto",
    count: int | None = None,
    seed: int = 0,
    light: Light | None = None,
    protocols: Sequence[Protocol] = (),
    diversity: Mapping[str, Diversity] | None = None,
    estimate_error: bool = True,
    precision: str = "float32",
    output: Output = None,
    overwrite: bool = False,
    resume: bool = False,
    progress: bool = False,
) -> Result:
    """Find the schedule of the `free` parameters that makes ∫ E[cost] dt + E[final_cost] least.

    The result is that of a run under the best schedule, with `control_u` for each free `u`.
    Arguments that are not listed here are those of `solve` and `fit`.

    Args:
        model: Its values of the `free` parameters are the start of the search.
        cost: A formula of the variables, fields, parameters and `t`, averaged over the cells.
        final_cost: The same, at the end alone.
        target: A result, a table, or a pair of times and values. The costs read it as `target`.
        pieces: The schedule is constant on so many equal parts of the run.
        bounds: `[lower, upper]` by name. By default there are none.
        iterations: The most steps of the search, each with about one gradient.
        estimate_error: Whether to check the costs on a finer grid, and measure the run's `error`.
        resume: Whether to go on from the gradients that were finished in `output`.

    Warns:
        AccuracyWarning: The search is unfinished, or a finer grid gives another cost.
    """
    from meanfield.steering import search  # Optax is slow to import

    population = Population(model, light, protocols, diversity, seed=seed)
    schedule = population.until_walls_meet(Schedule(end, save_every, discard, max_step))
    require_count("pieces", pieces, at_most=MOST_PIECES)
    require_count("iterations", iterations)
    names, lower, start, upper = _free(population, free, bounds or {})
    edges = np.linspace(0, schedule.end, pieces + 1)

    def under(values: np.ndarray) -> list[Protocol]:
        own = zip(names, values, strict=True)
        return [*(Protocol(k, x, edges[:-1], schedule.end) for k, x in own), *protocols]

    first = np.repeat(start, pieces, axis=1)
    dataclasses.replace(population, protocols=under(first))  # which refuses what none can vary
    limits = {k: x for k, x in zip(names, upper.ravel(), strict=True) if np.isfinite(x)}
    system = chosen_system(system, [widest := model.replace(**limits)], network=bool(count))
    goal = _goal(population, names, pieces, (cost, final_cost), target, schedule.end, system)
    journal = Journal(output, overwrite, resume, progress)
    solver: _Density | _Particles
    if system == "density":
        method = chosen_scheme(scheme, [population], end, 1, journal.earlier("scheme"))
        solver = _Density(Problem.of(population, grid, method), schedule)
    else:
        population, noisy = with_one_noise(population, widest, count)
        solver = _Particles(population, schedule, Sampling("heun" if noisy else "rk4"))
    config = {"free": names, "bounds": bounds or {}, "pieces": pieces, "system": system}
    config |= {"cost": cost, "final_cost": final_cost, "iterations": iterations}
    config[TARGET] = str(target) if isinstance(target, str | os.PathLike) else None
    more = {"time": schedule.describe(), "precision": precision, "estimate_error": estimate_error}
    inputs: Any = {TARGET: digest(goal.target(schedule.saves))} if goal.target else {}
    if journal.begin(control, population, solver.describe() | config | more, inputs):
        return load(output or "")

    span = upper - lower
    unit = np.where(np.isfinite(span), span, np.maximum(np.abs(start), 1))

    def evaluate(point: np.ndarray) -> tuple[float, np.ndarray]:
        total, gradient = objective.with_gradient(point * unit)
        return total, gradient * unit

    def report(number: int, point: Any) -> None:
        journal.say(f"Iteration {number}: cost {point.cost:.6g}")

    with journal:
        journal.say(f"Steering {', '.join(names)} in {pieces} pieces on {runtime.device_name()}")
        with runtime.working_precision(precision):
            objective = solver.objective(goal, journal)
            begun = search.Point(first / unit, *evaluate(first / unit))
            _require_finite(begun.cost, begun.gradient)
            box = lower / unit, upper / unit
            path, converged = search.minimise(evaluate, begun, box, iterations, report)
            best = np.clip(path[-1].values * unit, lower, upper)
            searched = checked = [path[0].cost, path[-1].cost]
            if estimate_error:
                journal.say(f"Checking the best schedule {solver.FINER}")
                checked = [*map(solver.objective(goal, journal, finer=True), (first, best))]
        job = dataclasses.replace(journal.job("best", precision), estimate_error=estimate_error)
        result = solver.result(under(best), job)

        findings = {k: x for k, x in result.summary.items() if k.endswith("error")}
        findings |= {"cost": checked[1], "initial_cost": checked[0], "converged": converged}
        findings["cost_error"] = abs(checked[1] - searched[1]) if estimate_error else None
        notes = [*result.warnings, *_doubts(searched, checked, path[0].gradient, solver.REMEDY)]
        if not converged:
            notes.append(f"The search had not converged after iterations={iterations}; raise it.")
        data = result.data.assign(_arrays(goal, edges, best, result.time.values))
        data["search_cost"] = "iteration", [point.cost for point in path]
        described = layout.described(model, result.config | config)
        data = data.assign_attrs(command="control", config=described)
        return journal.finish(data, findings, notes, len(path) - 1)


@dataclasses.dataclass(frozen=True)
class _Density:
    problem: Problem
    schedule: Schedule

    FINER, REMEDY = "on a finer grid", "more grid.cells"

    def describe(self) -> dict[str, Any]:
        return self.problem.describe()

    def objective(self, goal: Goal, journal: Journal, *, finer: bool = False) -> Objective:
        problem, mode = self.problem, "forward" if finer else "reverse"
        schedule = problem.with_longest_step(self.schedule)
        schedule = _shortened(schedule, schedule.dt_max, FINER if finer else 1)
        if finer:
            scheme = problem.scheme.with_steps_scaled(1 / FINER, problem.dimensions)
            cells = [math.ceil(FINER * count) for count in problem.grid.shape]
            problem = dataclasses.replace(problem, scheme=scheme).regridded(cells=cells)
        make = functools.partial(PureSolve.of, problem, mode=mode)
        return Objective(goal, problem.population.model, schedule, make, problem.effort, journal)

    def result(self, protocols: Sequence[Protocol], job: Job) -> Result:
        population = dataclasses.replace(self.problem.population, protocols=protocols)
        return run_quietly(
            dataclasses.replace(self.problem, population=population), self.schedule, job
        )


@dataclasses.dataclass(frozen=True)
class _Particles:
    population: Population
    schedule: Schedule
    sampling: Sampling

    FINER, REMEDY = (
        "with shorter steps",
        "a shorter time.max_step, or with noise more particles.count",
    )

    def describe(self) -> dict[str, Any]:
        return self.population.describe(network=True)

    def objective(self, goal: Goal, journal: Journal, *, finer: bool = False) -> Objective:
        usual = Plan.of(self.population, self.schedule, self.sampling)

        def make(schedule: Schedule) -> PureRun:
            plan = Plan.of(self.population, schedule, usual.sampling)
            return PureSimulate.of(plan, "forward" if finer else "reverse")

        schedule = _shortened(self.schedule, usual.schedule.dt_max, 2 if finer else 1)
        return Objective(goal, self.population.model, schedule, make, "modest", journal)

    def result(self, protocols: Sequence[Protocol], job: Job) -> Result:
        population = dataclasses.replace(self.population, protocols=protocols)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)
            return run_particles(
                population, self.schedule, self.sampling._replace(traces=None), job
            )


def _shortened(schedule: Schedule, step: float, factor: float) -> Schedule:
    """Return a `schedule` with so many times the saves, and steps as much shorter than `step`."""
    every = schedule.save_every / factor
    return dataclasses.replace(schedule, max_step=step / factor, save_every=every)


def _free(
    population: Population, free: str | Sequence[str], bounds: Mapping[str, Sequence[float]]
) -> tuple[list[str], np.ndarray, np.ndarray, np.ndarray]:
    """Return the free parameters, and columns of their lower bounds, starts and upper bounds."""
    model, names, rows = population.model, free_names(free), []
    require_keys("bounds.", bounds, names, "free parameter")
    for name in names:
        require_choice("free", name, model.forceable)
        if {*model.targets(name)} & population.laws.keys():
            raise InputError(f"{name} is diverse, so it cannot follow one schedule; free another.")
        start = float(value_of(model, name))
        lower, upper = _least(model, name), np.inf
        if name in bounds:
            lower, upper = checked_bounds(model, name, start, bounds[name])
        rows.append([lower, start, upper])
    columns = np.array(rows).T[..., None]
    return names, columns[0], columns[1], columns[2]


def _least(model: Model, name: str) -> float:
    """Return the least value that a `model` allows a parameter: 0 for a diffusion, say."""
    for value, least in (-1, -np.inf), (0, 0):
        try:
            model.check_parameter(name, name, value)
        except InputError:
            continue
        return least
    return 1e-3 * float(value_of(model, name))


def _goal(
    population: Population,
    names: Sequence[str],
    pieces: int,
    formulas: tuple[str | None, str | None],
    target: Source | None,
    end: float,
    system: str,
) -> Goal:
    if formulas == (None, None):
        raise InputError("cost is missing; give a formula, such as cost='(x - 1)^2 + 0.1*u^2'.")
    known = [*shared_names(population, names, fluxes=system == "density"), TARGET]
    running, final = (
        Cost.of(key, 0 if text is None else text, population.model, known)
        for key, text in zip(("cost", "final_cost"), formulas, strict=True)
    )
    own = known.count(TARGET) > 1 or TARGET in population.model.names
    if target is not None and own:
        raise InputError("The model has its own target, which would hide this one; rename it.")
    reads = TARGET in running.names | final.names and not own
    if reads != (target is not None):
        raise InputError(
            "A cost reads target, but there is none; give target=FOLDER or target=FILE."
            if reads
            else "No cost reads the target; write one such as cost='(readout - target)^2'."
        )
    curve: Callable | None = None
    if target is not None:
        time, values = read_target(target)
        first = 0 if TARGET in running.names else end
        if time[0] > first + 1e-9 * end or time[-1] < end * (1 - 1e-6):
            raise InputError(
                f"target runs from t = {time[0]:g} to {time[-1]:g}, but the costs read it from "
                f"{first:g} to {end:g}; give a longer one, or an earlier time.end."
            )
        curve = scipy.interpolate.PchipInterpolator(time, values)
    return Goal(tuple(names), pieces, (running, final), curve)


def _require_finite(cost: float, gradient: np.ndarray) -> None:
    if not np.isfinite([cost, *gradient.flat]).all():
        what = "gradient of the cost" if np.isfinite(cost) else "cost"
        raise ConvergenceError(
            f"The {what} is not finite at the start. Check its formula over the whole range, and "
            "that solve can follow the model."
        )


def _doubts(
    searched: Sequence[float], checked: Sequence[float], gradient: np.ndarray, remedy: str
) -> list[str]:
    """Return warnings, from the first and last costs as the search and the check found them."""
    if not gradient.any():
        return [
            "The cost has no slope at the start, so the search could not move. Check that the free "
            "parameters act on it, or start them at other values."
        ]
    gain, gap = searched[0] - searched[1], abs(checked[1] - searched[1])
    worse = checked[1] - checked[0] > 1e-6 * abs(checked[0])
    if gap <= accuracy.LIMIT * max(gain, abs(checked[1])) and not worse:
        return []
    return [
        f"The search took the cost from {searched[0]:.4g} to {searched[1]:.4g}, but a finer run "
        f"finds {checked[0]:.4g} and {checked[1]:.4g}. The schedule may profit from the solver's "
        f"error; use {remedy}."
    ]


def _arrays(goal: Goal, edges: np.ndarray, best: np.ndarray, times: np.ndarray) -> dict[str, Any]:
    found: dict[str, Any] = {
        "piece_start": ("piece", edges[:-1]),
        "piece_end": ("piece", edges[1:]),
    }
    pieces = np.searchsorted(edges[1:-1], times + 1e-9 * edges[-1])
    for name, values in zip(goal.free, best, strict=True):
        found |= {
            f"control_{name}": ("piece", values),
            f"schedule_{name}": ("time", values[pieces]),
        }
    return found | ({TARGET: ("time", goal.target(times))} if goal.target else {})
