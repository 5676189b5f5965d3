"""The particle simulator as a pure function of the model's parameters."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from meanfield.backend import loops, reversal, runtime
from meanfield.core.refusals import require_choice, require_count
from meanfield.core.timeline import Schedule
from meanfield.equation.equation import Equation
from meanfield.errors import InputError
from meanfield.models import Model, Populations
from meanfield.numerics import accuracy
from meanfield.particles import checks, estimate, measures
from meanfield.particles.coupled import flow_of
from meanfield.particles.flow import Flow, Interval, State, replica_keys
from meanfield.particles.integrators import chosen
from meanfield.particles.network import Draw
from meanfield.particles.plan import Plan, Sampling
from meanfield.particles.step_choice import steps_for
from meanfield.population import (
    Diversity,
    Fluctuation,
    Light,
    Population,
    Protocol,
    Tissue,
)
from meanfield.population.groups import with_equations
from meanfield.population.moving_switches import NEAR_A_STEP, Refined
from meanfield.population.wiring import AllToAll, Wiring
from meanfield.runs.command import command
from meanfield.runs.pure import Cells, PureRun
from meanfield.storage import pooling

ROWS = ("mean", "variance", *measures.NETWORK, "extremes", "terms", "trace_readout", "signals")
"""What is kept of a population at each stop."""


def _row(population: int, name: str) -> str:
    return f"{name}_{population}" if population else name


class Carried(NamedTuple):
    """What a pure run carries from one step to the next."""

    state: State
    history: Any
    steps: jax.Array
    """The steps since the last stop."""


class PureSimulate(PureRun):
    """One network's whole run as a function of some parameters, which JAX can transform.

    `pure_simulate` makes one, and says how to call it. The flag of a stop says whether its
    synchrony is measured.
    """

    flow: Flow
    seed: np.uint32
    times: np.ndarray
    traces: int | None = eqx.field(static=True)

    @classmethod
    def of(cls, plan: Plan, mode: str) -> "PureSimulate":
        """Set up the run of a `plan`, with loops that suit this `mode` of differentiation."""
        population, sampling, dtype = plan.population, plan.sampling, runtime.default_dtype()
        require_count("particles.traces", sampling.traces, at_least=0)
        if sampling.integrator == "implicit" and mode == "reverse":
            raise InputError(
                "The cells take implicit steps, which can be differentiated only with "
                'mode="forward".'
            )
        flow = flow_of(population, dtype, sampling.integrator, stack=False, slots=plan.slots)
        draw = jax.tree.map(lambda x: x[0], Draw.of(population, [0], dtype))
        flow = with_equations(Equation.for_any_range, flow.drawn(draw))
        seed, stops = np.uint32(population.seed), (plan.intervals(dtype), plan.measured)
        times, saves = plan.schedule.saves.astype(dtype), np.flatnonzero(plan.stops.saved)
        return cls(flow, stops, saves, mode, seed, times, sampling.traces)

    @property
    def size(self) -> int:
        return self.flow.count

    def padded(self, rows: int) -> "PureSimulate":
        """Return the same run with so many `rows` in each series. The extra ones mean nothing."""
        stops, times, saves = loops.padded((self.stops, self.times, self.saves), rows)
        span = np.array([0, self.stops[1].size], np.int32)
        return dataclasses.replace(self, stops=stops, times=times, saves=saves, span=span)

    def cut(self, intervals: Interval, new: Refined) -> Interval:
        old, lengths = jax.tree.map(lambda x: x[new.source], intervals), new.ends - new.starts
        dt = jnp.where(old.dt > 0, old.dt, 1)
        steps = jnp.where(lengths > 0, jnp.maximum(jnp.round(lengths / dt), 1), 0)
        # Each step that is not cut keeps its random numbers.
        added = np.arange(lengths.size, dtype=np.int32) + np.int32(len(self.stops[1]))
        return Interval(
            stop=jnp.where(lengths / dt > 1 - 2 * NEAR_A_STEP, old.stop, added),
            skipped=jnp.round((new.starts - old.start) / dt).astype(jnp.int32),
            steps=steps.astype(jnp.int32),
            start=new.starts,
            dt=lengths / jnp.maximum(steps, 1),
            middle=(new.starts + new.ends) / 2,
            after_save=old.after_save & (new.starts <= jnp.asarray(intervals.end)[new.source - 1]),
            switch=new.switch,
        )

    def _key(self) -> jax.Array:
        return replica_keys(self.seed, np.zeros(1, np.int32))[0]

    def first(self) -> Carried:
        start = self.flow.first_move(self.flow.start(self._key()))
        return Carried(start, measures.empty_history(self.flow, start), jnp.int32(0))

    def through(self, first: Carried, span: Any) -> tuple[Carried | None, dict[str, jax.Array]]:
        key = self._key()

        def stepped(now: Carried, stop: tuple) -> Carried:
            state = self.flow_in(stop[0]).step(now.state, stop[0], now.steps, key)
            return now._replace(state=state, steps=now.steps + 1)

        def to_stop(now: Carried, stop: tuple) -> tuple[Carried, dict]:
            state = self.flow_in(stop[0]).advance(now.state, stop[0], 0, key)
            return at_stop(now._replace(state=state), stop)

        def at_stop(now: Carried, stop: tuple) -> tuple[Carried, dict]:
            (state, history, steps), (interval, measured), flow = now, stop, self.flow_in(stop[0])
            longer = measures.extended(flow, state, history)
            history = jax.tree.map(lambda new, old: jnp.where(measured, new, old), longer, history)
            ratios, pooled = measures.together(flow, state, history)
            own = flow.by_group(functools.partial(self._seen, interval=interval), state, ratios)
            parts = enumerate([*flow.by_population(own), pooled])
            rows = {_row(number, name): x for number, part in parts for name, x in part.items()}
            if self.steering:
                model = flow.network.equation.over_step(interval.middle).at(interval.end).model
                cells = flow.by_population(flow.by_group(_cells, state))
                one = self._gathered({k: x[None] for k, x in rows.items()}, interval.end[None])
                rows = self.steering.row(
                    model, interval.end, cells, {k: x[0] for k, x in one.items()}
                )
            return Carried(state, history, 0 * steps), rows

        if self.mode == "forward":
            return loops.collect(to_stop, first, self.stops, span)
        return None, reversal.collect(
            lambda now, stop: now.steps < stop[0].steps, stepped, at_stop, first, self.stops
        )

    def series(self, rows: Mapping[str, jax.Array]) -> dict[str, jax.Array]:
        return self._gathered({name: x[self.saves] for name, x in rows.items()}, self.times)

    def _gathered(self, rows: Mapping[str, jax.Array], times: Any) -> dict[str, jax.Array]:
        model, lapse = self.flow.network.model, jnp.diff(times, prepend=0)
        members = [*model.members.values()] if isinstance(model, Populations) else [model]
        *own, pooled = (
            {name: rows[key] for name in ROWS if (key := _row(number, name)) in rows}
            for number in range(len(members) + 1)
        )
        side_by_side = {"extremes": jnp.concatenate([x.pop("extremes") for x in own], axis=-1)}
        traces = [series.pop("trace_readout") for series in own]
        if model.populations:
            fewest = min(each.shape[-1] for each in traces)
            side_by_side["population_trace_readout"] = jnp.stack([x[:, :fewest] for x in traces], 1)
        else:
            side_by_side["trace_readout"] = traces[0]
        for member, series in zip(members, own, strict=True):
            series |= measures.term_series(member, series.pop("terms"), lapse)
            for name in ("mean", "variance", "readout", "signals") if "mass" in series else ():
                series[name] = jnp.where(series["mass"] > 0, series[name].T, jnp.nan).T
            series |= measures.with_fields(member, series, series.pop("signals"))
        return pooling.series(model, own, pooled) | side_by_side | {"time": jnp.asarray(times)}

    def _seen(self, flow: Flow, state: State, synchrony: jax.Array, interval: Interval) -> dict:
        """Return one population's `ROWS` at the end of an `interval`."""
        series, seen = measures.series(flow, state, synchrony), measures.readout(flow, state)
        if not jnp.iscomplexobj(seen):
            del series["order_parameter"]
        signals = measures.signals(flow, state, interval)
        return series | {"trace_readout": seen.real[: self.traces], "signals": signals}

    def warnings(self, series: Mapping[str, Any], error: float | None = None) -> list[str]:
        """Return the warnings that `simulate` would give, from the `series` of a call."""
        far = checks.warnings(self.flow.network.model, self.times, np.asarray(series["extremes"]))
        return accuracy.warnings(error, estimate.SHORTER, self.flow.network.model.variables) + far


def _cells(flow: Flow, state: State) -> Cells:
    cells, present = flow.by_variable(state), measures.presence(flow.network.model, state)
    return Cells(
        list(cells), jnp.ones_like(cells[0]) if present is None else present.astype(cells.dtype)
    )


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
    if (integrator, plan.sampling.integrator, mode) == ("auto", "implicit", "reverse"):
        explicit = chosen(integrator, noisy=steps_for(population, plan.stops).noisy)
        plan = Plan.of(population, schedule, Sampling(explicit, traces))
    return PureSimulate.of(plan, mode).guarded(population, plan.schedule)
