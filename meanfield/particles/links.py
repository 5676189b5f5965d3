"""A sparse matrix of weights, laid out so that its product with a signal is quick on any device."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from meanfield.backend.lowering import materialise, segment_sums
from meanfield.population.wiring import Matrix

SCATTER_COST = 4
"""Adding into a target costs about as much as reading this many sources."""

LONGEST_RUN = 8


class Links(NamedTuple):
    """Each cell's inputs, cut into bundles of equal width and padded with links of no weight.

    Dense sums over bundles take a quarter of the time of one scatter over all links, and unlike
    rows of equal length they let one cell have far more inputs than the rest.
    """

    targets: jax.Array
    """The cell that each bundle feeds, in rising order."""
    sources: jax.Array
    weights: jax.Array
    order: jax.Array | None = None
    """The cells along the lines of their tissue, if the sources are runs of them: see `as_runs`."""

    def weighted_input(self, signal: jax.Array, count: int) -> jax.Array:
        """Return each of `count` cells' weighted sum of the `signal`."""

        def sums_of_runs() -> jax.Array:
            line = jnp.pad(jnp.broadcast_to(signal, count)[self.order], (0, LONGEST_RUN))
            parts = (line[start : start + count] for start in range(LONGEST_RUN))
            return jnp.concatenate(list(itertools.accumulate(parts)))

        # Unless it is stored, XLA works the signal out again for every link.
        values = sums_of_runs if self.order is not None else lambda: jnp.broadcast_to(signal, count)
        picked = materialise(values).at[self.sources]
        sent = picked.get(mode="promise_in_bounds", wrap_negative_indices=False)
        return self.summed(sent, count)

    def summed(self, sent: jax.Array, count: int) -> jax.Array:
        """Return each cell's weighted sum of what is `sent` along its links."""
        sent = jnp.broadcast_to(sent, self.weights.shape)
        # Under `vmap`, a CPU takes twenty times as long over a product and a sum.
        sums = jnp.einsum("ij,ij->i", self.weights, sent, precision="highest")
        return segment_sums(sums, self.targets, count)


def as_runs(matrix: Matrix, order: np.ndarray) -> Matrix:
    """Return the matrix with one link for each run of sources that are next in `order` and weigh
    the same.

    Its column (k − 1)·cells + i stands for the sum of k signals from place i on. In a lattice, the
    160 neighbours of a cell are 37 such runs.
    """
    count = order.size
    sorted_ = scipy.sparse.csr_array(
        (matrix.data, (matrix.row, np.argsort(order)[matrix.col])), matrix.shape
    )
    sorted_.sort_indices()
    links = sorted_.tocoo()
    follows = (np.diff(links.row) == 0) & (np.diff(links.col) == 1) & (np.diff(links.data) == 0)
    index = np.arange(links.nnz)
    place = index - np.maximum.accumulate(np.where(np.append(False, follows), 0, index))
    starts = np.flatnonzero(place % LONGEST_RUN == 0)
    columns = (np.diff(starts, append=links.nnz) - 1) * count + links.col[starts]
    entries = links.data[starts], (links.row[starts], columns)
    return scipy.sparse.coo_array(entries, (count, LONGEST_RUN * count))


def best_width(matrix: Matrix) -> int:
    """Return the width of bundle that makes the least work of `matrix`."""
    inputs, cells = np.unique(np.bincount(matrix.row, minlength=1), return_counts=True)
    widths = np.arange(1, min(max(inputs[-1], 1), 256) + 1)
    bundles = -(-inputs // widths[:, None]) @ cells
    return int(widths[np.argmin(bundles * (widths + SCATTER_COST))])


def bundled(matrices: Sequence[Matrix], width: int, dtype: np.dtype) -> Links:
    """Return the `Links` of several `matrices`, along a leading axis.

    Their entries must be in the order of their rows.
    """
    count = matrices[0].shape[0]
    inputs = [np.bincount(matrix.row, minlength=count) for matrix in matrices]
    size = max(1, *(int((-(-numbers // width)).sum()) for numbers in inputs))
    grain = 1 << max(0, size.bit_length() - 4)  # so that few batches need code of their own
    size = -(-size // grain) * grain
    targets = np.full((len(matrices), size), count - 1, np.int32)
    sources, weights = (np.zeros((len(matrices), size * width), kind) for kind in (np.int32, dtype))
    for index, (matrix, numbers) in enumerate(zip(matrices, inputs, strict=True)):
        bundles = -(-numbers // width)
        padding = bundles * width - numbers
        places = np.arange(matrix.nnz) + (padding.cumsum() - padding)[matrix.row]
        targets[index, : bundles.sum()] = np.arange(count).repeat(bundles)
        sources[index, places], weights[index, places] = matrix.col, matrix.data
    shape = (*targets.shape, width)
    return Links(*jax.device_put((targets, sources.reshape(shape), weights.reshape(shape))))
