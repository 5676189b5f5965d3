"""The native kernels of `remap`: whole steps against another form, and the cost of derivatives."""

import functools
import json
import os
import subprocess
import sys
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.timing import Entrant, Table, race, timed
from benchmarks.waits import ROOT, checked_out
from meanfield.density.methods.remap import passes

FORMS = ("jax", "native", "avx2", "portable")

RUN = """
import json, sys, warnings, meanfield as mf
from benchmarks import cases
warnings.simplefilter("ignore")
kind, cells, end = json.loads(sys.argv[1])
model = getattr(cases, kind)(**cases.ACCURACY_CASE.parameters)
mf.enable_cache()
keys = {"scheme": "remap", "grid": mf.Grid(cells), "max_step": 0.96, "estimate_error": False}
run = mf.solve(model, end=end, save_every=2, **keys)
cost = run.summary["step_seconds"] / run.summary["steps"]
print(json.dumps([1e9 * cost / cells**3, float(run.mean[-1, 0])]))
"""
"""A run by the public interface alone, so that any release can make it."""


def whole_steps(sizes: Sequence[tuple[str, int, float]], rounds: int, against: str | None) -> Table:
    """Race each set of instructions `against` an earlier commit, or else against the JAX form.

    The `sizes` are a model of `cases`, the cells on an axis, and the end of the run.
    """
    rows = []
    with checked_out(against) as earlier:

        def measured(size: tuple[str, int, float], kernels: str) -> list[float]:
            path = os.pathsep.join([str(earlier)] * (kernels == "jax") + [str(ROOT)])
            settings = os.environ | {"PYTHONPATH": path, "MEANFIELD_KERNELS": kernels}
            command = [sys.executable, "-P", "-c", RUN, json.dumps(size)]
            return json.loads(subprocess.check_output(command, env=settings))

        for size in sizes:
            turns = [{name: measured(size, name) for name in FORMS} for _ in range(rounds)]
            best = {name: min(turn[name] for turn in turns) for name in FORMS}
            base, mean = best.pop("jax")
            row = {"model": size[0], "cells": f"{size[1]}³", f"{against or 'jax'}, ns": base}
            for kernels, (cost, _) in best.items():
                row |= {f"{kernels}, ns": cost, f"{kernels}: gain": base / cost}
            rows.append(row | {"gap in E[x]": abs(best["native"][1] - mean)})
    return Table("A step of remap for each grid cell, with its saves", rows)


def derivatives(cells: int, rounds: int) -> Table:
    """Time one pass, and its tangent and its transpose in all three of its arguments."""
    x, rows = np.meshgrid(*[np.linspace(-1, 1, cells)] * 3, indexing="ij", sparse=True), []
    masses = jnp.exp(-6 * (x[0] ** 2 + x[1] ** 2 + x[2] ** 2 + x[0] * x[2]))
    for axis, read, noisy in [(0, [2], True), (1, [0], False), (2, [1], False), (2, [0, 1], True)]:
        along = [-1 if other == axis else 1 for other in range(3)]
        drift = 0.1 * np.linspace(-1, 1, cells + 4).reshape(along) + sum(0.2 * x[i] for i in read)
        given = masses, jnp.array(cells / 2 * drift), jnp.full(2, cells**2 / 1024).reshape(along)
        settings = {"axis": axis, "periodic": False, "before": noisy, "after": noisy}
        rates = race(_entrants(functools.partial(passes.one_pass, **settings), given), rounds)
        row = {"axis": axis, "feet read": read, "diffuses": noisy, "ns": 1e9 / rates["pass"]}
        rows.append(row | {name: rates["pass"] / rates[name] for name in ("tangent", "transpose")})
    return Table(f"One pass at {cells}³ for each grid cell, and its derivatives in passes", rows)


def _entrants(one_pass: Callable, given: tuple, repeats: int = 10) -> dict[str, Entrant]:
    def forward(*operands: jax.Array) -> jax.Array:
        return one_pass(*operands)[0]

    def repeated(step: Callable) -> Entrant:
        loop = jax.jit(
            lambda *own: jax.lax.fori_loop(0, repeats, lambda _, x: step(x, own), own[0])
        )
        return timed(lambda: loop(*given), repeats * given[0].size)

    return {
        "pass": repeated(lambda x, own: forward(x, *own[1:])),
        "tangent": repeated(lambda x, own: jax.jvp(forward, own, (x, *own[1:]))[1]),
        "transpose": repeated(lambda x, own: jax.vjp(forward, *own)[1](x)[0]),
    }
