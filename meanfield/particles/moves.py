"""One step of a network, given its random numbers: an integrator with exits, delays and events."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from meanfield.backend.lowering import materialise
from meanfield.core.shapes import PerCell, Scalar
from meanfield.particles import correlation, exits
from meanfield.particles.exits import Leave
from meanfield.particles.integrators import INTEGRATORS, Noise, after_events, apply_boundary
from meanfield.particles.network import Network
from meanfield.population.past import Past


class State(NamedTuple):
    """All that changes from one step to the next. A checkpoint stores it whole."""

    cells: Sequence[PerCell]
    """One array for each variable; or for a `Stacked` model, one for all."""
    fluctuations: dict[str, PerCell]
    crossed: jax.Array | None = None
    """By cell and gate, the net crossings since the last save."""
    leave: Leave | None = None
    firing: jax.Array | None = None
    """With a flux as a field, the same for the last step alone."""
    past: Past | None = None


def move(
    network: Network,
    integrator: str,
    state: State,
    time: Scalar,
    dt: Any,
    noise: Noise,
    levels: Any,
) -> tuple[State, list[PerCell]]:
    """The cells after a step, with their leave and their past; and by gate, their crossings."""
    cells, leave, past = state.cells, state.leave, state.past
    model = network.equation.at(time).model
    if state.firing is not None:
        network = dataclasses.replace(network, firing=state.firing / dt)
    if leave is not None:
        # A cell that waits is slowed to a halt, and one that is owed time is hurried.
        own = network.equation.time_scale
        scale = (1 if own is None else own) * dt / leave.own_steps(dt)
        equation = dataclasses.replace(network.equation, time_scale=scale)
        present = leave.present.astype(time.dtype)
        network = dataclasses.replace(network, equation=equation, present=present)
        # The model may mean nothing on the wall where the absorbed lie.
        middles = model.domain.mean(axis=1).tolist()
        cells = [jnp.where(leave.absorbed, m, x) for m, x in zip(middles, cells, strict=True)]
    if past is not None:
        field = network.field(model, cells)
        past = network.equation.remembering(past, time, cells, field, staleness=dt / 2)
        equation = dataclasses.replace(network.equation, past=past)
        network = dataclasses.replace(network, equation=equation)
    noise = correlation.mixed(model, noise) if model.noise_correlations else noise
    free = INTEGRATORS[integrator](network, time, cells, dt, noise)
    hits: list[PerCell] = []
    if leave is not None:
        free = materialise(lambda: free, on_gpu=False)
        diffusion = functools.partial(network.diffusion_along, time, cells)
        path = exits.Path(state.cells, free, time + dt, dt, diffusion, levels)
        crossing = functools.partial(exits.crossed, model, leave, path)
        free, leave, hits = materialise(crossing, on_gpu=False)
    free = after_events(model, free, time, time + dt)
    cells = apply_boundary(network.model, free, laps=network.outliers)
    crossings = hits + exits.laps(model, free, cells)
    return state._replace(cells=cells, leave=leave, past=past), crossings
