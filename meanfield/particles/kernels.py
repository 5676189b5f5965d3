"""Each cell's mean of a kernel over the cells that it hears: (1/N) Σⱼ W(Xᵢ − Xⱼ)."""

import itertools

import jax
import jax.numpy as jnp
from jax.scipy.signal import fftconvolve

from meanfield.backend.lowering import binned
from meanfield.models import Model
from meanfield.models.base import State
from meanfield.models.stacked import Stacked
from meanfield.particles.links import Links
from meanfield.terms.singular_kernels import axes_read, near_singularity

DIRECT_CELLS = 512
"""Up to this many cells, every pair is summed."""

POINTS = {1: 1024, 2: 128, 3: 32, 4: 14}
"""With more cells, the points on each axis of a lattice, by how many axes a kernel reads."""

NARROWEST = 1e-6
"""The lattice spans at least this share of a variable's range."""


def kernel_fields(
    model: Model, cells: State, links: Links | None, present: jax.Array | None = None
) -> list[jax.Array]:
    """Return each kernel's field at each cell. Cells that are not `present` add nothing to it."""
    count = cells[0].size
    if isinstance(model, Stacked):
        return []
    if links is not None:
        offsets = [x[links.targets, None] - x[links.sources] for x in cells]
        kernels = model.wrapped_kernels(offsets)
        kernels = kernels if present is None else [k * present[links.sources] for k in kernels]
        return [links.summed(kernel, count) for kernel in kernels]
    reads = axes_read(model)
    # Under a singular kernel, a pair that nearly met would be thrown apart.
    few = count <= DIRECT_CELLS and not model.parsed_processes.singular
    if few or any(len(axes) > max(POINTS) for axes in reads):
        pairs = model.wrapped_kernels([x[:, None] - x for x in cells])
        pairs = pairs if present is None else [kernel * present for kernel in pairs]
        return [jnp.broadcast_to(kernel, (count, count)).mean(axis=1) for kernel in pairs]
    return [_on_lattice(model, index, axes, cells, present) for index, axes in enumerate(reads)]


def _on_lattice(
    model: Model, index: int, axes: list[int], cells: State, present: jax.Array | None
) -> jax.Array:
    """Cloud in cell: share the cells among lattice points, convolve by FFT, and interpolate back.

    The lattice spans the cells, and the error is second order in its spacing. A singularity
    makes it larger, so then more cells than points get a finer lattice.
    """
    offsets = [jnp.zeros((), cells[0].dtype)] * len(cells)
    if not axes:
        return model.wrapped_kernels(offsets)[index] * (1 if present is None else present.mean())
    singular, sides = index in model.parsed_processes.singular, []
    points = POINTS[len(axes)] * (
        2 if singular and cells[0].size > POINTS[len(axes)] ** len(axes) else 1
    )
    for place, axis in enumerate(axes):
        x = cells[axis]
        spacing = jnp.maximum(jnp.ptp(x), NARROWEST * model.variables[axis].length) / (points - 1)
        position = (x - x.min()) / spacing
        below = jnp.clip(jnp.floor(position), 0, points - 2)
        share, point = position - below, below.astype(jnp.int32)
        sides.append([(point, 1 - share), (point + 1, share)])
        steps = jnp.arange(1 - points, points, dtype=x.dtype)
        offsets[axis] = spacing * steps.reshape([-1 if i == place else 1 for i in range(len(axes))])
    corners = [
        (tuple(point for point, _ in corner), jnp.stack([s for _, s in corner]).prod(axis=0))
        for corner in itertools.product(*sides)
    ]
    shape = (points,) * len(axes)
    bins = [jnp.ravel_multi_index(where, shape, "clip") for where, _ in corners]
    shares = jnp.concatenate([s if present is None else s * present for _, s in corners])
    masses = (
        binned(shares, jnp.concatenate(bins), points ** len(axes)).reshape(shape) / cells[0].size
    )
    table = model.wrapped_kernels(offsets)[index]
    if singular:
        whole = table.reshape([2 * points - 1 if i in axes else 1 for i in range(len(cells))])
        spacings = [jnp.max(x) / (points - 1) for x in offsets]
        table = near_singularity(model, index, whole, spacings, 2).reshape(table.shape)
    field = fftconvolve(table, masses, "valid")
    return jnp.stack([share * field[where] for where, share in corners]).sum(axis=0)
