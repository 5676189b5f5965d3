"""Least squares in a trust region.

A run of the solver costs seconds and the calibration microseconds. So each iteration makes one run,
with its derivatives, and Optax's L-BFGS then solves the whole problem with the model linearised.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from meanfield.fitting.calibration import Calibration

FIRST_RADIUS = 0.4
LAST_STEP = 1e-4

LEAST_GAIN = 1e-3
"""The fit has converged once a full step promises less than this share of the loss."""

CLOCK_REACH = (0.25, 0.1)
"""How far one step may move the clock: its shift in periods, and the logarithm of its stretch."""

INSIDE = 0.99
"""A search within a box starts no further than this share of the way to a wall."""


class Iterate(NamedTuple):
    point: np.ndarray
    """The free parameters' coordinates, and then the calibration's clock."""
    mean: np.ndarray
    slopes: np.ndarray
    """The mean's derivative in each free parameter."""
    loss: float


Run = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Runs the model at the free parameters' coordinates, and returns its mean and the slopes."""


def linearised(calibration: Calibration, at: Iterate, point: jax.Array) -> jax.Array:
    """Return the residuals at a `point`, with the model's mean extrapolated from `at`."""
    return calibration.residuals(at.mean + at.slopes @ (point - at.point)[:-2], point[-2:])


@jax.jit
def _loss(calibration: Calibration, at: Iterate, point: jax.Array) -> jax.Array:
    return (linearised(calibration, at, point) ** 2).mean()


@jax.jit
def _best_within(
    calibration: Calibration, at: Iterate, lower: jax.Array, upper: jax.Array
) -> jax.Array:
    middle, half = (lower + upper) / 2, (upper - lower) / 2

    def loss(angles: jax.Array) -> jax.Array:
        return _loss(calibration, at, middle + half * jnp.sin(angles)) / (at.loss + 1e-300)

    solver = optax.lbfgs()

    def step(_: int, carried: tuple) -> tuple:
        angles, state, best, least = carried
        value, gradient = optax.value_and_grad_from_state(loss)(angles, state=state)
        change, state = solver.update(
            gradient, state, angles, value=value, grad=gradient, value_fn=loss
        )
        # Once it has converged, a failed line search may throw it anywhere.
        best, least = jnp.where(value < least, angles, best), jnp.fmin(value, least)
        return optax.apply_updates(angles, change), state, best, least

    # The sine keeps the search in its box. It starts off the walls, where it has no slope.
    start = jnp.arcsin(
        jnp.clip((at.point - middle) / jnp.where(half > 0, half, 1), -INSIDE, INSIDE)
    )
    _, _, best, _ = jax.lax.fori_loop(0, 80, step, (start, solver.init(start), start, loss(start)))
    return middle + half * jnp.sin(best)


def evaluated(
    calibration: Calibration, point: np.ndarray, mean: np.ndarray, slopes: np.ndarray
) -> Iterate:
    trial = Iterate(point, mean, slopes, 0.0)
    return trial._replace(loss=float(_loss(calibration, trial, point)))


def minimise(
    run: Run,
    calibration: Calibration,
    best: Iterate,
    bounds: tuple[np.ndarray, np.ndarray],
    iterations: int,
    report: Callable[[Iterate], None],
) -> tuple[Iterate, int, bool]:
    """Fit by a trust region. Return the best iterate, the runs taken, and whether it converged."""
    radius = FIRST_RADIUS

    def search(at: Iterate, radius: float) -> np.ndarray:
        reach = np.append(np.full(at.point.size - 2, radius), CLOCK_REACH)
        box = np.maximum(bounds[0], at.point - reach), np.minimum(bounds[1], at.point + reach)
        with jax.numpy_dtype_promotion("standard"):  # Optax mixes integer types
            return np.asarray(_best_within(calibration, at, *box))

    def clocked(at: Iterate) -> Iterate:
        """Return the iterate with the clock that best suits its mean. That needs no new run."""
        if not np.isfinite(at.loss):
            return at
        return min(
            at, evaluated(calibration, search(at, 0), at.mean, at.slopes), key=lambda i: i.loss
        )

    best = clocked(best)
    for count in range(iterations):
        report(best)
        # In a wide box the linearised model has false minima, which a narrow one keeps out.
        candidates = (search(best, share * radius) for share in (1, 0.25))
        point = min(candidates, key=functools.partial(_loss, calibration, best))
        step = np.abs(point - best.point)[:-2].max()
        promised = best.loss - float(_loss(calibration, best, point))
        if step < LAST_STEP or promised < LEAST_GAIN * best.loss * min(1, radius / FIRST_RADIUS):
            return best, count, True
        trial = clocked(evaluated(calibration, point, *run(point[:-2])))
        gain = (best.loss - trial.loss) / promised
        if gain > 0 and np.isfinite(trial.slopes).all():
            best = trial
        radius = (
            min(1.0, max(radius, 2 * step)) if gain > 0.7 else step if gain > 0.25 else step / 3
        )
    return best, iterations, False
