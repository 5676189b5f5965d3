"""The exact density of a linear model: a Gaussian whose mean and covariance obey linear ODEs."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from meanfield.backend import runtime
from meanfield.errors import InputError
from meanfield.models import Model
from meanfield.models.initial import Normal
from meanfield.terms import special_terms
from meanfield.terms.correlation import CorrelatedNoise

Density = Callable[..., np.ndarray]
"""A function density(time, x, y, …), whose coordinates broadcast against each other."""

WALL_MASS = 1e-4
"""The most mass that the Gaussian may put beyond a wall, since the formula ignores walls."""

LINEAR = 1e-9
"""A function is linear if a plane fits it to this share of its size."""


def linear_density(model: Model, end: float, axes: slice = slice(None)) -> Density:
    """Return the exact density up to the time `end`, which is a Gaussian, on some `axes`.

    The model must have a linear drift, a constant diffusion and a Gaussian start.
    """
    laws = [model.initial[name] for name in model.names]
    gaussians = [law for law in laws if isinstance(law, Normal) and law.variance > 0]
    if len(gaussians) < len(laws):
        raise _refusal("starts from a normal law of positive variance")
    if others := [term for term in special_terms(model) if not isinstance(term, CorrelatedNoise)]:
        raise _refusal(f"does without {others[0].description}")
    offset, own, shared, diagonal = _coefficients(model, end)
    diffusion = np.diag(diagonal)
    with runtime.working_precision("float64"):
        for (i, j), c in model.correlation_values().items():
            diffusion[i, j] = diffusion[j, i] = c * np.sqrt(diagonal[i] * diagonal[j])
    size, eye = len(laws), np.eye(len(laws))
    covariance_rates = np.kron(own, eye) + np.kron(eye, own)
    start = np.array([[law.mean, law.variance] for law in gaussians])

    def moments(time: float) -> tuple[np.ndarray, np.ndarray]:
        mean = _flow(own + shared, offset, start[:, 0], time)
        source, initial = 2 * diffusion.ravel(), np.diag(start[:, 1]).ravel()
        return mean, _flow(covariance_rates, source, initial, time).reshape(size, size)

    walls = model.domain.T
    for mean, covariance in map(moments, np.linspace(0, end, 33)):
        clearance = (walls - mean) * [[-1], [1]] / np.sqrt(np.diag(covariance))
        if scipy.special.ndtr(-clearance.min()) > WALL_MASS:
            raise _refusal("stays clear of its walls (widen model.variables)")

    def density(time: float, *coordinates: np.ndarray) -> np.ndarray:
        mean, covariance = moments(time)
        mean, covariance = mean[axes], covariance[axes, axes]
        offsets = [x - centre for x, centre in zip(coordinates, mean, strict=True)]
        whitening = np.linalg.inv(np.linalg.cholesky(covariance))
        square = sum(
            sum(row[j] * offsets[j] for j in range(i + 1)) ** 2 for i, row in enumerate(whitening)
        )
        return np.exp(-square / 2) * np.diag(whitening).prod() / (2 * np.pi) ** (mean.size / 2)

    return density


def _flow(rates: np.ndarray, source: np.ndarray, start: np.ndarray, time: float) -> np.ndarray:
    """Return the solution of u′ = rates·u + source at a `time`."""
    generator = np.vstack([np.column_stack([rates, source]), np.zeros(len(source) + 1)])
    return (scipy.linalg.expm(generator * time) @ [*start, 1])[:-1]


def _coefficients(model: Model, end: float) -> tuple[np.ndarray, ...]:
    """Return c, A, B and D such that the drift is c + A·X + B·E[X] and the diffusion is D."""
    size = len(model.variables)
    lower, length = np.array([[v.lower, v.length] for v in model.variables] * 2).T
    random = np.random.default_rng(0)
    points = lower + length * random.random((64, 2 * size))

    def terms(time: jax.Array, point: jax.Array) -> list[jax.Array]:
        state = list(point[:size])
        field = [jnp.asarray(signal, float) for signal in model.signal(list(point[size:]))]
        field += model.wrapped_kernels(list(point[:size] - point[size:]))
        diffusion = [0.0 if d is None else d for d in model.diffusion(time, state, field)]
        return [jnp.array(x, float) for x in (model.drift(time, state, field), diffusion, field)]

    with runtime.working_precision("float64"):
        drift, diffusion, field = map(
            np.asarray, jax.vmap(terms)(jnp.array(end * random.random(64)), jnp.array(points))
        )
    design = np.column_stack([np.ones(len(points)), points])
    values = np.column_stack([drift, field])
    fit = np.linalg.lstsq(design, values)[0]
    straight = np.abs(design @ fit - values).max(axis=0) <= LINEAR * np.abs(values).max(axis=0)
    if not straight.all() or np.ptp(diffusion, axis=0).any():
        raise _refusal("has a linear drift and signal and a constant diffusion")
    return fit[0, :size], fit[1 : size + 1, :size].T, fit[size + 1 :, :size].T, diffusion[0]


def _refusal(condition: str) -> InputError:
    return InputError(f"exact=true needs a model that {condition}; otherwise use exact=false.")
