"""Short trials of every solver on the devices at hand, for `meanfield check`."""

import functools
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from meanfield.backend import runtime
from meanfield.commands.simulate import simulate
from meanfield.commands.solve import solve
from meanfield.mesh.grid import Grid
from meanfield.models import Equations, Goodwin
from meanfield.population.wiring import Random
from meanfield.runs.result import Result

CLOCK = Goodwin(K=0.4, D=0.01)
CLOCK_MEANS = (0.992962, 1.096618, 1.042164)
"""The Goodwin model's means at 12 h, from millions of particles."""

BOX_MEANS = (1.009408, 1.099820, 1.037873)
"""Its means at 12 h with K = 0.5 on the fixed 48³ box, from an independent program."""

SPRING = Equations(
    variables={"x": [-6, 6]},
    fields={"m": "x"},
    kernels={"gap": "x"},
    drift={"x": "-x/6 + (m - x - gap)/4"},
    diffusion={"x": 0.1},
    initial={"x": {"mean": 2, "variance": 0.1}},
)
SPRING_MEANS = (2 * np.exp(-2),)
"""The exact mean of the linear test model at time 12. Its coupling moves no mean."""

NETWORK = Equations(
    variables={"x": [-6, 6]}, fields={"m": "x"}, drift={"x": "(m - 3*x)/12"}, initial={"x": 2}
)
"""A network whose cells stay alike under any wiring, so that it has that mean too."""

SAME = 2e-4
"""The most by which rounding may set two devices apart."""

PASSES = 10
"""Reads and writes of the whole density in a step of the paper's scheme on a GPU."""


class Verdict(NamedTuple):
    name: str
    error: float
    allowed: float

    @property
    def passed(self) -> bool:
        return self.error <= self.allowed


class Trial(NamedTuple):
    name: str
    solver: Callable[..., Result]
    means: Sequence[float]
    allowed: float

    def run(self, end: float = 12, **settings: Any) -> Result:
        return self.solver(end=end, save_every=6, discard=0, estimate_error=False, **settings)

    def against_the_truth(self, result: Result) -> Verdict:
        error = float(np.abs(result.mean[-1] - self.means).max())
        return Verdict(f"{self.name}, against its known means", error, self.allowed)


def _density(model: Any, scheme: str, **settings: Any) -> Callable[..., Result]:
    return functools.partial(solve, model, scheme=scheme, max_step=0.06, **settings)


def _particles(model: Any, **settings: Any) -> Callable[..., Result]:
    return functools.partial(simulate, model, max_step=0.06, **settings)


BOX = Trial("paper", _density(Goodwin(D=0.01), "paper", grid=Grid(48, "fixed")), BOX_MEANS, 2e-5)
REMAP = Trial("remap", _density(CLOCK, "remap"), CLOCK_MEANS, 2e-3)
CELLS = Trial("particles, Heun", _particles(CLOCK, count=100_800), CLOCK_MEANS, 5e-3)
TRIALS = (
    BOX,
    Trial("fifth", _density(CLOCK, "fifth"), CLOCK_MEANS, 2e-3),
    REMAP,
    Trial("implicit", _density(SPRING, "implicit"), SPRING_MEANS, 2e-3),
    CELLS,
    Trial(
        "particles with a kernel, Euler",
        _particles(SPRING, count=100_000, integrator="euler"),
        SPRING_MEANS,
        0.02,
    ),
    Trial("a network, RK4", _particles(NETWORK, count=500, wiring=Random()), SPRING_MEANS, 1e-4),
)


def on_one(trials: Sequence[Trial] = TRIALS) -> Iterator[Verdict]:
    """Check each trial on one device: against the truth, a repeat, a resumed run and the CPU."""
    for trial in trials:
        result = trial.run()
        yield trial.against_the_truth(result)
        yield Verdict(f"{trial.name}, run again", _gap(result, trial.run()), 0)
        with tempfile.TemporaryDirectory() as folder:
            trial.run(6, output=folder)
            resumed = trial.run(output=folder, resume=True)
        # A step of remap lands on the first end, and otherwise need not.
        yield Verdict(f"{trial.name}, resumed", _gap(result, resumed), SAME * (trial is REMAP))
        if runtime.device().platform != "cpu":
            with jax.default_device(jax.devices("cpu")[0]):
                yield Verdict(f"{trial.name}, against the CPU", _gap(result, trial.run()), SAME)


def on_several(available: int) -> Iterator[Verdict]:
    count = max(n for n in (2, 3, 4, 6, 8) if n <= available)
    for trial in (BOX, REMAP, CELLS):
        gap = _gap(trial.run(), trial.run(devices=count))
        yield Verdict(f"{trial.name}, on {count} devices against one", gap, SAME)


def speeds() -> Iterator[str]:
    """Time a small grid and a large one, against what the memory's bandwidth would allow."""
    on_cpu, memory = runtime.device().platform == "cpu", runtime.device_memory()
    rate = bandwidth(int(min(2**26 if on_cpu else 2**28, memory / 16)))
    yield f"memory bandwidth: {rate / 1e9:,.1f} GB/s"
    large = min(128 if on_cpu else 384, 16 * int((memory / 64) ** (1 / 3) / 16))
    for cells, steps in ((48, 200), (large, 20 if on_cpu else 200)):
        settings: dict[str, Any] = {"end": steps * 1e-3, "max_step": 1e-3, "estimate_error": False}
        summary = solve(CLOCK, grid=Grid(cells, "fixed"), **settings).summary
        speed = cells**3 * summary["steps"] / summary["step_seconds"]
        yield (
            f"paper on {cells}³: {speed / 1e6:,.0f} million cell-steps/s, "
            f"{speed * 4 * PASSES / rate:.0%} of what that bandwidth allows"
        )


def bandwidth(size: int) -> float:
    """Measure the bytes that are read and written in a second, for an array of `size` numbers."""
    values, negate = jnp.ones(size, jnp.float32), jax.jit(jnp.negative, donate_argnums=0)
    least = np.inf
    for _ in range(4):
        started = time.perf_counter()
        for _ in range(5):
            values = negate(values)
        values.block_until_ready()
        least = min(least, time.perf_counter() - started)
    return 10 * values.nbytes / least


def _gap(first: Result, second: Result) -> float:
    return float(np.abs([first.mean - second.mean, first.variance - second.variance]).max())
