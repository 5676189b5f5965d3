"""What is saved of the cells at each save time, gathered one batch of replicas after another."""

import functools
import pickle
import tempfile
from collections.abc import Iterator
from typing import IO, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from meanfield.models import Variable
from meanfield.models.base import State
from meanfield.particles import histograms
from meanfield.particles.histograms import Histograms
from meanfield.storage import layout

SPOOL_BYTES = 16 * 2**20
"""Tallies beyond this size wait for the next batch on disk."""


class Tally(NamedTuple):
    """The statistics of one save, over the replicas that have reached it."""

    replicas: int
    origin: np.ndarray
    """The first replica's mean. Sums are taken about it, so that they do not cancel."""
    sums: np.ndarray
    """Over replicas: of their means, of the squares of their means, and of their variances."""
    histograms: Histograms
    traces: np.ndarray


def tally(
    earlier: Tally | None,
    cells: State,
    variables: tuple[Variable, ...],
    replicas: np.ndarray,
    *,
    bins: int,
    traces: int,
) -> Tally:
    """Add a batch to the `earlier` ones. The last number in `replicas` may repeat, as padding."""
    fresh = np.diff(replicas, prepend=-1) > 0
    moments, counts, sample = jax.device_get(
        _reduce(cells, replicas, fresh.astype(np.int32), variables, bins, traces)
    )
    mean, variance = moments[:, fresh].astype(float)
    origin = mean[0] if earlier is None else earlier.origin
    terms = np.stack([mean - origin, (mean - origin) ** 2, variance], axis=1)
    if earlier is None:
        return Tally(len(terms), origin, terms.cumsum(axis=0)[-1], counts, sample)
    return earlier._replace(
        replicas=earlier.replicas + len(terms),
        # One by one, so that rounding does not depend on the batches.
        sums=np.concatenate([earlier.sums[None], terms]).cumsum(axis=0)[-1],
        histograms=earlier.histograms.joined(counts),
    )


@functools.partial(jax.jit, static_argnames=("variables", "bins", "traces"))
def _reduce(
    cells: State,
    replicas: jax.Array,
    weights: jax.Array,
    variables: tuple[Variable, ...],
    bins: int,
    traces: int,
) -> tuple[jax.Array, Histograms, jax.Array]:
    moments = jnp.stack([jnp.stack([x.mean(axis=1), x.var(axis=1)]) for x in cells], axis=-1)
    sample = jnp.stack([x[0, :traces] for x in cells], axis=-1)
    return moments, histograms.count(cells, variables, replicas, weights, bins), sample


def record(tally: Tally, variables: tuple[Variable, ...], time: float) -> layout.Record:
    """The record of one save."""
    dtype, replicas = tally.traces.dtype, tally.replicas
    shift, square, within = tally.sums / replicas
    between = np.maximum(square - shift**2, 0)
    error = np.sqrt(between / (replicas - 1)) if replicas > 1 else np.full_like(shift, np.nan)
    saved = layout.series(
        time=np.float64(time),
        mean=(tally.origin + shift).astype(dtype),
        variance=(within + between).astype(dtype),
        mean_error=error.astype(dtype),
        replicas=np.int64(replicas),
    )

    counts, names = tally.histograms, [variable.name for variable in variables]
    total, ends = counts.marginals[0].sum(), counts.ends(variables)
    saved |= layout.distributions(
        names,
        ends.astype(dtype),
        [(groups.sum(axis=0) / total).astype(dtype) for groups in counts.marginals],
        [(joint / total).astype(dtype) for joint in counts.joints],
    )
    for name, groups, (lower, upper) in zip(names, counts.marginals, ends, strict=True):
        error = _mass_error(groups) * groups.shape[1] / (upper - lower)
        saved[f"marginal_error_{name}"] = (("time", f"cell_{name}"), error.astype(dtype))
    if tally.traces.size:
        saved["trace"] = (("time", "cell", "variable"), tally.traces)
    return saved


def _mass_error(groups: np.ndarray) -> np.ndarray:
    """The standard error of each bin's mass.

    Cells in a network are not independent, so it comes from the scatter between groups of replicas.
    With only one there is nothing better than the multinomial law.
    """
    groups = groups[groups.any(axis=1)].astype(float)
    sizes = groups.sum(axis=1, keepdims=True)
    mass = groups.sum(axis=0) / sizes.sum()
    if len(groups) == 1:
        return np.sqrt(mass * (1 - mass) / sizes.sum())
    scatter = (sizes * (groups / sizes - mass) ** 2).sum(axis=0) / (len(groups) - 1)
    return np.sqrt(scatter / sizes.sum())


class Spool:
    """A batch's tallies in the order of time, kept for the next batch to add to."""

    def __init__(self) -> None:
        self._file: IO[bytes] = tempfile.SpooledTemporaryFile(SPOOL_BYTES)  # noqa: SIM115
        self._length = 0

    def append(self, tally: Tally) -> None:
        pickle.dump(tally, self._file)
        self._length += 1

    def drain(self) -> Iterator[Tally]:
        with self._file:
            self._file.seek(0)
            for _ in range(self._length):
                yield pickle.load(self._file)
