"""A look at a model across its domain, to choose an integrator and a step for it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from meanfield.models import Model

POINTS = 2048

TURN = 0.05
"""The step, as a fraction of the time scale of the model's fastest local mode."""

STRIDE = 0.02
"""The furthest that drift or one standard deviation of noise moves a cell, in domain lengths."""


class Survey(NamedTuple):
    noisy: bool
    step: float
    """A step that resolves the model at 99% of the points that were tried."""


def survey(model: Model, end: float) -> Survey:
    """Evaluate the model at fixed, scattered states and times. Needs `model.astype` first."""
    random = np.random.default_rng(0)
    lower, length = np.array([[v.lower, v.length] for v in model.variables]).T
    points = lower + length * random.random((POINTS, len(lower)))
    jacobians, drifts, diffusions = (
        np.asarray(values, float)
        for values in _local_terms(model, end * random.random(POINTS), points)
    )
    finite = np.isfinite(jacobians).all(axis=(1, 2))
    rates = (
        np.abs(np.linalg.eigvals(jacobians[finite])).max(axis=1) / TURN,
        (np.abs(drifts) / (STRIDE * length)).max(axis=1),
        (2 * diffusions / (STRIDE * length) ** 2).max(axis=1),
    )
    fastest = max(np.quantile([0, *rate[np.isfinite(rate)]], 0.99) for rate in rates)
    step = float(f"{1 / fastest:.2g}") if fastest > 0 else np.inf
    return Survey(noisy=bool((diffusions != 0).any()), step=step)


@jax.jit
def _local_terms(model: Model, times: jax.Array, points: jax.Array) -> tuple[jax.Array, ...]:
    def at(time: jax.Array, point: jax.Array) -> tuple[jax.Array, ...]:
        field = [jnp.asarray(signal, point.dtype) for signal in model.signal(list(point))]

        def drift(point: jax.Array) -> jax.Array:
            return jnp.array(model.drift(time, list(point), field), point.dtype)

        diffusion = [0.0 if d is None else d for d in model.diffusion(time, list(point), field)]
        return jax.jacfwd(drift)(point), drift(point), jnp.array(diffusion, point.dtype)

    return jax.vmap(at)(times, points)
