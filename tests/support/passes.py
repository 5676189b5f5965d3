"""Seeded arguments for a pass of `remap`, in every layout that the native kernels tell apart."""

import jax
import numpy as np

from meanfield.density.methods.remap import sweep
from tests.support import stepping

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


def settings(layout, periodic):
    """Among the layouts, a diffusion comes before the sweep, after it, both, or not at all."""
    turn = ([*LAYOUTS].index(layout) + periodic) % 4
    before, after = turn in (0, 2), turn in (0, 1)
    return {"axis": LAYOUTS[layout][1], "periodic": periodic, "before": before, "after": after}


def with_changes(operands, seed):
    """The arguments of `with_derivatives`. Masses change in proportion, so none turns negative."""
    random = np.random.default_rng(seed)
    changes = [random.normal(size=x.shape).astype(x.dtype) for x in operands]
    return tuple(operands), (changes[0] * operands[0], *changes[1:]), changes[0]


def spoiled(operands, seed):
    """The same, with some shifts and a variance that no step would stand."""
    random, (masses, shifts, variances) = np.random.default_rng(seed), map(np.copy, operands)
    wild = [np.nan, np.inf, -np.inf, 1e30, -1e30, 1e7, -300.5]
    shifts.flat[random.integers(shifts.size, size=shifts.size // 3)] = wild[seed % len(wild)]
    variances.flat[0] = abs(wild[seed % len(wild)])
    return masses, shifts, variances
