"""What is saved of the cells at each save time, gathered one batch of replicas after another."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from meanfield.models import Model
from meanfield.models.checks import mean_counts
from meanfield.models.ranges import ends_at
from meanfield.particles import histograms
from meanfield.particles.histograms import Histograms
from meanfield.particles.measures import (
    NETWORK,
    POOLED,
    Observation,
    loses_cells,
    measure_count,
    term_series,
    with_fields,
)
from meanfield.particles.plan import Sampling
from meanfield.population import Population
from meanfield.storage import layout, pooling

T = TypeVar("T")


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


def tallies(seen: Observation, fresh: np.ndarray, earlier: Sequence[Tally], model: Model) -> Tally:
    """Return the statistics of several saves of a batch, added to those of any `earlier` batches.

    Its replicas that are not `fresh` are padding.
    """
    measures, extremes, counts, traces = seen
    measures = measures[:, fresh].astype(float)
    before = stacked(earlier) if earlier else None
    origin = np.nan_to_num(measures[:, 0]) if before is None else before.origin
    terms = np.stack([gaps := measures - origin[:, None], gaps**2], axis=2)
    if loses_cells(model):  # a replica's moments count by the cells that it has left
        terms[..., _of_those_present(model)] *= measures[..., None, [measure_count(model) - 1]]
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


def _of_those_present(model: Model) -> list[int]:
    """Return which of the measures are means over the cells that are present."""
    moments, first = 2 * len(model.variables) + len(NETWORK) - 1, measure_count(model)
    return [*range(moments), *range(first, first + mean_counts(model)[0])]


def stacked(saves: Sequence[T]) -> T:
    return jax.tree.map(lambda *parts: np.stack(parts), *saves)


def row(saves: T, index: Any) -> T:
    return jax.tree.map(lambda part: part[index], saves)


def observation_bytes(variables: int, count: int, sampling: Sampling, dtype: np.dtype) -> int:
    chunk, bins = sampling.chunk or 1, sampling.bins
    counts = bins * (variables * sampling.groups + len(layout.pairs(variables)) * bins)
    numbers = (2 * variables + 3) * (chunk + (sampling.traces or 0))
    return counts * histograms.count_type(count * chunk).itemsize + numbers * dtype.itemsize


def record(
    tallies: Sequence[Tally], population: Population, times: np.ndarray, lapse: np.ndarray
) -> layout.Record:
    """Return a result's arrays, from the stacked tallies of each of a `population`'s members.

    Each of the `times` follows the save before it by a `lapse`.
    """
    model, dtype, own = (
        population.model,
        tallies[0].traces.dtype,
        [x.model for x in population.members],
    )
    series = [_series(*each, lapse) for each in zip(tallies, own, population.counts, strict=True)]
    pooled = [
        {name: each.pop(f"pooled_{name}") for name in POOLED if model.populations}
        for each in series
    ]
    found = pooling.series(model, series, pooled[0])
    found = {name: values.astype(dtype) for name, values in found.items()}
    saved = layout.series(time=times, replicas=np.asarray(tallies[0].replicas, np.int64), **found)
    parts = zip(tallies, own, pooling.names(model), series, strict=True)
    saved |= pooling.distributions(
        [
            _distributions(tally.histograms, member, names, dtype, times, x.get("mass"))
            for tally, member, names, x in parts
        ]
    )
    if tallies[0].traces.size:
        paths, readouts = zip(
            *((x.traces[..., :-1], x.traces[..., -1]) for x in tallies), strict=True
        )
        saved["trace"] = (("time", "cell", "variable"), np.concatenate(paths, axis=-1))
        if model.populations:
            saved["population_trace_readout"] = (
                ("time", "population", "cell"),
                np.stack(readouts, 1),
            )
        else:
            saved["trace_readout"] = (("time", "cell"), readouts[0])
    return saved


def _series(tally: Tally, model: Model, count: int, lapse: np.ndarray) -> dict[str, np.ndarray]:
    """Return the small series of one population, whose networks have `count` cells."""
    size, end, replicas = len(model.variables), measure_count(model), np.asarray(tally.replicas)
    weights = np.ones(tally.origin.shape) * replicas[:, None]
    samples = weights.copy()
    if loses_cells(model):
        mass = tally.origin[:, end - 1] + tally.sums[:, 0, end - 1] / replicas
        cells = np.round(mass * replicas * count)[:, None]
        weights[:, _of_those_present(model)] *= np.where(cells > 0, mass[:, None], np.nan)
        samples[:, _of_those_present(model)] = np.minimum(cells, replicas[:, None])
    shift, square = tally.sums.swapaxes(0, 1) / weights
    mean, between = tally.origin + shift, np.maximum(square - shift**2, 0)
    error, own = (
        np.sqrt(between / np.where(samples > 1, samples - 1, np.nan)),
        2 * size + len(NETWORK),
    )
    found = {
        "mean": mean[:, :size],
        "variance": mean[:, size : 2 * size] + between[:, :size],
        "mean_error": error[:, :size],
        **dict(zip(NETWORK, mean[:, 2 * size : own].T, strict=True)),
        "synchrony_error": error[:, own - 1],
    }
    found |= term_series(model, mean[:, own:end], lapse)
    errors = term_series(model, error[:, own:end], lapse)
    found |= {f"{name}_error": errors[name] for name in ("flux", "mass") if name in errors}
    if not model.variables[model.readout_axis].periodic:
        del found["order_parameter"]
    last = mean[:, end + mean_counts(model)[0] :].T
    found |= {f"pooled_{name}": values for name, values in zip(POOLED, last, strict=False)}
    return with_fields(model, found, mean[:, end:])


def _distributions(
    counts: Histograms,
    model: Model,
    names: Sequence[str],
    dtype: np.dtype,
    times: np.ndarray,
    mass: np.ndarray | None,
) -> layout.Record:
    """Return the marginal densities and their errors.

    They integrate to the `mass` that is present.
    """
    groups, ends = counts.marginals.astype(float), counts.ends(model.variables)
    mass = np.ones(len(times)) if mass is None else mass
    if model.parsed_processes.ranges:
        for axis, walls in jax.vmap(functools.partial(ends_at, model))(times).items():
            shares = (ends[:, axis] - model.variables[axis].lower) / model.variables[axis].length
            ends[:, axis] = np.asarray(walls)[:, :1] + shares * np.diff(walls)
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
    saved = layout.distributions(names, ends.astype(dtype), list(lines), joints)
    errors = mass * _mass_error(groups, masses, total) * groups.shape[-1] / np.diff(ends)
    for name, error in zip(names, errors.astype(dtype).swapaxes(0, 1), strict=True):
        saved[layout.error_name(name, names)] = (("time", f"cell_{name}"), error)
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
