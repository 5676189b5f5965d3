"""The particle simulator as a pure function of the model's parameters."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from meanfield.analysis.synchrony import History
from meanfield.core import loops, runtime, timeline
from meanfield.core.refusals import require_choice, require_count
from meanfield.models import Model
from meanfield.models.checks import check_digits, check_functions
from meanfield.models.diversity import Diversity
from meanfield.models.forcing import Protocol
from meanfield.models.light import Light
from meanfield.models.tissue import Tissue
from meanfield.particles import stepping
from meanfield.particles.fluctuation import Fluctuation
from meanfield.particles.integrators import INTEGRATORS
from meanfield.particles.network import Draw, Network
from meanfield.particles.population import Population
from meanfield.particles.stepping import Batch, Interval
from meanfield.particles.survey import survey
from meanfield.particles.wiring import AllToAll, Wiring


class PureSimulate(eqx.Module):
    """See `pure_simulate`."""

    network: Network
    draw: Draw
    seed: jax.Array
    stops: tuple[Interval, np.ndarray, np.ndarray]
    """The interval that leads to each stop, its steps, and whether its synchrony is measured."""
    times: np.ndarray
    saved: np.ndarray
    count: int = eqx.field(static=True)
    traces: int = eqx.field(static=True)
    integrator: str = eqx.field(static=True)
    mode: str = eqx.field(static=True)

    def __call__(self, parameters: Mapping[str, Any] | None = None) -> dict[str, jax.Array]:
        model = self.network.model.with_traced(parameters or {}, fixed=self.draw.values)
        network, axis = dataclasses.replace(self.network, model=model), model.readout_axis
        keys = stepping.replica_keys(self.seed, np.zeros(1, np.int32))
        start = jax.tree.map(lambda x: x[0], stepping.initial_batch(network, keys, self.count))
        network = network.drawn(self.draw)

        def to_stop(carried: tuple[Batch, History], stop: tuple) -> tuple[tuple, dict]:
            (batch, history), (interval, steps, measured) = carried, stop
            _, batch = loops.repeat(
                lambda now: now[0] < steps,
                lambda now: (
                    now[0] + 1,
                    stepping.step(network, now[1], interval, now[0], keys[0], self.integrator),
                ),
                (jnp.zeros_like(steps), batch),
                self.mode,
            )
            cells, seen = jnp.stack(batch.cells), model.variables[axis].observed(batch.cells[axis])
            history = jax.tree.map(
                lambda new, old: jnp.where(measured, new, old), history.extended(seen.real), history
            )
            series = {
                "mean": cells.mean(axis=1),
                "variance": cells.var(axis=1),
                "readout": seen.real.mean(),
                "synchrony": history.variance_ratio(),
                "trace_readout": seen.real[: self.traces],
            }
            if model.variables[axis].periodic:
                series["order_parameter"] = jnp.abs(seen.mean())
            return (batch, history), series

        history = jax.tree.map(jnp.asarray, History.empty((self.count,), start.cells[0].dtype))
        series = loops.collect(to_stop, (start, history), self.stops, self.mode)
        return {name: values[self.saved] for name, values in series.items()} | {
            "time": jnp.asarray(self.times)
        }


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
    require_choice("particles.integrator", integrator, INTEGRATORS)
    require_count("particles.traces", traces, at_least=0)
    cells = Population.of(
        model,
        count=count,
        seed=seed,
        tissue=tissue,
        wiring=wiring,
        diversity=diversity,
        fluctuations=fluctuations,
        common_noise=common_noise,
        light=light,
        protocols=protocols,
    )
    dtype = runtime.default_dtype()
    check_functions(model)
    check_digits(model, dtype)
    times = timeline.save_times(end, save_every)
    stops, network = timeline.stops(times, cells.forcing.switches(end)), cells.network(dtype)
    span = timeline.describe(end, save_every, discard, timeline.step_limit(end, max_step))
    if max_step is None:
        span["max_step"] = min(span["max_step"], survey(cells, network, stops.times, 1).step)
    steps = np.append(0, timeline.steps(stops.times, span["max_step"])).astype(np.int32)
    starts, numbers = np.append(0, stops.times[:-1]), np.arange(steps.size, dtype=np.int32)
    lengths = (stops.times - starts) / np.maximum(steps, 1)
    intervals = Interval(numbers, *np.array([starts, lengths, (starts + stops.times) / 2], dtype))
    return PureSimulate(
        network=network,
        draw=jax.tree.map(lambda array: array[0], cells.draw([0], dtype)),
        seed=jax.device_put(np.uint32(cells.seed)),
        stops=(intervals, steps, stops.saved & (stops.times >= span["discard"])),
        times=times.astype(dtype),
        saved=np.flatnonzero(stops.saved),
        count=cells.count,
        traces=traces,
        integrator=integrator,
        mode=mode,
    )
