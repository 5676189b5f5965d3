"""The implicit step, for cells with some processes that are far faster than the rest.

It is the Rosenbrock method ROS34PW2 of Rang and Angermann (BIT 45, 2005). Each stage solves one
small linear system for each cell, and nothing is iterated. The method damps fast modes however long
the step is. It has order 3 with any matrix in place of the Jacobian, so the coupling between cells
can be left out of that.

A step is cut into substeps wherever a second formula, of order 2, disagrees with the first. Noise
is a steady push throughout the step, of the size that Euler's method would give.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from meanfield.backend.lowering import materialise
from meanfield.core.shapes import Flag, Scalar
from meanfield.formulas.functions import root
from meanfield.models.base import State
from meanfield.models.stacked import Stacked
from meanfield.particles.integrators import Noise, landed
from meanfield.particles.network import Network

GAMMA = 0.435866521508459
ALPHAS = ((), (0.871733043016918,), (0.8445706001536942, -0.1129906423648419), (0.0, 0.0, 1.0))
GAMMAS = (
    (),
    (-0.871733043016918,),
    (-0.9033805701304408, 0.05418067238809533),
    (0.2421238070609535, -1.223250583904515, 0.5452602553351021),
)
WEIGHTS = (0.2421238070609535, -1.223250583904515, 1.545260255335102, GAMMA)
SECOND_WEIGHTS = (0.3781090314536937, -0.09604229221242318, 0.5, 0.2179332607542295)

WITHOUT_NOISE, WITH_NOISE = (1e-5, 1e-3), (1e-3, 0.1)
"""The relative error that a substep may make, and the least share of its range that a value
counts as.
"""

MOST_SUBSTEPS = 100_000

FEW_VARIABLES, MANY_CELLS = 6, 64
"""So many matrices that are so small are inverted side by side, and not one by one by LAPACK."""


class Progress(NamedTuple):
    """How far the substeps have taken the cells through one step."""

    cells: State
    done: Scalar
    """The share of the step that has been taken."""
    share: Scalar
    """That of the next substep."""
    tries: jax.Array


def step(
    network: Network, time: Scalar, cells: State, dt: Scalar, noise: Noise, halved: Flag | None
) -> State:
    """Return the `cells` after a time `dt`, which is cut into as many substeps as they need.

    The estimate of error compares two runs, of which one has `halved` steps. That run is held to a
    tighter tolerance, so that its substeps are about halved too. The cells become NaN if
    `MOST_SUBSTEPS` do not reach the end of the step.
    """
    terms = zip(network.drift_diffusion(time, cells, "ito"), noise, strict=True)
    kicks = [0 if D is None or z is None else root(2 * D * dt) * z for (_, D), z in terms]
    tolerance, floor = WITHOUT_NOISE if all(z is None for z in noise) else WITH_NOISE
    factor = 1 if halved is None else jnp.where(halved, 8.0, 1.0)

    def drift(fraction: Scalar, at: State) -> State:
        """The rate of change, with the whole step as the unit of time."""
        now = time + fraction * dt
        found = network.drift_diffusion(now, network.each(_inside, None, at), "ito")
        return [dt * f + kick + 0 * x for (f, _), kick, x in zip(found, kicks, at, strict=True)]

    def stored(function: Callable, *lists: State) -> State:
        """Unless it is stored, a CPU works a result out again wherever it is read."""
        return materialise(lambda: network.each(function, None, *lists), on_gpu=False)

    def substep(now: Progress) -> Progress:
        h = jnp.minimum(now.share, 1 - now.done)
        rows = network.each(
            lambda own, at: _jacobian(own, time + now.done * dt, at, dt), time, now.cells
        )
        rows = jax.lax.stop_gradient(rows)
        inverse = stored(lambda _, own: _inverse(own, GAMMA * h), rows)
        first, trend = jax.jvp(lambda s: drift(s, now.cells), (now.done,), (jnp.ones_like(h),))
        stages: list[State] = []
        for alphas, gammas in zip(ALPHAS, GAMMAS, strict=True):
            at = _sum([1, *alphas], [now.cells, *stages])
            parts = [drift(now.done + sum(alphas) * h, at) if stages else first, trend]
            parts += [network.each(_times, None, rows, _sum(gammas, stages))] if stages else []
            known = _sum([h, (GAMMA + sum(gammas)) * h**2, h][: len(parts)], parts)
            stages.append(stored(_times, inverse, known))
        after = _sum([1, *WEIGHTS], [now.cells, *stages])
        gaps = _sum(np.subtract(WEIGHTS, SECOND_WEIGHTS).tolist(), stages)
        after, gaps = _not_through_zero(
            functools.partial(drift, now.done + h), now.cells, after, gaps
        )
        errors = network.each(functools.partial(_relative, floor), None, gaps, now.cells, after)
        error = jax.lax.stop_gradient(jnp.max(jnp.array([*map(jnp.max, errors)])))
        error = jnp.nan_to_num(error * factor / tolerance, nan=np.inf)
        return Progress(
            [jnp.where(error <= 1, new, old) for new, old in zip(after, now.cells, strict=True)],
            jnp.where(error <= 1, jnp.where(h < now.share, 1, now.done + h), now.done),
            h * jnp.clip(0.8 * error ** (-1 / 3), 0.1, 5),
            now.tries + 1,
        )

    zero = jnp.zeros((), cells[0].dtype)
    last = jax.lax.while_loop(
        lambda now: (now.done < 1) & (now.tries < MOST_SUBSTEPS) & (now.share > 1e-30),
        substep,
        Progress(list(cells), zero, zero + 1, jnp.int32(0)),
    )
    free = [jnp.where(last.done < 1, np.nan, x) for x in last.cells]
    return landed(network, time, cells, dt, noise, free)


def _not_through_zero(
    drift: Callable[[State], State], before: State, after: State, gaps: State
) -> tuple[list[Any], list[Any]]:
    """Put back at 0 what fell below it, though its drift there is not negative; as an error.

    A rate such as x/(K + x) has a pole just below 0, and looks the same again beyond it. So both
    formulas could pass over the place where a substrate runs out.
    """
    fell = [(old >= 0) & (new < 0) for old, new in zip(before, after, strict=True)]
    at_zero = drift([jnp.where(own, 0, x) for own, x in zip(fell, after, strict=True)])
    parts = zip(fell, at_zero, after, strict=True)
    excess = [jnp.where(own & (rate >= 0), x, 0) for own, rate, x in parts]
    gaps = [jnp.abs(gap) - x for gap, x in zip(gaps, excess, strict=True)]
    return _sum([1, -1], [after, excess]), gaps


def _sum(weights: list | tuple, states: list[State]) -> list[Any]:
    columns = zip(*states, strict=True)
    return [sum(w * x for w, x in zip(weights, column, strict=True)) for column in columns]


def _like(cells: State, rows: jax.Array) -> list[jax.Array]:
    """Return an array by variable in the form of the `cells`, which may be one array."""
    return list(rows) if len(cells) == len(rows) and cells[0].ndim == 1 else [rows]


def _inside(network: Network, cells: State) -> State:
    """Return the `cells`, with those that are beyond a fixed wall put on it."""
    model, free = network.model, (-np.inf, np.inf)
    moving = {each.axis for each in model.parsed_processes.ranges}
    limits = [
        free if v.periodic or axis in moving else v.limits for axis, v in enumerate(model.variables)
    ]
    if isinstance(model, Stacked):
        limits = [tuple(jnp.array(limits, cells[0].dtype).T[..., None])]
    pairs = zip(cells, limits, strict=True)
    return [jnp.where(x < low, low, jnp.where(x > high, high, x)) for x, (low, high) in pairs]


def _jacobian(network: Network, time: Scalar, cells: State, dt: Scalar) -> list[jax.Array]:
    """Return for each variable the slopes of its change over a step, by variable and cell."""
    whole = jnp.vstack(cells)
    network = dataclasses.replace(network, deaf=whole.shape[1] > 1)

    def change(shift: jax.Array) -> jax.Array:
        moved = _inside(network, _like(cells, whole + shift[:, None]))
        found = zip(network.drift_diffusion(time, moved, "ito"), moved, strict=True)
        return dt * jnp.vstack([jnp.broadcast_to(f, x.shape) for (f, _), x in found])

    slopes = jnp.swapaxes(jax.jacfwd(change)(jnp.zeros(len(whole), whole.dtype)), 1, 2)
    return _like(cells, jnp.where(jnp.isfinite(slopes), slopes, 0))


def _matrices(rows: list[jax.Array]) -> jax.Array:
    """Return one array by row, column and cell."""
    return jnp.stack(rows) if rows[0].ndim == 2 else rows[0]


def _inverse(rows: list[jax.Array], factor: Scalar) -> list[jax.Array]:
    """Return the rows of (I − factor J)⁻¹ for each cell."""
    size = len(_matrices(rows))
    identity = jnp.eye(size, dtype=rows[0].dtype)[..., None]
    found = identity - factor * _matrices(rows)
    if size > FEW_VARIABLES or found.shape[-1] < MANY_CELLS:
        found = jnp.moveaxis(jnp.linalg.inv(jnp.moveaxis(found, -1, 0)), 0, -1)
    else:  # Gauss and Jordan's elimination. After a bad pivot, the substep is taken again shorter.
        for k, unit in enumerate(identity):
            row = jnp.where(unit > 0, 1, found[k]) / found[k, k]
            others = found * (1 - unit) - found[:, k, None] * row
            found = jnp.where(unit[:, None] > 0, row, others)
    return list(found) if rows[0].ndim == 2 else [found]


def _times(_: Network, rows: list[jax.Array], vectors: State) -> list[Any]:
    if 1 < len(rows) <= FEW_VARIABLES:  # a CPU is slow to reduce over so short an axis
        return [sum(a * x for a, x in zip(row, vectors, strict=True)) for row in rows]
    return _like(vectors, (_matrices(rows) * jnp.vstack(vectors)).sum(axis=1))


def _relative(floor: float, network: Network, gaps: State, before: State, after: State) -> State:
    lengths = jnp.array([v.length for v in network.model.variables], gaps[0].dtype)
    sizes = jnp.maximum(jnp.abs(jnp.vstack(before)), jnp.abs(jnp.vstack(after)))
    return _like(gaps, jnp.abs(jnp.vstack(gaps)) / (sizes + floor * lengths[:, None]))
