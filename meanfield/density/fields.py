"""The fields that a density makes: means of signals, convolutions, and those of its terms."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax
from jax.typing import ArrayLike

from meanfield.backend import slabs
from meanfield.core.shapes import Marginal, Masses, Scalar
from meanfield.equation.equation import Instant
from meanfield.mesh.grid import Density, Mesh
from meanfield.mesh.integrals import expectation, marginal
from meanfield.models import Model
from meanfield.models.base import State
from meanfield.models.fields import Fields
from meanfield.terms import Stage, Term, terms_of
from meanfield.terms.flux_fields import FluxFields
from meanfield.terms.singular_kernels import near_singularity

SUBCELLS = 32
"""The points within a grid cell at which a kernel is searched for a jump."""

NUDGE = 1e-6
"""A singular kernel is evaluated this share of a grid cell away from 0."""

JUMP = 1e-3
"""A kernel jumps within a cell if one step makes half of its change, and this share of its size."""


def mean_field(now: Instant, masses: Masses, mesh: Mesh, lines: Sequence[Marginal] = ()) -> Fields:
    """Return the fields that a density makes: its means, and then what each term supplies.

    Delayed fields are left at 0, for the equation to fill in. Any marginal `lines` that are known
    already spare passes over the masses.
    """
    return _supplied(terms_of(now.model), now, Density(masses, mesh), lines)


def without_fluxes(now: Instant, density: Density, lines: Sequence[Marginal] = ()) -> Fields:
    """Return the `mean_field` with 0 for the model's own fluxes, for a caller to solve for."""
    terms = [term for term in terms_of(now.model) if not isinstance(term, FluxFields)]
    return _supplied(terms, now, density, lines)


def _supplied(
    terms: list[Term], now: Instant, density: Density, lines: Sequence[Marginal]
) -> Fields:
    fields = now.hearing(means_alone(now.model, *density, lines))
    for name in (list(fields)[place] for place in now.model.parsed_processes.totals):
        fields[name] *= now.worth * slabs.total(density.masses.sum())
    for term in terms:
        fields = fields.replaced(term.density_fields(Stage(now, fields, density)))
    return fields


def means_alone(model: Model, masses: Masses, mesh: Mesh, lines: Sequence[Marginal] = ()) -> Fields:
    """Return the `mean_field` with 0 for each field that a term supplies."""
    zeros = [jnp.zeros((), masses.dtype)] * len(model.extra_fields)
    return model.named_fields(_means(model, masses, mesh, lines) + zeros)


def stage_of(now: Instant, density: Density) -> Stage:
    """Return a density with the fields that it makes, as the terms' hooks take them."""
    return Stage(now, mean_field(now, *density), density)


def _means(model: Model, masses: Masses, mesh: Mesh, lines: Sequence[Marginal]) -> list[jax.Array]:
    """Return the mean of each signal, and then the convolution with each kernel.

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
    if model.parsed_processes.singular:  # its value at 0 is not used, but could spoil a derivative
        offsets = [jnp.where(x == 0, NUDGE * mesh.spacing(i), x) for i, x in enumerate(offsets)]
    kernels = enumerate(model.wrapped_kernels(offsets))
    return means + [_convolved(_resolved(model, *each, offsets, mesh), masses) for each in kernels]


def _resolved(
    model: Model, number: int, kernel: jax.Array, offsets: State, mesh: Mesh
) -> jax.Array:
    """Return a kernel of one variable, with its mean over a grid cell wherever it jumps within
    that.

    Otherwise a cut-off radius would be rounded to whole cells.
    """
    if number in model.parsed_processes.singular:
        return near_singularity(model, number, kernel, [*map(mesh.spacing, mesh.axes)], 1)
    axes = [axis for axis, size in enumerate(kernel.shape) if size > 1]
    if len(axes) != 1:
        return kernel
    parts = jnp.asarray((np.arange(SUBCELLS) + 0.5) / SUBCELLS - 0.5, kernel.dtype)
    shifted = [x.ravel()[:1] for x in offsets]
    shifted[axes[0]] = offsets[axes[0]].reshape(-1, 1) + parts * mesh.spacing(axes[0])
    values = model.wrapped_kernels(shifted)[number]
    steps = jnp.abs(jnp.diff(values, axis=1))
    jumps = steps.max(axis=1) > steps.sum(axis=1) / 2 + JUMP * jnp.abs(kernel).max()
    return jnp.where(jumps, values.mean(axis=1), kernel.ravel()).reshape(kernel.shape)


def _convolved(kernel: jax.Array, masses: Masses) -> jax.Array:
    """Return the convolution of a `kernel` with the density at every half cell, by FFT."""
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
