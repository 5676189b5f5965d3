"""The error that a run of particles owes to its step, apart from sampling noise.

A pair of runs on the same Brownian paths, one with half the step, gives a gap. The error is what
that gap implies, with as much again as the sample's scatter could hide. More pairs are run only if
the first cannot be trusted.
"""

import dataclasses

import numpy as np

from meanfield.backend import parallel
from meanfield.numerics import accuracy
from meanfield.particles.pairs import Pairs
from meanfield.particles.plan import Plan
from meanfield.runs.parts import Parts

REMEDY = "tolerance=0.01, which shortens the step until it is under 1%"
SHORTER = "a shorter time.max_step; simulate with tolerance=0.01 names one"
"""The remedy that a warning names, for commands that take no `tolerance`."""

AIM, LEAST_STRIDE, MOST_STRIDE = 0.6, 1.5, 8
"""A shorter step aims for this share of the tolerance, and is shorter by a factor in this range."""

ENOUGH = 0.75
"""No more samples are run once the error is under this share of what would be warned of."""

ROUNDS = ((4.0, 4), (4.0, 16), (1.0, 4), (4.0, 64), (1.0, 16), (1.0, 64))
"""If scatter hides the gap: the stretch of the steps, and the number of samples, to try in turn.

Longer steps cost less and have a larger bias, so they show far more.
"""

AHEAD_SIZE = 2**18
"""With up to so many cells and links, the pairs are compiled at the same time as the run."""

MOST_RUNS, CHEAP = 2.5, 5e7
"""A round may cost so many times the run, or else so many steps of one cell.

It may cost more for a smaller error than is warned of, as the inverse square of that.
"""


def remedy(error: float | None, plan: Plan) -> str:
    """Return what a warning advises. The largest `error` may be that of an unstable step."""
    unstable = (error or 0) >= accuracy.MOST / 2 and plan.sampling.integrator != "implicit"
    return REMEDY + "; or if the cells are stiff, particles.integrator=implicit" * unstable


def compile_ahead(plan: Plan, dtype: np.dtype) -> None:
    """Compile what `step_error` will need, unless the network is too large to set up twice."""
    if plan.population.size + plan.population.links <= AHEAD_SIZE:
        Pairs(plan, dtype, Parts()).prepared()


def step_error(plan: Plan, dtype: np.dtype, parts: Parts, limit: float = accuracy.LIMIT) -> float:
    """Return the `error` of a run with this `plan`, with more care if it may be over the `limit`.

    Its pairs of runs are kept among the `parts`.
    """
    pairs = Pairs(plan, dtype, parts)
    order = 0.5 if pairs.rough else 1.0

    def implied(stretch: float) -> float:
        """Return the error that one of the gaps implies. What is hidden is taken at first order."""
        sizes, factor = zip(gaps[stretch], (order, 1), strict=True), pairs.stretch(stretch)
        return sum(part / (factor**power * accuracy.gap_at(power, 1 / 2)) for part, power in sizes)

    gaps = {1.0: pairs.gap(1.0, 1)}
    allowance = max(MOST_RUNS * pairs.run_cost, CHEAP) * max(accuracy.LIMIT / limit, 1) ** 2
    for stretch, samples in ROUNDS:
        if min(map(implied, gaps)) <= ENOUGH * limit or gaps[1].clear:
            break
        useful = pairs.stretch(stretch) > stretch / 2 and not gaps.get(stretch, gaps[1]).clear
        if useful and pairs.cost(stretch, samples) <= allowance:
            gaps[stretch] = pairs.gap(stretch, samples)
    error, first = min(map(implied, gaps)), gaps[1]
    if first.clear and min(limit, accuracy.LIMIT) < error and first.seen < accuracy.MOST:
        # A third run, with a quarter of the step, shows how fast the gap really closes.
        finer = pairs.gap(0.5, 1)
        if finer.seen > finer.hidden:
            most = 4 if plan.sampling.integrator == "rk4" else 1
            order = accuracy.observed_order(finer.seen, first.seen, most, 2)
            error = implied(1.0)
    return accuracy.rounded(error)


def refined(
    plan: Plan, dtype: np.dtype, parts: Parts, tolerance: float, budget: float
) -> tuple[Plan, float]:
    """Return a plan whose step meets the `tolerance`, if `budget` seconds can find one; and its
    error.
    """
    started = parts.clock()
    while True:
        clock, error = parts.clock(), step_error(plan, dtype, parts, tolerance)
        times = parallel.greatest(*(int(1e3 * (parts.clock() - t)) for t in (started, clock)))
        order = 4 if plan.sampling.integrator == "rk4" else 1
        wanted = np.clip((error / (AIM * tolerance)) ** (1 / order), LEAST_STRIDE, MOST_STRIDE)
        stride = min(wanted, (1e3 * budget - times[0]) / max(times[1], 1))
        if error <= tolerance or stride < LEAST_STRIDE or MOST_STRIDE * plan.steps.max() >= 2**30:
            return plan, error
        dt = (np.diff(plan.stops.times) / plan.steps[1:]).max() / stride
        schedule = plan.schedule.with_steps(float(f"{dt:.2g}"), 1 / stride)
        plan = dataclasses.replace(plan, schedule=schedule)
