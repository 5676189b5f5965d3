"""What can be learnt of an equation by trying it at fixed, scattered states."""

import functools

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


def depends_on_time(model: Model) -> bool:
    now, later = _scattered(model, 0 * TIMES), _scattered(model, TIMES)
    return not np.array_equal(now, later, equal_nan=True)


def _scattered(model: Model, times: np.ndarray) -> np.ndarray:
    check_functions(model)
    lower, upper = model.domain.T
    points = np.random.default_rng(0).uniform(lower, upper, (times.size, lower.size))
    equation = runtime.on_device(Equation(model), runtime.default_dtype())
    return np.asarray(local_terms(equation, {}, times, points))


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
