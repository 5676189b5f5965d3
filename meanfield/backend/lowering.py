"""Plain array operations, spelled so that XLA compiles them well.

Nothing here changes a value beyond rounding. Each form was chosen by measurement: see
docs/extending.md.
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

COMPILER_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,  # XLA stops at 256 bits unless asked
    "xla_gpu_autotune_level": 0,  # kernels that are chosen by timing may differ after a resume
    "xla_gpu_enable_triton_gemm": False,  # untuned, Triton's tiles are tiny; cuBLAS picks its own
}

MODEST = {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}
MODEST |= {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}

SMALL = 2**15
"""With up to so many grid cells, a CPU takes longer to compile a solver than to run it."""

target = jax.make_user_context()
"""`with target("gpu")` takes that platform's forms, to compile for another machine."""


def compiler_options(effort: str) -> dict[str, Any]:
    """Return XLA's options for an `effort` that is `"full"`, `"modest"` or the `"least"`.

    Only a CPU's code differs.

    A modest one compiles in half the time, and on small arrays its code is as fast. The least
    halves the time again, for code that is ten times as slow.
    """
    if effort == "full" or jax.default_backend() != "cpu":
        return COMPILER_OPTIONS
    return COMPILER_OPTIONS | MODEST | {"xla_backend_optimization_level": int(effort == "modest")}


def platform() -> str:
    """Return the platform, such as `"cpu"`, of the device on which new arrays land."""
    chosen = target.value or jax.config.jax_default_device or jax.default_backend()  # type: ignore[attr-defined]
    return getattr(chosen, "platform", chosen)


def per_platform(*arguments: Any, cpu: Callable[..., T], default: Callable[..., T]) -> T:
    """Call one of two forms that have the same value. `lax.platform_dependent` would trace both."""
    return (cpu if platform() == "cpu" else default)(*arguments)


def smaller(a: ArrayLike, b: ArrayLike) -> jax.Array:
    """`jnp.minimum` without its handling of NaN, which doubles the cost of a step on a CPU."""
    return jnp.where(jnp.less(a, b), a, b)


def larger(a: ArrayLike, b: ArrayLike) -> jax.Array:
    """`jnp.maximum` without its handling of NaN."""
    return jnp.where(jnp.greater(a, b), a, b)


def materialise(compute: Callable[[], T], *, on_gpu: bool = True) -> T:
    """Return `compute()`, and make XLA keep it in memory rather than work it out again in each loop
    that reads it.
    """

    def in_a_branch() -> T:
        shapes = []

        def noted() -> T:
            shapes.append(jax.tree.map(jax.typeof, found := compute()))
            return found

        def nothing() -> T:
            return jax.tree.map(lambda kind: lax.full(kind.shape, 0, kind.dtype), shapes[0])

        # JAX 0.10 drops barriers before it fuses for a CPU, but never fuses across a branch.
        return lax.switch(lax.optimization_barrier(jnp.int32(0)), [noted, nothing])

    def elsewhere() -> T:
        return lax.optimization_barrier(compute()) if on_gpu else compute()

    return per_platform(cpu=in_a_branch, default=elsewhere)


def take_along(values: jax.Array, places: jax.Array, axis: int) -> jax.Array:
    """`jnp.take_along_axis`, for `places` that are in bounds and broadcast against the `values`.

    A GPU gathers from the flat array, so that XLA fuses the gather and transposes nothing.
    """
    keys: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
    if platform() == "cpu" or values.size >= 2**31:
        return jnp.take_along_axis(values, places, axis, **keys)
    flat = jnp.zeros((), jnp.int32)
    for i, size in enumerate(values.shape):
        index = places if i == axis else lax.broadcasted_iota(jnp.int32, values.shape, i)
        flat = flat * size + index
    return values.ravel().at[flat].get(**keys)


def binned(shares: jax.Array, bins: jax.Array, size: int) -> jax.Array:
    """Return the sum of the `shares`, which lie between 0 and 1, in each of so many `bins`."""
    return per_platform(
        cpu=lambda: jnp.zeros(size, shares.dtype).at[bins].add(shares),
        default=lambda: _binned_in_digits(shares, bins, size),
    )


def scattered(values: jax.Array, bins: jax.Array, size: int) -> jax.Array:
    """Return the sum of the `values` in each of `size` bins, in a way that is repeatable.

    `bins` gives each value's bin. If the values have a further last axis, so has the result.
    """

    def in_digits() -> jax.Array:
        most = lax.stop_gradient(jnp.maximum(jnp.abs(values).max(), jnp.finfo(values.dtype).tiny))
        return most * _binned_in_digits(values / most, bins, size)

    zeros = jnp.zeros((size, *values.shape[bins.ndim :]), values.dtype)
    return per_platform(cpu=lambda: zeros.at[bins].add(values), default=in_digits)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _binned_in_digits(shares: jax.Array, bins: jax.Array, size: int) -> jax.Array:
    """Sum the shares by bin as integers, a few digits at a time.

    A GPU adds in no fixed order, which leaves only a sum of integers the same each time.
    """
    bits = max(31 - bins.size.bit_length(), 1)
    total, rest = jnp.zeros((size, *shares.shape[bins.ndim :]), shares.dtype), shares
    for place in range(1, 1 - (-(jnp.finfo(shares.dtype).nmant + 4) // bits)):
        digits = jnp.floor(rest * 2**bits)
        rest = rest * 2**bits - digits
        sums = jnp.zeros(total.shape, jnp.int32).at[bins].add(digits.astype(jnp.int32))
        total += sums.astype(shares.dtype) * 2.0 ** (-bits * place)
    return total


@_binned_in_digits.defjvp
def _binned_jvp(size: int, primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    (shares, bins), change = primals, tangents[0]
    total = _binned_in_digits(shares, bins, size)
    return total, jnp.zeros_like(total).at[bins].add(change)


def segment_sums(values: jax.Array, segments: jax.Array, count: int) -> jax.Array:
    """Return the sum of the `values` in each of `count` `segments`, whose numbers are in rising
    order.
    """

    def joined(a: tuple, b: tuple) -> tuple:
        return b[0], jnp.where(a[0] == b[0], a[1] + b[1], b[1])

    def in_a_fixed_order() -> jax.Array:
        numbers = jnp.arange(count, dtype=segments.dtype)
        running = lax.associative_scan(joined, (segments, values))[1]
        last = jnp.searchsorted(segments, numbers, "right", method="scan_unrolled") - 1
        return jnp.where(segments[last] == numbers, running[last], 0)

    return per_platform(
        cpu=lambda: jax.ops.segment_sum(values, segments, count, indices_are_sorted=True),
        default=in_a_fixed_order,
    )


@jax.custom_jvp
def peak(values: ArrayLike) -> jax.Array:
    """Return the largest magnitude in `values`, or NaN if any is NaN."""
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

    return plain() if flat.size < 4096 else per_platform(cpu=folded, default=plain)


@peak.defjvp
def _peak_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    # JAX's own rule divides by the number of values that equal the peak. That is 0 whenever XLA
    # works them out again with other rounding.
    values, changes = jnp.ravel(primals[0]), jnp.ravel(tangents[0])
    place = jnp.abs(values).argmax()
    return jnp.abs(values[place]), jnp.sign(values[place]) * changes[place]


@jax.custom_jvp
@jax.jit  # traced once for each shape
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


def kahan_sum(total: jax.Array, term: ArrayLike) -> jax.Array:
    """Add a `term` to a `total`, which holds a sum and its rounding error along its first axis."""
    term = term + total[1]
    rounded = total[0] + term
    return jnp.stack([rounded, term - (rounded - total[0])])


def folded_in(key: jax.Array, *numbers: ArrayLike) -> jax.Array:
    """Return the `key` with each of the `numbers` folded in. A CPU compiles one loop far sooner."""

    def looped() -> jax.Array:
        data = jnp.stack([jnp.asarray(number, jnp.int32) for number in numbers])
        return jax.lax.scan(lambda key, number: (jax.random.fold_in(key, number), None), key, data)[
            0
        ]

    return per_platform(
        cpu=looped, default=lambda: functools.reduce(jax.random.fold_in, numbers, key)
    )
