"""One step of one network of cells. A state holds one array over the cells for each variable.

Each method returns the cells as the step leaves them, before `apply_boundary`.
"""

from collections.abc import Callable, Iterable, Sequence

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from meanfield.backend.lowering import materialise
from meanfield.core.refusals import require_choice
from meanfield.core.shapes import PerCell, Scalar
from meanfield.errors import InputError
from meanfield.formulas.functions import root
from meanfield.models import Model
from meanfield.models.base import State
from meanfield.models.boundaries import Boundary, End
from meanfield.models.stacked import Stacked
from meanfield.particles import edges, interfaces
from meanfield.particles.network import Network

Noise = Sequence[PerCell | None]
"""Standard normal numbers for each variable that has noise."""


def euler(network: Network, time: Scalar, cells: State, dt: Scalar, noise: Noise) -> State:
    """Take an Euler–Maruyama step.

    It has weak order 1 and strong order ½, for one evaluation of the drift.
    """
    changes = _increment(network, time, cells, dt, noise, "ito")
    return landed(network, time, cells, dt, noise, [*map(jnp.add, cells, changes)])


def heun(network: Network, time: Scalar, cells: State, dt: Scalar, noise: Noise) -> State:
    """Take a stochastic Heun step, with two evaluations of the drift.

    Its weak order is 2 for additive noise away from walls, and otherwise 1.

    Where a noise is rough, the predictor would not give the drift that Stratonovich's form counts
    on. Such a variable takes Itô's form, in which the noise has a mean of zero whatever the
    diffusion does. So does one whose noise reads a kernel's field, since that has no known slope.
    """
    rough = network.rough
    axes = dict.fromkeys(rough.own + rough.borrowed + network.crowded)
    first = _increment(network, time, cells, dt, noise, "stratonovich")
    for axis in axes:
        first[axis] = _increment(network, time, cells, dt, noise, "ito")[axis]
    predictor = _moved(network, time + dt, cells, first)
    second = _increment(network, time + dt, predictor, dt, noise, "stratonovich")
    free = [x + 0.5 * (a + b) for x, a, b in zip(cells, first, second, strict=True)]
    for axis in axes:
        drift, normal = network.drift_diffusion(time, cells, "ito")[axis].drift, noise[axis]
        later = network.drift_diffusion(time + dt, predictor, "ito")[axis].drift
        change = first[axis] + dt / 2 * (later - drift)
        if axis not in rough.jumping and normal is not None:  # Milstein's term
            slope = drift - network.drift_diffusion(time, cells, "kinetic")[axis].drift
            change += slope * dt / 2 * (normal**2 - 1)
        free[axis] = cells[axis] + change
    return landed(network, time, cells, dt, noise, free)


def rk4(network: Network, time: Scalar, cells: State, dt: Scalar, noise: Noise) -> State:
    """Take a classical Runge–Kutta step, for cells without noise.

    It has order 4, for four evaluations.
    """

    def slope(fraction: float, at: State) -> State:
        # Unless it is stored, a CPU works out parts of each slope again in every later stage.
        return materialise(
            lambda: [drift for drift, _ in network.drift_diffusion(time + fraction * dt, at)],
            on_gpu=False,
        )

    k1 = slope(0, cells)
    k2 = slope(0.5, _moved(network, time + dt / 2, cells, k1, 0.5 * dt))
    k3 = slope(0.5, _moved(network, time + dt / 2, cells, k2, 0.5 * dt))
    k4 = slope(1, _moved(network, time + dt, cells, k3, dt))
    total = [a + 2 * (b + c) + d for a, b, c, d in zip(k1, k2, k3, k4, strict=True)]
    return [x + dt / 6 * change for x, change in zip(cells, total, strict=True)]


INTEGRATORS: dict[str, Callable[..., State]] = {"euler": euler, "heun": heun, "rk4": rk4}


def chosen(name: str, *, noisy: bool, stiff: bool = False) -> str:
    require_choice("particles.integrator", name, ["auto", *INTEGRATORS, "implicit"])
    if name == "auto":
        return "implicit" if stiff else "heun" if noisy else "rk4"
    if name == "rk4" and noisy:
        raise InputError("particles.integrator=rk4 cannot follow noise; use heun or euler.")
    return name


def _increment(
    network: Network, time: Scalar, cells: State, dt: Scalar, noise: Noise, calculus: str
) -> list[PerCell]:
    """Return f Δt + √(2D) ΔW, with the drift f of the `calculus` that a method converges to."""
    return [
        dt * f if D is None or normal is None else dt * f + root(2 * D * dt) * normal
        for (f, D), normal in zip(
            network.drift_diffusion(time, cells, calculus), noise, strict=True
        )
    ]


def landed(
    network: Network, time: Scalar, cells: State, dt: Scalar, noise: Noise, free: list[PerCell]
) -> State:
    """Return the `free` ends of the steps, corrected where a diffusion jumps or vanishes."""

    def corrected(network: Network, cells: State, noise: Noise, free: list[PerCell]) -> State:
        rough = network.rough
        for axis in rough.own:
            terms, normal = network.drift_diffusion(time, cells, "ito")[axis], noise[axis]
            diffusion = network.diffusion_along(time, cells, axis)
            assert normal is not None
            step = (terms, dt, normal, diffusion, network.model.variables[axis])
            if axis in rough.jumping:
                free[axis] += interfaces.correction(cells[axis], *step)
            free[axis] = edges.stepped(cells[axis], free[axis], *step, inside=rough.dead_zones)
        return free

    return network.each(corrected, time, cells, noise, free) if network.rough.own else free


def _moved(
    network: Network, time: Scalar, cells: State, changes: State, factor: ArrayLike = 1
) -> State:
    """Return the `cells` after some `changes`, within the walls as those are at a `time`."""

    def confined(own: Network, cells: State) -> State:
        model = own.equation.at(time).model if own.model.parsed_processes.ranges else own.model
        return apply_boundary(model, cells, laps=own.outliers)

    moved = [x + factor * change for x, change in zip(cells, changes, strict=True)]
    return network.each(confined, None, moved)


def apply_boundary(model: Model, cells: State, *, laps: bool = False) -> State:
    """Bring back cells that have crossed an end. One that is beyond its `reach` becomes NaN.

    With `laps`, a cell may go round a circle any number of times.
    """
    if not isinstance(model, Stacked):
        return [
            _confined(x, v.ends(), laps and v.periodic)
            for x, v in zip(cells, model.variables, strict=True)
        ]
    (free,), lower, upper = cells, *model.domain.T[..., None].astype(cells[0].dtype)
    ends, x = (End(lower, -1, upper - lower), End(upper, 1, upper - lower)), free
    for kinds, example in {v.boundaries: v for v in model.variables}.items():
        alike = np.array([[v.boundaries == kinds] for v in model.variables])
        x = jnp.where(
            alike, _confined(free, zip(kinds, ends, strict=True), laps and example.periodic), x
        )
    return [x]


def _confined(free: PerCell, ends: Iterable[tuple[Boundary, End]], unbounded: bool) -> PerCell:
    x, lost = free, jnp.zeros((), bool)
    for boundary, end in ends:
        x = boundary.confine(x, end)
        if not unbounded:
            lost = lost | end.passed(free, boundary.reach)
    return jnp.where(lost, jnp.nan, x)
