"""The semi-discrete equation (C.2), dρ/dt = −Σ (F₊ − F₋), over a whole grid.

The arrangement is for speed. The masses are read through shifted slices, the upwind stencil is
picked before reconstructing, and each cell works out both of its faces. XLA then makes one loop of
the whole right side, and stores no slopes or fluxes.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from meanfield.backend import slabs
from meanfield.backend.lowering import materialise, per_platform, smaller
from meanfield.backend.neighbours import Neighbours
from meanfield.core.shapes import Masses, OnCells, OnFaces, Scalar
from meanfield.density.fluxes.coefficients import Coefficients
from meanfield.density.methods.explicit import fluxes, safeguards
from meanfield.density.methods.explicit.reconstruction import Reconstruction
from meanfield.density.term_step import Operators, each_of

LOWER, UPPER = 0, 1


class Form(NamedTuple):
    """The form of the fluxes across one axis."""

    rule: Reconstruction
    log: bool
    """Whether the diffusion is part of the velocity."""
    capped: bool
    moving: bool


class AxisTransport:
    """The fluxes of drift and diffusion across one axis, at one stage of a step."""

    def __init__(self, cells: Neighbours, axis: int, terms: Coefficients, form: Form):
        rule, log, capped, moving = form
        self._cells, self._axis, self._terms, self._rule = cells, axis, terms, rule
        self._log = log and terms.diffusivity is not None
        self._epsilon = fluxes.VACUUM / (math.prod(cells.shape) * slabs.count())
        self._diffusivity = 0.0 if terms.diffusivity is None else slabs.peak(terms.diffusivity)
        self._velocity, self._cap = terms.velocity, None
        if log and (diffusivity := terms.diffusivity) is not None:
            self._velocity = materialise(
                lambda: fluxes.log_velocity(
                    terms.velocity, diffusivity, *cells.beside_faces(axis), self._epsilon
                ),
                on_gpu=False,
            )
        if capped:
            speed, spreading = slabs.peak(terms.velocity), self._diffusivity if self._log else 0.0
            self._cap = safeguards.flux_cap(speed, spreading, rule, moving=moving)

    def net_outflow(self) -> Masses:
        """Return the rate at which each cell loses mass through its two faces."""
        line = self._cells.line(self._axis)
        return self._flux(line[1:], UPPER) - self._flux(line[:-1], LOWER)

    def current(self) -> Scalar:
        """Return the total flux through the axis's last face, which on a circle is the seam."""
        return jnp.take(self._flux(self._cells.line(self._axis)[1:], UPPER), -1, self._axis).sum()

    def hops(self) -> tuple[OnCells, OnCells] | None:
        """Return the rates at which each cell's mass hops up and down, if it diffuses that way."""
        hops = self._terms.hops
        return None if hops is None else (self._on(UPPER, hops[0]), self._on(LOWER, hops[1]))

    def _flux(self, line: list[Masses], side: int) -> Masses:
        left, right = line[self._rule.radius :][:2]
        velocity = self._face_velocity(line, side)
        flux = fluxes.advective_flux(velocity, line, self._rule)
        flux = safeguards.guarded(flux, velocity, left, right, self._cap)
        if (hops := self._terms.hops) is not None:
            return flux + self._on(side, hops[0]) * left - self._on(side, hops[1]) * right
        if self._terms.diffusivity is None or self._log:
            return flux
        return flux + fluxes.diffusive_flux(self._on(side, self._terms.diffusivity), left, right)

    def _face_velocity(self, line: list[Masses], side: int) -> OnCells:
        drift = self._on(side, self._terms.velocity)
        if self._terms.diffusivity is None or not self._log:
            return drift
        left, right = line[self._rule.radius :][:2]
        diffusivity = self._on(side, self._terms.diffusivity)
        # Two logarithms for each cell cost a GPU less than a stored array does.
        velocity = per_platform(
            self._on(side, self._velocity),
            cpu=lambda kept: kept,
            default=lambda _: fluxes.log_velocity(drift, diffusivity, left, right, self._epsilon),
        )
        if self._cap is None:
            return velocity
        most = 2 * self._cap * (smaller(left, right) + self._epsilon)
        return safeguards.damped_on_cliffs(velocity, line, self._rule, diffusivity, most)

    def cfl_rate(self) -> Scalar:
        """Return the most that a cell can lose through its two faces, as a fraction of its mass."""
        if self._log and self._cap is not None:
            rate = 2 * self._cap  # whatever the log velocity is
        else:
            rate = fluxes.cfl_rate(self._advective_rate(), self._diffusivity, log=self._log)
        if (hops := self.hops()) is not None:
            rate += slabs.peak(hops[0] + hops[1])
        return rate

    def _advective_rate(self) -> Scalar:
        if self._cap is None and self._rule.linear:
            return 2 * slabs.peak(self._velocity)
        outward = (-self._on(LOWER, self._velocity), self._on(UPPER, self._velocity))
        losses = [jnp.clip(self._rule.overshoot * speed, 0, self._cap) for speed in outward]
        return slabs.peak(losses[0] + losses[1])

    def _on(self, side: int, faces: OnFaces) -> OnCells:
        return lax.slice_in_dim(faces, side, side + self._cells.shape[self._axis], axis=self._axis)


class Transport(NamedTuple):
    """The right side at one stage of a step: drift and diffusion on each axis, and the terms."""

    masses: Masses
    cells: Neighbours
    axes: list[AxisTransport]
    operators: Operators

    def euler(self, dt: Scalar) -> Masses:
        """Return the masses after an Euler step. None is negative if dt · `cfl_rate()` ≤ 1."""
        masses = self.cells.shifted(0, 0)
        outflow: Any = sum(axis.net_outflow() for axis in self.axes)
        for operator in each_of(self.operators):
            outflow -= operator.apply(self.masses)
        return masses - dt * outflow

    def cfl_rate(self) -> Scalar:
        """Return the greatest share of its mass that any cell can lose in unit time."""
        rate = jnp.stack([axis.cfl_rate() for axis in self.axes]).sum()
        return sum((operator.cfl_rate() for operator in each_of(self.operators)), rate)
