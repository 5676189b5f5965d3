"""Each cell's neighbours along an axis, as shifted views of the whole density."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from meanfield.backend import slabs
from meanfield.backend.lowering import per_platform
from meanfield.core.shapes import Masses, OnFaces


class Neighbours:
    """Masses that can be read `reach` cells past their ends: mirrored in a wall, or wrapped round.

    A CPU is fastest with ghost cells written once around a copy, since any test in its inner loop
    doubles the cost. A GPU is fastest with no copy at all, and has arithmetic to spare for tests.
    """

    def __init__(self, masses: Masses, reach: int, periodic: tuple[bool, ...]):
        self.shape, self.reach, self.periodic = masses.shape, reach, periodic
        # An axis of nodes, after the variables' axes, needs no neighbours.
        self._margins = [reach * (axis < len(periodic)) for axis in range(masses.ndim)]
        self._halos = slabs.halos(masses, reach, periodic[0]) if slabs.count() > 1 else None
        self.padded = per_platform(masses, cpu=self._with_ghosts, default=self._with_zeros)

    def shifted(self, axis: int, shift: int, extra: int = 0) -> Masses:
        """Return the mass `shift` cells along `axis` from each cell, and from `extra` more beyond.

        Past a wall, the values are non-negative but otherwise undefined.
        """
        starts = [margin + shift * (i == axis) for i, margin in enumerate(self._margins)]
        stops = [start + count for start, count in zip(starts, self.shape, strict=True)]
        stops[axis] += extra
        return lax.slice(self.padded, starts, stops)

    def beside_faces(self, axis: int) -> tuple[OnFaces, OnFaces]:
        """Return the masses before and after each face across `axis`."""
        return self.shifted(axis, -1, 1), self.shifted(axis, 0, 1)

    def line(self, axis: int) -> list[Masses]:
        """Return the masses from `reach` cells behind each cell to `reach` ahead, mirrored in
        walls.
        """
        shifts = range(-self.reach, self.reach + 1)
        raw = {shift: self.shifted(axis, shift) for shift in shifts}
        if self.periodic[axis] or (axis == 0 and self._halos):
            return list(raw.values())

        def mirrored(shift: int) -> Masses:
            index = lax.broadcasted_iota(jnp.int32, self.shape, axis)
            from_wall, sign = (index, 1) if shift < 0 else (self.shape[axis] - 1 - index, -1)
            values = raw[shift]
            for gap in range(abs(shift)):
                values = jnp.where(from_wall == gap, raw[-shift - sign * (2 * gap + 1)], values)
            return values

        return per_platform(
            cpu=lambda: list(raw.values()), default=lambda: [mirrored(shift) for shift in shifts]
        )

    def _with_ghosts(self, masses: Masses) -> Masses:
        padded = jnp.pad(masses, [(margin, margin) for margin in self._margins])
        for axis, count in enumerate(masses.shape[: len(self.periodic)]):
            first = lax.slice_in_dim(masses, 0, self.reach, axis=axis)
            last = lax.slice_in_dim(masses, count - self.reach, count, axis=axis)
            wrapped, mirrored = (last, first), (jnp.flip(first, axis), jnp.flip(last, axis))
            ghosts = wrapped if self.periodic[axis] else mirrored
            if axis == 0 and self._halos:
                ghosts = self._halos
            for ghost, start in zip(ghosts, (0, count + self.reach), strict=True):
                corner = [start if i == axis else margin for i, margin in enumerate(self._margins)]
                padded = lax.dynamic_update_slice(padded, ghost, corner)
        return padded

    def _with_zeros(self, masses: Masses) -> Masses:
        margins = np.array([self._margins] * 2).T
        if self._halos:
            masses, margins[0] = jnp.concatenate([self._halos[0], masses, self._halos[1]]), 0
        joined = np.array([*self.periodic, False])[: masses.ndim, None]
        return jnp.pad(jnp.pad(masses, margins * joined, "wrap"), margins * ~joined)
