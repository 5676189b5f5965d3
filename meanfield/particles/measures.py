"""What the device measures of the cells at a save, in one network or in a batch of them."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from meanfield.analysis.synchrony import History
from meanfield.core.shapes import PerCell
from meanfield.models import Model
from meanfield.models.checks import mean_counts
from meanfield.models.fields import SIDES
from meanfield.models.ranges import ends_at
from meanfield.particles import histograms
from meanfield.particles.flow import Flow, Interval, State
from meanfield.particles.histograms import Histograms
from meanfield.particles.network import Draw
from meanfield.particles.plan import Sampling
from meanfield.terms import terms_of

NETWORK = ("readout", "order_parameter", "synchrony")

POOLED = ("order_parameter", "synchrony")
"""The measures of several populations together that do not follow from those of each."""


class Observation(NamedTuple):
    """What the device gives of one population in one batch, at one save."""

    measures: Any
    """By replica: the means, the variances, those named in `NETWORK`, the `term_measures`, the
    `signals`, and for one of several populations those named in `POOLED`.
    """
    extremes: Any
    histograms: Histograms
    traces: Any


def readout(flow: Flow, state: State) -> PerCell:
    """Return what is observed of each cell: a phasor if it is on a circle."""
    model = flow.network.model
    return model.variables[model.readout_axis].observed(flow.by_variable(state)[model.readout_axis])


def _followed(flow: Flow, state: Any, axis: int) -> Any:
    """Return the readouts that have a `History`: one, or each group's and then that of all."""
    own = flow.by_group(lambda *each: readout(*each).real, state, axis=axis)
    return [*own, _side_by_side(own, axis)] if flow.network.model.populations else own


def _side_by_side(by_group: list[PerCell], axis: int) -> PerCell:
    return jnp.concatenate([x.reshape(*x.shape[:axis], -1) for x in by_group], axis=-1)


def empty_history(flow: Flow, state: Any, axis: int = 0) -> Any:
    """Return the history of no saves. In a batch, a group's populations lie along `axis` 1."""
    shapes = jax.eval_shape(functools.partial(_followed, axis=axis), flow, state)
    return jax.tree.map(
        jnp.asarray, jax.tree.map(lambda x: History.empty(x.shape, x.dtype), shapes)
    )


def extended(flow: Flow, state: Any, history: Any, axis: int = 0) -> Any:
    """Return the `history` with one more save."""
    return jax.tree.map(lambda x, own: own.extended(x), _followed(flow, state, axis), history)


def together(flow: Flow, state: Any, history: Any, axis: int = 0) -> tuple[Any, dict[str, Any]]:
    """Return each group's synchrony; and the `POOLED` measures, if there are populations."""
    if not flow.network.model.populations:
        return history.variance_ratio(), {}

    whole = flow.count

    def counted(flow: Flow, own: State) -> tuple[PerCell, PerCell]:
        seen, present = readout(flow, own), presence(flow.network.model, own)
        weights = jnp.ones_like(seen.real) if present is None else present.astype(seen.real.dtype)
        if flow.network.equation.share is not None:
            weights *= jnp.asarray(_worth(flow, own))[..., None] * (whole / flow.count)
        return jax.lax.complex(weights * seen.real, weights * seen.imag), weights

    parts = zip(*flow.by_group(counted, state, axis=axis), strict=True)
    phasor, cells = (_side_by_side(list(part), axis).sum(-1) for part in parts)
    *ratios, synchrony = (each.variance_ratio() for each in history)
    return ratios, dict(
        zip(POOLED, (jnp.abs(phasor) / jnp.where(cells > 0, cells, 1), synchrony), strict=True)
    )


def series(flow: Flow, state: State, synchrony: jax.Array) -> dict[str, jax.Array]:
    """Return the measures of a network, or of each in a batch.

    Where no cell is present, the moments are 0.
    """
    model, cells, seen = flow.network.model, flow.by_variable(state), readout(flow, state)
    if (present := presence(model, state)) is None:
        mean, variance, phasor = cells.mean(axis=-1), cells.var(axis=-1), seen.mean(axis=-1)
    else:
        weights = _weights(present, cells.dtype)
        mean, phasor = ((weights.astype(x.dtype) * x).sum(axis=-1) for x in (cells, seen))
        variance = (weights * (cells - mean[..., None]) ** 2).sum(axis=-1)
    return {
        "mean": mean,
        "variance": variance,
        "readout": phasor.real,
        "order_parameter": jnp.abs(phasor),
        "synchrony": synchrony,
        "extremes": jax.lax.stop_gradient(jnp.stack([cells.min(axis=-1), cells.max(axis=-1)])),
        "terms": term_measures(model, cells, state),
    }


def _weights(present: PerCell, dtype: Any) -> PerCell:
    present = present.astype(dtype)
    return present / jnp.maximum(present.sum(axis=-1, keepdims=True), 1)


def signals(flow: Flow, state: State, interval: Interval) -> jax.Array:
    """Return the mean of each signal in one network, at the end of an `interval`."""
    end, dtype = flow.time_of(interval, jnp.asarray(interval.steps)), state.cells[0].dtype
    model = flow.network.equation.over_step(interval.middle, state.fluctuations).at(end).model
    found = [jnp.broadcast_to(x, flow.count).astype(dtype) for x in model.signal(state.cells)]
    present = presence(model, state)
    for place in model.parsed_processes.totals:
        found[place] *= _worth(flow, state) * (
            1 if present is None else present.astype(dtype).mean()
        )
    if present is not None:  # a signal may mean nothing on a wall
        weights = _weights(present, dtype)
        return jnp.array([jnp.where(present, weights * x, 0).sum() for x in found], dtype)
    return jnp.array([x.mean() for x in found], dtype)


def _worth(flow: Flow, state: State) -> Any:
    """Return the part of all cells at the start that a population's particles stand for."""
    sizes = [term.size(state.terms[term.name]) for term in terms_of(flow.network.model)]
    return math.prod(x for x in (flow.network.equation.share, *sizes) if x is not None)


def with_fields(model: Model, found: Mapping[str, Any], means: Any) -> dict[str, Any]:
    """Return the series that were `found` with `fields`, from those and the signals' `means`."""
    first, columns = sum(mean_counts(model)), []
    for place in model.saved_fields().values():
        if place < first:
            columns.append(means[..., place])
            continue
        flux: Any = model.extra_fields[place - first]
        axis = model.names.index(flux.variable)
        sides = [side for side in range(len(SIDES)) if flux.counts(flux.variable, side)]
        columns.append(sum(found["flux"][..., axis, side] for side in sides))
    xp = means.__array_namespace__()
    return {**found, **({"fields": xp.stack(columns, axis=-1)} if columns else {})}


def presence(model: Model, state: State) -> PerCell | None:
    """Return which cells count in the moments, or `None` if no term ever sets any aside."""
    masks = (term.present(state.terms[term.name]) for term in terms_of(model))
    found = [mask for mask in masks if mask is not None]
    return functools.reduce(jnp.logical_and, found) if found else None


def loses_cells(model: Model) -> bool:
    return any(term.sets_cells_aside for term in terms_of(model))


def measure_count(model: Model) -> int:
    """Return how many numbers are measured of each replica at a save, before the `signals`."""
    own = sum(len(term.measures) for term in terms_of(model))
    return 2 * len(model.variables) + len(NETWORK) + own + loses_cells(model)


def term_measures(model: Model, cells: jax.Array, state: State) -> jax.Array:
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
    return found | ({"mass": means[..., -1]} if loses_cells(model) else {})


@functools.partial(jax.jit, static_argnames="sampling")
def observe(
    flow: Flow,
    draws: Draw,
    state: Any,
    history: Any,
    interval: Interval,
    replicas: jax.Array,
    fresh: jax.Array,
    sampling: Sampling,
) -> Any:
    """Return one save of a batch, as an `Observation` or as one for each group."""
    ratios, pooled = together(flow, state, history, axis=1)

    def means_of(draw: Draw, own: Any) -> Any:
        return flow.drawn(draw).by_group(functools.partial(signals, interval=interval), own)

    def observed(flow: Flow, state: State, synchrony: jax.Array, means: jax.Array) -> Observation:
        model, cells, seen = flow.network.model, flow.by_variable(state), readout(flow, state)
        found, present = series(flow, state, synchrony), presence(model, state)
        measures = jnp.vstack([found[name] for name in ("mean", "variance", *NETWORK)]).T
        last = [pooled[name][:, None] for name in POOLED if pooled]
        measures = jnp.hstack([measures, found["terms"], means, *last])
        extremes = jnp.stack([found["extremes"][0].min(axis=1), found["extremes"][1].max(axis=1)])
        traces = jnp.concatenate([x[:, 0, : sampling.traces] for x in (cells, seen.real[None])]).T
        weights = (fresh if present is None else fresh[:, None] & present).astype(jnp.int32)
        bins, groups = sampling.bins, sampling.groups
        time = flow.time_of(interval, jnp.asarray(interval.steps))
        for axis, ends in ends_at(model, time).items():
            # Bins lie on the first range, and a result stretches them to that of the moment.
            variable, share = model.variables[axis], (cells[axis] - ends[0]) / (ends[1] - ends[0])
            cells = cells.at[axis].set(variable.lower + variable.length * share)
        counts = histograms.count(cells, model.variables, replicas, weights, bins, groups)
        return Observation(measures, extremes, counts, traces)

    return flow.by_group(observed, state, ratios, jax.vmap(means_of)(draws, state), axis=1)
