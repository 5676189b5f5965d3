"""The native kernels against their JAX form, which test_remap.py holds to plain loops."""

import functools
import math

import jax
import numpy as np
import pytest

from meanfield.backend.native import loading
from meanfield.density.methods.remap import passes, sweep
from tests.support import first_quick, stepping

LAYOUTS = {  # the shape, the swept axis, the axes that the feet read, whether D differs by node
    "side by side": ((12, 5, 32), 0, [2], False),
    "transposed": ((3, 21, 37), 2, [0, 1], False),
    "nodes": ((9, 19, 3), 1, [2], True),
    "one line": ((70,), 0, [], False),
    "fewest cells": ((4, 4), 1, [0], False),
    "feet that read nothing": ((6, 17, 50), 1, [], False),
    "feet that read an outer axis": ((5, 33, 16), 1, [0], False),
    "many nodes": ((40, 35), 0, [], True),
    "six variables": ((4, 5, 4, 6, 4, 5), 3, [2, 5], False),
    "several tasks": ((70, 48, 64), 0, [2], False),
    "several tasks with their own feet": ((40, 80, 67), 2, [0, 1], False),
    "several blocks": ((300, 3, 230), 0, [2], False),
}


def drawn(seed, layout, periodic, dtype=np.float64):
    """Rough masses, feet at any stretch that is allowed, and narrow or wide variances."""
    (shape, axis, read, diverse), random = LAYOUTS[layout], np.random.default_rng(seed)
    count, lines = shape[axis], [n if i in read else 1 for i, n in enumerate(shape) if i != axis]
    steps = random.uniform(1 / sweep.STRETCH - 1, sweep.STRETCH - 1, (*lines, count + 4))
    if periodic:  # the spacings must add up to the circle
        steps = random.uniform(-0.24, 0.24, (*lines, count))
        steps = (steps - steps.mean(-1, keepdims=True))[..., np.arange(count + 4) % count]
    steps *= random.choice([0.05, 1])
    shifts = steps.cumsum(-1) + random.choice([1, 5, 40]) * random.uniform(-1, 0.7, (*lines, 1))
    if periodic:
        shifts = shifts[..., np.arange(count + 4) % count]
    sizes = [2 if i == axis else 1 for i in range(len(shape))]
    sizes[-1] = shape[-1] if diverse else sizes[-1]
    variances = random.uniform(0, 1, sizes) * random.choice([0.3, 1, 9, 3 * count**2], sizes)
    masses = stepping.rough(seed, shape, random.choice([0, 2, 12]))
    return [np.asarray(x, dtype) for x in (masses, np.moveaxis(shifts, -1, axis), variances)]


def with_derivatives(function, operands, changes, weights):
    def first(*given):
        return function(*given)[0]

    gradients = jax.vjp(first, *operands)[1](weights)
    return *function(*operands), jax.jvp(first, operands, changes)[1], *gradients


@pytest.fixture(params=["avx512", "avx2", "portable"])
def instructions(request, monkeypatch):
    monkeypatch.setenv("MEANFIELD_KERNELS", request.param)
    if loading.target() != f"meanfield_{request.param}":
        pytest.skip("There is no such library, or the processor cannot run it.")


@functools.cache
def compiled(function, target, **settings):
    return jax.jit(functools.partial(with_derivatives, functools.partial(function, **settings)))


@pytest.mark.parametrize("periodic", [False, True])
@first_quick("layout", LAYOUTS, count=3)
def test_a_pass_and_its_derivatives(instructions, float64, layout, periodic):
    number = [*LAYOUTS].index(layout)
    before, after = [(True, True), (False, True), (True, False), (False, False)][
        (number + periodic) % 4
    ]
    settings = {"axis": LAYOUTS[layout][1], "periodic": periodic, "before": before, "after": after}
    native = compiled(passes.one_pass, loading.target(), **settings)
    for seed in range(12):
        operands, random = tuple(drawn(seed, layout, periodic)), np.random.default_rng(seed)
        changes = tuple(random.normal(size=x.shape) for x in operands)
        given = operands, (changes[0] * operands[0], *changes[1:]), changes[0]
        found, expected = native(*given), compiled(passes.reference, None, **settings)(*given)
        for name, (ours, theirs) in enumerate(zip(found, expected, strict=True)):
            most = 1e-11 * np.abs(theirs).max() + 1e-14
            np.testing.assert_allclose(ours, theirs, 0, most, err_msg=f"{seed=}, result {name}")
        assert found[0].min() >= 0
        assert math.fsum(np.ravel(found[0])) == pytest.approx(operands[0].sum(), rel=1e-13)
