"""Correlated noise: dWᵢ dWⱼ = c dt, which adds 2∂ᵢ∂ⱼ(Dᵢⱼρ) with Dᵢⱼ = c√(DᵢDⱼ) to the equation.

On the grid, the stencil is Kushner's, which leans along the correlation. As far as the diffusion
along the two axes covers it, the whole is a Markov chain with diagonal hops, and so is positive.
Only the rest, which grid cells of an unsuitable shape leave, needs a limiter. Lengths are in grid
cells, and a flux is that through each grid cell's upper face.
"""

import collections
import dataclasses
import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from meanfield.backend.lowering import materialise, peak
from meanfield.core.refusals import require_choice
from meanfield.core.shapes import Masses, OnCells, Scalar
from meanfield.errors import InputError
from meanfield.formulas.functions import root
from meanfield.mesh.sampling import sampled
from meanfield.models.base import Model
from meanfield.models.boundaries import Reflecting
from meanfield.terms.base import Ability, ParticleStep, Term, known_values
from meanfield.terms.operators import Operator, Sparse, Stage

STEEPEST = 3.0
"""The limited flux is at most this many times its diffusivity times the mass that it draws on."""

COVERED = 1 - 1e-4
"""Diagonal hops replace at most this share of those along the axes.

What is left is far above rounding, so an empty neighbour gains a little and never less than 0.
"""

SEMIDEFINITE = 1e-6
"""How far below 0 rounding may take an eigenvalue of the matrix of correlations."""

SINGULAR = 1e-4
"""An entry of that matrix's Cholesky factor that is smaller than this counts as 0."""


@dataclasses.dataclass(frozen=True)
class CorrelatedNoise(Term):
    """A model's `noise_correlations`."""

    name, description = "correlations", "correlated noise"
    abilities = Ability.APPLY | Ability.SPARSE | Ability.ORBIT | Ability.MOVE | Ability.SMOOTH_MOVE
    pins_window, makes_corners = False, False

    def check(self, model: Model) -> None:
        pairs, values = [], []
        for entry in model.noise_correlations:
            if not isinstance(entry, tuple | list) or len(entry) != 3:
                raise InputError("model.correlations must list entries such as [[x, y, 0.5]].")
            for name in entry[:2]:
                require_choice("model.correlations", name, model.names)
            pair = sorted(map(model.names.index, entry[:2]))
            if pair[0] == pair[1] or pair in pairs:
                raise InputError(
                    f"model.correlations names {entry[0]} with {entry[1]} once too often."
                )
            pairs.append(pair)
            values.append(known_values(model, entry[2]))
        if not all(each.size for each in values):
            return
        columns = np.broadcast_arrays(*values)
        matrices = np.tile(np.eye(len(model.names)), (columns[0].size, 1, 1))
        for (i, j), column in zip(pairs, columns, strict=True):
            matrices[:, i, j] = matrices[:, j, i] = column
        if not np.isfinite(matrices).all() or np.linalg.eigvalsh(matrices).min() < -SEMIDEFINITE:
            raise InputError(
                "model.correlations fit no noise: each must lie between -1 and 1, and together "
                "they must make a positive semidefinite matrix."
            )

    def linear_axes(self, model: Model) -> set[int]:
        return {model.names.index(name) for entry in model.noise_correlations for name in entry[:2]}

    def operators(self, stage: Stage) -> list[Operator]:
        return [MixedDiffusion(stage)]

    def face_fluxes(self, stage: Stage) -> dict[tuple[int, int], Scalar]:
        variables = stage.now.model.variables
        if not any(variable.periodic for variable in variables):
            return {}
        fluxes = MixedDiffusion(stage._replace(hops=None)).linear_fluxes(stage.density.masses)
        return {
            (i, 1): jnp.take(f, -1, i).sum() for i, f in fluxes.items() if variables[i].periodic
        }

    def before_move(self, state: None, step: ParticleStep) -> tuple[None, ParticleStep]:
        """Multiply the independent noises by the Cholesky factor of the correlations.

        It is written out, so that the correlations may differ between cells, and may be ±1.
        """
        pairs, noise, mixed = step.now.model.correlation_values(), step.noise, list[Any](step.noise)
        axes, factor = sorted({axis for pair in pairs for axis in pair}), dict[tuple, Any]()
        for row, i in enumerate(axes):
            for column, j in enumerate(axes[:row]):
                known = sum(factor[i, k] * factor[j, k] for k in axes[:column])
                pivot = jnp.where(factor[j, j] > SINGULAR, factor[j, j], jnp.inf)
                factor[i, j] = (pairs.get((j, i), 0.0) - known) / pivot
            rest = jnp.asarray(1 - sum(factor[i, k] ** 2 for k in axes[:row]), float)
            factor[i, i] = root(jnp.where((rest < 0) & (rest > -SINGULAR), 0, rest))
            if noise[i] is not None:
                mixed[i] = sum(factor[i, k] * noise[k] for k in axes[: row + 1])
        return state, step._replace(noise=mixed)

    def move(self, state: None, step: ParticleStep) -> tuple[None, ParticleStep]:
        """Slide the cells along each wall that is about to mirror them.

        No flux crosses a wall only if it pushes along a column of the diffusion matrix.
        """
        model, free, slid = step.now.model, step.cells, list(step.cells)
        coefficients = step.network.drift_diffusion(step.time, step.start)
        for pair, c in model.correlation_values().items():
            for normal, along in (pair, pair[::-1]):
                own, other = (coefficients[axis].diffusion for axis in (normal, along))
                slant = c * root(other / jnp.where(own > 0, own, jnp.inf))
                for boundary, end in model.variables[normal].ends():
                    if isinstance(boundary, Reflecting):
                        slid[along] += slant * (boundary.confine(free[normal], end) - free[normal])
        return state, step._replace(cells=slid)


class Direction(NamedTuple):
    """The flux `along` one axis that the slope `across` another drives."""

    along: int
    across: int
    correlation: OnCells
    diffusivity: OnCells
    covered: OnCells
    """The part of the diffusivity that diagonal hops can carry."""
    cap: OnCells
    """The greatest share of a cell's mass that the flux of the rest may take in unit time."""


class MixedDiffusion(Operator):
    """The mixed derivatives. They are linear for a stationary solver, and limited in a run."""

    def apply(self, masses: Masses) -> Masses:
        if self.stage.hops is None:
            return _net_inflow(self.linear_fluxes(masses))
        limited = self._limited_fluxes(masses, hopping=True)
        fluxes = materialise(lambda: limited, on_gpu=False)
        return materialise(lambda: _net_inflow(fluxes), on_gpu=False)

    def cfl_rate(self) -> Scalar:
        return jnp.stack([2 * peak(each.cap) for each in self._directions]).sum()

    def sparse(self) -> Sparse:
        """Return hops to the eight neighbours of each cell, on a grid of two variables.

        Those along the axes may be negative, but not once the method's own are added. The limited
        flux is not linear. By Patankar's trick it becomes a hop from the cell that it draws on.
        """
        masses, _ = self.stage.density.masses, self._directions  # cached outside the probing loop
        rates = _probed(lambda values: _net_inflow(self.linear_fluxes(values)), masses)
        if self.stage.hops is not None:
            filled = masses > jnp.finfo(masses.dtype).tiny ** 0.5
            per_mass = jnp.where(filled, 1 / jnp.where(filled, masses, 1), 0)
            for axis, flux in self._limited_fluxes(masses, hopping=False).items():
                for sign, leaving in ((1, flux), (-1, -jnp.roll(flux, 1, axis))):
                    offset = (sign, 0) if axis == 0 else (0, sign)
                    rates[offset] += jnp.where(leaving > 0, leaving, 0) * per_mass
        cells = np.arange(masses.size, dtype=np.int32).reshape(masses.shape)
        targets = jnp.stack([np.roll(cells, (-i, -j), (0, 1)) for i, j in rates])
        return Sparse(jnp.ones_like(masses), targets, jnp.stack([*rates.values()]))

    def linear_fluxes(self, masses: Masses) -> dict[int, Masses]:
        """Return by axis the part of the flux that is linear in the masses.

        For a stationary solver that is all of it, to second order up to the walls.
        """
        found: dict[int, Any] = collections.defaultdict(float)
        for each in self._directions:
            found[each.along] += self._flux(each, masses, whole=self.stage.hops is None)
        return dict(found)

    def _limited_fluxes(self, masses: Masses, *, hopping: bool) -> dict[int, Masses]:
        """Return by axis the flux beyond the diagonal hops, within what its source cell can give.

        With `hopping`, that of the hops is added.
        """
        found: dict[int, Any] = collections.defaultdict(float)
        for each in self._directions:
            hops = self._flux(each, masses, whole=False)
            rest = self._flux(each, masses, whole=True) - hops
            most = materialise(functools.partial(jnp.multiply, each.cap, masses), on_gpu=False)
            least = -jnp.roll(most, -1, each.along)
            rest = jnp.where(rest > most, most, jnp.where(rest < least, least, rest))
            found[each.along] += hops + rest if hopping else rest
        return dict(found)

    def _flux(self, direction: Direction, masses: Masses, *, whole: bool) -> Masses:
        """Return the `whole` flux in one `direction`, or else that of its diagonal hops."""
        along, across, c, diffusivity, covered, _ = direction
        periodic = [variable.periodic for variable in self.stage.now.model.variables]
        mixed = diffusivity if whole else covered
        return _flux(mixed, c, masses, along, across, periodic, to_walls=whole)

    @functools.cached_property
    def _directions(self) -> list[Direction]:
        now, mesh = self.stage.now, self.stage.density.mesh
        pairs, fields, found = now.model.correlation_values(), sampled(self.stage.fields, mesh), []
        partners = collections.Counter(axis for pair in pairs for axis in pair)
        for pair, c in pairs.items():
            both: Any = now.drift_diffusion(mesh.centres(), fields, "ito", pair)
            mixed = c * root(both[0].diffusion) * root(both[1].diffusion)
            area = mesh.spacing(pair[0]) * mesh.spacing(pair[1])
            mixed = jnp.where(jnp.abs(c) > 1, jnp.nan, mixed) / area
            room = COVERED * jnp.minimum(*(self._least_hop(i) / partners[i] for i in pair))
            covered = jnp.clip(mixed, -room, room)
            for along, across in (pair, pair[::-1]):
                by_wall = functools.reduce(jnp.logical_or, self._at_walls(across))
                cap = STEEPEST * jnp.abs(mixed - jnp.where(by_wall, covered / 2, covered))
                found.append(Direction(along, across, c, mixed, covered, cap))
        return found

    def _least_hop(self, axis: int) -> OnCells:
        """Return the lesser of the rates at which each cell's mass diffuses to its neighbours."""
        up, down = (self.stage.hops and self.stage.hops[axis]) or (0.0, 0.0)
        lowest, highest = self._at_walls(axis)
        return jnp.minimum(jnp.where(highest, jnp.inf, up), jnp.where(lowest, jnp.inf, down))

    def _at_walls(self, axis: int) -> Iterator[OnCells]:
        """Yield whether each cell touches the lower wall of an axis, and then the upper."""
        mesh, walled = self.stage.density.mesh, not self.stage.now.model.variables[axis].periodic
        for end in (0, mesh.shape[axis] - 1):
            yield (mesh.index(axis) == end) & walled


def _net_inflow(fluxes: Mapping[int, Masses]) -> Masses:
    return sum(jnp.roll(flux, 1, axis) - flux for axis, flux in fluxes.items())  # type: ignore[return-value]


def _probed(linear: Any, like: Masses) -> dict[tuple[int, int], Masses]:
    """Return the rate of each cell's hop by each offset, in a map that reads eight neighbours.

    The `linear` map is applied to combs of unit masses, whose teeth are too far apart to meet,
    even across a seam.
    """
    colours = [
        np.where(index < count - count % 3, index % 3, 3 + index % 3)
        for index, count in zip(np.indices(like.shape), like.shape[:2], strict=False)
    ]
    kinds, numbers = np.unique(5 * colours[0] + colours[1], return_inverse=True)
    colour = jnp.asarray(numbers, jnp.int32)
    answers = lax.map(
        lambda kind: linear((colour == kind).astype(like.dtype)),
        jnp.arange(kinds.size, dtype=jnp.int32),
    )
    return {
        (i, j): jnp.take_along_axis(jnp.roll(answers, (-i, -j), (1, 2)), colour[None], 0)[0]
        for i, j in itertools.product((-1, 0, 1), repeat=2)
        if i or j
    }


def _flux(
    mixed: OnCells,
    c: OnCells,
    masses: Masses,
    along: int,
    across: int,
    periodic: Sequence[bool],
    *,
    to_walls: bool,
) -> Masses:
    """Return the flux −∂(Dρ) through each upper face `along` one axis, from the slope `across` it.

    Beside a wall that slope is one-sided if it goes `to_walls`, and otherwise half of that.
    """
    widths = [(int(axis in (along, across)),) * 2 for axis in range(masses.ndim)]

    def padded(values: Masses) -> Masses:
        """Add a ghost cell at each end, which continues the slope or else has none."""
        for axis in (across, along):
            ends = [lax.slice_in_dim(values, i, i + 1 or None, axis=axis) for i in (0, 1, -2, -1)]
            ghosts = [ends[3], ends[0]] if periodic[axis] else [ends[0], ends[3]]
            if to_walls and not periodic[axis]:
                ghosts = [2 * ends[0] - ends[1], 2 * ends[3] - ends[2]]
            values = jnp.concatenate([ghosts[0], values, ghosts[1]], axis)
        return values

    def at(ahead: int, aside: int) -> Masses:
        starts = [
            w + ahead * (i == along) + aside * (i == across) for i, (w, _) in enumerate(widths)
        ]
        return lax.slice(values, starts, [s + n for s, n in zip(starts, masses.shape, strict=True)])

    def flux() -> Masses:
        rising = (at(1, 1) - at(1, 0), at(0, 0) - at(0, -1))
        falling = (at(1, 0) - at(1, -1), at(0, 1) - at(0, 0))
        slope = jnp.where(c >= 0, rising[0] + rising[1], falling[0] + falling[1]) / 2
        last = lax.broadcasted_iota(jnp.int32, masses.shape, along) == masses.shape[along] - 1
        return jnp.where(last & (not periodic[along]), 0, -slope)

    product = materialise(lambda: mixed * masses, on_gpu=False)
    values = materialise(lambda: padded(product), on_gpu=False)
    return materialise(flux, on_gpu=False)
