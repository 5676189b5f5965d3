"""The time to a given accuracy: of each scheme, of particles, and of py-pde."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import meanfield as mf
from benchmarks import baselines, cases
from benchmarks.timing import Entrant, Table, race
from meanfield.models import Goodwin, Model


def solve(scheme: Any, grid: mf.Grid, model: Model = cases.ACCURACY_CASE, **time: Any) -> mf.Result:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mf.errors.AccuracyWarning)
        return mf.solve(
            model, scheme=scheme, grid=grid, **{"save_every": 2, "estimate_error": False, **time}
        )


def solves(*arguments: Any, **time: Any) -> Entrant:
    return lambda: 1 / solve(*arguments, **time).summary["step_seconds"]


def headline(rounds: int, yardstick: Path | None) -> Table:
    """The accuracy case on each scheme's default grid."""
    entrants = {name: solves(name, mf.Grid()) for name in ("remap", "fifth")}
    rates = race(
        entrants | ({"C": baselines.yardstick(yardstick, 128, 40)} if yardstick else {}), rounds
    )
    rows = []
    for name in entrants:
        result = solve(name, mf.Grid())
        row = {
            "scheme": name,
            "error": cases.accuracy_error(result),
            "steps": result.summary["steps"],
        }
        rows.append(row | {"seconds": 1 / rates[name]})
        if yardstick:
            rows[-1]["in steps of the C program at 128³"] = rates["C"] / 128**3 / rates[name]
    return Table("The accuracy case", rows)


def ladders(sizes: Mapping[str, Sequence[int]]) -> Table:
    """Error against stepping time. A key is "scheme, window", "particles" or "py-pde"."""
    rows = []
    for method, counts in sizes.items():
        for count in counts if method != "py-pde" or baselines.installed("pde") else ():
            if method == "py-pde":
                means, seconds = baselines.py_pde_run(cases.ACCURACY_CASE, count)
                error = np.abs(means - cases.reference_means(cases.ACCURACY_CASE.describe())).max()
            else:
                scheme, _, window = method.partition(", ")
                if window:
                    result = solve(scheme, mf.Grid(count, window))  # type: ignore[arg-type]
                else:
                    result = mf.simulate(
                        cases.ACCURACY_CASE, count=count, save_every=2, estimate_error=False
                    )
                error, seconds = cases.accuracy_error(result), result.summary["step_seconds"]
            rows.append({"method": method, "size": count, "error": error, "seconds": seconds})
    return Table("Time to accuracy", rows)


def references(models: Sequence[Goodwin], count: int) -> Table:
    """The schemes, and `count` particles, against the reference runs."""
    rows, grids = [], {"paper": [48], "fifth": [32], "remap": [24, 32]}
    for model in models:
        runs = {f"{s}, {n}³": solve(s, mf.Grid(n), model) for s in grids for n in grids[s]}
        mass = max(float(abs(run["mass"] - 1).max()) for run in runs.values())
        runs[f"{count:,} particles"] = mf.simulate(
            model, count=count, save_every=2, estimate_error=False
        )
        errors = {name: cases.accuracy_error(run) for name, run in runs.items()}
        rows.append({"α, K, D": _case(model), **errors, "mass error": mass})
    return Table("The largest error in E[x]", rows)


def weak_coupling(cells: int, count: int, schemes: Sequence[str] = ("fifth", "remap")) -> Table:
    rows = []
    for model in cases.WEAK_CASES:
        sampled = mf.simulate(model, count=count, save_every=2, estimate_error=False).mean
        gaps = {
            s: float(abs(solve(s, mf.Grid(cells), model).mean - sampled).max()) for s in schemes
        }
        rows.append({"α, K, D": _case(model), **gaps})
    return Table(f"The largest gap in a mean between {cells}³ and {count:,} particles", rows)


def _case(model: Goodwin) -> str:
    return f"{model.alpha}, {model.K}, {model.D}"


def contests(entries: Mapping[str, cases.Contest], rounds: int) -> Table:
    """`remap` against `fifth`. Errors are the largest in a mean, over that variable's spread."""
    rows = []
    for name, (model, end, fifth, remap, finest) in entries.items():
        time: dict[str, Any] = {"end": end, "save_every": end / 12}
        grids = {"fifth": fifth, "remap": remap}
        steps = solve("remap", mf.Grid(remap), model, **time).summary["steps"]
        exact = solve("remap", mf.Grid(finest), model, **time, max_step=end / steps / 3)
        spread = np.sqrt(exact.variance.mean("time") + exact.mean.var("time"))
        settings = {scheme: (scheme, mf.Grid(cells), model) for scheme, cells in grids.items()}
        rates = race({s: solves(*each, **time) for s, each in settings.items()}, rounds)
        row: dict[str, Any] = {"model": name}
        for scheme, each in settings.items():
            error = (abs(solve(*each, **time).mean - exact.mean) / spread).max()
            row |= {f"{scheme}: cells": grids[scheme], f"{scheme}: error": float(error)}
            row[f"{scheme}: seconds"] = 1 / rates[scheme]
        rows.append(row | {"ratio": rates["remap"] / rates["fifth"]})
    return Table("Other models, against a finer run", rows)
