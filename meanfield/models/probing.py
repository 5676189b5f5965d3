"""What can be learnt of a model's equations by trying them at fixed, scattered states."""

import jax
import jax.numpy as jnp
import numpy as np

from meanfield.models.base import Model
from meanfield.models.checks import check_functions

POINTS = 64


def has_noise(model: Model) -> bool:
    return bool((_terms(model, np.geomspace(1e-3, 1e4, POINTS))[1] > 0).any())


def depends_on_time(model: Model) -> bool:
    now, later = (_terms(model, t) for t in (np.zeros(POINTS), np.geomspace(1e-3, 1e4, POINTS)))
    return not np.array_equal(now, later, equal_nan=True)


def _terms(model: Model, times: np.ndarray) -> np.ndarray:
    check_functions(model)
    lower, upper = model.domain.T
    points = np.random.default_rng(0).uniform(lower, upper, (POINTS, lower.size))
    return np.asarray(
        _evaluate(jax.tree.map(lambda leaf: np.asarray(leaf, float), model), times, points)
    )


@jax.jit
def _evaluate(model: Model, times: jax.Array, points: jax.Array) -> jax.Array:
    def terms(time: jax.Array, point: jax.Array) -> jax.Array:
        state, field = list(point), model.lone_field(list(point))
        noise = [0.0 if d is None else d for d in model.diffusion(time, state, field)]
        return jnp.array([model.drift(time, state, field), noise], float)

    return jax.vmap(terms, out_axes=1)(times, points)
