"""Sums over a density that is stored as cell masses."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax.typing import ArrayLike

from meanfield.backend import slabs
from meanfield.backend.lowering import materialise
from meanfield.core.shapes import Marginal, Masses, OnCells, PerVariable, Scalar
from meanfield.mesh.grid import Mesh


def marginal(masses: Masses, *keep: int) -> OnCells:
    """Return the masses summed over every axis but those to `keep`, in broadcast shape."""
    part = _summed(masses, *keep)
    return slabs.joined(part) if 0 in keep else slabs.total(part)


def marginals(masses: Masses) -> list[Marginal]:
    """Return the marginal on each axis, as a flat array, from two passes over the masses."""
    return across_slabs(own_marginals(masses))


def own_marginals(masses: Masses) -> list[Marginal]:
    """Return the marginals of this device's slab alone."""
    if masses.ndim == 1:
        return [masses]
    return [_summed(masses, 0).ravel(), *own_marginals(_summed(masses, *range(1, masses.ndim))[0])]


def across_slabs(own: Sequence[Marginal]) -> list[Marginal]:
    """Return the marginals of the whole density, from each device's `own`."""
    return [slabs.joined(own[0]), *map(slabs.total, own[1:])]


def expectation(masses: Masses, values: ArrayLike) -> Scalar:
    """Return the population's mean of `values`, given at the cell centres in broadcast shape."""
    values = jnp.array(values, masses.dtype, ndmin=masses.ndim)
    weights = _summed(masses, *(axis for axis, size in enumerate(values.shape) if size > 1))
    return slabs.total((weights * values).sum()) / slabs.total(weights.sum())


def moments(weights: Marginal) -> tuple[Scalar, Scalar]:
    """Return the mean and the variance of a flat marginal, in cells from the mesh's lower end."""
    centres = jnp.arange(weights.size, dtype=weights.dtype) + 0.5
    mean = (weights * centres).sum() / weights.sum()
    return mean, (weights * (centres - mean) ** 2).sum() / weights.sum()


def mean_and_variance(lines: list[Marginal], mesh: Mesh) -> tuple[PerVariable, PerVariable]:
    """Return each variable's mean and variance, from its marginal among the `lines`."""
    spacing = jnp.stack([mesh.spacing(axis) for axis in mesh.axes])
    mean, variance = jnp.array([moments(lines[axis]) for axis in mesh.axes]).T
    return mesh.ends[:, 0] + spacing * mean, spacing**2 * variance


def _summed(masses: Masses, *keep: int) -> OnCells:
    others = [axis for axis in range(masses.ndim) if axis not in keep]
    if not others:
        return masses
    # Stored, or XLA would compute each later sum of it from the masses again.
    return materialise(lambda: masses.sum(others, keepdims=True))
