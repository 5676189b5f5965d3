"""A look at a network's equations across their domain, to choose an integrator and a step."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from meanfield.models.diversity import TIME_SCALE
from meanfield.particles.network import Draw, Network
from meanfield.particles.population import Population

POINTS = 2048
REPLICAS = 16

TURN = 0.05
"""The step, as a fraction of the time scale of the model's fastest local mode."""

STABLE = 2.5
"""The same, for a model that names its own step: then this only guards stability."""

STRIDE = 0.02
"""The furthest that drift or one standard deviation of noise moves a cell, in domain lengths."""


class Survey(NamedTuple):
    noisy: bool
    step: float
    """A step that resolves the model at 99% of the points that were tried."""


def survey(population: Population, network: Network, stops: np.ndarray, replicas: int) -> Survey:
    """Evaluate the equations at fixed, scattered states, times and cells."""
    model, random = population.model, np.random.default_rng(0)
    lower, length = model.domain[:, 0], np.ptp(model.domain, axis=1)
    points = lower + length * random.random((POINTS, len(lower)))
    # Half are spread over time and half over the stops, so that a brief protocol is seen too.
    anywhere, by_stop = random.random((2, POINTS // 2))
    times = [*anywhere * stops[-1], *np.interp(by_stop, np.linspace(0, 1, len(stops)), stops)]
    values = {
        name: np.concatenate([population.values(name, r) for r in range(min(replicas, REPLICAS))])
        for name in population.diversity
    }
    shortest = values.pop(TIME_SCALE, np.ones(1)).min()
    sample = {name: random.choice(drawn, POINTS) for name, drawn in values.items()}

    alone = dataclasses.replace(network, links=None, lit=1.0)
    jacobians, drifts, diffusions = (
        np.asarray(terms, float) for terms in _local_terms(alone, sample, np.array(times), points)
    )
    finite = np.isfinite(jacobians).all(axis=(1, 2))
    turning = np.abs(np.linalg.eigvals(jacobians[finite])).max(axis=1)
    if model.max_step is None:
        travel = (np.abs(drifts) / (STRIDE * length)).max(axis=1)
        rates = [turning / TURN, travel, (2 * diffusions / (STRIDE * length) ** 2).max(axis=1)]
    else:
        rates = [turning / STABLE, np.full(POINTS, 1 / model.max_step)]
    fastest = max(np.quantile([0, *rate[np.isfinite(rate)]], 0.99) for rate in rates) / shortest
    fastest = max([fastest, *(5 / f.correlation_time for f in population.fluctuations.values())])
    step = float(f"{1 / fastest:.2g}") if fastest > 0 else np.inf
    return Survey(noisy=bool((diffusions != 0).any()), step=step)


@jax.jit
def _local_terms(
    network: Network, values: dict[str, jax.Array], times: jax.Array, points: jax.Array
) -> tuple[jax.Array, ...]:
    def at(
        values: dict[str, jax.Array], time: jax.Array, point: jax.Array
    ) -> tuple[jax.Array, ...]:
        own = network.drawn(Draw(values, None))
        model = own.forcing.apply(own.model, time, time)
        field = model.lone_field(list(point))

        def drift(point: jax.Array) -> jax.Array:
            return jnp.array(model.drift(time, list(point), field), point.dtype)

        diffusion = [0.0 if d is None else d for d in model.diffusion(time, list(point), field)]
        return jax.jacfwd(drift)(point), drift(point), jnp.array(diffusion, point.dtype)

    return jax.vmap(at)(values, times, points)
