"""The mixed derivatives of correlated noise, 2∂ᵢ∂ⱼ(Dᵢⱼρ) with Dᵢⱼ = c√(DᵢDⱼ), as fluxes.

The stencil is Kushner's, which leans along the correlation. As far as the diffusion along the two
axes covers it, the whole is a Markov chain with diagonal hops, and so is positive. Only the rest,
which grid cells of an unsuitable shape leave, needs a limiter. Lengths are in grid cells, and a
flux is that through each grid cell's upper face.
"""

import collections
import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from meanfield.backend.lowering import materialise, peak
from meanfield.core.shapes import Masses, OnCells, Scalar
from meanfield.equation.equation import Instant
from meanfield.formulas.functions import root
from meanfield.mesh.grid import Density, Mesh
from meanfield.mesh.sampling import sampled
from meanfield.models import features
from meanfield.models.base import Field

STEEPEST = 3.0
"""The limited flux is at most this many times its diffusivity times the mass that it draws on."""


class Limited(NamedTuple):
    outflow: Masses
    cfl_rate: Scalar


def linear_fluxes(now: Instant, field: Field, density: Density) -> dict[int, Masses]:
    """By axis. They are second order up to the walls, but may make a mass negative."""
    found: dict[int, Masses] = collections.defaultdict(lambda: jnp.zeros_like(density.masses))
    periodic = [variable.periodic for variable in now.model.variables]
    for pair, (c, mixed) in _diffusivities(now, field, density.mesh).items():
        for along, across in (pair, pair[::-1]):
            found[along] += _flux(mixed, c, density.masses, along, across, periodic, to_walls=True)
    return dict(found)


def limited(now: Instant, field: Field, density: Density, hops: Sequence[OnCells]) -> Limited:
    """The net outflow. On each axis, every cell's mass `hops` both ways at least at this rate."""
    (masses, mesh), periodic = density, [variable.periodic for variable in now.model.variables]
    pairs = _diffusivities(now, field, mesh)
    partners = collections.Counter(axis for pair in pairs for axis in pair)
    fluxes: dict[int, Masses] = dict.fromkeys(partners, jnp.zeros_like(masses))
    rate = jnp.zeros((), masses.dtype)
    for pair, (c, mixed) in pairs.items():
        room = jnp.minimum(*(hops[axis] / partners[axis] for axis in pair))
        covered = jnp.clip(mixed, -room, room)
        for along, across in (pair, pair[::-1]):
            safe = _flux(covered, c, masses, along, across, periodic, to_walls=False)
            rest = _flux(mixed, c, masses, along, across, periodic, to_walls=True) - safe
            index = mesh.index(across)
            by_wall = ((index == 0) | (index == mesh.shape[across] - 1)) & (not periodic[across])
            cap = STEEPEST * jnp.abs(mixed - jnp.where(by_wall, covered / 2, covered))
            most = materialise(functools.partial(jnp.multiply, cap, masses), on_gpu=False)
            least = -jnp.roll(most, -1, along)
            fluxes[along] += safe + jnp.where(
                rest > most, most, jnp.where(rest < least, least, rest)
            )
            rate += 2 * peak(cap)
    stored = materialise(lambda: fluxes, on_gpu=False)
    return Limited(materialise(lambda: net_outflow(stored), on_gpu=False), rate)


def net_outflow(fluxes: Mapping[int, Masses]) -> Masses:
    return sum(flux - jnp.roll(flux, 1, axis) for axis, flux in fluxes.items())  # type: ignore[return-value]


def _diffusivities(now: Instant, field: Field, mesh: Mesh) -> dict[tuple[int, int], tuple]:
    """By pair of axes, c and Dᵢⱼ."""
    found = {}
    for (i, j), c in features.correlations(now.model).items():
        first, second = now.terms(mesh.centres(), sampled(field, mesh), "ito", (i, j))
        assert first.diffusion is not None
        assert second.diffusion is not None
        mixed = c * root(first.diffusion) * root(second.diffusion)
        area = mesh.spacing(i) * mesh.spacing(j)
        found[i, j] = c, jnp.where(jnp.abs(c) > 1, jnp.nan, mixed) / area
    return found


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
    """−∂(Dρ) `across`. Beside a wall the slope is one-sided if it goes `to_walls`, or else half."""
    widths = [(int(axis in (along, across)),) * 2 for axis in range(masses.ndim)]

    def padded(values: Masses) -> Masses:
        """With a ghost cell at each end, which continues the slope or else has none."""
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
