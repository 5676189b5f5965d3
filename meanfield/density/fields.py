"""The fields that a density makes: means of signals, convolutions, fluxes, and itself."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax
from jax.typing import ArrayLike

from meanfield.backend import slabs
from meanfield.core.shapes import Flag, Marginal, Masses, Scalar
from meanfield.density import crossing
from meanfield.equation.equation import Instant
from meanfield.mesh.grid import Density, Mesh
from meanfield.mesh.integrals import expectation, marginal
from meanfield.models import Model, features
from meanfield.models.base import Field, State
from meanfield.models.extra_fields import Flux, LocalDensity

SUBCELLS = 32

NEWTON_STEPS = 8
RUNAWAY = 0.98
"""A flux that answers a rise in itself with so much of that rise again is about to be infinite."""


def mean_field(
    now: Instant, masses: Masses, mesh: Mesh, lines: Sequence[Marginal] = ()
) -> list[jax.Array]:
    """The model's `field`, but for its delays, which `Instant.terms` fills in.

    A flux that has no finite value is NaN.
    """
    field = _without_fluxes(now, masses, mesh, lines)
    if not (places := features.extras(now.model, Flux)):
        return field
    values, gain = _own_fluxes(now, field, Density(masses, mesh))
    for place, value in zip(places, jnp.where(gain < 1, values, jnp.nan), strict=True):
        field[place] = value
    return field


def runs_away(now: Instant, density: Density) -> Flag | bool:
    """Whether the firing rate, which feeds back on itself, is blowing up."""
    if not features.extras(now.model, Flux):
        return False
    return _own_fluxes(now, _without_fluxes(now, *density), density)[1] >= RUNAWAY


def _own_fluxes(now: Instant, field: Field, density: Density) -> tuple[jax.Array, Scalar]:
    """The least solution of N = flux(N), by Newton's method, with the gain d flux/dN there.

    If there is none, the gain is infinite.
    """
    fluxes = features.extras(now.model, Flux)

    def made(values: jax.Array) -> jax.Array:
        given = list(field)
        for place, value in zip(fluxes, values, strict=True):
            given[place] = value
        crossed = crossing.fluxes(now, given, density)
        numbers = (np.array(features.counted(now.model, flux)) for flux in fluxes.values())
        return jnp.stack([crossed[each].sum() for each in numbers])

    def newton(values: jax.Array, _: None) -> tuple[jax.Array, tuple]:
        found, gain = jax.jvp(made, (values,), (jnp.ones_like(values),))
        return values + (found - values) / jnp.maximum(1 - gain, 0.01), (found - values, gain)

    start = jnp.zeros(len(fluxes), density.masses.dtype)
    values, (gaps, gains) = lax.scan(newton, start, length=NEWTON_STEPS)
    unsolved = jnp.abs(gaps[-1]).max() > 1e-3 * jnp.abs(values).max() + 1e-6
    return values, lax.stop_gradient(jnp.where(unsolved, jnp.inf, gains[-1].max()))


def _without_fluxes(
    now: Instant, masses: Masses, mesh: Mesh, lines: Sequence[Marginal] = ()
) -> list[jax.Array]:
    zero = jnp.zeros((), masses.dtype)
    return _means(now.model, masses, mesh, lines) + [
        _local_density(now, masses, mesh) if isinstance(extra, LocalDensity) else zero
        for extra in now.model.extra_fields
    ]


def _local_density(now: Instant, masses: Masses, mesh: Mesh) -> jax.Array:
    values = marginal(masses, *mesh.axes) * (now.surviving / mesh.volume())
    values = jnp.where(values < 0, 0, values)  # as Newton's method may make it
    for axis, variable in enumerate(now.model.variables):
        halves, count = np.arange(2 * values.shape[axis] + 1), values.shape[axis]
        beside = np.array([(halves - 1) // 2, halves // 2])
        beside = beside % count if variable.periodic else beside.clip(0, count - 1)
        values = (jnp.take(values, beside[0], axis) + jnp.take(values, beside[1], axis)) / 2
    return values


def _means(model: Model, masses: Masses, mesh: Mesh, lines: Sequence[Marginal]) -> list[jax.Array]:
    """The mean of each signal, and then the convolution with each kernel.

    A convolution is given along the axes on which its kernel depends. Where the marginal `lines`
    are known, a signal of one variable needs no pass over the masses.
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
