"""What is saved of the cells at each save time, gathered one batch of replicas after another."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from meanfield.analysis.synchrony import History
from meanfield.core import parallel
from meanfield.core.shapes import PerCell
from meanfield.models import Model, Variable
from meanfield.models.base import State
from meanfield.particles import histograms
from meanfield.particles.histograms import Histograms
from meanfield.particles.plan import Sampling
from meanfield.storage import layout

NETWORK = ("readout", "order_parameter", "synchrony")


class Tally(NamedTuple):
    """The statistics of one save, over the replicas that have reached it."""

    replicas: int
    origin: np.ndarray
    """The first replica's measures. Sums are taken about them, so that they do not cancel."""
    sums: np.ndarray
    """Over replicas: of each measure, and of its square."""
    extremes: np.ndarray
    """The least and the greatest value of each variable."""
    histograms: Histograms
    traces: np.ndarray
    """The traced cells' variables, and then their readout."""


class Observer:
    """Adds one batch to the earlier ones. The last number in `replicas` may repeat, as padding."""

    def __init__(self, model: Model, replicas: np.ndarray, sampling: Sampling, history: History):
        self._fresh = np.diff(replicas, prepend=-1) > 0
        self.history = history
        self._reduce = functools.partial(
            _reduce,
            replicas=replicas,
            weights=self._fresh.astype(np.int32),
            variables=model.variables,
            readout=model.readout_axis,
            bins=sampling.bins,
            traces=sampling.traces,
        )

    def tally(self, earlier: Tally | None, cells: State, *, measured: bool) -> Tally:
        """The tally of one save, which counts towards the synchrony if it is `measured`."""
        history, reduced = self._reduce(cells, self.history)
        if measured:
            self.history = history
        measures, extremes, counts, sample = parallel.fetch(reduced)
        measures = measures[self._fresh].astype(float)
        origin = np.nan_to_num(measures[0]) if earlier is None else earlier.origin
        terms = np.stack([measures - origin, (measures - origin) ** 2], axis=1)
        if earlier is None:
            return Tally(len(terms), origin, terms.cumsum(axis=0)[-1], extremes, counts, sample)
        both = np.concatenate([earlier.extremes, extremes])
        return earlier._replace(
            replicas=earlier.replicas + len(terms),
            # One by one, so that rounding does not depend on the batches.
            sums=np.concatenate([earlier.sums[None], terms]).cumsum(axis=0)[-1],
            extremes=np.stack([both.min(axis=0), both.max(axis=0)]),
            histograms=earlier.histograms.joined(counts),
        )


def series(cells: State, readout: PerCell, history: History) -> dict[str, jax.Array]:
    """The measures of a network, or of each in a batch, whose `readout` may hold phasors."""
    state, phasor = jnp.stack(cells), readout.mean(axis=-1)
    return {
        "mean": state.mean(axis=-1),
        "variance": state.var(axis=-1),
        "readout": phasor.real,
        "order_parameter": jnp.abs(phasor),
        "synchrony": history.variance_ratio(),
        "extremes": jax.lax.stop_gradient(jnp.stack([state.min(axis=-1), state.max(axis=-1)])),
    }


@functools.partial(jax.jit, static_argnames=("variables", "readout", "bins", "traces"))
def _reduce(
    cells: State,
    history: History,
    *,
    replicas: jax.Array,
    weights: jax.Array,
    variables: tuple[Variable, ...],
    readout: int,
    bins: int,
    traces: int,
) -> tuple[History, tuple]:
    """Each replica's measures: the means, the variances, and then those named in `NETWORK`."""
    seen = variables[readout].observed(cells[readout])
    history = history.extended(seen.real)
    found = series(cells, seen, history)
    measures = jnp.vstack([found[name] for name in ("mean", "variance", *NETWORK)]).T
    extremes = jnp.stack([found["extremes"][0].min(axis=1), found["extremes"][1].max(axis=1)])
    sample = jnp.stack([x[0, :traces] for x in (*cells, seen.real)], axis=-1)
    counts = histograms.count(cells, variables, replicas, weights, bins)
    return history, (measures, extremes, counts, sample)


def record(tally: Tally, model: Model, time: float) -> layout.Record:
    """The record of one save."""
    dtype, replicas, size = tally.traces.dtype, tally.replicas, len(model.variables)
    shift, square = tally.sums / replicas
    mean, between = tally.origin + shift, np.maximum(square - shift**2, 0)
    error = np.sqrt(between / (replicas - 1)) if replicas > 1 else np.full_like(shift, np.nan)
    found = {
        "mean": mean[:size],
        "variance": mean[size : 2 * size] + between[:size],
        "mean_error": error[:size],
        **dict(zip(NETWORK, mean[2 * size :], strict=True)),
        "synchrony_error": error[-1],
    }
    if not model.variables[model.readout_axis].periodic:
        del found["order_parameter"]
    found = {name: values.astype(dtype) for name, values in found.items()}
    saved = layout.series(time=np.float64(time), replicas=np.int64(replicas), **found)

    counts = tally.histograms
    total, ends = counts.marginals[0].sum(), counts.ends(model.variables)
    saved |= layout.distributions(
        model.names,
        ends.astype(dtype),
        [(groups.sum(axis=0) / total).astype(dtype) for groups in counts.marginals],
        [(joint / total).astype(dtype) for joint in counts.joints],
    )
    for name, groups, (lower, upper) in zip(model.names, counts.marginals, ends, strict=True):
        error = _mass_error(groups) * groups.shape[1] / (upper - lower)
        saved[f"marginal_error_{name}"] = (("time", f"cell_{name}"), error.astype(dtype))
    if tally.traces.size:
        saved["trace"] = (("time", "cell", "variable"), tally.traces[:, :-1])
        saved["trace_readout"] = (("time", "cell"), tally.traces[:, -1])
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
