"""The particle simulator against a bare loop and diffrax, on the Goodwin model."""

import jax
import jax.numpy as jnp
from jax import lax

import meanfield as mf
from benchmarks import baselines
from benchmarks.timing import Entrant, Table, race, timed
from meanfield.formulas.functions import power

MODEL = mf.models.Goodwin()
STEP = 0.1
NOISE = (2 * MODEL.D / MODEL.tau) ** 0.5


def _drift(cells: tuple) -> tuple:
    x, y, z = cells
    rates = (MODEL.alpha / (1 + power(z, MODEL.n)) - x + MODEL.K * (x.mean() - x), x - y, y - z)
    return tuple(rate / MODEL.tau for rate in rates)


def _start(count: int) -> tuple:
    return tuple(1 + 0.1 * jax.random.normal(jax.random.key(0), (3, count)))


def ours(count: int, steps: int, integrator: str) -> Entrant:
    def entrant() -> float:
        end = steps * STEP
        result = mf.simulate(
            MODEL,
            end=end,
            save_every=end,
            max_step=STEP,
            count=count,
            integrator=integrator,
            estimate_error=False,
        )
        return count * steps / result.summary["step_seconds"]

    return entrant


def bare_scan(count: int, steps: int, integrator: str) -> Entrant:
    """The same update with the same generator, but constant parameters and no checks."""

    def moved(cells: tuple, rates: tuple, kick: jax.Array) -> tuple:
        x, y, z = (u + STEP * rate for u, rate in zip(cells, rates, strict=True))
        return tuple(2 - jnp.abs(2 - jnp.abs(u)) for u in (x + kick, y, z))

    def step(cells: tuple, key: jax.Array) -> tuple[tuple, None]:
        kick = NOISE * STEP**0.5 * jax.random.normal(key, (count,))
        rates = _drift(cells)
        if integrator == "heun":
            rates = jax.tree.map(lambda a, b: (a + b) / 2, rates, _drift(moved(cells, rates, kick)))
        return moved(cells, rates, kick), None

    keys, start = jax.random.split(jax.random.key(0, impl="philox4x32"), steps), _start(count)
    run = jax.jit(lambda cells, keys: lax.scan(step, cells, keys)[0])
    return timed(lambda: run(start, keys), count * steps)


def with_diffrax(count: int, steps: int, integrator: str) -> Entrant:
    """Its quickest set-up: noise on x alone, no walls, no adjoint and no Brownian tree."""
    import diffrax
    import lineax

    shape = jax.ShapeDtypeStruct((count,), jnp.float32)
    spread = lineax.FunctionLinearOperator(lambda w: (NOISE * w, 0 * w, 0 * w), shape)

    @jax.jit
    def run(cells: tuple, key: jax.Array) -> tuple:
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, cells, args: _drift(cells)),
            diffrax.ControlTerm(
                lambda t, cells, args: spread, diffrax.UnsafeBrownianPath(shape, key)
            ),
        )
        solver = diffrax.Heun() if integrator == "heun" else diffrax.Euler()
        return diffrax.diffeqsolve(
            terms,
            solver,
            0,
            steps * STEP,
            STEP,
            cells,
            adjoint=diffrax.ForwardMode(),
            max_steps=None,
        ).ys

    start, key = _start(count), jax.random.key(0, impl="philox4x32")
    return timed(lambda: run(start, key), count * steps)


def throughput(counts: list[int], rounds: int) -> Table:
    makers = {"meanfield": ours, "bare scan": bare_scan}
    if baselines.installed("diffrax"):
        makers["diffrax"] = with_diffrax
    rows = []
    for integrator in ("euler", "heun"):
        for count in counts:
            steps = max(20, min(2000, int(3e7 / count)))
            rates = race({k: make(count, steps, integrator) for k, make in makers.items()}, rounds)
            row = {name: rate / 1e6 for name, rate in rates.items()}
            rows.append({"integrator": integrator, "cells": f"{count:,}", **row})
    return Table("Particles, million cell-steps/s", rows)
