"""Native kernels as primitives of JAX, which can be batched and differentiated.

Each has a reference: a JAX function with the same value. That gives its shapes, its second
derivatives, and its code for any device but a CPU.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from meanfield.backend.native import loading

KERNELS = ("forward", "tangent", "transposed", "marginals")
"""In the order of `Kernel` in library.cc."""

Arrays = Sequence[jax.Array]
Shapes = Sequence[tuple[int, ...]]


class Kernel:
    """A function of arrays that returns a list of them, and runs natively where it can.

    Under `vmap`, every operand gains a leading axis, of length 1 if it is not batched. The setting
    `batch` counts those axes.

    Args:
        name: One of the `KERNELS`.
        reference: The same function in JAX, for operands without a batch.
        shapes: Returns the shapes of the results, from those of such operands.
        reuses: The operand whose memory the first result may take over.
    """

    def __init__(
        self,
        name: str,
        reference: Callable[..., Arrays],
        shapes: Callable[..., Shapes],
        reuses: int | None = None,
    ):
        self._name, self.reference, self.shapes, self._reuses = name, reference, shapes, reuses
        self.primitive = made = Primitive(f"meanfield_{name}")
        made.multiple_results = True
        made.def_abstract_eval(self._results)
        made.def_impl(self._eagerly)
        mlir.register_lowering(made, mlir.lower_fun(self._natively), "cpu")
        mlir.register_lowering(made, mlir.lower_fun(self.by_jax))
        batching.primitive_batchers[made] = self._batched
        ad.primitive_jvps[made] = self._jvp_by_jax

    def __call__(self, *operands: jax.Array, **settings: Any) -> Arrays:
        if loading.form() == "jax":
            return self.reference(*operands, **settings)
        return self.primitive.bind(*operands, batch=0, target=loading.target(), **settings)

    def by_jax(self, *operands: jax.Array, batch: int, target: str, **settings: Any) -> Arrays:
        """Return the reference's results, for operands that have a `batch`."""
        function = functools.partial(self.reference, **settings)
        for _ in range(batch):
            function = jax.vmap(function)
        sizes = np.broadcast_shapes(*(x.shape[:batch] for x in operands))
        return list(function(*(jnp.broadcast_to(x, sizes + x.shape[batch:]) for x in operands)))

    def _results(self, *operands: Any, batch: int, target: str, **settings: Any) -> list[Any]:
        if len({(x.dtype, x.ndim) for x in operands}) > 1:  # the C++ would read past their ends
            raise TypeError(f"A kernel's operands must have one type and one rank: {operands}")
        sizes = np.broadcast_shapes(*(x.shape[:batch] for x in operands))
        shapes = self.shapes(*(x.shape[batch:] for x in operands), **settings)
        return [jax.core.ShapedArray(sizes + shape, operands[0].dtype) for shape in shapes]

    def _eagerly(self, *operands: jax.Array, **settings: Any) -> Arrays:
        with jax.disable_jit(False):
            return _compiled_call(self.primitive, tuple(settings.items()), operands)

    def _natively(self, *operands: jax.Array, batch: int, target: str, **settings: Any) -> Arrays:
        results = self._results(*operands, batch=batch, target=target, **settings)
        reused = self._reuses is not None and operands[self._reuses].shape == results[0].shape
        call = jax.ffi.ffi_call(
            target, results, input_output_aliases={self._reuses or 0: 0} if reused else {}
        )
        flags = {name: settings.get(name, False) for name in ("periodic", "before", "after")}
        axis = batch + settings.get("axis", 0)
        return call(*operands, kernel=KERNELS.index(self._name), axis=axis, **flags)

    def _batched(self, operands: Arrays, axes: Sequence, *, batch: int, **settings: Any) -> tuple:
        both = zip(operands, axes, strict=True)
        moved = [x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in both]
        results = self.primitive.bind(*moved, batch=batch + 1, **settings)
        return results, [0] * len(results)

    def _jvp_by_jax(self, operands: Arrays, changes: Arrays, **settings: Any) -> tuple:
        function = functools.partial(self.by_jax, **settings)
        return jax.jvp(function, tuple(operands), tuple(map(ad.instantiate_zeros, changes)))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _compiled_call(primitive: Primitive, settings: tuple, operands: Arrays) -> Arrays:
    return primitive.bind(*operands, **dict(settings))


def linear(kernel: Kernel) -> Kernel:
    """Give its derivatives to a kernel that is linear in its one operand."""

    def transposed(gradients: Arrays, operand: Any, **settings: Any) -> Arrays:
        function = functools.partial(kernel.by_jax, **settings)
        return jax.linear_transpose(function, operand.aval)([*map(ad.instantiate_zeros, gradients)])

    ad.deflinear2(kernel.primitive, transposed)
    return kernel


def with_derivatives(forward: Kernel) -> Kernel:
    """Give the `forward` kernel its native tangent, and that its native transpose.

    Only the first of its results has a derivative.
    """

    def first(settings: dict[str, Any]) -> Callable[..., jax.Array]:
        return lambda *operands: forward.reference(*operands, **settings)[0]

    tangent = Kernel(
        "tangent",
        lambda *given, **settings: jax.jvp(first(settings), given[:3], given[3:])[1:],
        lambda *shapes, **_: shapes[:1],
        reuses=3,
    )
    transposed = Kernel(
        "transposed",
        lambda *given, **settings: jax.vjp(first(settings), *given[:3])[1](given[3]),
        lambda *shapes, **_: shapes[:3],
        reuses=3,
    )

    def jvp(operands: Arrays, changes: Arrays, **settings: Any) -> tuple[Arrays, list[Any]]:
        results = forward.primitive.bind(*operands, **settings)
        change = tangent.primitive.bind(*operands, *map(ad.instantiate_zeros, changes), **settings)
        return results, [*change, *(ad.Zero(jax.typeof(x)) for x in results[1:])]

    def transpose(gradients: Arrays, *given: Any, **settings: Any) -> list[Any]:
        found = transposed.primitive.bind(*given[:3], ad.instantiate_zeros(*gradients), **settings)
        return [None] * 3 + [
            _summed_to(gradient, change.aval.shape) if ad.is_undefined_primal(change) else None
            for gradient, change in zip(found, given[3:], strict=True)
        ]

    ad.primitive_jvps[forward.primitive] = jvp
    ad.primitive_transposes[tangent.primitive] = transpose
    return forward


def _summed_to(values: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Return the transpose of broadcasting from a `shape`."""
    if values.size == math.prod(shape):
        return values
    return values.sum([axis for axis, size in enumerate(shape) if size == 1], keepdims=True)
