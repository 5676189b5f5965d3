"""What is saved of the cells at each save time, gathered one batch of replicas after another."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from meanfield.analysis.synchrony import History
from meanfield.core.shapes import PerCell
from meanfield.equation.equation import Equation
from meanfield.models import Model
from meanfield.models.base import State
from meanfield.particles import histograms
from meanfield.particles.flow import State as FlowState
from meanfield.particles.histograms import Histograms
from meanfield.particles.plan import Sampling
from meanfield.storage import layout
from meanfield.terms import terms_of

T = TypeVar("T")

NETWORK = ("readout", "order_parameter", "synchrony")


class Tally(NamedTuple):
    """The statistics of a save, over the replicas that have reached it; or of several, stacked."""

    replicas: Any
    origin: np.ndarray
    """The first replica's measures. Sums are taken about them, so that they do not cancel."""
    sums: np.ndarray
    """The sums over replicas of each measure, and of its square."""
    extremes: np.ndarray
    """The least and the greatest value of each variable."""
    histograms: Histograms
    traces: np.ndarray
    """The traced cells' variables, and then their readout."""


class Observation(NamedTuple):
    """What the device gives of one batch at one save."""

    measures: Any
    """By replica: the means, the variances, those named in `NETWORK`, and the `term_measures`."""
    extremes: Any
    histograms: Histograms
    traces: Any


def tallies(seen: Observation, fresh: np.ndarray, earlier: Sequence[Tally], model: Model) -> Tally:
    """Return the statistics of several saves of a batch, added to those of any `earlier` batches.

    Its replicas that are not `fresh` are padding.
    """
    measures, extremes, counts, traces = seen
    measures = measures[:, fresh].astype(float)
    before = stacked(earlier) if earlier else None
    origin = np.nan_to_num(measures[:, 0]) if before is None else before.origin
    terms = np.stack([gaps := measures - origin[:, None], gaps**2], axis=2)
    if _loses_cells(model):  # a replica's moments count by the cells that it has left
        terms[..., : _moments(model)] *= measures[..., None, -1:]
    if before is None:
        replicas = np.full(len(terms), fresh.sum())
        return Tally(replicas, origin, terms.cumsum(axis=1)[:, -1], extremes, counts, traces)
    both = np.concatenate([before.extremes, extremes], axis=1)
    return before._replace(
        replicas=before.replicas + fresh.sum(),
        # One by one, so that rounding does not depend on the batches.
        sums=np.concatenate([before.sums[:, None], terms], axis=1).cumsum(axis=1)[:, -1],
        extremes=np.stack([both.min(axis=1), both.max(axis=1)], axis=1),
        histograms=stacked([t.histograms.joined(row(counts, i)) for i, t in enumerate(earlier)]),
    )


def _moments(model: Model) -> int:
    """Return how many of the measures are means over the cells that are present."""
    return 2 * len(model.variables) + len(NETWORK) - 1


def stacked(saves: Sequence[T]) -> T:
    return jax.tree.map(lambda *parts: np.stack(parts), *saves)


def row(saves: T, index: Any) -> T:
    return jax.tree.map(lambda part: part[index], saves)


def series(
    cells: State | jax.Array, readout: PerCell, history: History, present: PerCell | None = None
) -> dict[str, jax.Array]:
    """Return the measures of a network, or of each in a batch, whose `readout` may hold phasors.

    Where no cell is present, the moments are 0.
    """
    state = jnp.asarray(cells)
    if present is None:
        mean, variance, phasor = state.mean(axis=-1), state.var(axis=-1), readout.mean(axis=-1)
    else:
        present = present.astype(state.dtype)
        weights = present / jnp.maximum(present.sum(axis=-1, keepdims=True), 1)
        mean, phasor = ((weights.astype(x.dtype) * x).sum(axis=-1) for x in (state, readout))
        variance = (weights * (state - mean[..., None]) ** 2).sum(axis=-1)
    return {
        "mean": mean,
        "variance": variance,
        "readout": phasor.real,
        "order_parameter": jnp.abs(phasor),
        "synchrony": history.variance_ratio(),
        "extremes": jax.lax.stop_gradient(jnp.stack([state.min(axis=-1), state.max(axis=-1)])),
    }


def presence(model: Model, state: FlowState) -> PerCell | None:
    """Return which cells count in the moments, or `None` if no term ever sets any aside."""
    masks = (term.present(state.terms[term.name]) for term in terms_of(model))
    found = [mask for mask in masks if mask is not None]
    return functools.reduce(jnp.logical_and, found) if found else None


def _loses_cells(model: Model) -> bool:
    return any(term.sets_cells_aside for term in terms_of(model))


def measure_count(model: Model) -> int:
    """Return how many numbers are measured of each replica at a save."""
    own = sum(len(term.measures) for term in terms_of(model))
    return 2 * len(model.variables) + len(NETWORK) + own + _loses_cells(model)


def term_measures(model: Model, cells: jax.Array, state: FlowState) -> jax.Array:
    """Return each network's mean of the terms' `cell_values`, along a last axis.

    The last term's come first. If cells can be set aside, the share that is present ends them.
    """
    terms, present = reversed(terms_of(model)), presence(model, state)
    columns = [values for t in terms for values in t.cell_values(state.terms[t.name], cells)]
    columns += [] if present is None else [present]
    means = [column.astype(cells.dtype).mean(axis=-1) for column in columns]
    return jnp.stack(means, axis=-1) if means else cells[0, ..., :0]


def term_series(model: Model, means: Any, lapse: Any) -> dict[str, Any]:
    """Return the terms' series, from the `term_measures` at saves that follow a `lapse` of time."""
    found: dict[str, Any] = {}
    start = 0
    for term in reversed(terms_of(model)):
        own = means[..., start : (start := start + len(term.measures))]
        found |= term.particle_series(model, own, lapse)
    return found | ({"mass": means[..., -1]} if _loses_cells(model) else {})


@functools.partial(jax.jit, static_argnums=6)
def observe(
    cells: jax.Array,
    state: FlowState,
    history: History,
    replicas: jax.Array,
    fresh: jax.Array,
    equation: Equation,
    sampling: Sampling,
) -> Observation:
    """Return one save of a batch, as if it counted towards the `history`."""
    model = equation.model
    variables, readout, present = model.variables, model.readout_axis, presence(model, state)
    seen = variables[readout].observed(cells[readout])
    found = series(cells, seen, history.extended(seen.real), present)
    measures = jnp.vstack([found[name] for name in ("mean", "variance", *NETWORK)]).T
    measures = jnp.hstack([measures, term_measures(model, cells, state)])
    extremes = jnp.stack([found["extremes"][0].min(axis=1), found["extremes"][1].max(axis=1)])
    traces = jnp.concatenate([x[:, 0, : sampling.traces] for x in (cells, seen.real[None])]).T
    counted = fresh if present is None else fresh[:, None] & present
    weights = counted.astype(jnp.int32)
    counts = histograms.count(cells, variables, replicas, weights, sampling.bins, sampling.groups)
    return Observation(measures, extremes, counts, traces)


def observation_bytes(variables: int, count: int, sampling: Sampling, dtype: np.dtype) -> int:
    chunk, bins = sampling.chunk or 1, sampling.bins
    counts = bins * (variables * sampling.groups + len(layout.pairs(variables)) * bins)
    numbers = (2 * variables + 3) * (chunk + (sampling.traces or 0))
    return counts * histograms.count_type(count * chunk).itemsize + numbers * dtype.itemsize


def record(
    tally: Tally, model: Model, times: np.ndarray, lapse: np.ndarray, count: int
) -> layout.Record:
    """Return a result's arrays, from the stacked tallies of networks of `count` cells.

    Each of the `times` follows the save before it by a `lapse`.
    """
    dtype, size = tally.traces.dtype, len(model.variables)
    replicas = np.asarray(tally.replicas, np.int64)
    weights = np.ones(tally.origin.shape) * replicas[:, None]
    samples, mass = weights.copy(), np.ones(len(times))
    if _loses_cells(model):
        mass = tally.origin[:, -1] + tally.sums[:, 0, -1] / replicas
        cells = np.round(mass * replicas * count)[:, None]
        weights[:, : _moments(model)] *= np.where(cells > 0, mass[:, None], np.nan)
        samples[:, : _moments(model)] = np.minimum(cells, replicas[:, None])
    shift, square = tally.sums.swapaxes(0, 1) / weights
    mean, between = tally.origin + shift, np.maximum(square - shift**2, 0)
    error, own = np.sqrt(between / np.where(samples > 1, samples - 1, np.nan)), _moments(model) + 1
    found = {
        "mean": mean[:, :size],
        "variance": mean[:, size : 2 * size] + between[:, :size],
        "mean_error": error[:, :size],
        **dict(zip(NETWORK, mean[:, 2 * size : own].T, strict=True)),
        "synchrony_error": error[:, own - 1],
    }
    found |= term_series(model, mean[:, own:], lapse)
    errors = term_series(model, error[:, own:], lapse)
    found |= {f"{name}_error": errors[name] for name in ("flux", "mass") if name in errors}
    if not model.variables[model.readout_axis].periodic:
        del found["order_parameter"]
    found = {name: values.astype(dtype) for name, values in found.items()}
    saved = layout.series(time=times, replicas=replicas, **found)
    saved |= _distributions(tally.histograms, model, dtype, mass)
    if tally.traces.size:
        saved["trace"] = (("time", "cell", "variable"), tally.traces[..., :-1])
        saved["trace_readout"] = (("time", "cell"), tally.traces[..., -1])
    return saved


def _distributions(
    counts: Histograms, model: Model, dtype: np.dtype, mass: np.ndarray
) -> layout.Record:
    """Return the marginal densities and their errors.

    They integrate to the `mass` that is present.
    """
    groups, ends = counts.marginals.astype(float), counts.ends(model.variables)
    total, occupied = groups[:, :1].sum(axis=(2, 3), keepdims=True), counts.occupied()
    total, mass = np.maximum(total, 1), mass[:, None, None]
    masses = groups.sum(axis=2, keepdims=True) / total

    def joint(values: np.ndarray, i: int, j: int) -> np.ndarray | layout.Patch:
        if total.max() > 1:  # two cells already span half of the bins
            return (values / total[:, 0] * mass).astype(dtype)
        part = values[:, occupied[i], occupied[j]] / total[:, 0] * mass
        return layout.Patch(values.shape, (occupied[i], occupied[j]), part.astype(dtype))

    joints = [joint(counts.joints[:, n], *ij) for n, ij in enumerate(layout.pairs(ends.shape[1]))]
    lines = (masses[:, :, 0] * mass).astype(dtype).swapaxes(0, 1)
    saved = layout.distributions(model.names, ends.astype(dtype), list(lines), joints)
    errors = mass * _mass_error(groups, masses, total) * groups.shape[-1] / np.diff(ends)
    for name, error in zip(model.names, errors.astype(dtype).swapaxes(0, 1), strict=True):
        saved[layout.error_name(name, model.names)] = (("time", f"cell_{name}"), error)
    return saved


def _mass_error(groups: np.ndarray, masses: np.ndarray, total: np.ndarray) -> np.ndarray:
    """Return the standard error of each bin's mass, from the counts by save, variable, group and
    bin.

    Cells in a network are not independent, so it comes from the scatter between groups of replicas.
    With only one there is nothing better than the multinomial law.
    """
    variance, sizes = masses * (1 - masses), groups.sum(axis=3, keepdims=True)
    filled = np.count_nonzero(sizes, axis=2, keepdims=True)
    if filled.max() > 1:
        squares = (sizes * (groups / np.maximum(sizes, 1) - masses) ** 2).sum(axis=2, keepdims=True)
        variance = np.where(filled > 1, squares / np.maximum(filled - 1, 1), variance)
    return np.sqrt(variance / total)[:, :, 0]
