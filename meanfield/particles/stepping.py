"""Many networks stepped together on the device. A batch has arrays of shape (replicas, cells).

Each random number depends on the seed, the replica, the step and the cell alone. A result is
therefore the same however the replicas are batched and the steps split into calls.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from meanfield.lowering import stored
from meanfield.models import Model
from meanfield.models.base import State
from meanfield.particles.integrators import INTEGRATORS, Noise, mean_field


class Interval(NamedTuple):
    """The equal steps from one save to the next."""

    save: ArrayLike
    """The number of the save at its end. The start of the run draws its numbers under 0."""
    start: ArrayLike
    step: ArrayLike


@jax.jit
def replica_keys(seed: ArrayLike, replicas: jax.Array) -> jax.Array:
    # On a CPU, Philox makes normal numbers in 60% of the time of JAX's default generator.
    key = jax.random.key(seed, impl="philox4x32")
    return jax.vmap(functools.partial(jax.random.fold_in, key))(replicas)


@functools.partial(jax.jit, static_argnames="count")
def initial_cells(model: Model, keys: jax.Array, count: int) -> State:
    """`count` independent draws from the model's start, for each replica."""

    def network(key: jax.Array) -> State:
        levels = jax.random.uniform(jax.random.fold_in(key, 0), (len(model.variables), count))
        return [
            model.initial[variable.name].quantile(level, variable.lower, variable.upper)
            for variable, level in zip(model.variables, levels, strict=True)
        ]

    return jax.vmap(network)(keys)


@functools.partial(jax.jit, static_argnames="integrator")
def advance(
    model: Model,
    cells: State,
    keys: jax.Array,
    interval: Interval,
    first: ArrayLike,
    last: ArrayLike,
    *,
    integrator: str,
) -> tuple[State, jax.Array]:
    """Take the interval's steps from `first` up to `last`, and say if all cells stayed finite."""

    def network(cells: State, key: jax.Array) -> State:
        key = jax.random.fold_in(key, interval.save)

        def step(index: jax.Array, cells: State) -> State:
            time = index.astype(cells[0].dtype) * interval.step + interval.start
            noise = stored(
                lambda: _noise(model, time, cells, jax.random.fold_in(key, index)), on_gpu=False
            )
            return INTEGRATORS[integrator](model, time, cells, interval.step, noise)

        return lax.fori_loop(first, last, step, cells)

    cells = jax.vmap(network)(cells, keys)
    return cells, jnp.stack([jnp.isfinite(x).all() for x in cells]).all()


def _noise(model: Model, time: jax.Array, cells: State, key: jax.Array) -> Noise:
    diffusion = model.diffusion(time, cells, mean_field(model, cells))
    return [
        None if spread is None else jax.random.normal(jax.random.fold_in(key, i), x.shape, x.dtype)
        for i, (x, spread) in enumerate(zip(cells, diffusion, strict=True))
    ]
