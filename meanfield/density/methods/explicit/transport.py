"""The semi-discrete equation (C.2), dρ/dt = −Σ (F₊ − F₋), over a whole grid.

The arrangement is for speed. The masses are read through shifted slices, the upwind stencil is
picked before reconstructing, and each cell works out both of its faces. XLA then makes one loop of
the whole right side, and stores no slopes or fluxes.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from meanfield.backend import slabs
from meanfield.backend.lowering import materialise, per_platform, smaller
from meanfield.backend.neighbours import Neighbours
from meanfield.core.shapes import Masses, OnCells, OnFaces, Scalar
from meanfield.density.crossing import Profile, beside
from meanfield.density.fluxes.coefficients import Coefficients
from meanfield.density.methods.explicit import fluxes, safeguards
from meanfield.density.methods.explicit.reconstruction import Reconstruction
from meanfield.density.outside import Returns
from meanfield.models.features import ExitFace

LOWER, UPPER = 0, 1


class Form(NamedTuple):
    """The form of the fluxes across one axis."""

    rule: Reconstruction
    log: bool
    """Whether the diffusion is part of the velocity."""
    capped: bool
    moving: bool


class AxisTransport:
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
        line = self._cells.line(self._axis)
        return self._flux(line[1:], UPPER) - self._flux(line[:-1], LOWER)

    def current(self) -> Scalar:
        """Through the last face."""
        return jnp.take(self._flux(self._cells.line(self._axis)[1:], UPPER), -1, self._axis).sum()

    def least_hops(self, inner: OnFaces) -> OnCells:
        """The lesser of the rates at which each cell's mass diffuses through its `inner` faces."""
        up, down = (jnp.where(inner, rates, jnp.inf) for rates in self._terms.hops or (0.0, 0.0))
        return jnp.minimum(self._on(UPPER, up), self._on(LOWER, down))

    def exit_cfl_rate(self, gate: ExitFace, rate: Profile) -> Scalar:
        """What an exit adds. The grid cell beside it has one face fewer to hop through."""
        if self._terms.hops is None:
            return slabs.peak(rate)
        hops = self._hopping(*self._terms.hops)
        return jnp.maximum(slabs.peak(beside(hops, gate) + rate) - slabs.peak(hops), 0)

    def _hopping(self, up: OnFaces, down: OnFaces) -> OnCells:
        return self._on(UPPER, up) + self._on(LOWER, down)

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
        """The most that a cell can lose through its two faces, as a fraction of its mass."""
        if self._log and self._cap is not None:
            rate = 2 * self._cap  # whatever the log velocity is
        else:
            rate = fluxes.cfl_rate(self._advective_rate(), self._diffusivity, log=self._log)
        if (hops := self._terms.hops) is not None:
            rate += slabs.peak(self._hopping(*hops))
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
    """The right side at one stage of a step."""

    masses: Masses
    cells: Neighbours
    axes: list[AxisTransport]
    extras: "Extras | None" = None
    returns: Returns | None = None

    def euler(self, dt: Scalar) -> Masses:
        """The masses after a forward Euler step; non-negative if dt · `cfl_rate()` ≤ 1."""
        masses, outflow = self.cells.shifted(0, 0), sum(axis.net_outflow() for axis in self.axes)
        if self.extras is None or self.returns is None:
            return masses - dt * outflow
        masses -= dt * (outflow + self.extras.outflow - self.returns.inflow(self.extras.exits))
        # A diagonal hop is two fluxes, which leave their rounding in the grid cell between.
        return jnp.where(masses < 0, 0, masses) if self.extras.correlated else masses

    def cfl_rate(self) -> Scalar:
        rate = jnp.stack([axis.cfl_rate() for axis in self.axes]).sum()
        return rate if self.extras is None else rate + self.extras.cfl_rate


class Extras(NamedTuple):
    """What exits, correlated noise and a local density add to the right side."""

    outflow: Masses
    exits: list[Profile]
    """The part of it that goes through each."""
    cfl_rate: Scalar
    correlated: bool
