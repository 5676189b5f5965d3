"""`tolerance=`: choosing a scheme, and refining the run until its error is small enough."""

import dataclasses
import json
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from meanfield.backend import parallel, runtime
from meanfield.core.timeline import NEARLY_WHOLE, Schedule
from meanfield.density.choice import suited_schemes
from meanfield.density.error.judge import Errors
from meanfield.density.methods import METHODS, Implicit, from_description
from meanfield.density.problem import Problem
from meanfield.errors import InputError
from meanfield.mesh.grid import LEAST_TAIL, MAX_NODES, Grid
from meanfield.numerics import accuracy
from meanfield.runs.job import Job, Output
from meanfield.runs.result import load
from meanfield.runs.run import Run

AIM = 0.6
"""The share of the tolerance that a refinement aims for."""

STRIDES = {1: 8.0, 2: 3.0, 3: 2.0, 4: 1.6, 5: 1.45, 6: 1.35}
"""By the number of variables, the most that one refinement multiplies the cells on an axis by."""

LEAST_STRIDE = 1.25
MOST_ATTEMPTS = 12

SINGLE_PRECISION = 1e-3
"""A smaller tolerance than this takes float64."""

STALLED = 0.8
"""Refining has stalled if two attempts have not cut the error to this share."""

OVERSHOOT = 1.15
"""A refinement goes this many times as far as the error predicts, so that one is often enough."""


class Attempt(NamedTuple):
    problem: Problem
    schedule: Schedule
    job: Job

    def describe(self) -> dict[str, Any]:
        """Return what sets it apart from the search's other attempts, as in a configuration."""
        config, schedule = self.problem.describe(), self.problem.with_longest_step(self.schedule)
        steps = {"max_step": schedule.dt_max, "forcing_step": schedule.forcing_step}
        return (
            {key: config[key] for key in ("grid", "scheme")} | {"time": steps} | self.job.describe()
        )


class Search:
    """A series of ever finer runs, which ends when the error is under a tolerance.

    Each attempt replaces the last one in the output, so the latest can always be resumed.
    """

    def __init__(
        self, problem: Problem, schedule: Schedule, job: Job, tolerance: float, budget: float
    ):
        self._tolerance, self._budget, self._started = tolerance, budget, time.monotonic()
        job = dataclasses.replace(job, precision="float64") if tolerance < SINGLE_PRECISION else job
        self._untried = [Attempt(each, schedule, job) for each in _choices(problem, schedule, job)]
        self.next: Attempt | None = _resumed(problem, schedule, job) or self._untried[0]
        self._tried: list[tuple[float, Attempt]] = []
        self._cause = ""
        if (history := job.earlier("search")).get("aim") == [tolerance, budget]:
            self._tried = [(e, _attempt(c, problem, schedule, job)) for e, c in history["tried"]]
            self._cause = history["cause"]
            if "chosen" not in job.earlier("findings"):  # a finished search gets a new budget
                self._started -= history["spent"]
        used = [
            attempt.problem.scheme.name for attempt in (self.next, *(a for _, a in self._tried))
        ]
        self._untried = [each for each in self._untried if each.problem.scheme.name not in used]

    def history(self) -> str:
        """Return, in JSON, what a resumed search must know of the attempts before this one."""
        tried = [(error, attempt.describe()) for error, attempt in self._tried]
        spent, aim = time.monotonic() - self._started, [self._tolerance, self._budget]
        return json.dumps({"aim": aim, "tried": tried, "cause": self._cause, "spent": spent})

    def take(self) -> Attempt:
        assert self.next is not None
        self._attempt, self.next, self._taken = self.next, None, time.monotonic()
        return self._attempt

    def accepts(self, output: Output) -> bool:
        """Whether a run that had finished there before is accurate enough."""
        error = load(output or "").summary.get("error")
        return error is not None and error <= self._tolerance

    def review(self, run: Run, measure: Callable[..., Errors]) -> list[str]:
        """Choose the `next` attempt, if any, and give the warnings of the one that has ended."""
        (problem, schedule, job), error = self._attempt, run.findings["error"]
        run.findings["chosen"] = chosen = {
            "tolerance": self._tolerance,
            "scheme": problem.scheme.name,
            "cells": list(problem.grid.shape),
            "nodes": problem.most_nodes,
            "max_step": problem.with_longest_step(schedule).dt_max,
            "precision": job.precision,
        }
        run.progress.say(f"scheme={chosen['scheme']} on {chosen['cells']} cells: error {error:.2g}")
        self._tried.append((error, self._attempt))
        if error <= self._tolerance:
            return []
        if not self._cause:
            following = self._following(run, measure)
            best = min(self._tried, key=lambda tried: tried[0])
            if following is None and best[0] < error / 1.5:
                following = best[1]
            if following is not None:
                fresh = dataclasses.replace(following.job, overwrite=True, resume=False)
                self.next = following._replace(job=fresh)
        if self.next is None and error > accuracy.LIMIT:  # this error will stand
            run.findings |= measure().findings()
            error = run.findings["error"]
        cause = self._cause or "the search was stopped; go on with resume=true"
        return [accuracy.shortfall(error, self._tolerance, cause)] * (error > self._tolerance)

    def _following(self, run: Run, measure: Callable[..., Errors]) -> Attempt | None:
        """Return a finer run or one of another scheme. If there is none, note the `_cause`."""
        problem, error = self._attempt.problem, self._tried[-1][0]
        size, aim = problem.dimensions, AIM * self._tolerance
        now = time.monotonic()
        before = max(run.step_seconds - (now - self._taken), 0)  # if it was resumed
        times = (now + before - self._started, now + before - self._taken, run.step_seconds)
        spent, whole, stepping = (
            t / 1e3 for t in parallel.greatest(*(int(1e3 * t) for t in times))
        )
        of_nodes = measure(["nodes"], limit=np.inf).error if problem.population.laws else 0.0
        more_nodes = 1 if of_nodes < min(aim, error / 2) else 4 if of_nodes > accuracy.LIMIT else 2
        needed = math.sqrt(error / aim) if of_nodes < error / 2 else 1.0
        same = [e for e, a in self._tried if a.problem.scheme.name == problem.scheme.name]
        stalled = len(same) > 2 and same[-1] > STALLED * min(same[:-2]) and more_nodes == 1
        implicit = isinstance(problem.scheme, Implicit)

        def affordable(stride: float) -> bool:
            growth = stride ** (size + (1 if implicit else 2))
            growth *= more_nodes ** max(len(each.laws) for each in problem.population.members)
            return spent + whole + 1.3 * stepping * (growth - 1) < self._budget

        hopeless = (
            stalled or needed > (8 if implicit else 2) * STRIDES[size] or not affordable(needed)
        )
        if hopeless and self._untried and spent + whole < self._budget:
            return self._untried.pop(0)
        if stalled or len(self._tried) == MOST_ATTEMPTS:
            self._cause = "finer runs do no better; check the answer with simulate"
            return None
        self._cause = f"a finer run would take longer than budget={self._budget:g} s; raise that"
        most = min(max(OVERSHOOT * needed, LEAST_STRIDE), STRIDES[size])
        for stride in [1.0] if needed == 1 else np.geomspace(most, LEAST_STRIDE, 6).tolist():
            try:
                if affordable(stride):
                    finer = _refined(self._attempt, stride, more_nodes)
                    self._cause = ""
                    return finer
            except InputError:
                self._cause = "a finer run would not fit in memory; use more of that, or simulate"
        return None


def _choices(problem: Problem, schedule: Schedule, job: Job) -> list[Problem]:
    """Return the problem under each scheme that is worth trying, with the likeliest first.

    If the grid was the default, each scheme gets its own default.
    """
    grid = problem.grid
    if problem.scheme != METHODS["paper"]:
        return [problem]
    if grid.shape == Grid().for_model(problem.population.model, problem.scheme.default_cells).shape:
        grid = dataclasses.replace(grid, cells=None)
    names = suited_schemes(problem.population, schedule.end, job.devices)
    found = [Problem.of(problem.population, grid, name) for name in names]
    return [each.regridded(cells=_divisible(each.grid.shape, job.devices)) for each in found]


def _refined(attempt: Attempt, stride: float, more_nodes: int) -> Attempt:
    """Return the `attempt` with `stride` times the cells on each axis, and steps and a window to
    match.
    """
    (problem, schedule, job), grid = attempt, attempt.problem.grid
    shorter = min(stride, 3.0)  # a larger error than that is nearly always the grid's
    problem = dataclasses.replace(
        problem, scheme=problem.scheme.with_steps_scaled(1 / shorter, problem.dimensions)
    )
    problem = problem.regridded(
        cells=_divisible([stride * count for count in grid.shape], job.devices),
        tail=float(f"{max(problem.tail / stride**4, LEAST_TAIL):.1e}"),
        nodes=min(more_nodes * grid.nodes, MAX_NODES),
    )
    max_step = float(f"{problem.with_longest_step(schedule).dt_max / shorter:.2g}")
    schedule = schedule.with_steps(max_step, 1 / shorter)
    with runtime.working_precision(job.precision) as dtype:
        problem.require_runnable(dtype, devices=job.devices, saves=len(schedule.saves))
    return Attempt(problem, schedule, job)


def _divisible(cells: Any, devices: int) -> list[int]:
    return [devices * math.ceil(count / devices - NEARLY_WHOLE) for count in cells]


def _resumed(problem: Problem, schedule: Schedule, job: Job) -> Attempt | None:
    """Return the attempt that is in the output, if the job goes on from there."""
    config = job.earlier()
    if "grid" not in config or len(config["grid"]["cells"]) != len(problem.grid.shape):
        return None  # none, or another run, which will be refused
    return _attempt(config, problem, schedule, job)


def _attempt(config: dict[str, Any], problem: Problem, schedule: Schedule, job: Job) -> Attempt:
    return Attempt(
        Problem(problem.population, Grid(**config["grid"]), from_description(config["scheme"])),
        schedule.with_steps(config["time"]["max_step"], config["time"].get("forcing_step") or 1),
        dataclasses.replace(job, precision=config["precision"]),
    )
