"""Kernels that are infinite where two cells meet, and the collapse that they can bring about."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from meanfield.backend.tracing import is_traced
from meanfield.core.shapes import Flag, Scalar
from meanfield.errors import InputError
from meanfield.mesh.sampling import sampled
from meanfield.models.base import Model
from meanfield.terms.base import ON_A_GRID, Ability, FieldTerm, ParticleStart, ParticleStep
from meanfield.terms.operators import Stage

NEAR = 6
"""With several variables, a kernel is averaged out to so many half cells from its singularity."""

PEAK = 0.4
"""A Gaussian whose deviation is one grid cell has this share of a line's mass in that cell."""

CROWDED, CROWD, BINS = 0.15, 30, 2**10
"""Particles have collapsed once this share of them, and so many, are in one of so many bins."""

COLLAPSE = (
    "the cells are collapsing to a point, which no grid can follow. The solution ceases to exist "
    "soon after, unless the peak is only narrow; more grid.cells then take the run further"
)


class Watch(NamedTuple):
    """The term's state among particles."""

    faults: jax.Array


@dataclasses.dataclass(frozen=True)
class SingularKernels(FieldTerm):
    """Watches a model with such kernels. The solvers take their values from `near_singularity`."""

    name, description = "singular_kernels", "a singular kernel"
    abilities = ON_A_GRID | Ability.MOVE

    def check(self, model: Model) -> None:
        """Refuse a kernel whose integral round the singularity does not fall with the radius."""
        for number in model.parsed_processes.singular:
            steps = np.array([1e-6, 1e-9])[:, None] * (1 + np.arange(len(model.names)) / 7)
            offsets = [v.length * x for v, x in zip(model.variables, steps.T, strict=True)]
            with jax.enable_x64(True), jax.ensure_compile_time_eval():
                values = model.kernel(offsets)[number]
            if is_traced(values):
                continue
            far, near = np.abs(np.asarray(values)) * steps[:, 0] ** len(axes_read(model)[number])
            if not near <= 0.99 * far:
                raise InputError(
                    f"Kernel number {number + 1} grows too fast near 0 to have an integral; soften "
                    "it, as x/(x^2 + 0.01) softens 1/x."
                )

    def complaints(self, model: Model) -> list[str]:
        return [COLLAPSE.partition(", which")[0]]

    def faults(self, stage: Stage) -> dict[str, Flag]:
        """Return whether the peak is down to one grid cell, and is still drawing mass in."""
        (masses, mesh), now = stage.density, stage.now
        numbers = now.model.parsed_processes.singular
        axes = sorted({axis for number in numbers for axis in axes_read(now.model)[number]})
        others = tuple(axis for axis in range(masses.ndim) if axis not in axes)
        change = jnp.zeros_like(masses)
        for axis in axes:
            fields, spacing = sampled(stage.fields, mesh, axis), mesh.spacing(axis)
            ((drift, diffusion),) = now.drift_diffusion(mesh.faces(axis), fields, "ito", [axis])
            if drift.ndim and drift.shape[axis] > 1:
                change -= masses * jnp.diff(drift, axis=axis) / spacing
            if diffusion is not None:
                bend = jnp.roll(masses, 1, axis) - 2 * masses + jnp.roll(masses, -1, axis)
                change += jnp.mean(diffusion) * bend / spacing**2
        shares, change = (x.sum(others).ravel() for x in (masses / masses.sum(), change))
        return {COLLAPSE: (shares.max() > PEAK ** len(axes)) & (change[shares.argmax()] > 0)}

    def start_particles(self, start: ParticleStart) -> Watch:
        return Watch(jnp.zeros(1, bool))

    def move(self, state: Watch, step: ParticleStep) -> tuple[Watch, ParticleStep]:
        model = step.network.model
        axes = axes_read(model)[model.parsed_processes.singular[0]]
        count, bins = min(round(BINS ** (1 / len(axes))), 128), jnp.int32(0)
        spans = [jnp.ptp(step.cells[axis]) for axis in axes]
        for axis, span in zip(axes, spans, strict=True):
            place = (step.cells[axis] - step.cells[axis].min()) / span * (count - 1)
            bins = bins * count + jnp.round(place).astype(jnp.int32)
        most = jnp.zeros(count ** len(axes), jnp.int32).at[bins].add(1).max()
        collapsed = (most > max(CROWD, int(CROWDED * bins.size))) & (jnp.stack(spans) > 0).all()
        return Watch(state.faults | collapsed), step.failing(collapsed)


def axes_read(model: Model) -> list[list[int]]:
    """Return the axes that each of a model's kernels reads."""
    axes = range(len(model.variables))
    probes = [jax.ShapeDtypeStruct([1 + (i == j) for j in axes], jnp.zeros(()).dtype) for i in axes]
    shapes = jax.eval_shape(lambda offsets: model.wrapped_kernels(offsets), probes)
    return [[axis for axis, size in enumerate(found.shape) if size > 1] for found in shapes]


def near_singularity(
    model: Model, number: int, table: jax.Array, spacings: Sequence[Scalar], stride: int
) -> jax.Array:
    """Return a kernel's `table` with its mean over a grid cell, at the offsets round the middle.

    The table is spaced by `stride` half cells, and has an axis for each of the `spacings`. Each
    half cell has its own Gauss rule, whose nodes crowd towards the corner that may be singular.
    """
    axes = [axis for axis, size in enumerate(table.shape) if size > 1]
    reach = NEAR if axes[1:] else stride * (table.shape[axes[0]] // 2)
    nodes, weights = np.polynomial.legendre.leggauss(4 if axes[2:] else 8)
    nodes, weights = (1 + nodes) / 2, weights * 3 * (1 - nodes**2) / 4
    points = (np.arange(-reach - 1, reach + 1)[:, None] + nodes**2 * (3 - 2 * nodes)) / 2
    points, weights = points.ravel().astype(table.dtype), weights.astype(table.dtype)
    offsets = [
        spacing * points.reshape([-1 if i == axis else 1 for i in range(table.ndim)])
        for axis, spacing in enumerate(spacings)
    ]
    values, middle = model.wrapped_kernels(offsets)[number], [slice(None)] * table.ndim
    for axis in axes:
        lines = jnp.moveaxis(values, axis, -1)
        halves = lines.reshape(*lines.shape[:-1], -1, weights.size) @ weights
        values = jnp.moveaxis((halves[..., 1:] + halves[..., :-1])[..., ::stride] / 2, -1, axis)
        centre = table.shape[axis] // 2
        middle[axis] = slice(centre - reach // stride, centre + reach // stride + 1)
    return table.at[tuple(middle)].set(values)
