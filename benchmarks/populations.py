"""What several populations cost beside one, in stepping and in compiling."""

import functools
import time

import meanfield as mf
from benchmarks.timing import Table, in_own_process, race
from tests.support import populations


def _stepping(rounds: int) -> dict:
    gaps = []

    def pair() -> float:
        model, light = populations.read("core_shell"), populations.CORE_LIGHT
        result = mf.solve(model, light=light, scheme="remap", estimate_error=False)
        gaps.append(populations.core_shell_gap(result))
        return 1 / result.summary["step_seconds"]

    def alone() -> float:
        model, light = mf.models.Goodwin(K=0.5, D=0.01, tau=6.4885), mf.Light("sine", 0.03)
        result = mf.solve(model, light=light, scheme="remap", estimate_error=False)
        return 1 / result.summary["step_seconds"]

    rates = race({"pair": pair, "alone": alone}, rounds)
    seconds = {"one": 1 / rates["alone"], "several": 1 / rates["pair"]}
    return {"work": "stepping a core and a shell, remap", **seconds, "error": max(gaps)}


def _wait(count: int, solver: str) -> float:
    """Return the CPU seconds of a first, brief run of a ring, less those of a second one."""
    run, seconds = functools.partial(mf.solve, scheme=solver, grid=mf.Grid(32)), []
    if solver == "particles":
        run = functools.partial(mf.simulate, count=800)
    for _ in range(2):
        clock = time.process_time()
        run(populations.ring(count), end=1, estimate_error=False)
        seconds.append(time.process_time() - clock)
    return seconds[0] - seconds[1]


def costs(quick: bool, rounds: int) -> Table:
    rows = [_stepping(rounds)]
    for solver in [] if quick else ["remap", "paper", "particles"]:
        waits = [[in_own_process(_wait, count, solver) for count in (1, 8)] for _ in range(2)]
        one, eight = map(min, zip(*waits, strict=True))
        rows.append({"work": f"compiling a ring of eight, {solver}", "one": one, "several": eight})
    rows = [row | {"ratio": row["several"] / row["one"]} for row in rows]
    return Table("Seconds for one Goodwin population, and for several", rows)
