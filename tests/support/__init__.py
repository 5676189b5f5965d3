"""Models with known solutions, and the reference data, shared by the tests and benchmarks."""

import re
import shutil
from collections.abc import Callable
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import linalg

from meanfield.backend import lowering
from meanfield.initial import Normal
from meanfield.models import Model, Variable

ROOT = Path(__file__).parents[2]
ACCURACY_CASE = {"alpha": 1.8, "K": 0.4, "D": 0.01}
TABLE_1 = {"alpha": 1.8, "K": 0.5, "D": 0.005}
AGAINST_WALL = {"alpha": 3, "K": 0.6, "D": 0.05}


def reference(case):
    """Times, means and variances of a Goodwin case, from millions of particles."""
    name = "goodwin_alpha{alpha}_K{K}_D{D}.csv".format(**case)
    table = np.loadtxt(ROOT / "tests" / "reference" / name, delimiter=",", skiprows=1)
    return table[:, 0], table[:, 1:4], table[:, 4:]


def error_in_mean_x(result, case):
    time, mean, _ = reference(case)
    return float(np.abs(result.mean.sel(variable="x", time=time) - mean[:, 0]).max())


needs_compiler = pytest.mark.skipif(not shutil.which("c++"), reason="There is no C++ compiler.")


def assert_stays_on_a_gpu(function, *arguments):
    with lowering.target("gpu"):
        text = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    assert not re.search(r"callback|custom_call|infeed|outfeed|stablehlo\.(send|recv)", text)
    # The CPU's way of storing an array would make the host wait for the device in every step.
    assert not re.search(r"optimization_barrier.*: tensor<i32>", text)
    # Floats that are scattered are added in no fixed order.
    assert not re.search(r"unique_indices = false.*\n.*tensor<f\d\d>\):\n.*stablehlo.add", text)


class Line(Model):
    """One variable, with its drift(t, x, m) and diffusion(t, x) given as functions."""

    variables: tuple = eqx.field(static=True)
    initial: dict
    velocity: Callable = eqx.field(static=True)
    spread: Callable | None = eqx.field(static=True)

    def signal(self, state):
        return state

    def drift(self, time, state, field):
        return (self.velocity(time, state[0], field[0]),)

    def diffusion(self, time, state, field):
        return (self.spread(time, state[0]) if self.spread else None,)


class StratonovichLine(Line):
    calculus = "stratonovich"


def line(drift, diffusion=None, *, start=None, domain=(-3, 3), periodic=False, kind=Line):
    spread = diffusion if diffusion is None or callable(diffusion) else lambda t, x: diffusion
    variables = (Variable("x", *domain, periodic=periodic),)
    return kind(variables, {"x": start or Normal(0, variance=0.04)}, drift, spread)


class Linear(Model):
    """dX = (AX + B E[X]) dt + √(2D) dW, whose density stays Gaussian far from the walls."""

    A: np.ndarray
    B: np.ndarray
    D: np.ndarray
    variables: tuple = eqx.field(static=True)
    initial: dict

    def signal(self, state):
        return state

    def drift(self, time, state, field):
        axes = range(len(state))
        return [sum(self.A[i, j] * state[j] + self.B[i, j] * field[j] for j in axes) for i in axes]

    def diffusion(self, time, state, field):
        return list(self.D)

    def exact(self, time):
        """The mean and the covariance."""
        laws = [self.initial[name] for name in self.names]
        mean = linalg.expm((self.A + self.B) * time) @ [law.mean for law in laws]
        steady = linalg.solve_continuous_lyapunov(self.A, -2 * np.diag(self.D))
        flow = linalg.expm(self.A * time)
        return mean, steady + flow @ (np.diag([law.variance for law in laws]) - steady) @ flow.T


def linear(dimensions):
    """A stable linear model that turns, shears and couples each variable to the next."""
    names = "xyzw"[:dimensions]
    eye = np.eye(dimensions)
    return Linear(
        A=-eye + 0.6 * np.eye(dimensions, k=-1) - 0.4 * np.eye(dimensions, k=1),
        B=0.5 * eye,
        D=np.linspace(0.1, 0.05, dimensions),
        variables=tuple(Variable(name, -3, 3) for name in names),
        initial={name: Normal(0.6 - 0.3 * i, variance=0.06) for i, name in enumerate(names)},
    )


def rows(names, quick, slow=()):
    """Parametrise a test, with the `slow` rows marked as such."""
    marked = [pytest.param(*row, marks=pytest.mark.slow) for row in slow]
    return pytest.mark.parametrize(names, [*(pytest.param(*row) for row in quick), *marked])


def first_quick(names, values, count=1, **options):
    """Parametrise a test. Each row compiles a solver, so all but the first `count` are slow."""
    several = not isinstance(names, str) or "," in names
    marks = [() if index < count else pytest.mark.slow for index in range(len(values))]
    params = [
        pytest.param(*(v if several else [v]), marks=m) for v, m in zip(values, marks, strict=True)
    ]
    return pytest.mark.parametrize(names, params, **options)
