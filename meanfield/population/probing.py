"""What can be learnt of an equation by trying it at fixed, scattered states."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from meanfield.backend import runtime, tracing
from meanfield.backend.programs import brief
from meanfield.equation.equation import Equation
from meanfield.models import Model
from meanfield.models.checks import check_functions
from meanfield.models.stacked import Stacked, gains_by_stacking
from meanfield.terms import draws, special_terms, terms_of

TIMES = np.geomspace(1e-3, 1e4, 64)

SMALL_JUMP = 10
"""A jump is small if it is under the range's length over this."""

NARROW = 0.05
"""Landings within this share of the range need no more nodes than the coarsest rule has."""

BEYOND = (1e-4, 0.1)
"""How far outside its range a model is tried, in lengths of that range."""


def stacked(model: Model) -> Model:
    """Return a large model in the `Stacked` form, which compiles sooner; and any other as it is."""
    return Stacked.of(model) if gains_by_stacking(model) and not special_terms(model) else model


def has_noise(model: Model) -> bool:
    random = any(term.is_random for term in terms_of(model))
    return random or bool((_scattered(model, TIMES)[1] > 0).any())


def depends_on_time(model: Model) -> bool:
    now, later = _scattered(model, 0 * TIMES), _scattered(model, TIMES)
    timed = any(formula.timed for formula in model.parsed_processes.formulas())
    timed = timed or not all(term.is_autonomous for term in terms_of(model))
    return timed or bool(model.event_times) or not np.array_equal(now, later, equal_nan=True)


@contextlib.contextmanager
def _reading(model: Model) -> Iterator[tuple[np.ndarray, draws.Reader]]:
    """Give scattered states by variable, and a reader of the processes' formulas at them."""
    state = scattered_states(model, TIMES.size).T
    with jax.enable_x64(True), tracing.eagerly():
        cells = [jnp.asarray(x) for x in state]
        field = model.lone_field(cells)

        def read(formula: Any, drawn: Any = None) -> Any:
            return np.asarray(model.process_value(formula, TIMES, cells, field, drawn), float)

        yield state, read


def has_small_jumps(model: Model) -> bool:
    """Whether there are random jumps, and each one's landings span little of the range."""
    jumps = [jump for jump in model.parsed_processes.jumps if jump.draws]
    if not jumps or any(map(tracing.is_traced, jax.tree.leaves(model))):
        return False
    with _reading(model) as (_, read):
        nodes = ([jnp.asarray(x, float)[:, None] for x in draws.rule(j, 0)[0]] for j in jumps)
        return all(
            np.ptp(np.atleast_2d(x), axis=0).max() < NARROW * model.variables[axis].length
            for jump, own in zip(jumps, nodes, strict=True)
            for axis, x in draws.landing(jump, own, read).items()
        )


def process_rate(model: Model) -> float:
    """Return the typical rate at which one population's processes change a cell.

    A jump that is small beside the range counts for less, and so does a weak common noise.
    """
    if not (own := model.parsed_processes):
        return 0.0
    lengths = np.ptp(model.domain, axis=1)
    with _reading(model) as (state, read):
        rates = [read(rate) for rate in (*own.births, *own.deaths, *(x.rate for x in own.sources))]
        for jump in own.jumps:
            landing = draws.landing(jump, [jnp.ones(())] * len(jump.draws), read)
            sizes = sum(np.abs(x - state[axis]) / lengths[axis] for axis, x in landing.items())
            large = bool(jump.to) or jump.offspring != 1
            rates.append(read(jump.rate) * np.minimum(large + (SMALL_JUMP * sizes) ** 2, 1))
        rates += [SMALL_JUMP**2 * read(x.formulas[0]) / lengths[x.axis] ** 2 for x in own.common]
    return float(np.median(np.nan_to_num(np.abs(sum(rates, 0 * TIMES)), posinf=0)))


def scattered_rates(model: Model) -> tuple[float, float]:
    """Return typical values of the drift's Jacobian and of the range's Péclet number."""
    drift, diffusion, jacobian = _scattered(model, TIMES, jacobian=True)
    turning = np.abs(np.linalg.eigvals(np.nan_to_num(jacobian))).max(axis=1)
    peclet = (
        np.abs(drift) * np.ptp(model.domain, axis=1) / (diffusion + np.finfo(float).tiny ** 0.5)
    )
    return float(np.median(turning)), float(np.median(peclet.max(axis=1)))


def crossing_rate(model: Model) -> float:
    """Return the typical rate at which drift or diffusion could take a cell across its range."""
    (drift, diffusion), lengths = _scattered(model, TIMES), np.ptp(model.domain, axis=1)
    return float(np.nanmean(np.abs(drift) / lengths + diffusion / lengths**2, axis=0).max())


def _scattered(model: Model, times: np.ndarray, *, jacobian: bool = False) -> list[np.ndarray]:
    check_functions(model)
    return terms_at(model, times, scattered_states(model, times.size), jacobian)


def scattered_states(model: Model, count: int) -> np.ndarray:
    """Return so many states spread at random over the range. They are the same each time."""
    lower, upper = model.domain.T
    return np.random.default_rng(0).uniform(lower, upper, (count, lower.size))


def terms_at(
    model: Model, times: np.ndarray, points: np.ndarray, jacobian: bool = False
) -> list[np.ndarray]:
    """Return a lone cell's drift and diffusion, and perhaps the drift's Jacobian, at each point."""
    with tracing.eagerly():  # the caller may be setting a run up inside `jax.jit`
        equation = Equation(stacked(model)).for_any_range_and_start()
        equation = runtime.on_device(equation, runtime.default_dtype())
        return [
            np.asarray(x, float)
            for x in local_terms(equation, {}, times, points, jacobian=jacobian)
        ]


def _local_terms(
    equation: Equation, values: dict, times: jax.Array, points: jax.Array, *, jacobian: bool = False
) -> list[jax.Array]:
    """Return the drift, the diffusion and perhaps the drift's Jacobian, of a lone cell at each
    point.
    """

    def at(values: dict[str, jax.Array], time: jax.Array, point: jax.Array) -> list[jax.Array]:
        now = equation.heterogeneous(values).over_step(time).at(time)

        def state(point: jax.Array) -> list[jax.Array]:
            return [point] if isinstance(now.model, Stacked) else list(point)

        def drift(point: jax.Array) -> jax.Array:
            return jnp.hstack([f for f, _ in now.drift_diffusion(state(point), field)])

        field = now.model.named_fields(now.model.lone_field(state(point)))
        terms = now.drift_diffusion(state(point), field)
        diffusion = [jnp.zeros_like(f) if d is None else d for f, d in terms]
        found = [jnp.hstack([f for f, _ in terms]), jnp.hstack(diffusion)]
        return [*found, jax.jacfwd(drift)(point)] if jacobian else found

    return jax.vmap(at)(values, times, points)


local_terms = brief(_local_terms)


def has_outer_well(model: Model, mean: np.ndarray, deviation: np.ndarray) -> bool:
    """Whether along some axis the drift holds a density of these moments, but leads away beyond."""
    size, count = len(model.names), TIMES.size
    points = np.tile(mean, (size, 2, count, 1))
    for axis, ends in enumerate(model.domain):
        near = np.clip(mean[axis] + np.array([-3, 3]) * deviation[axis], *ends)
        points[axis, ..., axis] = np.linspace(near, ends, count).T
    points = np.vstack([points.reshape(-1, size), mean])
    drift = terms_at(model, np.zeros(len(points)), points)[0]
    own = np.einsum("asca->asc", (drift[:-1] - drift[-1]).reshape(size, 2, count, size))
    outward = own * np.array([[-1], [1]])
    found = ((outward[..., 0] < 0) & (outward > 0).any(axis=-1)).any(axis=1)
    return any(well and not v.periodic for well, v in zip(found, model.variables, strict=True))


def undefined_beyond(model: Model) -> np.ndarray:
    """Return, by variable and end, whether the drift or the diffusion is NaN just outside the
    range.
    """
    random, (lower, upper), size = np.random.default_rng(0), model.domain.T, len(model.names)
    points = random.uniform(lower, upper, (size, 2, TIMES.size, size))
    for axis, variable in enumerate(model.variables):
        beyond = np.outer([-1, 1], np.geomspace(*BEYOND, TIMES.size)) * variable.length
        points[axis, ..., axis] = model.domain[axis, :, None] + beyond
    terms = terms_at(model, np.tile(TIMES, 2 * size), points.reshape(-1, size))
    undefined = np.isnan(terms).any(axis=0).reshape(size, 2, -1)
    return np.asarray(undefined.any(axis=-1))
