"""Upwind fluxes, and the longest Euler step that keeps a density non-negative under them.

The arrangement is for speed. The masses are read through shifted slices, the upwind stencil is
picked before reconstructing, and each cell works out both of its faces. XLA then makes one loop of
the whole right side, and stores no slopes or fluxes.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax

from meanfield.core.lowering import larger, log_ratio, smaller, stored
from meanfield.density import slabs
from meanfield.density.coefficients import Coefficients
from meanfield.density.neighbours import Neighbours
from meanfield.density.reconstruction import RECONSTRUCTIONS
from meanfield.density.scheme import Scheme

VACUUM = 1e-5
"""What the logarithm adds to each cell's mass, as a fraction of the mean mass of a cell."""

CAP = 1.25
"""A capped flux is at most the upwind mass times this multiple of its axis's greatest speed.

The fastest faces of a travelling window are in its corners, where there is next to no mass. The cap
keeps their steep tails from setting the step. Being above 1, it stops binding as a mesh is refined.
"""


class Transport:
    """The discrete right side of the equation, at one moment, for masses that sum to 1."""

    def __init__(
        self,
        masses: jax.Array,
        coefficients: Sequence[Coefficients],
        scheme: Scheme,
        periodic: tuple[bool, ...],
        following: tuple[bool, ...],
    ):
        reach = RECONSTRUCTIONS[scheme.reconstruction].radius + 1
        self._cells = Neighbours(masses, reach, periodic)
        self._axes = [
            _Axis(self._cells, axis, terms, scheme, following[axis])
            for axis, terms in enumerate(coefficients)
        ]

    def euler_step(self, duration: jax.Array) -> jax.Array:
        """The masses after a forward Euler step; non-negative if `duration * rate()` ≤ 1."""
        outflow = sum(axis.net_outflow() for axis in self._axes)
        return self._cells.shifted(0, 0) - duration * outflow

    def rate(self) -> jax.Array:
        """An upper bound on the fraction of its mass that any cell loses per unit of time."""
        return jnp.stack([axis.rate() for axis in self._axes]).sum()


class _Axis:
    """The transport across the faces on one axis."""

    def __init__(
        self, cells: Neighbours, axis: int, terms: Coefficients, scheme: Scheme, following: bool
    ):
        self._cells, self._axis = cells, axis
        self._reconstruction = RECONSTRUCTIONS[scheme.reconstruction]
        self._drift, self._diffusivity = terms
        self._log = scheme.diffusion == "log" and terms.diffusivity is not None
        self._floor = VACUUM / (math.prod(cells.shape) * slabs.count())
        self._velocity = self._drift
        if self._log:
            self._velocity = stored(
                lambda: self._log_velocity(
                    cells.shifted(axis, -1, 1), cells.shifted(axis, 0, 1), None
                ),
                on_gpu=False,
            )
        self._cap = None
        if scheme.cap_fluxes:
            # On an axis that stands still, the bulk of the mass may move at the greatest speed.
            self._cap = (CAP if following else self._reconstruction.ceiling) * slabs.peak(
                self._drift
            )
            if self._log:
                self._cap += CAP * self._spreading()

    def rate(self) -> jax.Array:
        """The most that a cell can lose through its two faces, as a fraction of its mass."""
        if not self._log:
            return self._carried() + 2 * self._spreading()
        if self._cap is not None:
            return 2 * self._cap  # whatever the log velocity is
        # Near equilibrium the log velocity vanishes, and positivity alone would allow steps at
        # which diffusion is unstable.
        carried = self._carried()
        return jnp.maximum(carried, carried / 2 + 2 * self._spreading())

    def _carried(self) -> jax.Array:
        """The part of `rate` that is due to the velocity."""
        if self._cap is None and self._reconstruction.linear:
            return 2 * slabs.peak(self._velocity)
        outward = (-self._on_side(self._velocity, 0), self._on_side(self._velocity, 1))
        losses = [jnp.clip(self._reconstruction.ceiling * v, 0, self._cap) for v in outward]
        return slabs.peak(losses[0] + losses[1])

    def _spreading(self) -> jax.Array | float:
        return 0.0 if self._diffusivity is None else slabs.peak(self._diffusivity)

    def net_outflow(self) -> jax.Array:
        line = self._cells.line(self._axis)
        return self._flux(line[1:], 1) - self._flux(line[:-1], 0)

    def _flux(self, line: list[jax.Array], side: int) -> jax.Array:
        """The flux through each cell's lower (0) or upper (1) `side`, in the middle of `line`."""
        radius = self._reconstruction.radius
        left, right = line[radius : radius + 2]
        velocity = self._on_side(self._velocity, side)
        if self._log:
            # Two logarithms for each cell cost a GPU less than a stored array does.
            velocity = lax.platform_dependent(
                velocity,
                cpu=lambda kept: kept,
                default=lambda _: self._log_velocity(left, right, side),
            )

        stencil = [jnp.where(velocity > 0, line[i], line[-1 - i]) for i in range(2 * radius + 1)]
        face = self._reconstruction.face_value(*stencil)
        if self._log and self._cap is not None:
            # On a cliff the logarithm responds faster than a capped step can follow. The cap holds
            # the masses there, but nothing would hold their derivatives.
            assert self._diffusivity is not None
            response = self._on_side(self._diffusivity, side) * face
            most = 2 * self._cap * (smaller(left, right) + self._floor)
            velocity = _damped(velocity, jnp.where(response > most, most / response, 1))
        flux = velocity * face
        if self._cap is not None:
            most = self._cap * stencil[radius]
            flux = larger(smaller(flux, most), -most)
        # In an empty cell all of the limiter's branches tie, and some have unstable derivatives.
        flux = _damped(flux, (stencil[radius] > 1e-20).astype(flux.dtype))
        if self._diffusivity is not None and not self._log:
            flux -= self._on_side(self._diffusivity, side) * (right - left)
        return flux

    def _on_side(self, faces: jax.Array, side: int | None) -> jax.Array:
        if side is None:
            return faces
        return lax.slice_in_dim(faces, side, side + self._cells.shape[self._axis], axis=self._axis)

    def _log_velocity(self, left: jax.Array, right: jax.Array, side: int | None) -> jax.Array:
        """v − D Δlog ρ between the masses `left` and `right`: on one `side`, or on all faces."""
        assert self._diffusivity is not None
        slope = log_ratio(right + self._floor, left + self._floor)
        return self._on_side(self._drift, side) - self._on_side(self._diffusivity, side) * slope


@jax.custom_jvp
def _damped(values: jax.Array, share: jax.Array) -> jax.Array:
    """The `values`, with only a `share` of their derivative."""
    return values


@_damped.defjvp
def _damped_jvp(
    primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]
) -> tuple[jax.Array, jax.Array]:
    return primals[0], primals[1] * tangents[0]
