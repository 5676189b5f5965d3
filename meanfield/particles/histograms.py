"""Histograms that follow the cells, and yet add up exactly across batches of replicas.

Bins lie on a lattice over the domain, and are 2ᵏ lattice cells wide. A histogram takes the
narrowest bins that let it hold all of its cells. Two histograms are added by widening their bins
until both fit, which gives just what counting all the cells at once would have given.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from meanfield.models import Variable
from meanfield.models.base import State
from meanfield.storage import layout

LEVELS = 12
"""The narrowest bins span the domain's length over 2¹² between them."""

GROUPS = 16
"""Replicas are dealt into this many groups, whose scatter gives the marginals' sampling error."""


class Histograms(NamedTuple):
    """Counts of cells, on the device as `count` makes them and on the host once fetched."""

    extremes: Any
    """The first and last occupied lattice cell on each axis."""
    marginals: list[Any]
    """Counts by group and bin."""
    joints: list[Any]

    def joined(self, other: "Histograms") -> "Histograms":
        both = np.stack([self.extremes, other.extremes])
        extremes = np.stack([both[..., 0].min(axis=0), both[..., 1].max(axis=0)], axis=1)
        parts = [part._within(extremes) for part in (self, other)]
        return Histograms(extremes, *jax.tree.map(np.add, *parts))

    def ends(self, variables: tuple[Variable, ...]) -> np.ndarray:
        """The outer edges of the bins on each axis."""
        bins = self.marginals[0].shape[1]
        shift, offset = _frame(self.extremes, bins, np)
        fractions = (offset[:, None] + [0, bins]) * 2.0 ** (shift[:, None] - LEVELS) / bins
        return np.array([v.lower + v.length * f for v, f in zip(variables, fractions, strict=True)])

    def _within(self, extremes: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """The counts, moved to the bins that suit the wider `extremes`."""
        bins = self.marginals[0].shape[1]
        (shift, offset), (new_shift, new_offset) = (
            _frame(span, bins, np) for span in (self.extremes, extremes)
        )
        index = np.arange(bins)
        targets = ((offset[:, None] + index) >> (new_shift - shift)[:, None]) - new_offset[:, None]
        moves = (targets[:, :, None] == index).astype(float)
        pairs = layout.pairs(len(moves))
        return (
            [counts @ move for counts, move in zip(self.marginals, moves, strict=True)],
            [moves[i].T @ c @ moves[j] for (i, j), c in zip(pairs, self.joints, strict=True)],
        )


def _frame(extremes: Any, bins: int, xp: Any) -> tuple[Any, Any]:
    """For each axis, log₂ of the bins' width in lattice cells, and the number of the first bin."""
    shifts = xp.arange(LEVELS + 1, dtype=extremes.dtype)
    first, last = extremes[:, :1] >> shifts, extremes[:, 1:] >> shifts
    shift = xp.argmax(last - first < bins, axis=1).astype(extremes.dtype)
    first, last = extremes[:, 0] >> shift, extremes[:, 1] >> shift
    spare = bins - 1 - (last - first)
    return shift, xp.clip(first - spare // 2, 0, (bins << (LEVELS - shift)) - bins)


def count(
    cells: State,
    variables: tuple[Variable, ...],
    replicas: jax.Array,
    weights: jax.Array,
    bins: int,
) -> Histograms:
    """Count a batch on the device. A replica of weight 0 must be a copy of one of weight 1."""
    size = bins << LEVELS
    lattice = [
        jnp.clip(((x - v.lower) * (size / v.length)).astype(jnp.int32), 0, size - 1)
        for x, v in zip(cells, variables, strict=True)
    ]
    extremes = jnp.array([[index.min(), index.max()] for index in lattice])
    shift, offset = _frame(extremes, bins, jnp)
    places = [(index >> shift[axis]) - offset[axis] for axis, index in enumerate(lattice)]

    def table(rows: jax.Array, columns: jax.Array, height: int) -> jax.Array:
        counts = jnp.zeros(height * bins, jnp.int32).at[rows * bins + columns].add(weights[:, None])
        return counts.reshape(height, bins)

    return Histograms(
        extremes,
        [table(replicas[:, None] % GROUPS, place, GROUPS) for place in places],
        [table(places[i], places[j], bins) for i, j in layout.pairs(len(places))],
    )
