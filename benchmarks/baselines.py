"""The same equation in other programs. Each entrant counts cell-steps of three stages."""

import importlib.util
import os
import re
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.timing import Entrant, timed
from meanfield.models import Goodwin

MODEL = Goodwin()
GCC = "gcc -O3 -march=native -mprefer-vector-width=512 -ffast-math -fopenmp"


def installed(package: str) -> bool:
    return importlib.util.find_spec(package) is not None


def yardstick(source: Path, cells: int, steps: int) -> Entrant:
    """A C program that takes `CELLS STEPS` and prints `Mcell_steps_per_s=RATE`."""
    folder = tempfile.TemporaryDirectory()
    subprocess.run([*GCC.split(), source, "-lm", "-o", f"{folder.name}/step"], check=True)

    def entrant() -> float:
        command = [f"{folder.name}/step", str(cells), str(steps)]
        threads = {"OMP_NUM_THREADS": str(len(os.sched_getaffinity(0)))}
        printed = subprocess.check_output(command, text=True, env=os.environ | threads)
        return 1e6 * float(re.findall(r"Mcell_steps_per_s=(\S+)", printed)[0])

    return entrant


def _start(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    density = np.exp(-((x - 1) ** 2) / 0.1 - (y - 0.9) ** 2 / 0.04 - (z - 0.9) ** 2 / 0.02)
    return density / (8 * density.mean())


def _require_same_equation(name: str, change: np.ndarray, *centres: np.ndarray) -> None:
    """Check a right side at the start by the rates of the means, which are the mean drifts."""
    x, y, z = centres
    drifts = (MODEL.alpha / (1 + z**MODEL.n) - x, x - y, y - z)
    expected = [8 * np.mean(drift * _start(*centres)) for drift in drifts]
    found = [8 * np.mean(coordinate * change) for coordinate in centres]
    np.testing.assert_allclose(found, expected, atol=0.03, err_msg=f"{name} solves something else")


def py_pde(cells: int) -> Entrant:
    """Three evaluations of the right side alone: central differences, compiled by Numba."""
    import pde

    grid = pde.CartesianGrid([(0, 2)] * 3, cells)
    x, y, z = np.moveaxis(grid.cell_coords, -1, 0)
    fields = {"own": MODEL.alpha / (1 + z**MODEL.n) - (1 + MODEL.K) * x, "u": x - y, "v": y - z}
    equation = pde.PDE(
        {
            "rho": f"-d_dx((own + {MODEL.K} * integral(x * rho)) * rho) - d_dy(u * rho) "
            f"- d_dz(v * rho) + {MODEL.D} * d2_dx2(rho)"
        },
        bc={"derivative": 0},
        consts={name: pde.ScalarField(grid, values) for name, values in fields.items()},
    )
    state = pde.ScalarField(grid, _start(x, y, z))
    right_side = equation.make_pde_rhs(state, backend="numba")
    _require_same_equation("py-pde", right_side(state.data, 0.0), x, y, z)
    return timed(lambda: [right_side(state.data, 0.0) for _ in range(3)], cells**3)


def py_pde_run(model: Goodwin, cells: int, backend: str = "jax") -> tuple[np.ndarray, float]:
    """E[x] every 2 h for 96 h, by central differences and RK4, and the seconds of stepping."""
    import pde

    grid = pde.CartesianGrid([(0, 2)] * 3, cells)
    x, y, z = np.moveaxis(grid.cell_coords, -1, 0).astype(np.float32)
    own = np.stack([model.alpha / (1 + z**model.n) - (1 + model.K) * x, x - y, y - z]) / model.tau
    along_x = np.array([1, 0, 0], np.float32).reshape(3, 1, 1, 1) / model.tau
    K, D = model.K, model.D

    class Clock(pde.PDEBase):
        def evolution_rate(self, state: Any, t: float = 0) -> Any:
            raise NotImplementedError  # only the compiled form is timed

        def make_evolution_rate(self, state: Any, backend: Any) -> Any:
            gradient = grid.make_operator("gradient", {"derivative": 0}, backend=backend)
            divergence = grid.make_operator("divergence", {"value": 0}, backend=backend)

            def rate(rho: Any, t: float = 0) -> Any:
                mean = (x * rho).sum() / rho.sum()
                return -divergence(own * rho + along_x * (K * mean * rho - D * gradient(rho)))

            return rate

    state, steps = pde.ScalarField(grid, _start(x, y, z), dtype=np.float32), -(-cells // 3)
    solver = pde.solvers.RungeKuttaSolver(Clock(), backend=backend)
    stepper = solver.make_stepper(state, dt=2 / steps)
    stepper(state.copy(), 0.0, 2.0)  # compiles
    means, seconds = [], 0.0
    for start in range(0, 98, 2):
        means.append((x * state.data).sum() / state.data.sum())
        clock = time.perf_counter()
        stepper(state, float(start), start + 2.0)
        seconds += (time.perf_counter() - clock) * (start < 96)
    return np.array(means), seconds


def fipy(cells: int) -> Entrant:
    """One implicit step with van Leer fluxes."""
    import fipy

    width, duration = 2 / cells, 0.1 / cells
    mesh = fipy.Grid3D(dx=width, dy=width, dz=width, nx=cells, ny=cells, nz=cells)
    centres, (x, y, z) = mesh.cellCenters.value, mesh.faceCenters.value
    density = fipy.CellVariable(mesh=mesh, value=_start(*centres))
    velocity = fipy.FaceVariable(mesh=mesh, rank=1)
    along_x = fipy.FaceVariable(mesh=mesh, value=MODEL.D * np.abs(mesh.faceNormals[0]))
    equation = fipy.TransientTerm() + fipy.VanLeerConvectionTerm(velocity) == fipy.DiffusionTerm(
        along_x
    )

    def step() -> None:
        mean = 8 * np.mean(centres[0] * density.value)
        velocity.value = [MODEL.alpha / (1 + z**MODEL.n) - x + MODEL.K * (mean - x), x - y, y - z]
        equation.solve(var=density, dt=duration)

    step()
    _require_same_equation("FiPy", (density.value - _start(*centres)) / duration, *centres)
    return timed(step, cells**3)
