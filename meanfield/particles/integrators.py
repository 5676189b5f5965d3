"""One step of one network of cells. A state holds one array over the cells for each variable."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp

from meanfield.models import Model
from meanfield.models.base import Field, State

Noise = Sequence[jax.Array | None]
"""Standard normal numbers for each variable that has noise."""


def mean_field(model: Model, cells: State) -> Field:
    """The network's mean of each signal: all-to-all coupling at a cost linear in the cells."""
    return [jnp.mean(jnp.asarray(signal, cells[0].dtype)) for signal in model.signal(cells)]


def euler(model: Model, time: jax.Array, cells: State, step: jax.Array, noise: Noise) -> State:
    """Euler–Maruyama. Weak order 1, strong order ½; one evaluation of the drift."""
    return confine(model, _moved(cells, _increment(model, time, cells, step, noise, "ito")))


def heun(model: Model, time: jax.Array, cells: State, step: jax.Array, noise: Noise) -> State:
    """Stochastic Heun. Weak order 2 for additive noise away from walls, else 1; two evaluations."""
    first = _increment(model, time, cells, step, noise, "stratonovich")
    guess = confine(model, _moved(cells, first))
    second = _increment(model, time + step, guess, step, noise, "stratonovich")
    return confine(model, _moved(cells, [a + b for a, b in zip(first, second, strict=True)], 0.5))


def rk4(model: Model, time: jax.Array, cells: State, step: jax.Array, noise: Noise) -> State:
    """The classical Runge–Kutta method, for cells without noise. Order 4; four evaluations."""

    def slope(fraction: float, previous: Sequence | None) -> Sequence:
        at = cells if previous is None else confine(model, _moved(cells, previous, fraction * step))
        return model.drift(time + fraction * step, at, mean_field(model, at))

    k1 = slope(0, None)
    k2 = slope(0.5, k1)
    k3 = slope(0.5, k2)
    k4 = slope(1, k3)
    total = [a + 2 * (b + c) + d for a, b, c, d in zip(k1, k2, k3, k4, strict=True)]
    return confine(model, _moved(cells, total, step / 6))


INTEGRATORS: dict[str, Callable[..., State]] = {"euler": euler, "heun": heun, "rk4": rk4}


def _increment(
    model: Model, time: jax.Array, cells: State, step: jax.Array, noise: Noise, calculus: str
) -> list[jax.Array]:
    """f Δt + σ ΔW, for the model's equation rewritten in the `calculus` that a method follows."""
    field = mean_field(model, cells)
    increments = [step * drift for drift in model.drift(time, cells, field)]
    for axis, normal in enumerate(noise):
        terms = model.diffusion_and_slope(time, cells, field, axis)
        if terms is None or normal is None:
            continue
        diffusion, slope = terms
        increments[axis] += jnp.sqrt(2 * diffusion * step) * normal
        if model.calculus != calculus:
            # Itô's drift is Stratonovich's plus ½σσ′, which is half the diffusion's slope.
            increments[axis] += slope * step / (2 if calculus == "ito" else -2)
    return increments


def _moved(cells: State, changes: Sequence, factor: jax.typing.ArrayLike = 1) -> State:
    return [x + factor * change for x, change in zip(cells, changes, strict=True)]


def confine(model: Model, cells: State) -> State:
    """Mirror cells in the walls that they have crossed, or wrap them round.

    A cell that has overshot by more than the whole domain has diverged, and becomes NaN.
    """
    confined = []
    for x, variable in zip(cells, model.variables, strict=True):
        lower, upper, length = variable.lower, variable.upper, variable.length
        if variable.periodic:
            inside = x - length * jnp.floor((x - lower) / length)
        else:
            inside = jnp.where(x < lower, 2 * lower - x, jnp.where(x > upper, 2 * upper - x, x))
        confined.append(jnp.where(jnp.abs(x - (lower + upper) / 2) > 1.5 * length, jnp.nan, inside))
    return confined
