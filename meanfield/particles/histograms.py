"""Histograms that follow the cells, and yet add up exactly across batches of replicas.

Bins lie on a lattice over the domain, and are 2ᵏ lattice cells wide. A histogram takes the
narrowest bins that let it hold all of its cells. Two histograms are added by widening their bins
until both fit, which gives just what counting all the cells at once would have given.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from meanfield.backend.lowering import materialise
from meanfield.models import Variable
from meanfield.storage import layout

LEVELS = 12
"""The narrowest bins span the domain's length over 2¹² between them."""

GROUPS = 16
"""Replicas are dealt into this many groups, whose scatter gives the marginals' sampling error."""


class Histograms(NamedTuple):
    """Counts of cells, on the device as `count` makes them and on the host once fetched."""

    extremes: Any
    """The first and last occupied lattice cell on each axis."""
    marginals: Any
    """Counts by variable, group and bin."""
    joints: Any
    """Counts by pair of variables and their bins."""

    def joined(self, other: "Histograms") -> "Histograms":
        both = np.stack([self.extremes, other.extremes])
        extremes = np.stack([both[..., 0].min(axis=0), both[..., 1].max(axis=0)], axis=1)
        ours, theirs = (part._within(extremes) for part in (self, other))
        return Histograms(extremes, *map(np.add, ours, theirs))

    def ends(self, variables: tuple[Variable, ...]) -> np.ndarray:
        """Return the outer edges of the bins on each axis, of one save or of several."""
        bins = self.marginals.shape[-1]
        shift, offset = _frame(self.extremes, bins, np)
        fractions = (offset[..., None] + [0, bins]) * 2.0 ** (shift[..., None] - LEVELS) / bins
        lower, length = np.array([[v.lower, v.length] for v in variables]).T[..., None]
        return lower + length * fractions

    def occupied(self) -> list[slice]:
        """Return the range of bins on each axis that hold a cell in any of several saves."""
        used = self.marginals.any(axis=(0, 2))
        return [slice(row.argmax(), row.size - row[::-1].argmax()) for row in used]

    def _within(self, extremes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the counts, moved to the bins that suit the wider `extremes`."""
        bins = self.marginals.shape[-1]
        (shift, offset), (new_shift, new_offset) = (
            _frame(span, bins, np) for span in (self.extremes, extremes)
        )
        index = np.arange(bins)
        targets = ((offset[:, None] + index) >> (new_shift - shift)[:, None]) - new_offset[:, None]
        moves = (targets[:, :, None] == index).astype(float)
        first, second = _pairs(len(moves))
        return self.marginals @ moves, moves[first].mT @ self.joints @ moves[second]


def _pairs(variables: int) -> np.ndarray:
    return np.array(layout.pairs(variables), np.int32).reshape(-1, 2).T


def _frame(extremes: Any, bins: int, xp: Any) -> tuple[Any, Any]:
    """Return, for each axis, log₂ of the bins' width in lattice cells, and the number of the first
    bin.
    """
    shifts = xp.arange(LEVELS + 1, dtype=extremes.dtype)
    first, last = extremes[..., :1] >> shifts, extremes[..., 1:] >> shifts
    shift = xp.argmax(last - first < bins, axis=-1).astype(extremes.dtype)
    first, last = extremes[..., 0] >> shift, extremes[..., 1] >> shift
    spare = bins - 1 - (last - first)
    return shift, xp.clip(first - spare // 2, 0, (bins << (LEVELS - shift)) - bins)


def count(
    cells: jax.Array,
    variables: tuple[Variable, ...],
    replicas: jax.Array,
    weights: jax.Array,
    bins: int,
    groups: int = GROUPS,
) -> Histograms:
    """Count a batch on the device. A replica of weight 0 must be a copy of one of weight 1.

    Args:
        cells: By variable, replica and cell.
        weights: 0 or 1, by replica, or by replica and cell.
    """
    size = bins << LEVELS
    spans = jnp.array([[v.lower, size / v.length] for v in variables], cells.dtype)
    lower, scale = spans.T[..., None, None]

    def lattice(values: jax.Array) -> jax.Array:
        return jnp.clip(((values - lower) * scale).astype(jnp.int32), 0, size - 1)

    ends = [extreme(cells, axis=(1, 2), keepdims=True) for extreme in (jnp.min, jnp.max)]
    extremes = lattice(jnp.concatenate(ends, axis=2))[:, 0]
    shift, offset = (x[:, None, None] for x in _frame(extremes, bins, jnp))
    places = materialise(
        lambda: jnp.clip((lattice(cells) >> shift) - offset, 0, bins - 1), on_gpu=False
    )

    def tables(rows: Any, columns: Any, height: int) -> jax.Array:
        def entries() -> tuple[jax.Array, jax.Array]:
            number = jnp.arange(len(columns), dtype=jnp.int32)[:, None, None]
            found = (number * height + jnp.asarray(rows)) * bins + jnp.asarray(columns)
            return found, jnp.broadcast_to(weights.reshape(len(weights), -1), found.shape)

        counts = jnp.zeros(len(columns) * height * bins, jnp.int32)
        if len(columns):  # unless they are stored, a CPU works the entries out one by one
            index, added = materialise(entries, on_gpu=False)
            counts = counts.at[index].add(
                added, mode="promise_in_bounds", wrap_negative_indices=False
            )
        return counts.reshape(-1, height, bins).astype(count_type(cells[0].size))

    first, second = ([places[axis] for axis in axes] for axes in _pairs(len(variables)))
    marginals = tables(replicas[:, None] % GROUPS, places, groups)
    return Histograms(extremes, marginals, tables(first, second, bins))


def count_type(cells: int) -> np.dtype:
    """Return the narrowest integer type that can count so many `cells`.

    That matters for a few cells, whose saves are mostly empty bins.
    """
    return np.min_scalar_type(cells)
