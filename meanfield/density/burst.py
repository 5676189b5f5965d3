"""The work that a device does between two returns to the host: many steps, and their saves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from meanfield.backend import loops
from meanfield.backend.programs import Program
from meanfield.core.shapes import Flag
from meanfield.core.timeline import Interval
from meanfield.density.observation import Observation, observe
from meanfield.density.stepping import State, Stepping, advance


class Burst(NamedTuple):
    """The outcome of one call to the device: the state reached, and the saves on the way."""

    state: State
    stops: jax.Array
    """How many of the stops were reached."""
    steps: jax.Array
    seen: list[Observation]
    """By group of populations, a row for each stop. Only those reached and saved hold anything."""


def _burst(
    flow: Stepping,
    state: State,
    intervals: Interval,
    saved: jax.Array,
    stops: jax.Array,
    steps: jax.Array,
    *,
    devices: jax.sharding.Mesh | None,
    whole: bool = True,
) -> Burst:
    """Go through the `intervals`, until so many `stops` or `steps` are done or no step can work."""

    def unfinished(now: Burst) -> Flag:
        return (now.stops < stops) & (now.steps < steps) & ~now.state.failed

    def to_stop(now: Burst) -> Burst:
        interval = jax.tree.map(lambda values: values[now.stops], intervals)
        state = advance(flow, now.state, interval, steps - now.steps, devices=devices)
        arrived = flow.arrived(state, interval) & ~state.failed
        state = state._replace(elapsed=jnp.where(arrived, flow.lag(state, interval), state.elapsed))
        wanted = arrived & saved[now.stops]
        seen = loops.entered(
            now.seen, now.stops, wanted, lambda: observe(flow, state, interval, whole)
        )
        state = state.once_saved(wanted)
        return Burst(state, now.stops + arrived.astype(stops.dtype), now.steps + state.steps, seen)

    first = jax.tree.map(lambda values: values[0], intervals)
    table = loops.blank_table(observe.eval_shape(flow, state, first, whole), saved.size)
    return jax.lax.while_loop(unfinished, to_stop, Burst(state, 0 * stops, 0 * steps, table))


burst = Program(_burst, donate=1, large=True)
