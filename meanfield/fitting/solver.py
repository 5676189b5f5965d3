"""Runs of the model for a fit, with their derivatives in forward mode.

With a few parameters that costs less than reverse mode, and gives the whole Jacobian. Each
parameter has a run of its own, since JAX takes far longer to trace a batch of them than to run one.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from meanfield.backend import loops, runtime
from meanfield.backend.programs import Program
from meanfield.core.timeline import Schedule
from meanfield.density.pure import PureSolve
from meanfield.fitting.unknowns import Unknowns
from meanfield.particles.pure import PureSimulate
from meanfield.population import Population
from meanfield.population.moved_changes import steps_follow
from meanfield.population.moving_switches import MovingSwitches
from meanfield.runs.parts import Part, Parts


@dataclasses.dataclass
class Solver:
    make: Callable[[Schedule, Population], PureSolve | PureSimulate]
    """Sets up a run, whose steps follow the changes in time of the population that it is given."""
    population: Population
    unknowns: Unknowns
    readout: str | None
    precision: str
    parts: Parts

    effort: str = "full"
    """How hard the compiler tries."""

    def __post_init__(self) -> None:
        self._rows, self.runs = 0, 0
        self.cover(1.0, 1.0)  # so that bad settings are refused at once

    def cover(self, end: float, save_every: float) -> None:
        """Make later runs last until `end` or just beyond."""
        self.save_every, end = save_every, save_every * np.ceil(end / save_every)
        with runtime.working_precision(self.precision):
            self.schedule = Schedule(end, save_every)
            self._run, self._latest = self._made(self.population), np.empty(0)

    def _made(self, population: Population) -> PureSolve | PureSimulate:
        run = self.make(self.schedule, population)
        switches = MovingSwitches.of(population.model, self.schedule.end)
        return dataclasses.replace(run, switches=switches)

    def mean(self, point: np.ndarray) -> np.ndarray:
        """Return the mean alone. One slope beside it takes less time than a second program."""
        return np.asarray(self._kept("mean", point, 1)["signal"], float)

    def __call__(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not np.array_equal(point, self._latest):
            self.series, self._latest = self._kept("slopes", point, point.size), point.copy()
            self.runs += 1
        return np.asarray(self.series["signal"], float), np.asarray(self.series["slopes"], float)

    def _solved(self, point: np.ndarray, slopes: int) -> Part:
        """Return the series at a `point`, with the slopes in so many of its first coordinates."""
        values, variables = self.unknowns.values(point), self.population.model.names
        run = self._run_at(values)
        self._rows = max(self._rows, loops.room_for(run.stops[1].size))
        given = run.padded(self._rows), np.array([*values.values()], point.dtype)
        column = None if self.readout is None else variables.index(self.readout)
        program = Program(_with_slope, effort=self.effort, large=True)
        found = [
            jax.device_get(program(*given, direction, names=tuple(values), column=column))
            for direction in np.diag(self.unknowns.slopes(point)).astype(point.dtype)[:slopes]
        ]
        series = found[0][0] | {"slopes": np.transpose([slope for _, slope in found])}
        return {name: x[: run.saves.size] for name, x in series.items()}

    def _run_at(self, values: dict[str, float]) -> PureSolve | PureSimulate:
        """Return the run, with new steps if these `values` have moved a pulse or a jump."""
        if steps_follow(self.population, self.schedule, values):
            return self._run
        model = self.population.model.replace(**values)
        return self._made(dataclasses.replace(self.population, model=model))

    def _kept(self, name: str, point: np.ndarray, slopes: int) -> Part:
        with runtime.working_precision(self.precision) as dtype:
            point = point.astype(dtype)
            inputs = point, self.save_every, self.schedule.end
            return self.parts.kept(name, inputs, lambda: self._solved(point, slopes))

    def warnings(self, error: float | None) -> list[str]:
        """Return the warnings of the latest run."""
        return self._run.warnings(self.series, error)


def _with_slope(
    run: Any, values: jax.Array, direction: jax.Array, *, names: tuple[str, ...], column: int | None
) -> tuple[Part, jax.Array]:
    """Return a `run`'s series at the `values` of some parameters, and its signal's slope.

    The signal is the mean of the variable in this `column`, or else the readout.
    """

    def signal(values: jax.Array) -> tuple[jax.Array, Part]:
        series = run(dict(zip(names, values, strict=True)))
        return series["readout"] if column is None else series["mean"][:, column], series

    mean, slope, series = jax.jvp(signal, (values,), (direction,), has_aux=True)
    return series | {"signal": mean}, slope
