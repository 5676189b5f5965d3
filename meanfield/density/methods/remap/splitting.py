"""Strang splitting: the sweeps and the diffusions of one step, in order."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from meanfield.backend import slabs
from meanfield.backend.lowering import in_turn, materialise
from meanfield.core.shapes import Masses, OnFaces, Scalar
from meanfield.density.fluxes import chain
from meanfield.density.fluxes.coefficients import as_chain, on_axis
from meanfield.density.methods.remap import accuracy, diffusion, frame, sweep
from meanfield.density.methods.remap.frame import Frame, Shape
from meanfield.density.term_step import Taken, TermStep, operators_at
from meanfield.equation.equation import DriftDiffusion, Equation, Instant
from meanfield.mesh.grid import Density, Mesh
from meanfield.mesh.sampling import interpolated
from meanfield.terms import Stage

Quarter = int | jax.Array


class Part(NamedTuple):
    """One part of a split step: a sweep that starts at a `quarter` of it, or else half a step of
    diffusion there.
    """

    sweeps: bool
    axis: int
    quarter: int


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

    def step(self, masses: Masses) -> tuple[Masses, Scalar]:
        """Return the masses after drift and diffusion, and the step's load.

        The load is how near any part came to the most that it can do, which is at 1.
        """
        outer = range(len(self._variables) - 1, 0, -1)
        there = [Part(True, axis, 0) for axis in outer] + [Part(False, axis, 2) for axis in outer]
        first = [Part(False, 0, 0), Part(True, 0, 0), Part(False, 0, 4)]
        back = [part._replace(quarter=2) for part in reversed(there)]
        if slabs.count() == 1:
            return self._through([*there, *first, *back], masses)
        masses, before = self._through(there, masses)
        self._split = 1 if outer else None
        masses, during = self._through(first, slabs.with_whole_lines(masses, self._split))
        masses, self._split = slabs.as_slabs(masses, self._split), 0
        masses, after = self._through(back, masses)
        return masses, jnp.stack([before, during, after]).max()

    def under_terms(
        self, masses: Masses, terms: TermStep, *, first_half: bool
    ) -> tuple[Masses, Taken]:
        """Return the masses after half a step under each term in turn, and what those have taken.

        These halves enclose the `step`. The second takes the terms in the reverse order.
        """
        quarter, mesh = (1, self._mesh(0)) if first_half else (3, self._mesh(4))
        stage = Stage(self._at(quarter), self._frame.field(quarter), Density(masses, mesh))
        operators, way = terms.adjusted(operators_at(stage)), 1 if first_half else -1
        taken: Taken = {name: [] for name in operators}
        for name, own in list(operators.items())[::way]:
            for operator in own[::way]:
                masses, part = operator.evolve(masses, self._dt / 2)
                taken[name].append(part)
        return masses, {name: parts[::way] for name, parts in taken.items()}

    def _through(self, parts: list[Part], masses: Masses) -> tuple[Masses, Scalar]:
        parts = [part for part in parts if part.sweeps or self._noisy[part.axis]]
        kinds = list(dict.fromkeys((part.sweeps, part.axis) for part in parts))
        moves = [
            functools.partial(self._swept if sweeps else self._diffused, axis=axis)
            for sweeps, axis in kinds
        ]
        order = [kinds.index((part.sweeps, part.axis)) for part in parts]
        masses, loads = in_turn(moves, order, masses, [part.quarter for part in parts])
        return masses, jnp.stack([0 * self._dt, *loads]).max()

    def _at(self, quarter: Quarter) -> Instant:
        return self._equation.at(self._time + jnp.asarray(quarter, self._dt.dtype) / 4 * self._dt)

    def _mesh(self, quarter: Quarter) -> Mesh:
        return Mesh(self._frame.ends[quarter], self._shape.mesh.shape, self._split)

    def _terms(self, axis: int, quarter: Quarter, x: OnFaces) -> DriftDiffusion:
        """Return one variable's drift and diffusion where it is `x`, and the others are at the
        cells' centres.
        """
        mesh, now = self._mesh(quarter), self._at(quarter)
        state = list(mesh.centres())
        (state[axis],) = frame.in_domain(
            [x], self._variables[axis : axis + 1], [mesh.spacing(axis)]
        )
        cells = [(x - mesh.ends[i, 0]) / mesh.spacing(i) for i, x in enumerate(state)]
        field = interpolated(self._frame.field(quarter), cells)
        return now.drift_diffusion(state, field, "ito", [axis])[0]

    def _drift(self, axis: int, quarter: Quarter, x: OnFaces) -> OnFaces:
        """Return the drift that a sweep must carry.

        Where diffusion is a chain, its hops carry some.
        """
        (drift, diffusion), mesh = self._terms(axis, quarter, x), self._mesh(quarter)
        if not self._chains[axis] or diffusion is None:
            return drift
        h = mesh.spacing(axis)
        sides: list = [self._terms(axis, quarter, x + side * h).diffusion for side in (-0.5, 0.5)]
        rough = chain.roughness(diffusion, sides, mesh.shape[axis])
        return h * chain.hops(chain.FaceTerms(drift / h, diffusion / h**2, rough))[2]

    def _shifts(self, axis: int, start: Quarter) -> OnFaces:
        """Return how many of the old mesh's cells back along the axis each new face began."""
        span = 2 if axis else 4
        middle, stop = start + span // 2, start + span
        old, new, h = self._mesh(start), self._mesh(stop), -span / 4 * self._dt
        count = new.shape[axis]
        faces = np.arange(-2, count + 2)
        faces = faces % count if self._variables[axis].periodic else faces
        index = new.along(axis, jnp.asarray(faces, h.dtype))
        x = new.ends[axis, 0] + new.spacing(axis) * index
        q1 = self._drift(axis, stop, x)
        q2 = self._drift(axis, middle, x + h / 2 * q1)
        q3 = self._drift(axis, start, x + h * (2 * q2 - q1))
        low, high = new.ends[axis] - old.ends[axis]
        moved = low + (high - low) * (index / new.shape[axis]) + h / 6 * (q1 + 4 * q2 + q3)
        return moved / old.spacing(axis)

    def _swept(self, masses: Masses, start: Quarter, axis: int) -> tuple[Masses, Scalar]:
        """Return the masses after a sweep along an `axis`, and the sweep's load."""
        periodic = self._variables[axis].periodic
        shifts = materialise(lambda: self._shifts(axis, start))
        load = slabs.peak(sweep.stretching(lax.stop_gradient(shifts), axis, periodic))
        new = sweep.remap(masses, shifts, axis, periodic)
        if not periodic and self._noisy[axis]:
            cells = self._shape.deviation[axis] / self._shape.mesh.spacing(axis)
            piled = accuracy.at_walls(masses, new, shifts, axis, self._at_walls * cells)
            load = jnp.maximum(load, piled)
        return new, load

    def _diffused(self, masses: Masses, quarter: Quarter, axis: int) -> tuple[Masses, Scalar]:
        """Return the masses after half a step of diffusion along an `axis`, and its load.

        It acts on the mesh of that `quarter` of the step.
        """
        mesh, variable, half = self._mesh(quarter), self._variables[axis], self._dt / 2
        given, count = self._terms(axis, quarter, mesh.centres()[axis]).diffusion, mesh.shape[axis]
        if given is not None and count <= diffusion.LARGEST_MATRIX:
            nodes = given.shape[-1:] if len(mesh.shape) > len(mesh.axes) else ()
            if given.size == np.prod(nodes, dtype=int):
                variance = 2 * half * given / mesh.spacing(axis) ** 2
                return diffusion.convolved(masses, variance, axis, variable.periodic), 0 * half
        now = self._at(quarter)
        still = jnp.zeros_like(mesh.ends[axis])
        form = as_chain if self._chains[axis] else on_axis
        faces = materialise(lambda: form(now, self._frame.field(quarter), mesh, axis, still))
        fastest = slabs.peak(sum(diffusion.loss_rates(lax.stop_gradient(faces), axis, count)))
        return diffusion.substepped(masses, faces, half, axis, fastest)
