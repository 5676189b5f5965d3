"""The density solver: the speed of a step, and memory."""

import os
from pathlib import Path

import jax
import numpy as np

import meanfield as mf
from benchmarks import baselines, cases
from benchmarks.accuracy import solve
from benchmarks.timing import Entrant, Table, in_own_process, peak_memory, race, timed
from meanfield.backend import runtime
from meanfield.backend.programs import Program
from meanfield.commands import node
from meanfield.core.timeline import Interval
from meanfield.density import stepping
from meanfield.density.methods import Method
from meanfield.density.problem import Problem
from meanfield.models import Model
from meanfield.population import Population

RATE = "million cell-steps/s"
CENTRAL = mf.Scheme(diffusion="central")


def stepper(
    cells: int,
    scheme: Method = CENTRAL,
    precision: str = "float32",
    model: Model = baselines.MODEL,
) -> Entrant:
    """The solver's own time loop on the fixed box, with its step control."""
    grid = mf.Grid([cells] * 3, "fixed")
    work = 2e7 if jax.default_backend() == "cpu" else 2e9
    steps = np.int32(np.clip(work / cells**3, 3, 2000))
    with runtime.working_precision(precision) as dtype:
        flow, state = Problem.of(Population(model), grid, scheme).start(1, dtype)
        interval = Interval(*np.array([0, 1e6, 0], dtype))
        advance = Program(stepping.advance, donate=1).compiled(flow, state, interval, steps)

    def burst() -> stepping.State:
        nonlocal state
        with runtime.working_precision(precision):
            state = advance(flow, state, interval, steps)
        if state.steps != steps:
            raise RuntimeError("The benchmark's run stopped early.")
        return state

    return timed(burst, int(steps) * cells**3)


def bandwidth(rounds: int) -> Table:
    """Reading and writing an array that is far larger than any cache."""
    rate = max(node.bandwidth(2**27) for _ in range(rounds))
    bound = f"bound for 8 float32 passes, {RATE}"
    return Table("Memory bandwidth", [{"GB/s": rate / 1e9, bound: rate / 32 / 1e6}])


def throughput(sizes: list[int], rounds: int) -> Table:
    rows = []
    for cells in sizes:
        entrants = {
            f"{precision} {name}": stepper(cells, scheme, precision)
            for precision in ("float32", "float64")
            for name, scheme in {"central": CENTRAL, "log": mf.Scheme()}.items()
        }
        rates = {name: rate / 1e6 for name, rate in race(entrants, rounds).items()}
        ratio = rates["float32 central"] / rates["float32 log"]
        rows.append({"cells": f"{cells}³", **rates, "cost of log, float32": ratio})
    return Table(f"Step of the paper's scheme, {RATE}", rows)


def rivals(cells: int, rounds: int, yardstick: Path | None) -> Table:
    small = min(cells, 32)
    pairs = {}
    if yardstick:
        pairs[f"C, float32, {cells}³"] = baselines.yardstick(yardstick, cells, 20), stepper(cells)
    if baselines.installed("pde"):
        ours = stepper(cells, precision="float64")
        pairs[f"py-pde, float64, {cells}³"] = baselines.py_pde(cells), ours
    if baselines.installed("fipy"):
        ours = stepper(small, precision="float64")
        pairs[f"FiPy, float64, {small}³"] = baselines.fipy(small), ours
    rows = []
    for name, (theirs, ours) in pairs.items():
        rates = race({"theirs": theirs, "meanfield": ours}, rounds)
        ratio = rates["meanfield"] / rates["theirs"]
        rows.append({"program": name, **{k: v / 1e6 for k, v in rates.items()}, "ratio": ratio})
    return Table(f"Other programs, central diffusion, {RATE}", rows)


def models(cells: int, rounds: int) -> Table:
    entrants = {
        name: stepper(cells, mf.Scheme(), model=m) for name, m in cases.OTHER_MODELS.items()
    }
    rates = race(entrants, rounds)
    rows = [{"model": k, RATE: v / 1e6, "cost": rates["Goodwin"] / v} for k, v in rates.items()]
    return Table(f"Other models, log diffusion, {cells}³", rows)


def large_grid(cells: int, rounds: int) -> Table:
    """Peak memory of a whole solve in a process of its own, and speed against a 128³ grid."""
    rows = []
    for name in ("paper", "fifth", "remap"):
        peak = in_own_process(_peak_memory, name, cells)
        scheme = mf.Scheme.named(name)
        rates = race({"large": stepper(cells, scheme), "128": stepper(128, scheme)}, rounds)
        share = rates["large"] / rates["128"]
        rows.append(
            {"scheme": name, "peak GB": peak / 1e9, RATE: rates["large"] / 1e6, "of 128³": share}
        )
    return Table(f"{cells}³ in float32", rows)


def _peak_memory(scheme: str, cells: int) -> int:
    solve(scheme, mf.Grid(cells), end=0.002, max_step=1)
    return peak_memory()


def cores(cells: int, rounds: int, yardstick: Path | None) -> Table:
    """What every core gains over one. Each entrant is pinned in a process of its own."""
    every, rows = os.sched_getaffinity(0), []
    for name in ("paper", "fifth", "remap", *["C"] * bool(yardstick)):
        one, all_ = (
            in_own_process(_pinned, allowed, name, cells, rounds, yardstick)
            for allowed in ({min(every)}, every)
        )
        rows.append({"program": name, f"one core, {RATE}": one / 1e6, "gain": all_ / one})
    return Table(f"{len(every)} cores against one, at {cells}³", rows)


def _pinned(allowed: set[int], name: str, cells: int, rounds: int, yardstick: Path) -> float:
    os.sched_setaffinity(0, allowed)
    if name == "C":
        return race({name: baselines.yardstick(yardstick, cells, 20)}, rounds)[name]
    return race({name: stepper(cells, mf.Scheme.named(name))}, rounds)[name]
