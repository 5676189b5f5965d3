"""Networks of clock cells: a whole nucleus, and a race with NumPy and SciPy."""

import time

import numpy as np
import scipy

import meanfield as mf
from benchmarks.timing import Table, in_own_process, peak_memory, race, timed
from meanfield.diversity import Normal, Values
from meanfield.models import Bernard, Gonze

START = {"X": 0.1, "Y": 0.3, "Z": 2.0, "V": 0.05}
"""Near the cycle, and the same for every cell, so that both programs solve one problem."""


def whole_nucleus(counts: list[int], end: float) -> Table:
    """Bernard's cells in a ball, with nearest-neighbour wiring. Each size has a fresh process."""
    rows = [in_own_process(_nucleus, count, end) for count in counts]
    return Table(f"Bernard cells in 3D for {end:g} h", rows)


def _nucleus(count: int, end: float) -> dict[str, float | str]:
    points = np.mgrid[-20:21, -20:21, -20:21].reshape(3, -1).T
    tissue = mf.Tissue(points[np.argsort((points**2).sum(axis=1), kind="stable")[:count]])
    wiring, started = mf.wiring.Nearest(), time.perf_counter()
    links = wiring.matrix(count, tissue, np.random.default_rng(0)).nnz
    built = time.perf_counter()
    diversity = {"time_scale": Normal(0.05)}
    result = mf.simulate(Bernard(), tissue=tissue, wiring=wiring, diversity=diversity, end=end)
    return {
        "cells": f"{count:,}",
        "links": f"{links:,}",
        "wiring, s": built - started,
        "stepping, s": result.summary["step_seconds"],
        "whole run, s": time.perf_counter() - built,
        "peak GB": peak_memory() / 1e9,
    }


def against_scipy(count: int, end: float, rounds: int) -> Table:
    """Diverse Gonze cells in float64. SciPy gets the loosest tolerance that matches our error."""
    scales = 1 + 0.05 * scipy.special.ndtri((np.arange(count) + 0.5) / count)
    model = Gonze(initial=START)
    times = np.linspace(0, end, 11)

    def ours() -> mf.Result:
        return mf.simulate(
            model,
            count=count,
            diversity={"time_scale": Values(scales)},
            end=end,
            save_every=times[1],
            precision="float64",
        )

    def rates(time: float, state: np.ndarray) -> np.ndarray:
        X, Y, Z, V = state.reshape(4, count)
        heard, square = 0.5 * V.mean(), Z * Z
        slopes = (
            0.7 / (1 + square * square) - 0.35 * X / (1 + X) + 0.4 * heard / (1 + heard),
            0.7 * X - 0.35 * Y / (1 + Y),
            0.7 * Y - 0.35 * Z / (1 + Z),
            0.35 * X - V / (1 + V),
        )
        return (np.array(slopes) / scales).ravel()

    def theirs(method: str, tolerance: float) -> np.ndarray:
        start = np.repeat(list(START.values()), count)
        found = scipy.integrate.solve_ivp(
            rates, (0, end), start, method, times, rtol=tolerance, atol=tolerance / 100
        )
        return found.y.reshape(4, count, -1).T

    exact = theirs("DOP853", 1e-12)
    errors = {"meanfield": np.abs(ours()["trace"].values - exact).max()}
    entrants = {"meanfield": lambda: 1 / ours().summary["step_seconds"]}
    for method in ("RK45", "DOP853"):
        for tolerance in 10 ** -np.arange(3, 11, 0.25):
            errors[method] = np.abs(theirs(method, tolerance) - exact).max()
            if errors[method] <= errors["meanfield"]:
                break
        entrants[method] = timed(lambda m=method, t=tolerance: theirs(m, t), 1)  # type: ignore[misc]
    speeds = race(entrants, rounds)
    rows = [
        {"program": k, "error": errors[k], "seconds": 1 / v, "cost": speeds["meanfield"] / v}
        for k, v in speeds.items()
    ]
    return Table(f"{count:,} Gonze cells for {end:g} h", rows)
