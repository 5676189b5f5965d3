"""The fields that a density makes: means of signals, and convolutions with kernels."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax
from jax.scipy.ndimage import map_coordinates
from jax.typing import ArrayLike

from meanfield.core.shapes import Marginal, Masses, Scalar
from meanfield.density import slabs
from meanfield.density.grid import Mesh
from meanfield.density.integrals import expectation, marginal
from meanfield.models import Model
from meanfield.models.base import Field, State

SUBCELLS = 32


def mean_field(
    model: Model, masses: Masses, mesh: Mesh, lines: Sequence[Marginal] = ()
) -> list[jax.Array]:
    """The mean of each signal, and then the convolution with each kernel.

    A convolution is given every half cell, so on the faces and the centres alike, along the axes
    on which its kernel depends. `sampled` picks from it. Where the marginal `lines` are known, a
    signal of one variable needs no pass over the masses.
    """

    def mean(signal: ArrayLike) -> Scalar:
        read = [axis for axis, size in enumerate(jnp.shape(signal)) if size > 1]
        if len(read) != 1 or read[0] >= len(lines):
            return expectation(masses, signal)
        values = slabs.joined(jnp.ravel(signal)) if read[0] == 0 else jnp.ravel(signal)
        return (lines[read[0]] * values.astype(masses.dtype)).sum()

    means = [mean(signal) for signal in model.signal(mesh.centres())]
    offsets = [
        mesh.along(axis, jnp.arange(-2 * count, 2 * count + 1, dtype=masses.dtype))
        * (mesh.spacing(axis) / 2)
        for axis, count in zip(mesh.axes, mesh.shape, strict=False)
    ]
    kernels = enumerate(model.wrapped_kernels(offsets))
    return means + [_convolved(_resolved(model, *each, offsets, mesh), masses) for each in kernels]


def _resolved(
    model: Model, number: int, kernel: jax.Array, offsets: State, mesh: Mesh
) -> jax.Array:
    """A kernel of one variable, with its mean over a grid cell wherever it jumps within that.

    Otherwise a cut-off radius would be rounded to whole cells.
    """
    axes = [axis for axis, size in enumerate(kernel.shape) if size > 1]
    if len(axes) != 1:
        return kernel
    parts = jnp.asarray((np.arange(SUBCELLS) + 0.5) / SUBCELLS - 0.5, kernel.dtype)
    shifted = [x.ravel()[:1] for x in offsets]
    shifted[axes[0]] = offsets[axes[0]].reshape(-1, 1) + parts * mesh.spacing(axes[0])
    values = model.wrapped_kernels(shifted)[number]
    steps = jnp.abs(jnp.diff(values, axis=1))
    jumps = steps.max(axis=1) > steps.sum(axis=1) / 2 + 1e-3 * jnp.abs(kernel).max()
    return jnp.where(jumps, values.mean(axis=1), kernel.ravel()).reshape(kernel.shape)


def sampled(field: Field, mesh: Mesh, across: int | None = None, *, wrap: bool = False) -> Field:
    """The field at the cells' centres, or at the faces `across` an axis, as `Mesh.faces` has it."""

    def pick(values: jax.Array) -> jax.Array:
        for axis in (axis for axis, size in enumerate(values.shape) if size > 1):
            faces = axis == across
            index = mesh.index(axis, faces=faces, wrap=wrap and faces).ravel().astype(jnp.int32)
            values = jnp.take(values, 2 * index + (0 if faces else 1), axis, mode="clip")
        return values

    return [pick(values) for values in field]


def interpolated(field: Field, cells: State) -> Field:
    """The field at any points, which are given in grid cells. A kernel's is on every half cell."""

    def one(values: jax.Array) -> jax.Array:
        axes = [axis for axis, size in enumerate(values.shape) if size > 1]
        if not axes:
            return values.reshape(())
        places = jnp.broadcast_arrays(*(2 * cells[axis] for axis in axes))
        return map_coordinates(values.squeeze(), places, order=1, mode="nearest")

    return [one(values) for values in field]


def _convolved(kernel: jax.Array, masses: Masses) -> jax.Array:
    axes = [axis for axis, size in enumerate(kernel.shape) if size > 1]
    if not axes:
        return kernel
    weights = marginal(masses, *axes)
    gaps = [(int(axis in axes),) * 3 for axis in range(masses.ndim)]
    spread = lax.pad(weights / weights.sum(), jnp.zeros((), masses.dtype), gaps)
    # What wraps round in a transform of this length lies outside the part that is kept.
    sizes = [scipy.fft.next_fast_len(kernel.shape[axis], real=True) for axis in axes]
    product = jnp.fft.rfftn(kernel, sizes, axes) * jnp.fft.rfftn(spread, sizes, axes)
    kept = [slice(a - 1, b) for a, b in zip(spread.shape, kernel.shape, strict=True)]
    return jnp.fft.irfftn(product, sizes, axes)[tuple(kept)]
