"""From an equation to its Jacobian, in the form of `numerics.jacobians` that suits its size."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from meanfield.backend import runtime
from meanfield.backend.programs import Program
from meanfield.errors import NotConverged
from meanfield.numerics import eigenvalues
from meanfield.numerics.eigenvalues import Spectrum
from meanfield.numerics.jacobians import Dense, Factorable, Flow, Jacobian
from meanfield.stationary.balance import Block, SparseParts
from meanfield.stationary.delays import INSTANT, POINTS, RESOLVED, Delayed, chebyshev, with_past
from meanfield.stationary.stored import StoredJacobian
from meanfield.stationary.system import RK4_REACH, Earlier, Scales, VectorField

DENSE_SIZE = 1000
"""Up to so many unknowns, a Jacobian that has no exact sparse form is formed whole."""

ROUNDING = 64 * float(np.finfo(float).eps)
"""The rounding of an equation, as a share of the quantities that cancel in it."""

MOST_PAST = 4096
"""With sparse factors, the past starts with as many points as make about so many unknowns."""

POWER_STEPS = 12
"""So many products look for a mode that is faster than RK4's step can take."""


class Evaluation(NamedTuple):
    """All that one compiled program says of an equation at a state."""

    rate: np.ndarray
    lags: np.ndarray
    """Of each source; 0 for one that is not remembered."""
    sources: np.ndarray
    scales: Scales
    moments: np.ndarray
    gradient: np.ndarray
    """That of a weighted sum of the moments."""
    series: list[dict[str, np.ndarray]]
    parts: SparseParts | None
    stored: StoredJacobian | None


def _evaluation(
    equation: VectorField, state: jax.Array, weights: jax.Array, remembering: jax.Array
) -> Evaluation:
    rate, sources, scales, series = equation.at_rest(state)
    lags = equation.lags()
    known = (remembering & (lags * scales.fading > INSTANT)).astype(state.dtype)
    parts = equation.sparse_parts(state, Earlier(known * sources, known * lags * sources, known))
    moments, pull_back = jax.vjp(equation.moments, state)
    found: Any = rate, known * lags, sources, scales, moments, *pull_back(weights + 0 * moments)
    stored = equation.stored(state) if state.size > DENSE_SIZE else None
    return Evaluation._make([*found, series, parts, stored])


def _matrix(equation: VectorField, state: jax.Array) -> jax.Array:
    product = jax.linearize(equation.rate, state)[1]
    return jax.vmap(product, out_axes=1)(jnp.eye(state.size, dtype=state.dtype))


def _product(equation: VectorField, state: jax.Array, vector: jax.Array) -> jax.Array:
    return jax.jvp(equation.rate, (state,), (vector,))[1]


def _integrated(
    about: StoredJacobian | tuple[VectorField, jax.Array],
    start: jax.Array,
    source: jax.Array,
    step: float,
    steps: int,
    order: int,
) -> jax.Array:
    """Solve v′ = Jv + source by Taylor's series in Horner's form, which at `order` 4 is RK4.

    J is stored, or else that of an equation `about` a state.
    """
    if isinstance(about, StoredJacobian):
        times, room = about.times, about.local.room()
    else:
        product = jax.linearize(about[0].rate, about[1])[1]
        times, room = lambda vector, room: (product(vector), room), start[:0]

    def advance(_: jax.Array, base: tuple) -> tuple:
        def stage(index: jax.Array, latest: tuple) -> tuple:
            image, room = times(*latest)
            return base[0] + step / (order - index).astype(float) * (image + source), room

        return jax.lax.fori_loop(0, order, stage, base)

    return jax.lax.fori_loop(0, steps, advance, (start, room))[0]


def evaluated(
    equation: VectorField, state: np.ndarray, weights: Any = None, *, remembering: bool = False
) -> Evaluation:
    """Evaluate an equation at a `state` that has always been as it is.

    The `weights`, by moment and variable, are those of the `gradient`. Unless it is `remembering`,
    the derivatives are those of an equation without lags, which has the same stationary states.
    """
    weights = np.zeros((2, equation.variable_count)) if weights is None else weights
    program = Program(_evaluation, effort="least", large=True)
    found = program.often(equation, state, weights, np.bool(remembering))
    return jax.device_get(found)


def local_matrix(block: Block, shape: tuple[int, ...]) -> Any:
    """Return the sparse matrix G of dρ/dt = Gρ at fixed fields, for masses of this `shape`."""
    matrix = -block.outflow.sparse()
    for part in (*block.instant, *block.lagged):
        matrix += part.matrix(shape)
    return matrix


def jacobian(
    equation: VectorField, state: np.ndarray, found: Evaluation, points: int = 0
) -> Jacobian:
    """Return the Jacobian at a `state`, where the equation has been evaluated as `found`.

    The past of each source that is remembered adds so many `points` to the unknowns.
    """
    numbers = [leaf for leaf in jax.tree.leaves((found.scales, found.parts)) if leaf.size]
    if not all(np.isfinite(leaf).all() for leaf in numbers):
        raise NotConverged("the drift or its derivative is not finite")
    units = _units_of_past(found, state.size)
    whole, whole_state = Delayed.of(equation, state, found.lags, found.sources, units, points)
    scales, parts = found.scales, found.parts
    common = whole_state.size, float(scales.slow), ROUNDING * float(scales.typical)
    if parts is not None and not parts.varying_fields:
        return Factorable(*common, *_sparse(equation, state, found, units, points))
    if whole_state.size <= DENSE_SIZE:
        matrix = np.asarray(Program(_matrix, effort="modest").often(whole, whole_state))
        if not np.isfinite(matrix).all():
            raise NotConverged("the drift or its derivative is not finite")
        return Dense(*common, matrix)
    if parts is not None:
        at = jax.device_put((whole, whole_state))
        product = functools.partial(Program(_product).often, *at)
        nearly = Factorable(*common, *_sparse(equation, state, found, units, points))
        return dataclasses.replace(nearly, product=lambda vector: np.asarray(product(vector)))
    about = found.stored or (whole, whole_state)
    return _flow(about, whole.crowded, common, with_past(scales, found.lags, points))


def spectrum(
    equation: VectorField, state: np.ndarray, found: Evaluation, count: int, hint: Any = None
) -> Spectrum:
    """Return the `count` rightmost eigenvalues at a stationary `state`, which has been `found`.

    With delays, the past gets as many points as those need. Modes that are too fast for the most
    points are left out, unless there are no others. The spectrum says how far it was `searched`.
    """
    if not (remembered := int(np.count_nonzero(found.lags))):
        return eigenvalues.rightmost(jacobian(equation, state, found), count, hint)
    for points in _point_counts(state, found):
        padded = None if hint is None else np.pad(hint, (0, points * remembered))
        matrix = jacobian(equation, state, found, points)
        spare = matrix.size if isinstance(matrix, Dense) else 2
        modes = eigenvalues.rightmost(matrix, count + spare, padded)
        reach = RESOLVED * points / found.lags.max()
        if (resolved := np.abs(modes.values) <= reach)[:count].all():
            break
    if (modes.growth[~resolved] > 0).any():
        raise NotConverged("a lag is too long, against the period of a mode, to be resolved")
    modes = modes.only(np.flatnonzero(resolved | ~resolved.any())[:count])
    return modes._replace(
        vectors=modes.vectors[: state.size],
        searched=min(modes.searched, reach),
        doubtful=modes.doubtful or not resolved[0],
    )


def nearest_eigenvalue(
    equation: VectorField, state: np.ndarray, value: complex, count: int
) -> complex:
    """Return the eigenvalue nearest to a `value` that is among the `count` rightmost elsewhere."""
    found = evaluated(equation, state, remembering=True)
    lag = found.lags.max(initial=0)
    enough = (n for n in _point_counts(state, found) if RESOLVED * n >= abs(value) * lag)
    return eigenvalues.nearest(
        jacobian(equation, state, found, next(enough, POINTS[-1])), value, count
    )


def _point_counts(state: np.ndarray, found: Evaluation) -> list[int]:
    """Return the numbers of points to try for the past, from the most that cost next to nothing."""
    room = MOST_PAST if found.parts is not None else DENSE_SIZE - state.size
    cheap = [n for n in POINTS if n * np.count_nonzero(found.lags) <= room]
    return [n for n in POINTS if n >= max(cheap, default=0)]


def _units_of_past(found: Evaluation, size: int) -> np.ndarray:
    """Return the mass that a unit of each source moves in one lag, if that is known, or else 1.

    In these units the past is like the masses, whatever the model's own units are.
    """
    if (parts := found.parts) is None:
        return np.ones(found.lags.size)
    values = np.abs(parts.rows[:, size : size + found.lags.size])
    moved = np.abs(parts.columns[:size]).sum(axis=0) @ values
    return found.lags * np.where(moved > 0, moved, 1)


def _sparse(
    equation: Any, state: np.ndarray, found: Evaluation, units: np.ndarray, points: int
) -> tuple:
    """Return the matrices of a `Factorable` Jacobian, for a density and the past of its sources.

    The parts relate the masses and the earlier values to the rate and the sources. The past gives
    those values, and is driven by those sources.
    """
    parts, sparse = found.parts, scipy.sparse
    assert parts is not None
    size, count, rows, growth_row = state.size, found.lags.size, parts.rows, parts.growth_row
    own = [(block, x.mesh.shape) for block, x in zip(parts.blocks, equation.members, strict=True)]
    growth = np.concatenate([np.resize(block.growth, math.prod(shape)) for block, shape in own])
    local = sparse.block_diag([local_matrix(*each) for each in own]) + sparse.diags_array(growth)
    blocks, of_sources = _nodes(own)
    if not (points and found.lags.any()):
        return local, parts.columns[:size], rows[:, :size], blocks, state, growth_row[:size]

    arrivals, departures = map(sparse.block_diag, zip(*(_transfers(*x) for x in own), strict=True))
    kept, (slopes, weights) = np.flatnonzero(found.lags), chebyshev(points)
    chosen, lags = sparse.eye_array(count, format="csr")[kept], found.lags[kept]
    rates = sparse.diags_array(1 / lags)
    driven = sparse.kron(slopes[:, :1], sparse.diags_array(units[kept] / lags) @ chosen, "csr")
    read = chosen.T @ sparse.diags_array(1 / units[kept])
    value = sparse.kron(np.eye(points)[-1:], read, "csr")
    integral = sparse.kron(weights[None], read @ sparse.diags_array(lags), "csr")
    reading = sparse.block_diag([sparse.eye_array(size), sparse.vstack([value, integral])], "csr")
    past = [driven @ departures, sparse.kron(slopes[:, 1:], rates, "csr")]
    local = sparse.block_array([[local, arrivals @ value], past], format="csc")
    columns = np.vstack([parts.columns[:size], driven @ parts.columns[size:]])
    blocks = np.append(blocks, np.tile(of_sources[kept], points))
    masses = np.pad(state, (0, points * kept.size))
    return local, columns, rows @ reading, blocks, masses, growth_row @ reading


def _delays(block: Block) -> int:
    """Return how many of a density's sources are delayed fields. They come first."""
    return block.sources.size - sum(part.rate.size for part in block.lagged)


def _nodes(densities: list[tuple[Block, tuple[int, ...]]]) -> tuple[np.ndarray, np.ndarray]:
    """Return the node of each mass and of each source, counted through all the `densities`."""
    masses, sources, first = [], [], 0
    for block, shape in densities:
        nodes = block.totals.size
        masses.append(first + np.arange(math.prod(shape)) % nodes)
        sources.append(first + (np.arange(block.sources.size) - _delays(block)) % nodes)
        first += nodes
    return np.concatenate(masses), np.concatenate(sources)


def _transfers(block: Block, shape: tuple[int, ...]) -> tuple[Any, Any]:
    """Return the matrices from a density's sources to its masses, and from those to its sources."""
    sparse, none = scipy.sparse, scipy.sparse.csc_array((math.prod(shape), _delays(block)))
    return (
        sparse.hstack([none, *(part.arrivals(shape) for part in block.lagged)]),
        sparse.vstack([none.T, *(part.departures(shape) for part in block.lagged)]),
    )


def _flow(about: Any, crowded: bool, common: tuple[int, float, float], scales: Scales) -> Flow:
    """Return a Jacobian that is applied on the device, in float32.

    Newton's method takes its residual in float64, and so corrects what that loses.
    """
    about = runtime.on_device(about, np.dtype("float32"))

    def integrate(start: np.ndarray, source: np.ndarray, *stepping: Any) -> np.ndarray:
        with jax.enable_x64(False):
            vectors = start.astype(np.float32), source.astype(np.float32)
            return np.asarray(Program(_integrated).often(about, *vectors, *stepping), float)

    def with_step(step: float) -> Flow:
        return Flow(*common, integrate, step, math.ceil(1 / scales.fading / step), crowded)

    found, vector = (
        with_step(1 / float(scales.fastest)),
        np.random.default_rng(0).normal(size=common[0]),
    )
    for _ in range(POWER_STEPS):  # the fields may answer faster than anything moves
        vector = found.product(vector / np.linalg.norm(vector))
    fastest = float(np.linalg.norm(vector))
    return with_step(1 / fastest) if fastest * found.step > RK4_REACH else found
