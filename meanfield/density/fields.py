"""The fields that a density makes: means of signals, and convolutions with kernels."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.signal import fftconvolve
from jax.typing import ArrayLike

from meanfield.core.shapes import Marginal, Masses, Scalar
from meanfield.density import slabs
from meanfield.density.grid import Mesh
from meanfield.density.integrals import expectation, marginal
from meanfield.models import Model
from meanfield.models.base import Field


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
    return means + [_convolved(kernel, masses) for kernel in model.wrapped_kernels(offsets)]


def sampled(field: Field, mesh: Mesh, across: int | None = None, *, wrap: bool = False) -> Field:
    """The field at the cells' centres, or at the faces `across` an axis, as `Mesh.faces` has it."""

    def pick(values: jax.Array) -> jax.Array:
        for axis in (axis for axis, size in enumerate(values.shape) if size > 1):
            faces = axis == across
            index = mesh.index(axis, faces=faces, wrap=wrap and faces).ravel().astype(jnp.int32)
            values = jnp.take(values, 2 * index + (0 if faces else 1), axis, mode="clip")
        return values

    return [pick(values) for values in field]


def _convolved(kernel: jax.Array, masses: Masses) -> jax.Array:
    axes = [axis for axis, size in enumerate(kernel.shape) if size > 1]
    if not axes:
        return kernel
    weights = marginal(masses, *axes)
    gaps = [(int(axis in axes),) * 3 for axis in range(masses.ndim)]
    spread = lax.pad(weights / weights.sum(), jnp.zeros((), masses.dtype), gaps)
    return fftconvolve(kernel, spread, "valid")
