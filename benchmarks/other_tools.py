"""The whole wait beside py-pde and PyDDM, on the problems in `contestants.py`."""

import json
import subprocess
import sys

import numpy as np
from scipy import linalg

from benchmarks import baselines, cases
from benchmarks.contestants import DEADLINE, DIFFUSION, DRIFT
from benchmarks.timing import Table
from benchmarks.waits import ROOT

ENTRIES = {
    "decision_meanfield": ("meanfield", [32, 64, 128, 256]),
    "decision_pyddm": ("pyddm", [32, 64, 128, 256, 512, 1024]),
    "decision_py_pde": ("pde", [32, 64, 128]),
    "clock_meanfield": ("meanfield", [24]),
    "clock_py_pde": ("pde", [64]),
}
"""Each contestant's package, and the sizes of grid that it tries until it has met the `AIM`."""

AIM = 1e-3


def undecided(terms: int = 400) -> float:
    """The decision's answer, from a series of sines for its backward equation."""
    x, weights = np.polynomial.legendre.leggauss(4 * terms)
    k = np.pi / 2 * np.arange(1, terms + 1)
    sines, slopes = np.sin(np.outer(x + 1, k)), k * np.cos(np.outer(x + 1, k))
    operator = sines.T * (weights * (DRIFT - x)) @ slopes - np.diag(DIFFUSION * k**2)
    return float(np.sin(k) @ linalg.expm(DEADLINE * operator) @ (weights @ sines))


def whole_waits(quick: bool, rounds: int) -> Table:
    """Each takes the best of some `rounds`, in new processes without any cache."""
    truths = {
        "decision": undecided(),
        "clock": cases.reference_means(cases.ACCURACY_CASE.describe()),
    }
    chosen, runs = {}, dict[str, list]()
    for name, (package, sizes) in [*ENTRIES.items()][: 2 if quick else None]:
        for size in sizes if baselines.installed(package) else ():
            runs[name] = [_run(name, size)]
            error = float(np.abs(runs[name][0][0] - np.array(truths[name.split("_")[0]])).max())
            chosen[name] = size, error
            if error < AIM:
                break
    for name in [*chosen] * (rounds - 1):
        runs[name].append(_run(name, chosen[name][0]))
    rows = [
        {"contestant": name, "cells": size, "error": error}
        | {
            label: min(run[i] for run in runs[name])
            for i, label in ((1, "first, s"), (2, "next, s"))
        }
        for name, (size, error) in chosen.items()
    ]
    return Table("The wait for an answer beside other tools, in CPU time", rows)


def _run(name: str, size: int) -> list:
    command = [sys.executable, "-m", "benchmarks.contestants", name, str(size)]
    printed = subprocess.check_output(command, cwd=ROOT, text=True, stderr=subprocess.DEVNULL)
    return json.loads(printed.splitlines()[-1])
