"""Diffusion along one axis, over any time, as a non-negative and conservative map of the masses."""

import jax
import jax.numpy as jnp
from jax import lax

from meanfield.core.shapes import Masses, OnCells, Scalar
from meanfield.density.fluxes.coefficients import Coefficients

LARGEST_MATRIX = 2048
"""With more grid cells on an axis than this, even a constant diffusion takes substeps."""

OUTFLOW = 0.8
"""The most of its mass that a cell loses in one substep."""

ROUNDS = 8
"""Substeps come in up to this many rounds. A derivative in reverse needs such a bound."""


def convolved(masses: Masses, variance: OnCells, axis: int, periodic: bool) -> Masses:
    """Return the masses under the heat kernel of a `variance` in cells², with its images in the
    walls.

    Only between the nodes, along the last axis, may the variance differ.
    """
    count = masses.shape[axis]
    period = count if periodic else 2 * count
    kernel = jax.vmap(heat_kernel, (0, None))(variance.ravel(), period)
    new, old = jnp.arange(count, dtype=jnp.int32)[:, None], jnp.arange(count, dtype=jnp.int32)
    matrices = kernel.at[:, jnp.abs(new - old)].get(mode="promise_in_bounds")
    if not periodic:
        matrices += kernel.at[:, new + old + 1].get(mode="promise_in_bounds")
    given = [*range(masses.ndim)]
    wanted = [masses.ndim if i == axis else i for i in given]
    own = [given[-1], masses.ndim, axis]
    operand = (matrices, own) if variance.size > 1 else (matrices[0], own[1:])
    return jnp.einsum(*operand, masses, given, wanted, precision="highest")


def heat_kernel(variance: Scalar, period: int) -> jax.Array:
    """Return weights round a circle of `period` cells that have exactly this `variance`, and sum to
    1.

    From a variance of 1 they are a Gaussian's values. Below that, five weights match its kurtosis
    too, as far as that can be done with none negative: down to a variance of ⅓.
    """
    index = jnp.arange(period, dtype=variance.dtype)
    distance = jnp.abs(index + period * jnp.arange(-5, 5, dtype=variance.dtype)[:, None])
    wide = jnp.exp(-(distance**2) / (2 * jnp.clip(variance, 1, period**2)))
    far = jnp.where(3 * variance > 1, variance * (3 * variance - 1) / 24, 0)
    narrow = jnp.where(distance == 1, variance / 2 - 4 * far, jnp.where(distance == 2, far, 0))
    weights = jnp.where(variance > 1, wide.sum(0) / wide.sum(), narrow.sum(0))
    # Whole multiples of the rounding unit sum exactly, so that mass does not drift.
    unit = jnp.finfo(variance.dtype).eps
    weights = jnp.where(index > 0, weights, 0)
    weights -= lax.stop_gradient(weights - jnp.floor(weights / unit) * unit)
    return jnp.where(index > 0, weights, 1 - weights.sum())


def most_substeps(count: int) -> int:
    """Return the most substeps that a varying diffusion may take, on an axis of `count` cells.

    They are enough for any step that is accurate, unless the diffusion is far stronger in the
    tails.
    """
    return ROUNDS * max(2, -(-(count**2) // 1024))


def substepped(
    masses: Masses, faces: Coefficients, time: Scalar, axis: int, peak: Scalar
) -> tuple[Masses, Scalar]:
    """Return the masses after a `time` under a diffusion that varies, by the second-order SSP(s, 2)
    method.

    No cell loses mass faster than at the rate `peak`. Also returned is how near the `time` is to
    the longest that the most substeps can cover, which is at 1.
    """
    most, count = most_substeps(masses.shape[axis]), masses.shape[axis]
    needed = 1 + peak * time / OUTFLOW
    rounds = lax.stop_gradient(jnp.clip(jnp.ceil(needed * (ROUNDS / most)), 1, ROUNDS))
    stages = rounds * (most // ROUNDS)
    down, up = (rate * (time / (stages - 1)) for rate in loss_rates(faces, axis, count))

    def euler(now: Masses, _: None) -> tuple[Masses, None]:
        flux = up * now - jnp.roll(down * now, -1, axis)
        return now + (jnp.roll(flux, 1, axis) - flux), None

    @jax.checkpoint
    def one_round(now: Masses, number: Scalar) -> tuple[Masses, None]:
        def taken() -> Masses:
            return lax.scan(euler, now, length=most // ROUNDS)[0]

        return lax.cond(number < rounds, taken, lambda: now), None

    last = lax.scan(one_round, masses, jnp.arange(ROUNDS, dtype=masses.dtype))[0]
    return last + (masses - last) / stages, peak * time / (OUTFLOW * (most - 1))


def loss_rates(faces: Coefficients, axis: int, count: int) -> list[OnCells]:
    """Return the rates at which each cell loses mass to its two neighbours."""
    up, down = faces.hops or (faces.diffusivity, faces.diffusivity)
    return [
        lax.slice_in_dim(rates, side, side + count, axis=axis)  # type: ignore[arg-type]
        for side, rates in enumerate((down, up))
    ]
