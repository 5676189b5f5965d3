"""Strang splitting: the sweeps and the diffusions of one step, in order."""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from meanfield.backend import slabs
from meanfield.backend.lowering import materialise
from meanfield.core.shapes import Masses, OnCells, OnFaces, Scalar
from meanfield.density.fluxes import chain
from meanfield.density.fluxes.coefficients import as_chain, on_axis
from meanfield.density.methods.remap import accuracy, diffusion, frame, passes, sweep
from meanfield.density.methods.remap.frame import Frame, Shape
from meanfield.density.term_step import Taken, TermStep, operators_at
from meanfield.equation.equation import DriftDiffusion, Equation, Instant
from meanfield.mesh.grid import Density, Mesh
from meanfield.mesh.sampling import interpolated
from meanfield.models.fields import Fields
from meanfield.terms import Stage


class Quarter(NamedTuple):
    """The equation and the mesh at one of a step's five even times."""

    now: Instant
    field: Fields
    mesh: Mesh
    spacings: list[Scalar]
    centres: tuple[OnCells, ...]


class Strang:
    """One step in Strang's order: half steps along each axis from the last, a whole one along the
    first, and back again.

    Times are counted in quarters of the step. A sweep sees the other variables move with the frame.
    """

    def __init__(
        self,
        equation: Equation,
        shape: Shape,
        path: Frame,
        time: Scalar,
        dt: Scalar,
        tolerance: float,
    ):
        self._at_walls = accuracy.AT_WALLS * tolerance
        self._equation, self._shape, self._frame = equation, shape, path
        self._time, self._dt, self._variables = time, dt, shape.variables
        self._chains = equation.at(time).multiplicative()
        self._noisy = equation.at(time).noisy()
        self._split: int | None = 0
        """The axis along which several devices share the masses at present."""
        self._loads: list[Scalar] = []
        self.term_rates: list[Scalar] = []
        """The inverse of the longest step that each of the terms' operators could have taken."""
        self._traced_once = functools.cache(self._quarter)

    def step(self, masses: Masses) -> tuple[Masses, Scalar]:
        """Return the masses after drift and diffusion, and the step's load.

        The load is how near any part came to the most that it can do, which is at 1.
        """
        outer, self._loads = range(len(self._variables) - 1, 0, -1), []
        for axis in outer:
            masses = self._along(masses, axis, 0, before=False, after=True)
        self._split = 1 if outer else None
        masses = slabs.with_whole_lines(masses, self._split)
        masses = self._along(masses, 0, 0, before=True, after=True)
        masses, self._split = slabs.as_slabs(masses, self._split), 0
        for axis in reversed(outer):
            masses = self._along(masses, axis, 2, before=True, after=False)
        return masses, slabs.peak(lax.stop_gradient(jnp.stack(self._loads)))

    def under_terms(
        self, masses: Masses, terms: TermStep, *, first_half: bool
    ) -> tuple[Masses, Taken]:
        """Return the masses after half a step under each term in turn, and what those have taken.

        These halves enclose the `step`. The second takes the terms in the reverse order.
        """
        middle, end = map(self._at, (1, 0) if first_half else (3, 4))
        stage = Stage(middle.now, middle.field, Density(masses, end.mesh))
        operators, way = terms.adjusted(operators_at(stage)), 1 if first_half else -1
        taken: Taken = {name: [] for name in operators}
        for name, own in list(operators.items())[::way]:
            for operator in own[::way]:
                masses, part = operator.evolve(masses, self._dt / 2)
                taken[name].append(part)
                if (rate := operator.evolving_rate()) is not None:
                    self.term_rates.append(lax.stop_gradient(rate) / 2)
        return masses, {name: parts[::way] for name, parts in taken.items()}

    def _at(self, quarter: int) -> Quarter:
        return self._traced_once(quarter, self._split)

    def _quarter(self, quarter: int, split: int | None) -> Quarter:
        now = self._equation.at(self._time + quarter / 4 * self._dt)
        mesh = Mesh(self._frame.ends[quarter], self._shape.mesh.shape, split)
        spacings = [mesh.spacing(axis) for axis in mesh.axes]
        return Quarter(now, self._frame.field(quarter), mesh, spacings, mesh.centres())

    def _terms(self, axis: int, at: Quarter, x: OnFaces) -> DriftDiffusion:
        """Return one variable's drift and diffusion where it is `x`, and the others are at the
        cells' centres.
        """
        state, own = list(at.centres), slice(axis, axis + 1)
        state[own] = frame.in_domain([x], self._variables[own], at.spacings[own])
        cells = ((x - at.mesh.ends[i, 0]) / at.spacings[i] for i, x in enumerate(state))
        return at.now.drift_diffusion(state, interpolated(at.field, cells), "ito", [axis])[0]

    def _drift(self, axis: int, at: Quarter, x: OnFaces) -> OnFaces:
        """Return the drift that a sweep must carry.

        Where diffusion is a chain, its hops carry some.
        """
        (drift, diffusion), h = self._terms(axis, at, x), at.spacings[axis]
        if not self._chains[axis] or diffusion is None:
            return drift
        sides: list = [self._terms(axis, at, x + side * h).diffusion for side in (-0.5, 0.5)]
        rough = chain.roughness(diffusion, sides, at.mesh.shape[axis])
        return h * chain.hops(chain.FaceTerms(drift / h, diffusion / h**2, rough))[2]

    def _shifts(self, axis: int, start: int, stop: int) -> OnFaces:
        """Return how many of the old mesh's cells back along the axis each new face began."""
        first, middle, last = map(self._at, (start, (start + stop) // 2, stop))
        old, new = first.mesh, last.mesh
        h = (start - stop) / 4 * self._dt
        count = new.shape[axis]
        faces = np.arange(-2, count + 2)
        faces = faces % count if self._variables[axis].periodic else faces
        index = new.along(axis, jnp.asarray(faces, h.dtype))
        x = new.ends[axis, 0] + last.spacings[axis] * index
        q1 = self._drift(axis, last, x)
        q2 = self._drift(axis, middle, x + h / 2 * q1)
        q3 = self._drift(axis, first, x + h * (2 * q2 - q1))
        low, high = new.ends[axis] - old.ends[axis]
        moved = low + (high - low) * (index / new.shape[axis]) + h / 6 * (q1 + 4 * q2 + q3)
        return moved / first.spacings[axis]

    def _along(self, masses: Masses, axis: int, start: int, *, before: bool, after: bool) -> Masses:
        """Return the masses after a sweep along an `axis` from the quarter `start`, with half a
        step of diffusion `before` it, `after` it, or both.
        """
        stop, periodic = start + 2 * (before + after), self._variables[axis].periodic
        before, after = (wanted and self._noisy[axis] for wanted in (before, after))
        first = self._variance(axis, start) if before else None
        last = self._variance(axis, stop) if after else None
        if before and first is None:
            masses = self._substepped(masses, axis, start)
        variances = [jnp.zeros((), masses.dtype) if x is None else x for x in (first, last)]
        variances = jnp.broadcast_arrays(*(jnp.array(x, ndmin=masses.ndim) for x in variances))
        one_pass = passes.one_pass if self._loads else passes.first_pass
        masses, strains, piles = one_pass(
            masses,
            self._shifts(axis, start, stop),
            jnp.concatenate(variances, axis),
            axis=axis,
            periodic=periodic,
            before=first is not None,
            after=last is not None,
        )
        self._loads.append(sweep.load(strains))
        if not periodic and self._noisy[axis]:
            cells = self._shape.deviation[axis] / self._shape.mesh.spacing(axis)
            self._loads.append(accuracy.at_walls(piles, self._at_walls * cells))
        return self._substepped(masses, axis, stop) if after and last is None else masses

    def _variance(self, axis: int, quarter: int) -> OnCells | None:
        """Return what half a step of diffusion adds to the variance, in cells² of that `quarter`'s
        mesh. It is `None` if the diffusion varies over the grid, so that it takes substeps.
        """
        at = self._at(quarter)
        mesh, given = at.mesh, self._terms(axis, at, at.centres[axis]).diffusion
        assert given is not None
        nodes = given.shape[-1:] if len(mesh.shape) > len(mesh.axes) else ()
        if given.size > math.prod(nodes) or mesh.shape[axis] > diffusion.LARGEST_MATRIX:
            return None
        return self._dt * given / at.spacings[axis] ** 2

    def _substepped(self, masses: Masses, axis: int, quarter: int) -> Masses:
        """Return the masses after half a step of a diffusion that varies, on a `quarter`'s mesh."""
        now, field, mesh, *_ = self._at(quarter)
        form, still = as_chain if self._chains[axis] else on_axis, jnp.zeros_like(mesh.ends[axis])
        faces = materialise(lambda: form(now, field, mesh, axis, still))
        rates = diffusion.loss_rates(lax.stop_gradient(faces), axis, mesh.shape[axis])
        masses, load = diffusion.substepped(
            masses, faces, self._dt / 2, axis, slabs.peak(sum(rates))
        )
        self._loads.append(load)
        return masses
