"""Many networks stepped together on the device. A batch has arrays of shape (replicas, cells).

Each random number depends on the seed, the replica, the step and the cell alone. A result is
therefore the same however the replicas are batched and the steps split into calls.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.random import fold_in
from jax.typing import ArrayLike

from meanfield.core.lowering import stored
from meanfield.models.base import State
from meanfield.models.table import joint_table
from meanfield.particles.integrators import INTEGRATORS, Noise
from meanfield.particles.network import Draw, Network


class Batch(NamedTuple):
    """All that changes from one step to the next."""

    cells: State
    etas: dict[str, jax.Array]
    """The state of each fluctuation."""


class Interval(NamedTuple):
    """The equal steps from one stop to the next. A run stops at each save and each switch."""

    stop: ArrayLike
    """The number of the stop at its end. The start of the run draws its random numbers under 0."""
    start: ArrayLike
    step: ArrayLike
    middle: ArrayLike


@jax.jit
def replica_keys(seed: ArrayLike, replicas: jax.Array) -> jax.Array:
    # On a CPU, Philox makes normal numbers in 60% of the time of JAX's default generator.
    key = jax.random.key(seed, impl="philox4x32")
    return jax.vmap(functools.partial(fold_in, key))(replicas)


@functools.partial(jax.jit, static_argnames="count")
def initial_batch(network: Network, keys: jax.Array, count: int) -> Batch:
    """`count` independent draws from the model's start, for each replica."""
    model = network.model

    def replica(key: jax.Array) -> Batch:
        key = fold_in(key, 0)
        levels = stored(lambda: jax.random.uniform(key, (len(model.variables), count)))
        cells = [
            model.initial[variable.name].draw(level, variable.lower, variable.upper)
            for variable, level in zip(model.variables, levels, strict=True)
        ]
        if table := joint_table(model.initial, model.names):
            cells = table.draw(key, count, model.domain)
        fluctuations = enumerate(network.fluctuations.items())
        return Batch(cells, {name: f.draw(fold_in(key, i), count) for i, (name, f) in fluctuations})

    return jax.vmap(replica)(keys)


@functools.partial(jax.jit, static_argnames="integrator")
def advance(
    network: Network,
    draws: Draw,
    keys: jax.Array,
    batch: Batch,
    interval: Interval,
    first: ArrayLike,
    last: ArrayLike,
    *,
    integrator: str,
) -> tuple[Batch, jax.Array]:
    """Take the interval's steps from `first` up to `last`, and say if all cells stayed finite."""

    def replica(draw: Draw, key: jax.Array, batch: Batch) -> Batch:
        own = network.drawn(draw)
        return lax.fori_loop(
            first,
            last,
            lambda index, batch: step(own, batch, interval, index, key, integrator),
            batch,
        )

    batch = jax.vmap(replica)(draws, keys, batch)
    return batch, jnp.stack([jnp.isfinite(x).all() for x in batch.cells]).all()


def step(
    network: Network,
    batch: Batch,
    interval: Interval,
    index: jax.Array,
    key: jax.Array,
    integrator: str,
) -> Batch:
    """The step numbered `index` in its interval, for the one replica whose `key` it is."""
    cells, key = batch.cells, fold_in(fold_in(key, interval.stop), index)
    time = index.astype(cells[0].dtype) * interval.step + interval.start
    _, diffusions = jax.eval_shape(network.terms, time, cells)
    shape = () if network.common_noise else cells[0].shape

    def draw() -> tuple[Noise, dict[str, jax.Array]]:
        white = [
            None
            if terms is None or integrator == "rk4"
            else jax.random.normal(fold_in(key, i), shape)
            for i, terms in enumerate(diffusions)
        ]
        etas = {
            name: fluctuation.advance(batch.etas[name], interval.step, fold_in(key, i))
            for i, (name, fluctuation) in enumerate(network.fluctuations.items(), len(cells))
        }
        return white, etas

    # Unless it is stored, a CPU draws the noise again for each reading.
    noise, etas = stored(draw, on_gpu=False)
    halfway = {name: (eta + batch.etas[name]) / 2 for name, eta in etas.items()}
    network = network.over_step(interval.middle, halfway)
    return Batch(INTEGRATORS[integrator](network, time, cells, interval.step, noise), etas)
