"""Runs of the model for a fit, with their derivatives in forward mode.

With a few parameters that costs less than reverse mode, and gives the whole Jacobian.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from meanfield.backend import runtime
from meanfield.backend.lowering import COMPILER_OPTIONS
from meanfield.core.timeline import Schedule
from meanfield.density.pure import PureSolve
from meanfield.fitting.unknowns import Unknowns
from meanfield.particles.pure import PureSimulate
from meanfield.population import Population
from meanfield.population.moved_changes import steps_follow
from meanfield.runs.journal import Journal, Part


@dataclasses.dataclass
class Solver:
    make: Callable[[Schedule, Population], PureSolve | PureSimulate]
    """Sets up a run, whose steps follow the changes in time of the population that it is given."""
    population: Population
    unknowns: Unknowns
    readout: str | None
    precision: str
    journal: Journal

    def __post_init__(self) -> None:
        self._with_slopes = jax.jit(
            jax.jacfwd(self._mean, 1, has_aux=True), compiler_options=COMPILER_OPTIONS
        )
        self.cover(1.0, 1.0)  # so that bad settings are refused at once

    def cover(self, end: float, save_every: float) -> None:
        """Make later runs last until `end` or just beyond."""
        self.save_every, end = save_every, save_every * np.ceil(end / save_every)
        with runtime.working_precision(self.precision):
            self.schedule = Schedule(end, save_every)
            self._run = self.make(self.schedule, self.population)

    def mean(self, point: np.ndarray) -> np.ndarray:
        def run(point: np.ndarray) -> Part:
            plain = jax.jit(self._mean, compiler_options=COMPILER_OPTIONS)
            return {"signal": plain(self._run_at(point), point)[0]}

        return np.asarray(self._kept("mean", point, run)["signal"], float)

    def __call__(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def run(point: np.ndarray) -> Part:
            slopes, (mean, series) = self._with_slopes(self._run_at(point), point)
            return series | {"signal": mean, "slopes": slopes}

        self.series = self._kept("slopes", point, run)
        return np.asarray(self.series["signal"], float), np.asarray(self.series["slopes"], float)

    def _run_at(self, point: np.ndarray) -> PureSolve | PureSimulate:
        """Return the run, with new steps if this `point` has moved a pulse or a jump."""
        values = {name: float(value) for name, value in self.unknowns.values(point).items()}
        if steps_follow(self.population, self.schedule, values):
            return self._run
        model = self.population.model.replace(**values)
        return self.make(self.schedule, dataclasses.replace(self.population, model=model))

    def _kept(self, name: str, point: np.ndarray, run: Callable[[np.ndarray], Part]) -> Part:
        with runtime.working_precision(self.precision) as dtype:
            point = point.astype(dtype)
            inputs = point, self.save_every, self.schedule.end
            return self.journal.kept(name, inputs, lambda: jax.device_get(run(point)))

    def warnings(self, error: float | None) -> list[str]:
        """Return the warnings of the latest run."""
        return self._run.warnings(self.series, error)

    def _mean(self, run: Any, point: jax.Array) -> tuple[jax.Array, tuple]:
        series = run(self.unknowns.values(point))
        mean = series["readout"]
        if self.readout is not None:
            mean = series["mean"][:, self.population.model.names.index(self.readout)]
        return mean, (mean, series)
