"""The total cost of a schedule, and its gradient, from a run of either solver."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from meanfield.backend import runtime
from meanfield.backend.programs import Program
from meanfield.core.shapes import Scalar
from meanfield.core.timeline import NEARLY_WHOLE, Schedule
from meanfield.formulas.delays import TIME
from meanfield.models import Flux, Model
from meanfield.models.checks import mean_counts
from meanfield.population import Population
from meanfield.population.moving_switches import value_of
from meanfield.runs.parts import Part, Parts
from meanfield.runs.pure import Cells, PureRun
from meanfield.steering.cost import Cost

TARGET = "target"

FEWEST_PANELS = 32
"""The run is cut into at least so many panels, each with Gauss's rule of two nodes."""

GAUSS = (1 + np.array([-1, 1]) / math.sqrt(3)) / 2


class Goal(NamedTuple):
    """What is to be made least, by a schedule of the `free` parameters in so many `pieces`."""

    free: tuple[str, ...]
    pieces: int
    costs: tuple[Cost, Cost]
    """The one that is integrated over time, and the one at the end."""
    target: Callable[[np.ndarray], np.ndarray] | None


def shared_names(population: Population, free: Sequence[str], *, fluxes: bool) -> list[str]:
    """Return the names that a cost may read besides the variables and the target."""
    model = population.model
    diverse = {name.rpartition(".")[2] for name in population.laws}
    parameters = [name for name in model.parameters if name.rpartition(".")[2] not in diverse]
    fields = model.saved_fields()
    first = sum(mean_counts(model))
    counted = {first + i for i, extra in enumerate(model.extra_fields) if isinstance(extra, Flux)}
    named = [name for name, place in fields.items() if fluxes or place not in counted]
    circles = all(model.variables[axis].periodic for axis in model.readouts)
    return [TIME, "readout", "mass", *["order_parameter"] * circles, *free, *parameters, *named]


class Steered(eqx.Module):
    """The `Steering` of a run under a schedule, which keeps the two costs at each stop."""

    values: jax.Array
    """By free parameter and piece."""
    times: np.ndarray
    targets: np.ndarray
    free: tuple[str, ...] = eqx.field(static=True)
    costs: tuple[Cost, Cost] = eqx.field(static=True)

    def values_at(self, time: Scalar) -> dict[str, Scalar]:
        pieces = self.values.shape[1]
        piece = jnp.minimum((time / self.times[-1] * pieces).astype(jnp.int32), pieces - 1)
        return dict(zip(self.free, self.values[:, piece], strict=True))

    def row(
        self, model: Model, time: Scalar, cells: Sequence[Cells], series: Mapping[str, jax.Array]
    ) -> dict[str, jax.Array]:
        shared = {"mass": 1.0, **series, TIME: time}
        shared |= {TARGET: jnp.interp(time, self.times, self.targets)} | model.parameters
        shared |= dict(zip(model.saved_fields(), series.get("fields", ()), strict=True))
        shared |= self.values_at(time)
        shares = series.get("population_mass")
        return {"costs": jnp.stack([x.value(model, shared, cells, shares) for x in self.costs])}


class Objective:
    """The total cost as a function of a schedule's values, by free parameter and piece.

    `make` sets up a run with a given schedule of saves. Each result is kept among the `parts`.
    """

    def __init__(
        self,
        goal: Goal,
        model: Model,
        schedule: Schedule,
        make: Callable[[Schedule], PureRun],
        effort: str,
        parts: Parts,
    ):
        constants = {k: float(value_of(model, k)) for k in model.parameters if k not in goal.free}
        jumps = goal.costs[0].jumps(constants, schedule.end)
        edges, nodes, weights = _quadrature(schedule, goal.pieces, jumps)
        saved = Schedule(schedule.end, schedule.end, max_step=schedule.max_step)
        saved = dataclasses.replace(saved, more_saves=[*edges, *nodes])
        times, dtype = saved.saves, runtime.default_dtype()
        self._weights = np.zeros(times.size, dtype)
        self._weights[np.searchsorted(times, nodes)] = weights
        targets = 0 * times if goal.target is None else goal.target(times)
        values: Any = None
        steered = Steered(values, times.astype(dtype), targets.astype(dtype), goal.free, goal.costs)
        self._run = dataclasses.replace(make(saved), steering=steered)
        self._effort, self._parts = effort, parts

    def __call__(self, values: np.ndarray) -> float:
        return float(self._kept("cost", _total, values)["cost"])

    def with_gradient(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        found = self._kept("gradient", _with_gradient, values)
        return float(found["cost"]), np.asarray(found["gradient"], float)

    def _kept(self, name: str, function: Callable[..., Part], values: np.ndarray) -> Part:
        program = Program(function, effort=self._effort, large=True)
        given = values.astype(self._weights.dtype), self._run, self._weights
        return self._parts.kept(name, given[0], lambda: jax.device_get(program(*given)))


def _quadrature(schedule: Schedule, pieces: int, jumps: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the times at which the cost may jump, and nodes and weights to integrate it with.

    There are at least as many nodes as the `schedule` has saves.
    """
    end = schedule.end
    edges = np.linspace(0, end, pieces + 1)
    edges = np.union1d(edges, [t for t in jumps if np.abs(edges - t).min() > NEARLY_WHOLE * end])
    longest = min(end / FEWEST_PANELS, 2 * schedule.save_every)
    panels = [
        np.linspace(lower, upper, math.ceil((upper - lower) / longest - NEARLY_WHOLE) + 1)[:-1]
        for lower, upper in itertools.pairwise(edges)
    ]
    starts = np.concatenate(panels)
    lengths = np.diff(starts, append=end)
    return edges, (starts[:, None] + lengths[:, None] * GAUSS).ravel(), np.repeat(lengths / 2, 2)


def _total(values: jax.Array, run: Any, weights: jax.Array) -> Part:
    run = dataclasses.replace(run, steering=dataclasses.replace(run.steering, values=values))
    running, final = run.through(run.first(), None)[1]["costs"][run.saves].T
    return {"cost": jnp.where(weights > 0, weights * running, 0).sum() + final[-1]}


def _with_gradient(values: jax.Array, run: Any, weights: jax.Array) -> Part:
    cost, gradient = jax.value_and_grad(lambda x: _total(x, run, weights)["cost"])(values)
    return {"cost": cost, "gradient": gradient}
