"""Single steps of a density, from any masses."""

import jax
import jax.numpy as jnp
import numpy as np

import meanfield as mf
from meanfield.backend import runtime
from meanfield.density.flow import Flow
from meanfield.equation.equation import Equation
from meanfield.mesh.grid import Density, Mesh

step = jax.jit(Flow.step)


def flow(model, window, method, max_step, dtype):
    return runtime.on_device(Flow(Equation(model), max_step, mf.Grid(window=window), method), dtype)


def start(flow, masses, ends):
    masses, ends = (jnp.array(x, flow.max_step.dtype) for x in (masses, ends))
    return flow.start(Density(masses, Mesh(ends, masses.shape)))


def rough(seed, shape, decades):
    """Masses that are noise over many orders of magnitude, with a third of them empty."""
    random = np.random.default_rng(seed)
    masses = 10.0 ** random.uniform(-decades, 0, shape) * (random.random(shape) > 1 / 3)
    return masses / masses.sum()
