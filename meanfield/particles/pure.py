"""The particle simulator as a pure function of the model's parameters."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from meanfield.analysis.synchrony import History
from meanfield.backend import loops, reversal, runtime
from meanfield.core.refusals import require_choice, require_count
from meanfield.core.timeline import Schedule
from meanfield.models import Model
from meanfield.numerics import accuracy
from meanfield.particles import checks, estimate, statistics
from meanfield.particles.flow import Flow, Interval, State, replica_keys
from meanfield.particles.network import Network
from meanfield.particles.plan import Plan, Sampling
from meanfield.population import (
    Diversity,
    Fluctuation,
    Light,
    Population,
    Protocol,
    Tissue,
    moved_changes,
)
from meanfield.population.wiring import AllToAll, Wiring
from meanfield.runs.command import command


class Carried(NamedTuple):
    """What a pure run carries from one step to the next."""

    state: State
    history: History
    steps: jax.Array
    """The steps since the last stop."""


class PureSimulate(eqx.Module):
    """One network's whole run as a function of some parameters, which JAX can transform.

    `pure_simulate` makes one, and says how to call it.
    """

    flow: Flow
    seed: np.uint32
    stops: tuple[Interval, np.ndarray]
    """The interval that leads to each stop, and whether its synchrony is measured."""
    times: np.ndarray
    saves: np.ndarray
    """The numbers of the stops that are saved."""
    traces: int | None = eqx.field(static=True)
    mode: str = eqx.field(static=True)
    guard: moved_changes.Guard | None = eqx.field(static=True, default=None)
    span: np.ndarray | None = None
    """The numbers of the first stop and of the one after the last, unless all are to be run."""

    @classmethod
    def of(cls, plan: Plan, mode: str) -> "PureSimulate":
        """Set up the run of a `plan`, with loops that suit this `mode` of differentiation."""
        population, sampling, dtype = plan.population, plan.sampling, runtime.default_dtype()
        require_count("particles.traces", sampling.traces, at_least=0)
        network = Network.first(population, dtype)
        network = dataclasses.replace(network, equation=network.equation.for_any_range())
        flow = Flow(network, population.size, sampling.integrator, slots=plan.slots)
        seed, stops = np.uint32(population.seed), (plan.intervals(dtype), plan.measured)
        times, saves = plan.schedule.saves.astype(dtype), np.flatnonzero(plan.stops.saved)
        return cls(flow, seed, stops, times, saves, sampling.traces, mode)

    @property
    def size(self) -> int:
        return self.flow.count

    def padded(self, rows: int) -> "PureSimulate":
        """Return the same run with so many `rows` in each series. The extra ones mean nothing."""
        stops, times, saves = loops.padded((self.stops, self.times, self.saves), rows)
        span = np.array([0, self.stops[1].size], np.int32)
        return dataclasses.replace(self, stops=stops, times=times, saves=saves, span=span)

    def __call__(self, parameters: Mapping[str, Any] | None = None) -> dict[str, jax.Array]:
        equation = self.flow.network.equation.with_parameters(parameters or {})
        run = eqx.tree_at(lambda run: run.flow.network.equation, self, equation)
        if self.guard and parameters:
            self.guard(parameters)
        return run.series(run.through(run.first(), self.span)[1])

    def _key(self) -> jax.Array:
        return replica_keys(self.seed, np.zeros(1, np.int32))[0]

    def first(self) -> Carried:
        start = self.flow.start(self._key())
        history = History.empty((self.flow.count,), start.cells[0].dtype)
        return Carried(start, jax.tree.map(jnp.asarray, history), jnp.int32(0))

    def through(self, first: Carried, span: Any) -> tuple[Carried | None, dict[str, jax.Array]]:
        """Do what `PureSolve.through` does."""
        flow, model, key = self.flow, self.flow.network.model, self._key()
        axis, variable = model.readout_axis, model.variables[model.readout_axis]

        def stepped(now: Carried, stop: tuple) -> Carried:
            return now._replace(
                state=flow.step(now.state, stop[0], now.steps, key), steps=now.steps + 1
            )

        def to_stop(now: Carried, stop: tuple) -> tuple[Carried, dict]:
            return at_stop(now._replace(state=flow.advance(now.state, stop[0], 0, key)), stop)

        def at_stop(now: Carried, stop: tuple) -> tuple[Carried, dict]:
            (state, history, steps), measured = now, stop[1]
            seen = variable.observed(state.cells[axis])
            history = jax.tree.map(
                lambda new, old: jnp.where(measured, new, old), history.extended(seen.real), history
            )
            series = statistics.series(
                state.cells, seen, history, statistics.presence(model, state)
            )
            series["terms"] = statistics.term_measures(model, jnp.stack(state.cells), state)
            if not variable.periodic:
                del series["order_parameter"]
            series["trace_readout"] = seen.real[: self.traces]
            return Carried(state, history, 0 * steps), series

        if self.mode == "forward":
            return loops.collect(to_stop, first, self.stops, span)
        return None, reversal.collect(
            lambda now, stop: now.steps < stop[0].steps, stepped, at_stop, first, self.stops
        )

    def series(self, rows: Mapping[str, jax.Array]) -> dict[str, jax.Array]:
        """Return the series of the saves, from the `rows` of all the stops."""
        model = self.flow.network.model
        series = {name: values[self.saves] for name, values in rows.items()}
        series |= statistics.term_series(
            model, series.pop("terms"), jnp.diff(self.times, prepend=0)
        )
        for name in ("mean", "variance", "readout") if "mass" in series else ():
            series[name] = jnp.where(series["mass"] > 0, series[name].T, jnp.nan).T
        return series | {"time": jnp.asarray(self.times)}

    def warnings(self, series: Mapping[str, Any], error: float | None = None) -> list[str]:
        """Return the warnings that `simulate` would give, from the `series` of a call."""
        far = checks.warnings(self.flow.network.model, self.times, np.asarray(series["extremes"]))
        return accuracy.warnings(error, estimate.SHORTER, self.flow.network.model.variables) + far


@command
def pure_simulate(
    model: Model,
    *,
    end: float = 96.0,
    save_every: float = 1.0,
    discard: float | None = None,
    max_step: float | None = None,
    count: int | None = None,
    seed: int = 0,
    integrator: str = "heun",
    traces: int = 16,
    tissue: Tissue | str | None = None,
    wiring: Wiring = AllToAll(),
    diversity: Mapping[str, Diversity] | None = None,
    fluctuations: Mapping[str, Fluctuation] | None = None,
    common_noise: bool = False,
    light: Light | None = None,
    protocols: Sequence[Protocol] = (),
    mode: str = "reverse",
) -> PureSimulate:
    """`simulate`, for one network, as a function that JAX can transform: see `pure_solve`.

    The random numbers and the step stay the same whatever parameters it is given, so gradients are
    those of one sample path. The default `integrator` can follow noise, which those
    parameters may switch on.
    """
    require_choice("mode", mode, loops.MODES)
    population = Population(
        model, light, protocols, diversity, count, seed, tissue, wiring, fluctuations, common_noise
    )
    schedule = Schedule(end, save_every, discard, max_step)
    plan = Plan.of(population, schedule, Sampling(integrator, traces))
    guard = moved_changes.guard(population, plan.schedule)
    return dataclasses.replace(PureSimulate.of(plan, mode), guard=guard)
