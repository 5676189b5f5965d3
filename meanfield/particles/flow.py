"""The flow of a network from state to state, which every driver of particles runs.

Each random number depends on the seed, the replica, the step and the cell alone. A result is
therefore the same however the replicas are batched and the steps split into calls.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.random import fold_in
from jax.typing import ArrayLike

from meanfield.core import loops
from meanfield.core.lowering import materialise
from meanfield.core.shapes import Flag, PerCell
from meanfield.models.table import joint_table
from meanfield.particles.integrators import INTEGRATORS
from meanfield.particles.network import Draw, Network

FEW_CELLS = 16


class State(NamedTuple):
    """All that changes from one step to the next. A checkpoint stores it whole."""

    cells: Sequence[PerCell]
    fluctuations: dict[str, PerCell]


class Interval(NamedTuple):
    """The equal steps from one stop to the next. A run stops at each save and each switch."""

    stop: ArrayLike
    """The number of the stop at its end. The start of the run draws its random numbers under 0."""
    steps: ArrayLike
    start: ArrayLike
    dt: ArrayLike
    middle: ArrayLike


class Flow(eqx.Module):
    """A network with its integrator. Each method follows the one replica whose `key` it is."""

    network: Network
    count: int = eqx.field(static=True)
    integrator: str = eqx.field(static=True)
    halved: Flag | None = None
    """For a pair of runs on one Brownian path, whether this is the one with half steps."""

    @property
    def effort(self) -> str:
        """The compiler's. It must not depend on a run's length, or a resumed run would differ."""
        return "modest" if self.count <= FEW_CELLS else "full"

    def start(self, key: jax.Array) -> State:
        """Independent draws from the model's start."""
        model, count, key = self.network.model, self.count, fold_in(key, 0)
        levels = materialise(lambda: jax.random.uniform(key, (len(model.variables), count)))
        cells = [
            model.initial[variable.name].draw(level, variable.lower, variable.upper)
            for variable, level in zip(model.variables, levels, strict=True)
        ]
        if table := joint_table(model.initial, model.names):
            cells = table.draw(key, count, model.domain)
        fluctuations = enumerate(self.network.fluctuations.items())
        return State(cells, {name: f.draw(fold_in(key, i), count) for i, (name, f) in fluctuations})

    def step(self, state: State, interval: Interval, index: jax.Array, key: jax.Array) -> State:
        """The step numbered `index` in its interval."""
        network, (cells, before) = self.network, state
        whole = index if self.halved is None else jnp.where(self.halved, index // 2, index)
        key = fold_in(fold_in(key, interval.stop), whole)
        time = index.astype(cells[0].dtype) * interval.dt + interval.start
        terms = jax.eval_shape(network.terms, time, cells)
        noisy = [i for i, (_, D) in enumerate(terms) if D is not None and self.integrator != "rk4"]
        shape = () if network.common_noise else cells[0].shape

        def normal(number: ArrayLike, shape: tuple[int, ...]) -> jax.Array:
            found = jax.random.normal(fold_in(key, number), shape)
            if self.halved is None:
                return found
            bridge = jax.random.normal(fold_in(key, 2**20 + number), shape)
            half = (found + jnp.where(index % 2 == 0, bridge, -bridge)) * 0.5**0.5
            return jnp.where(self.halved, half, found)

        def draw() -> tuple[jax.Array | None, dict[str, PerCell]]:
            # All at once, so that the generator is compiled once however many variables there are.
            drawn = (
                jax.vmap(lambda i: normal(i, shape))(np.array(noisy, np.int32)) if noisy else None
            )
            coloured = {
                name: each.relax(before[name], interval.dt, each.sd * normal(i, before[name].shape))
                for i, (name, each) in enumerate(network.fluctuations.items(), len(cells))
            }
            return drawn, coloured

        # Unless it is stored, a CPU draws the noise again for each reading.
        drawn, after = materialise(draw, on_gpu=False)
        white = {axis: drawn[row] for row, axis in enumerate(noisy)}  # type: ignore[index]
        noise = [white.get(axis) for axis in range(len(cells))]
        halfway = {name: (eta + before[name]) / 2 for name, eta in after.items()}
        equation = network.equation.over_step(interval.middle, halfway)
        network = dataclasses.replace(network, equation=equation)
        return State(INTEGRATORS[self.integrator](network, time, cells, interval.dt, noise), after)

    def advance(
        self, state: State, interval: Interval, first: ArrayLike, key: jax.Array, mode: str
    ) -> State:
        """Take the interval's steps from the one numbered `first`."""
        return loops.repeat(
            lambda now: now[0] < interval.steps,
            lambda now: (now[0] + 1, self.step(now[1], interval, now[0], key)),
            (jnp.asarray(first, jnp.int32), state),
            mode,
        )[1]


def replica_keys(seed: ArrayLike, replicas: jax.Array) -> jax.Array:
    # On a CPU, Philox makes normal numbers in 60% of the time of JAX's default generator.
    key = jax.random.key(seed, impl="philox4x32")
    return jax.vmap(functools.partial(fold_in, key))(replicas)


def start(flow: Flow, keys: jax.Array) -> State:
    """`Flow.start` for a batch of replicas, which lie along a leading axis."""
    return jax.vmap(flow.start)(keys)


def advance(
    flow: Flow, draws: Draw, keys: jax.Array, batch: State, interval: Interval, first: ArrayLike
) -> State:
    """`Flow.advance` for a batch."""

    def replica(draw: Draw, key: jax.Array, state: State) -> State:
        own = dataclasses.replace(flow, network=flow.network.drawn(draw))
        return own.advance(state, interval, first, key, "forward")

    return jax.vmap(replica)(draws, keys, batch)
