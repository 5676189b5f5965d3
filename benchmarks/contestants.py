"""Two problems as a user of each tool would solve them, with nothing else imported.

`python -m benchmarks.contestants NAME SIZE` prints the answer, the CPU time to reach it from the
start of Python, and that of a second answer with another parameter.
"""

import json
import sys
import time
from typing import Any

DRIFT, DIFFUSION, DEADLINE = 0.8, 0.5, 1.0
"""Evidence starts at 0, has the drift DRIFT − x, and is absorbed at ±1. The answer is the chance
that no choice has been made by the deadline.
"""


def decision_meanfield(cells: int, factor: float) -> Any:
    import meanfield as mf

    model = mf.models.Equations(
        variables={"x": {"range": [-1, 1], "lower": "absorbing", "upper": "absorbing"}},
        parameters={"v": factor * DRIFT},
        drift={"x": "v - x"},
        diffusion={"x": DIFFUSION},
        initial={"x": 0},
    )
    settings: Any = {"end": DEADLINE, "grid": mf.Grid(cells), "estimate_error": False}
    return mf.solve(model, scheme="auto", **settings)["mass"][-1].item()


def decision_pyddm(cells: int, factor: float) -> Any:
    import pyddm

    model = pyddm.gddm(
        drift=lambda x: factor * DRIFT - x,
        noise=(2 * DIFFUSION) ** 0.5,
        mixture_coef=0,
        dx=2 / cells,
        dt=0.5 / cells,
        T_dur=DEADLINE,
    )
    return model.solve().prob_undecided()


def decision_py_pde(cells: int, factor: float) -> Any:
    import numpy as np
    import pde

    grid, start = pde.CartesianGrid([(-1, 1)], cells), np.zeros(cells)
    start[cells // 2 - 1 : cells // 2 + 1] = cells / 4
    rate = f"{DIFFUSION} * laplace(p) - dot(drift, gradient(p)) + p"
    drift = pde.VectorField(grid, [factor * DRIFT - grid.axes_coords[0]])
    equation = pde.PDE({"p": rate}, bc={"value": 0}, consts={"drift": drift})
    step = 0.5 * (2 / cells) ** 2
    found: Any = equation.solve(
        pde.ScalarField(grid, start), DEADLINE, dt=step, tracker=None, backend="jax"
    )
    return float(found.integral)


def clock_meanfield(cells: int, factor: float) -> Any:
    import meanfield as mf

    model = mf.models.Goodwin(K=0.4 * factor, D=0.01)
    found = mf.solve(model, scheme="remap", grid=mf.Grid(cells), save_every=2, estimate_error=False)
    return found.mean.sel(variable="x").values.tolist()


def clock_py_pde(cells: int, factor: float) -> Any:
    from benchmarks.baselines import py_pde_run
    from meanfield.models import Goodwin

    return py_pde_run(Goodwin(K=0.4 * factor, D=0.01), cells)[0].tolist()


if __name__ == "__main__":
    solver, size = globals()[sys.argv[1]], int(sys.argv[2])
    answer, first = solver(size, 1.0), time.process_time()
    solver(size, 1.1)
    print(json.dumps([answer, first, time.process_time() - first]))
