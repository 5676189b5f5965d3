"""Switches whose times depend on parameters, as that of `t < ts` does, in a run that JAX traces.

The run gets a stop at each switch, wherever the parameters put it. A switch that comes later by δ
leaves the earlier equation in force for δ longer. So over a brief stretch after each one, the
equation gains δ/length times the difference of its two sides. That is 0, but its derivative is not.
"""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from meanfield.backend import tracing
from meanfield.backend.programs import brief
from meanfield.core.timeline import Switch
from meanfield.models import Model
from meanfield.population.switches import SAMPLES, levels, reads_time, switch_times

AHEAD = 1.5
"""Switches are looked for up to this many times the run's length, since they may move into it."""

ON_THE_SWITCH = 1e-9
"""A formula has its root on a switch if the two are within this share of the run's length."""

NEAR_A_STEP = 0.01
"""A time within this share of a fixed step from its end counts as on it."""

NEWTON_STEPS = 6


class Refined(NamedTuple):
    """A run's intervals, once they are cut at the switches."""

    starts: jax.Array
    ends: jax.Array
    source: jax.Array
    """The number of the old interval in which each lies."""
    is_old: jax.Array
    """Whether each ends on that one's stop."""
    places: jax.Array
    """The new number of each old stop."""
    switch: Switch


class MovingSwitches(eqx.Module):
    """Those switches of a `model` that some parameter moves."""

    model: Model
    times: np.ndarray
    branches: np.ndarray
    """For each, which of the model's `levels` reaches a whole number there."""
    roots: np.ndarray
    """That number."""
    rates: dict[str, np.ndarray]
    """How fast the `times` change with each parameter that moves any."""
    shared: tuple[str, ...] = eqx.field(static=True)
    """The parameters that move one switch away from another at the same time."""

    @classmethod
    def of(cls, model: Model, end: float) -> "MovingSwitches | None":
        """Return them for a run to this `end`, or `None` if there are none."""
        with jax.enable_x64(True), tracing.eagerly():
            if not reads_time(model) or any(map(tracing.is_traced, jax.tree.leaves(model))):
                return None
            samples = np.linspace(0, AHEAD * end, SAMPLES)
            times = np.append(0, switch_times(model, AHEAD * end, samples))
            given = model, {name: float(value_of(model, name)) for name in model.forceable}, times
            values, whole, speeds, slopes = jax.device_get(brief(_slopes)(*given))
        roots = np.where(whole, np.round(values), 0)
        met = np.abs(values - roots) < ON_THE_SWITCH * end * np.abs(speeds)
        rates = {k: np.where(met, -x / np.where(met, speeds, 1), 0) for k, x in slopes.items()}
        if not (rates := {name: x for name, x in rates.items() if x.any()}):
            return None
        moves = np.any([*rates.values()], axis=0)
        rows = np.flatnonzero(moves.any(axis=1))
        chosen = rows, moves[rows].argmax(axis=1)
        shared = [
            name
            for name, x in rates.items()
            if (met[rows] & ~np.isclose(x[rows], x[chosen][:, None])).any()
        ]
        rates = {name: x[chosen] for name, x in rates.items()}
        return cls(model, times[rows], chosen[1].astype(np.int32), roots[chosen], rates, (*shared,))

    def at(self, values: Mapping[str, Any]) -> jax.Array:
        """Return their times, with derivatives, at other `values` of some parameters."""
        values = {name: jnp.asarray(value, float) for name, value in values.items()}
        model, guess = self.model.with_values(values), jnp.asarray(self.times, float)
        for name in sorted(values.keys() & self.rates.keys()):
            guess += jnp.asarray(self.rates[name], float) * (
                values[name] - value_of(self.model, name)
            )

        def own(time: jax.Array, branch: Any, root: jax.Array) -> jax.Array:
            def step(model: Model, time: jax.Array) -> jax.Array:
                gap, speed = jax.jvp(
                    lambda t: levels(model, t)[0][branch], (time,), (1 + 0 * time,)
                )
                return (root - gap) / lax.stop_gradient(speed)

            still = lax.stop_gradient(model)
            found = lax.fori_loop(0, NEWTON_STEPS, lambda _, t: t + step(still, t), time)
            found = jnp.where(jnp.isfinite(found), found, time)
            last = step(model, found)
            return found + (last - lax.stop_gradient(last))

        return jax.vmap(own)(
            lax.stop_gradient(guess), self.branches, jnp.asarray(self.roots, float)
        )

    def refined(
        self, values: Mapping[str, Any], stops: jax.Array, count: Any, steps: jax.Array | None
    ) -> Refined:
        """Cut the intervals that end at the first `count` of some `stops`. The rest stay last.

        If each has `steps` of a fixed length, it is also cut round the step that holds a switch.
        """
        moved, end = self.at(values), stops.max()
        times = lax.stop_gradient(moved)
        brief = end * max(64 * float(jnp.finfo(stops.dtype).eps), 1e-8)
        valid = jnp.where(np.arange(stops.size, dtype=np.int32) < count, stops, jnp.inf)
        cuts = jnp.clip(jnp.stack([times, times + brief]), 0, end)
        if steps is not None:
            holding = jnp.searchsorted(valid, cuts)
            step = jnp.where(steps[holding] > 0, steps[holding], end)
            left = (valid[holding] - cuts) / step
            whole = jnp.stack([jnp.ceil(left[0] - NEAR_A_STEP), jnp.floor(left[1] + NEAR_A_STEP)])
            cuts = jnp.vstack([cuts, jnp.clip(valid[holding] - whole * step, 0, end)])
        ends = jnp.append(valid, cuts)
        order = jnp.argsort(ends).astype(jnp.int32)
        ends, is_old = jnp.minimum(ends[order], end), order < stops.size
        starts = jnp.append(ends[:1], ends[:-1])
        source = jnp.where(is_old, order, jnp.searchsorted(valid, ends).astype(jnp.int32))

        # Each interval belongs to the last switch before it, if that is only just past.
        rising = jnp.argsort(times)
        latest = rising[jnp.maximum(jnp.searchsorted(times[rising], starts, "right") - 1, 0)]
        first, last = times[latest], times[latest] + brief
        within = (first <= starts) & (ends <= last) & (starts < ends)
        weights = jnp.where(within, (moved - times)[latest] / (last - first), 0)
        switch = Switch(weights, jnp.where(within, first - brief, (starts + ends) / 2))
        places = jnp.argsort(order).astype(jnp.int32)[: stops.size]
        return Refined(starts, ends, source, is_old, places, switch)


def value_of(model: Model, name: str) -> Any:
    """Return a parameter's value. If several populations have it, this is the first one's."""
    return model.parameter([*model.targets(name), name][0])


def _slopes(model: Model, values: dict[str, jax.Array], times: jax.Array) -> tuple:
    """Return the `levels` at some `times`, and their derivatives by the time and by parameters."""

    def moved(name: str, time: jax.Array, value: jax.Array) -> jax.Array:
        return levels(model.with_values({name: value}), time)[0]

    def at(time: jax.Array) -> tuple:
        slopes = {k: jax.jacfwd(functools.partial(moved, k, time))(x) for k, x in values.items()}
        return *levels(model, time), jax.jacfwd(lambda t: levels(model, t)[0])(time), slopes

    return jax.vmap(at)(times)
