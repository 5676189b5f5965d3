"""One step of one network of cells. A state holds one array over the cells for each variable."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp

from meanfield.core.lowering import stored
from meanfield.core.refusals import require_choice
from meanfield.errors import InputError
from meanfield.models import Model
from meanfield.models.base import State
from meanfield.models.functions import root
from meanfield.particles.network import Network

Noise = Sequence[jax.Array | None]
"""Standard normal numbers for each variable that has noise."""

ESCAPE = 1000


def euler(network: Network, time: jax.Array, cells: State, step: jax.Array, noise: Noise) -> State:
    """Euler–Maruyama. Weak order 1, strong order ½; one evaluation of the drift."""
    return confine(
        network.model, _moved(cells, _increment(network, time, cells, step, noise, "ito"))
    )


def heun(network: Network, time: jax.Array, cells: State, step: jax.Array, noise: Noise) -> State:
    """Stochastic Heun. Weak order 2 for additive noise away from walls, else 1; two evaluations."""
    first = _increment(network, time, cells, step, noise, "stratonovich")
    guess = confine(network.model, _moved(cells, first))
    second = _increment(network, time + step, guess, step, noise, "stratonovich")
    return confine(
        network.model, _moved(cells, [a + b for a, b in zip(first, second, strict=True)], 0.5)
    )


def rk4(network: Network, time: jax.Array, cells: State, step: jax.Array, noise: Noise) -> State:
    """The classical Runge–Kutta method, for cells without noise. Order 4; four evaluations."""

    def slope(fraction: float, previous: Sequence | None) -> Sequence:
        at = (
            cells
            if previous is None
            else confine(network.model, _moved(cells, previous, fraction * step))
        )
        # Else a CPU works out parts of each slope again in every later stage.
        return stored(lambda: network.terms(time + fraction * step, at)[0], on_gpu=False)

    k1 = slope(0, None)
    k2 = slope(0.5, k1)
    k3 = slope(0.5, k2)
    k4 = slope(1, k3)
    total = [a + 2 * (b + c) + d for a, b, c, d in zip(k1, k2, k3, k4, strict=True)]
    return confine(network.model, _moved(cells, total, step / 6))


INTEGRATORS: dict[str, Callable[..., State]] = {"euler": euler, "heun": heun, "rk4": rk4}


def chosen(name: str, *, noisy: bool) -> str:
    require_choice("particles.integrator", name, ["auto", *INTEGRATORS])
    if name == "auto":
        return "heun" if noisy else "rk4"
    if name == "rk4" and noisy:
        raise InputError("particles.integrator=rk4 cannot follow noise; use heun or euler.")
    return name


def _increment(
    network: Network, time: jax.Array, cells: State, step: jax.Array, noise: Noise, calculus: str
) -> list[jax.Array]:
    """f Δt + σ ΔW, for the model's equation rewritten in the `calculus` that a method follows."""
    drifts, diffusions = network.terms(time, cells)
    increments = [step * drift for drift in drifts]
    for axis, (terms, normal) in enumerate(zip(diffusions, noise, strict=True)):
        if terms is None or normal is None:
            continue
        diffusion, slope = terms
        increments[axis] += root(2 * diffusion * step) * normal
        if network.model.calculus != calculus:
            # Itô's drift is Stratonovich's plus ½σσ′, which is half the diffusion's slope.
            increments[axis] += slope * step / (2 if calculus == "ito" else -2)
    return increments


def _moved(cells: State, changes: Sequence, factor: jax.typing.ArrayLike = 1) -> State:
    return [x + factor * change for x, change in zip(cells, changes, strict=True)]


def confine(model: Model, cells: State) -> State:
    """Mirror cells in the walls that they have crossed, or wrap them round.

    A cell that has overshot a wall by the whole domain's length has diverged, and becomes NaN.
    Where there are no walls, it may first go `ESCAPE` lengths.
    """
    confined = []
    for x, variable in zip(cells, model.variables, strict=True):
        lower, upper, length = variable.lower, variable.upper, variable.length
        if variable.periodic:
            inside = x - length * jnp.floor((x - lower) / length)
        elif not variable.walls:
            inside, length = x, ESCAPE * length
        else:
            inside = jnp.where(x < lower, 2 * lower - x, jnp.where(x > upper, 2 * upper - x, x))
        confined.append(jnp.where(jnp.abs(x - (lower + upper) / 2) > 1.5 * length, jnp.nan, inside))
    return confined
