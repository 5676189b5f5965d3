"""Plain array operations, spelled so that XLA compiles them well.

Nothing here changes a value beyond rounding. Each form was chosen by measurement: see
docs/performance.md.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

T = TypeVar("T")

COMPILER_OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
"""XLA stops at 256 bits unless asked. Processors without wider vectors, and GPUs, ignore this."""


def smaller(a: ArrayLike, b: ArrayLike) -> jax.Array:
    """`jnp.minimum` without its handling of NaN, which doubles the cost of a step on a CPU."""
    return jnp.where(jnp.less(a, b), a, b)


def larger(a: ArrayLike, b: ArrayLike) -> jax.Array:
    """`jnp.maximum` without its handling of NaN."""
    return jnp.where(jnp.greater(a, b), a, b)


def materialise(compute: Callable[[], T], *, on_gpu: bool = True) -> T:
    """`compute()`, kept in memory rather than worked out again inside each loop that reads it."""

    compute = jax.jit(compute)  # so that it is traced once

    def in_a_branch() -> T:
        # JAX 0.10 drops barriers before it fuses for a CPU, but never fuses across a branch.
        shapes = jax.eval_shape(compute)
        return lax.cond(
            lax.optimization_barrier(True), compute, lambda: jax.tree.map(jnp.zeros_like, shapes)
        )

    def elsewhere() -> T:
        return lax.optimization_barrier(compute()) if on_gpu else compute()

    return lax.platform_dependent(cpu=in_a_branch, default=elsewhere)


def sum_of_slices(
    term: Callable[[jax.Array, jax.Array], jax.Array], values: Callable[[], jax.Array], axis: int
) -> jax.Array:
    """Σ term(index, values()) along an `axis`, which is counted from the last and is kept.

    A CPU adds slices several times faster than it runs this reduction.
    """
    count, shape = jax.eval_shape(values).shape[axis], [-1, *[1] * (-1 - axis)]
    length = -(-count // 32)

    def indices(start: int, size: int) -> jax.Array:
        return (start + jnp.arange(size, dtype=jnp.int32)).reshape(shape)

    def fold() -> jax.Array:
        parts = []
        for first in range(0, count, length):
            start = min(first, count - length)
            index, part = (
                indices(start, length),
                lax.slice_in_dim(values(), start, start + length, axis=axis),
            )
            parts.append(
                term(index, part if start == first else jnp.where(index >= first, part, 0))
            )
        return sum(parts[1:], parts[0])

    def folded() -> jax.Array:
        found = materialise(fold)
        return found if length == 1 else sum_of_slices(lambda _, part: part, lambda: found, axis)

    def plain() -> jax.Array:
        return term(indices(0, count), values()).sum(axis, keepdims=True)

    return lax.platform_dependent(cpu=folded, default=plain)


@jax.custom_jvp
def peak(values: ArrayLike) -> jax.Array:
    """The largest magnitude in `values`, or NaN if any is NaN."""
    flat = jnp.ravel(values)

    def fold() -> jax.Array:
        length = -(-flat.size // 16)
        starts = (min(i * length, flat.size - length) for i in range(16))
        return functools.reduce(jnp.maximum, (jnp.abs(flat[i : i + length]) for i in starts))

    def folded() -> jax.Array:
        # A CPU runs elementwise loops several times faster than it runs this reduction.
        return peak(materialise(fold))

    def plain() -> jax.Array:
        return jnp.abs(flat).max()

    return plain() if flat.size < 4096 else lax.platform_dependent(cpu=folded, default=plain)


@peak.defjvp
def _peak_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    # JAX's own rule divides by the number of values that equal the peak. That is 0 whenever XLA
    # works them out again with other rounding.
    values, changes = jnp.ravel(primals[0]), jnp.ravel(tangents[0])
    place = jnp.abs(values).argmax()
    return jnp.abs(values[place]), jnp.sign(values[place]) * changes[place]


@jax.custom_jvp
def log_ratio(a: jax.Array, b: jax.Array) -> jax.Array:
    """log(a/b) for positive, normal numbers, at a third of the cost of the general logarithm.

    The difference of the bit patterns gives a power of two 2ᵏ near a/b. What is left is
    2 atanh(s), with s = (a − 2ᵏb)/(a + 2ᵏb) and |s| < 0.21, whose series is soon summed.
    """
    info = jnp.finfo(a.dtype)
    bits_a, bits_b = (lax.bitcast_convert_type(x, f"int{info.bits}") for x in (a, b))
    k = (bits_a - bits_b + (1 << (info.nmant - 1))) >> info.nmant
    near = lax.bitcast_convert_type(bits_b + (k << info.nmant), a.dtype)
    s = (a - near) / (a + near)
    terms = 4 if info.bits == 32 else 11
    series = jnp.full_like(s, 2 / (2 * terms - 1))
    for term in reversed(range(terms - 1)):
        series = series * (s * s) + 2 / (2 * term + 1)
    return k.astype(a.dtype) * math.log(2) + s * series


@log_ratio.defjvp
def _log_ratio_jvp(
    primals: tuple[jax.Array, jax.Array], tangents: tuple[jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    (a, b), (da, db) = primals, tangents
    return log_ratio(a, b), da / a - db / b


def logarithm(x: jax.Array) -> jax.Array:
    """log x for a normal number or NaN. XLA's own does not vectorise in float64 on a CPU."""
    return log_ratio(x, jnp.ones_like(x)) + 0 * x if x.dtype == jnp.float64 else jnp.log(x)
