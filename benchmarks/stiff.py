"""The implicit scheme against SciPy's BDF, on the same fluxes and grid, at equal error."""

import time
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy

import meanfield as mf
from benchmarks.timing import Table
from meanfield.backend import runtime
from meanfield.density.fluxes.generator import Generator
from meanfield.density.fluxes.stencil import chain_outflow
from meanfield.density.problem import Problem
from meanfield.population import Population
from tests.support import problems

ROUNDS = 5


def _error(name: str, x: np.ndarray, masses: np.ndarray) -> float:
    """From the last marginal of x: relative for the rare event, and otherwise over the spread."""
    if name == "escape":
        return abs(masses[x > 0].sum() / problems.ESCAPED - 1)
    mean, variance = (values[-1, 0] for values in problems.exact(name))
    found = masses @ x
    gaps = found - mean, np.sqrt(masses @ (x - found) ** 2) - np.sqrt(variance)
    return float(np.abs(gaps).max() / np.sqrt(variance))


def _race(name: str) -> dict[str, Any]:
    model, end = problems.read(name), problems.SETTINGS[name]["end"]
    with runtime.working_precision("float64") as dtype:
        flow, state = Problem.of(Population(model), mf.Grid(), "implicit").start(1.0, dtype)
        (start, mesh), now = state.density, flow.equation.at(jnp.zeros(()))
        matrix = -chain_outflow(Generator.of(now, model.named_fields([]), mesh), mesh).sparse()
        x = np.ravel(mesh.centres()[0])

    def ours(step_error: float) -> tuple[float, int, float]:
        scheme = mf.Scheme.named("implicit", step_error=step_error)
        run = mf.solve(model, end=end, save_every=end, scheme=scheme, estimate_error=False)
        line = run["marginal_x"].values[-1].astype(float)
        return run.summary["step_seconds"], run.summary["steps"], _error(name, x, line / line.sum())

    def bdf(rtol: float) -> tuple[float, int, float]:
        clock, atol = time.perf_counter(), rtol * (1e-7 if name == "escape" else 1 / start.size)
        run = scipy.integrate.solve_ivp(
            lambda _, m: matrix @ m,
            (0, end),
            np.ravel(start),
            "BDF",
            jac=matrix,
            rtol=rtol,
            atol=atol,
        )
        seconds, line = time.perf_counter() - clock, run.y[:, -1].reshape(x.size, -1).sum(axis=1)
        return seconds, run.t.size - 1, _error(name, x, line)

    # Each gets its loosest tolerance at which the error is within half as much again as the grid's.
    wanted, ladder = 1.5 * bdf(1e-6)[2], (1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 1e-4)
    own, rtol = (next((r for r in ladder if run(r)[2] <= wanted), 1e-5) for run in (ours, bdf))
    mine, theirs = map(min, zip(*((ours(own), bdf(rtol)) for _ in range(ROUNDS)), strict=True))
    keys = ("seconds", "steps", "error")
    row = {
        "problem": name,
        "step_error": own,
        **dict(zip(keys, mine, strict=True)),
        "BDF's rtol": rtol,
    }
    row |= {f"BDF's {key}": value for key, value in zip(keys, theirs, strict=True)}
    return row | {"times as fast": theirs[0] / mine[0]}


def against_bdf(quick: bool) -> Table:
    names = ["escape"] if quick else ["stiff_ou", "escape", "wright_fisher"]
    return Table("scheme=implicit against SciPy's BDF", [_race(name) for name in names])
