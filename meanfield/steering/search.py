"""The least of a smooth function within a box, by Optax's L-BFGS.

A value that the gradient presses against its bound is held there, and the method works on the rest.
Each step is projected into the box, and shortened until it gains enough.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import optax  # type: ignore[import-untyped]

from meanfield.backend.programs import brief

MEMORY = 20

FIRST_STEP = 0.2
"""The most that the first step moves any value, in its own unit."""

ARMIJO, MOST_TRIES = 1e-4, 8
"""A step stands if it gains this share of what its slope promises. It has so many tries."""

SETTLED, NOISE = 1e-6, 1e-3
"""The search has converged once a step promises under the first share of the gain so far; or once
its last few steps, or one that failed, were worth under the second.
"""

LAST_FEW = 8


class Point(NamedTuple):
    values: np.ndarray
    cost: float
    gradient: np.ndarray


Evaluate = Callable[[np.ndarray], tuple[float, np.ndarray]]


def minimise(
    evaluate: Evaluate,
    start: Point,
    box: tuple[np.ndarray, np.ndarray],
    iterations: int,
    report: Callable[[int, Point], None],
) -> tuple[list[Point], bool]:
    """Return the points that a search has passed, and whether it converged.

    A change of 1 should be a large one for each value.
    """
    path, remembered = [start], [start]
    while True:
        here = path[-1]
        report(len(path) - 1, here)
        pressed = np.where(here.gradient > 0, here.values <= box[0], here.values >= box[1])
        if not (here.gradient * ~pressed).any():
            return path, True
        direction = _direction(remembered, ~pressed)
        promised, gained = -np.vdot(here.gradient, direction), start.cost - here.cost
        stalled = len(path) > LAST_FEW and path[-1 - LAST_FEW].cost - here.cost < NOISE * gained
        if stalled or 0 < promised < 2 * SETTLED * gained:
            return path, True
        if len(path) > iterations:
            return path, False
        found = _along(evaluate, here, direction, box) if promised > 0 else None
        if found is not None:
            path, remembered = [*path, found], [*remembered[-MEMORY:], found]
        elif len(remembered) == 1 or 0 < promised < NOISE * gained:
            return path, True  # not even the steepest descent gains more than rounding
        else:
            remembered = [here]


def _direction(points: list[Point], free: np.ndarray) -> np.ndarray:
    """Return the quasi-Newton step for the `free` values, from the last of some `points`."""
    values, gradients = (np.array([x[i] * free for x in points]) for i in (0, 2))
    steps, changes = np.diff(values, axis=0), np.diff(gradients, axis=0)
    curved = (steps * changes).reshape(len(steps), free.size).sum(axis=1) > 0
    if not curved.any():
        return -FIRST_STEP * 2.0 ** (len(points) - 1) * gradients[-1] / np.abs(gradients[-1]).max()

    def history(last: np.ndarray, differences: np.ndarray) -> np.ndarray:
        """Only the curved steps count. The first is repeated, to fill the memory."""
        kept = differences[curved]
        kept = np.concatenate([kept[:1]] * (MEMORY - len(kept)) + [kept, 0 * kept[:1]])
        return last - kept[::-1].cumsum(axis=0)[::-1]

    with jax.enable_x64(True):
        given = history(values[-1], steps), history(gradients[-1], changes)
        return -np.asarray(brief(_preconditioned)(*given))


def _preconditioned(values: jax.Array, gradients: jax.Array) -> jax.Array:
    method = optax.scale_by_lbfgs(MEMORY)

    def update(state: optax.OptState, point: tuple) -> tuple:
        return method.update(point[1], state, point[0])[::-1]

    with jax.numpy_dtype_promotion("standard"):
        return jax.lax.scan(update, method.init(values[0]), (values, gradients))[1][-1]


def _along(evaluate: Evaluate, here: Point, direction: np.ndarray, box: tuple) -> Point | None:
    """Return a point in a `direction` that is enough of a gain, if one can be found."""
    for _ in range(MOST_TRIES):
        values = np.clip(here.values + direction, *box)
        slope = np.vdot(here.gradient, values - here.values)
        if slope >= 0:  # the bounds have cut off all that led downhill
            direction = direction / 4
            continue
        trial = Point(values, *evaluate(values))
        change = trial.cost - here.cost
        if change <= ARMIJO * slope and np.isfinite([change, *trial.gradient.flat]).all():
            return trial
        vertex = slope / (2 * (slope - change)) if change > slope else 0  # of a parabola
        direction = direction * np.clip(vertex, 0.1, 0.5)
    return None
