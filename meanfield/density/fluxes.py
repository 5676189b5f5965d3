"""Upwind fluxes, and the longest Euler step that keeps a density non-negative under them.

The arrangement is for speed. The masses are padded once and read through shifted slices, the upwind
stencil is picked before reconstructing, and each cell works out both of its faces. XLA then makes
one loop of the whole right side, and stores no slopes or fluxes.
"""

import functools
import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from meanfield.density.coefficients import Coefficients
from meanfield.density.lowering import log_ratio, peak, stored, with_ghosts
from meanfield.density.reconstruction import RECONSTRUCTIONS
from meanfield.density.scheme import Scheme

VACUUM = 1e-5
"""What the logarithm adds to each cell's mass, as a fraction of the mean mass of a cell."""


class Transport(eqx.Module):
    """The discrete right side of the equation, at one moment, for masses that sum to 1."""

    padded: jax.Array
    coefficients: Sequence[Coefficients]
    scheme: Scheme = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        masses: jax.Array,
        coefficients: Sequence[Coefficients],
        scheme: Scheme,
        periodic: tuple[bool, ...],
    ):
        self.scheme, self.shape = scheme, masses.shape
        ghosts = RECONSTRUCTIONS[scheme.reconstruction].radius + 1
        self.padded = with_ghosts(masses, ghosts, periodic)
        self.coefficients = coefficients
        if scheme.diffusion == "log":
            self.coefficients = [
                self._with_log_velocity(axis, *pair) for axis, pair in enumerate(self.coefficients)
            ]

    def euler_step(self, duration: jax.Array) -> jax.Array:
        """The masses after a forward Euler step; non-negative if `duration * rate()` ≤ 1."""
        outflow = sum(self._flux(axis, 1) - self._flux(axis, 0) for axis in range(len(self.shape)))
        return self._cells(0, 0) - duration * outflow

    def rate(self) -> jax.Array:
        """An upper bound on the fraction of its mass that any cell loses per unit of time.

        A cell's two face values on an axis sum to twice its mass, so at speeds up to a it loses
        at most 2a, and 2D more by central diffusion.
        """
        total = jnp.zeros((), self.padded.dtype)
        for velocity, diffusivity in self.coefficients:
            speed = peak(velocity)
            if diffusivity is None:
                total += 2 * speed
            elif self.scheme.diffusion == "central":
                total += 2 * speed + 2 * peak(diffusivity)
            else:
                # Near equilibrium the log velocity vanishes, and positivity alone would allow
                # steps at which diffusion is unstable.
                total += speed + jnp.maximum(speed, 2 * peak(diffusivity))
        return total

    def _cells(self, axis: int, shift: int, extra: int = 0) -> jax.Array:
        """The mass `shift` cells along `axis` from each cell, and from `extra` more beyond."""
        starts = [(wide - n) // 2 for wide, n in zip(self.padded.shape, self.shape, strict=True)]
        starts[axis] += shift
        stops = [start + count for start, count in zip(starts, self.shape, strict=True)]
        stops[axis] += extra
        return lax.slice(self.padded, starts, stops)

    def _with_log_velocity(
        self, axis: int, velocity: jax.Array, diffusivity: jax.Array | None
    ) -> Coefficients:
        if diffusivity is None:
            return Coefficients(velocity, None)

        def total() -> jax.Array:
            floor = VACUUM / math.prod(self.shape)
            left, right = self._cells(axis, -1, extra=1), self._cells(axis, 0, extra=1)
            return velocity - diffusivity * log_ratio(right + floor, left + floor)

        return Coefficients(stored(total, on_gpu=False), diffusivity)

    def _flux(self, axis: int, side: int) -> jax.Array:
        """The flux through each cell's lower (`side=0`) or upper (`side=1`) face on `axis`."""
        count = self.shape[axis]
        face_value, radius, _ = RECONSTRUCTIONS[self.scheme.reconstruction]
        on_side = functools.partial(
            lax.slice_in_dim, start_index=side, limit_index=side + count, axis=axis
        )
        velocity, diffusivity = jax.tree.map(on_side, self.coefficients[axis])
        line = [self._cells(axis, side + shift) for shift in range(-radius - 1, radius + 1)]

        forward = velocity > 0
        stencil = [jnp.where(forward, line[i], line[-1 - i]) for i in range(2 * radius + 1)]
        flux = velocity * face_value(*stencil)
        if diffusivity is not None and self.scheme.diffusion == "central":
            flux -= diffusivity * (line[radius + 1] - line[radius])
        return flux
