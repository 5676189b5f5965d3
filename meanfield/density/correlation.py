"""The mixed derivatives of correlated noise, 2∂ᵢ∂ⱼ(Dᵢⱼρ) with Dᵢⱼ = c√(DᵢDⱼ), as fluxes.

The stencil is Kushner's, which leans along the correlation. As far as the diffusion along the two
axes covers it, the whole is a Markov chain with diagonal hops, and so is positive. Only the rest,
which grid cells of an unsuitable shape leave, needs a limiter. Lengths are in grid cells, and a
flux is that through each grid cell's upper face.
"""

import collections
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from meanfield.core.lowering import peak
from meanfield.core.shapes import Masses, OnCells, Scalar
from meanfield.density.grid import Density, Mesh
from meanfield.density.sampling import sampled
from meanfield.formulas.functions import root
from meanfield.models import features
from meanfield.models.base import Field
from meanfield.population.equation import Instant

STEEPEST = 3.0
"""The limited flux is at most this many times its diffusivity times the mass that it draws on."""


class Limited(NamedTuple):
    outflow: Masses
    cfl_rate: Scalar


def linear_fluxes(now: Instant, field: Field, density: Density) -> dict[int, Masses]:
    """By axis. They are second order up to the walls, but may make a mass negative."""
    found: dict[int, Masses] = collections.defaultdict(lambda: jnp.zeros_like(density.masses))
    periodic = [variable.periodic for variable in now.model.variables]
    for pair, mixed in _diffusivities(now, field, density.mesh).items():
        for along, across in (pair, pair[::-1]):
            found[along] += _flux(mixed, density.masses, along, across, periodic, to_walls=True)
    return dict(found)


def limited(now: Instant, field: Field, density: Density, hops: Sequence[OnCells]) -> Limited:
    """The net outflow. On each axis, every cell's mass `hops` both ways at least at this rate."""
    (masses, mesh), periodic = density, [variable.periodic for variable in now.model.variables]
    pairs = _diffusivities(now, field, mesh)
    partners = collections.Counter(axis for pair in pairs for axis in pair)
    fluxes: dict[int, Masses] = dict.fromkeys(partners, jnp.zeros_like(masses))
    rate = jnp.zeros((), masses.dtype)
    for pair, mixed in pairs.items():
        room = jnp.minimum(*(hops[axis] / partners[axis] for axis in pair))
        covered = jnp.clip(mixed, -room, room)
        for along, across in (pair, pair[::-1]):
            safe = _flux(covered, masses, along, across, periodic, to_walls=False)
            rest = _flux(mixed, masses, along, across, periodic, to_walls=True) - safe
            index = mesh.index(across)
            by_wall = ((index == 0) | (index == mesh.shape[across] - 1)) & (not periodic[across])
            cap = STEEPEST * jnp.abs(mixed - jnp.where(by_wall, covered / 2, covered))
            most, least = cap * masses, -jnp.roll(cap * masses, -1, along)
            fluxes[along] += safe + jnp.where(
                rest > most, most, jnp.where(rest < least, least, rest)
            )
            rate += 2 * peak(cap)
    return Limited(net_outflow(fluxes), rate)


def net_outflow(fluxes: Mapping[int, Masses]) -> Masses:
    return sum(flux - jnp.roll(flux, 1, axis) for axis, flux in fluxes.items())  # type: ignore[return-value]


def _diffusivities(now: Instant, field: Field, mesh: Mesh) -> dict[tuple[int, int], OnCells]:
    found = {}
    for (i, j), c in features.correlations(now.model).items():
        first, second = now.terms(mesh.centres(), sampled(field, mesh), "ito", (i, j))
        assert first.diffusion is not None
        assert second.diffusion is not None
        mixed = c * root(first.diffusion) * root(second.diffusion)
        found[i, j] = jnp.where(jnp.abs(c) > 1, jnp.nan, mixed) / (
            mesh.spacing(i) * mesh.spacing(j)
        )
    return found


def _flux(
    mixed: OnCells,
    masses: Masses,
    along: int,
    across: int,
    periodic: Sequence[bool],
    *,
    to_walls: bool,
) -> Masses:
    """−∂(Dρ) `across`. Beside a wall the slope is one-sided if it goes `to_walls`, or else half."""
    values, sign = mixed * masses, mixed + jnp.zeros_like(masses)
    up = jnp.roll(values, -1, across) - values
    down = jnp.roll(up, 1, across)
    if not periodic[across]:
        index = lax.broadcasted_iota(jnp.int32, masses.shape, across)
        up, down = (
            jnp.where(index == masses.shape[across] - 1, down * to_walls, up),
            jnp.where(index == 0, up * to_walls, down),
        )
    rising = sign + jnp.roll(sign, -1, along) >= 0
    slope = jnp.where(rising, jnp.roll(up, -1, along) + down, jnp.roll(down, -1, along) + up) / 2
    last = lax.broadcasted_iota(jnp.int32, masses.shape, along) == masses.shape[along] - 1
    return jnp.where(last & (not periodic[along]), 0, -slope)
