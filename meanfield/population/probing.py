"""What can be learnt of an equation by trying it at fixed, scattered states."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from meanfield.core import runtime
from meanfield.models import Model
from meanfield.models.checks import check_functions
from meanfield.population.equation import Equation

TIMES = np.geomspace(1e-3, 1e4, 64)


def has_noise(model: Model) -> bool:
    return bool((_scattered(model, TIMES)[1] > 0).any())


def has_dead_zones(model: Model, axes: Sequence[int]) -> bool:
    """Whether the diffusion on any of the `axes` is zero at some states and not at others."""
    noisy = _scattered(model, np.tile(TIMES, 32))[1][:, list(axes)] > 0
    return bool((noisy.any(axis=0) & ~noisy.all(axis=0)).any())


def depends_on_time(model: Model) -> bool:
    now, later = _scattered(model, 0 * TIMES), _scattered(model, TIMES)
    return not np.array_equal(now, later, equal_nan=True)


def scattered_rates(model: Model) -> tuple[float, float]:
    """The typical size of the drift's Jacobian, and the typical Péclet number of the range."""
    drift, diffusion, jacobian = _scattered(model, TIMES, jacobian=True)
    turning = np.abs(np.linalg.eigvals(np.nan_to_num(jacobian))).max(axis=1)
    peclet = np.abs(drift) * np.ptp(model.domain, axis=1) / (diffusion + 1e-300)
    return float(np.median(turning)), float(np.median(peclet.max(axis=1)))


def _scattered(model: Model, times: np.ndarray, *, jacobian: bool = False) -> list[np.ndarray]:
    check_functions(model)
    lower, upper = model.domain.T
    points = np.random.default_rng(0).uniform(lower, upper, (times.size, lower.size))
    equation = runtime.on_device(Equation(model), runtime.default_dtype())
    return [np.asarray(x, float) for x in local_terms(equation, {}, times, points, jacobian)]


@functools.partial(jax.jit, static_argnames="jacobian")
def local_terms(
    equation: Equation, values: dict, times: jax.Array, points: jax.Array, jacobian: bool = False
) -> list[jax.Array]:
    """The drift, the diffusion and perhaps the drift's Jacobian, of a lone cell at each point."""

    def at(values: dict[str, jax.Array], time: jax.Array, point: jax.Array) -> list[jax.Array]:
        now = equation.heterogeneous(values).over_step(time).at(time)
        field = now.model.lone_field(list(point))

        def drift(point: jax.Array) -> jax.Array:
            return jnp.array([f for f, _ in now.terms(list(point), field)])

        diffusion = [0.0 if d is None else d for _, d in now.terms(list(point), field)]
        found = [drift(point), jnp.array(diffusion, point.dtype)]
        return [*found, jax.jacfwd(drift)(point)] if jacobian else found

    return jax.vmap(at)(values, times, points)


def has_outer_well(model: Model, mean: np.ndarray, deviation: np.ndarray) -> bool:
    """Whether along some axis the drift holds a density of these moments, but leads away beyond."""
    size, count = len(model.names), TIMES.size
    points = np.tile(mean, (size, 2, count, 1))
    for axis, ends in enumerate(model.domain):
        near = np.clip(mean[axis] + np.array([-3, 3]) * deviation[axis], *ends)
        points[axis, ..., axis] = np.linspace(near, ends, count).T
    points = np.vstack([points.reshape(-1, size), mean])
    equation = runtime.on_device(Equation(model), runtime.default_dtype())
    drift = np.asarray(local_terms(equation, {}, np.zeros(len(points)), points)[0])
    own = np.einsum("asca->asc", (drift[:-1] - drift[-1]).reshape(size, 2, count, size))
    outward = own * np.array([[-1], [1]])
    found = ((outward[..., 0] < 0) & (outward > 0).any(axis=-1)).any(axis=1)
    return any(well and not v.periodic for well, v in zip(found, model.variables, strict=True))


def undefined_beyond(model: Model) -> np.ndarray:
    """By variable and end, whether the terms are NaN somewhere just outside the range."""
    random, (lower, upper), size = np.random.default_rng(0), model.domain.T, len(model.names)
    points = random.uniform(lower, upper, (size, 2, TIMES.size, size))
    for axis, variable in enumerate(model.variables):
        beyond = np.outer([-1, 1], np.geomspace(1e-4, 0.1, TIMES.size)) * variable.length
        points[axis, ..., axis] = model.domain[axis, :, None] + beyond
    equation = runtime.on_device(Equation(model), runtime.default_dtype())
    terms = local_terms(equation, {}, np.tile(TIMES, 2 * size), points.reshape(-1, size))
    return np.isnan(terms).reshape(2, size, 2, -1).any(axis=(0, 3))
