"""Fifteen problems with exact answers, of other kinds than the standard ones.

Each is run with default settings, apart from its scheme.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, special, stats

import meanfield as mf
from meanfield.models import Equations
from tests.support import problems


class Case(NamedTuple):
    model: Equations
    settings: dict[str, Any] | None
    """Those of `solve`; or `None` for `steady`."""
    true_error: Any


def normal(mean, variance):
    return {"mean": mean, "variance": variance}


def line(span, drift, diffusion, start, **more):
    return Equations(
        variables={"x": span},
        drift={"x": drift},
        diffusion={"x": diffusion},
        initial={"x": start},
        **more,
    )


def by_moments(exact):
    def true_error(result):
        shape = result.mean.shape
        return problems.gap(result, *(np.reshape(x, shape) for x in exact(result.time.values)))

    return true_error


def by_density(density, x):
    """The moments of a `density(t, x)`, which need not be normalised."""

    def exact(t):
        values = density(np.maximum(t, 1e-3)[:, None], x)
        mass, first, second = (integrate.simpson(values * x**k, x=x) for k in range(3))
        return first / mass, second / mass - (first / mass) ** 2

    return by_moments(exact)


def by_equations(slopes, start):
    def exact(t):
        return integrate.solve_ivp(slopes, (0, t[-1]), start, t_eval=t, rtol=1e-10, atol=1e-12).y

    return by_moments(exact)


def linear(A, D, mean, variance):
    return by_moments(lambda t: problems.linear(t, *map(np.array, (A, D, mean, variance))))


def radius(t, r):
    """The distance from 0 of an Ornstein-Uhlenbeck process in three dimensions."""
    centre, variance = 2 * np.exp(-t), -0.5 * np.expm1(-2 * t)
    return r * (
        stats.norm.pdf(r, centre, variance**0.5) - stats.norm.pdf(r, -centre, variance**0.5)
    )


def benes(t):
    mean = 0.5 + t * np.tanh(0.5)
    return mean, 0.25 + t * np.tanh(0.5) + t + t**2 - mean**2


def sediment(t, x, D=0.2, start=2):
    """Smoluchowski's solution for particles that sink at unit speed onto a floor."""
    sd = np.sqrt(2 * D * t)
    free = stats.norm.pdf(x, start - t, sd) + np.exp(start / D) * stats.norm.pdf(x, -start - t, sd)
    return free + np.exp(-x / D) / D * stats.norm.sf(x + start - t, 0, sd)


def heat(t, x):
    k = np.pi * np.arange(1, 200)[:, None, None]
    weights = 2 * (np.sin(0.3 * k) - np.sin(0.1 * k)) / (0.2 * k)
    return 1 + (weights * np.exp(-0.05 * k**2 * t) * np.cos(k * x)).sum(axis=0)


def rotation(result):
    masses, x = result["marginal_x"].values[1:], result["centres_x"].values[0]
    k, t = np.arange(1, 40), result.time.values[1:, None]
    found = masses @ np.exp(1j * x[:, None] * k) / masses.sum(axis=1, keepdims=True)
    return np.abs(found - np.exp(1j * k * (3 + 2 * t) - k**2 * (0.025 + 0.01 * t))).max()


def passage(result):
    """Wald's law of the time at which a drifting particle first reaches a wall."""

    def survivors(t, x):
        return stats.norm.pdf(x, 1 - t, t**0.5) - np.exp(2) * stats.norm.pdf(x, -1 - t, t**0.5)

    t, law = result.time.values[1:], stats.invgauss(1)
    flux = np.abs(result["flux"].values[1:, 0, 0] - law.pdf(t)).max() / law.pdf(t).max()
    mass = np.abs(result["mass"].values[1:] - law.sf(t)).max()
    return max(flux, mass, by_density(survivors, np.linspace(0, 9, 9001))(result))


def integrator(result):
    """A perfect integrate-and-fire neuron's interval is distance over drift, plus its rest."""
    x, rate = np.linspace(-2, 1, 30001), 1 / 1.1
    density = np.exp(np.minimum(x, 0) / 0.1) - np.exp((x - 1) / 0.1)
    mean, square = (np.average(x**k, weights=density) for k in (1, 2))
    gaps = result.mean.item() - mean, result.variance.item() ** 0.5 - (square - mean**2) ** 0.5
    return max(
        abs(result.summary["firing_rate"] / rate - 1), *np.abs(gaps) / (square - mean**2) ** 0.5
    )


def delayed(t):
    """dm/dt = -m(t - 1), by the method of steps."""
    k = np.arange(12)[:, None]
    mean = (
        (-1.0) ** k * np.where(k > 0, np.maximum(t - k + 1, 0), 1) ** k / special.factorial(k)
    ).sum(0)
    return mean, 0.1 + 0 * t


def diverse(t):
    k, weights = special.roots_legendre(60)
    k = 1 + 0.8 * k[:, None]
    mean, variance = 2 * np.exp(-k * t), 0.2 / k + (0.05 - 0.2 / k) * np.exp(-2 * k * t)
    return weights @ mean / 2, weights @ (variance + mean**2) / 2 - (weights @ mean / 2) ** 2


def burgers(t, x, D=0.1):
    """By Cole and Hopf's transform, from a normal start of variance 0.04."""
    y = np.linspace(-12, 12, 4801)[:, None, None]
    start = np.exp(-stats.norm.cdf(y, 0, 0.2) / (2 * D))
    weights = start * np.exp(-((x - y) ** 2) / (4 * D * t))
    return (weights * stats.norm.pdf(y, 0, 0.2)).sum(0) / weights.sum(0)


SPIRAL = [[-0.2, -2, 0], [2, -0.2, 0], [0.5, 0, -1]]

CASES = {
    "radius": Case(
        line([0.001, 6], "1/x - x", 0.5, 2),
        {"end": 3, "save_every": 0.25},
        by_density(radius, np.linspace(0, 6, 6001)),
    ),
    "benes": Case(line([-20, 20], "tanh(x)", 0.5, 0.5), {"end": 5}, by_moments(benes)),
    "friction": Case(
        line([-8, 8], "-sign(x)", 0.5, normal(0, 0.5)),
        {"end": 60, "save_every": 30},
        by_moments(lambda t: (0 * t, 0.5 + 0 * t)),
    ),
    "sediment": Case(
        line([0, 6], -1, 0.2, 2),
        {"end": 5, "save_every": 0.5},
        by_density(sediment, np.linspace(0, 6, 6001)),
    ),
    "heat": Case(
        line([0, 1], 0, 0.05, {"lower": 0.1, "upper": 0.3}),
        {"end": 3, "save_every": 0.1, "scheme": "implicit"},
        by_density(heat, np.linspace(0, 1, 1001)),
    ),
    "parametric": Case(
        line([-6, 6], "-(1 + 2*sin(5*t))*x", 0.1, normal(1, 0.05)),
        {"end": 6, "save_every": 0.25, "scheme": "remap"},
        by_equations(lambda t, y: -(1 + 2 * np.sin(5 * t)) * y * [1, 2] + [0, 0.2], [1, 0.05]),
    ),
    "oscillator": Case(
        Equations(
            variables={"x": [-6, 6], "v": [-9, 9]},
            drift={"x": "v", "v": "-4*x - 0.3*v"},
            diffusion={"v": 0.05},
            initial={"x": normal(1.5, 0.01), "v": normal(0, 0.2)},
        ),
        {"end": 8, "save_every": 0.25},
        linear([[0, 1], [-4, -0.3]], [0, 0.05], [1.5, 0], [0.01, 0.2]),
    ),
    "spiral": Case(
        Equations(
            variables={name: [-6, 6] for name in "xyz"},
            drift={"x": "-0.2*x - 2*y", "y": "2*x - 0.2*y", "z": "0.5*x - z"},
            diffusion={"x": 0.02, "y": 0.05, "z": 0.02},
            initial={"x": normal(1, 0.05), "y": normal(0, 0.1), "z": normal(0, 0.05)},
        ),
        {"end": 6, "save_every": 0.25, "scheme": "remap"},
        linear(SPIRAL, [0.02, 0.05, 0.02], [1, 0, 0], [0.05, 0.1, 0.05]),
    ),
    "rotation": Case(
        line({"range": [0, "2*pi"], "periodic": True}, 2, 0.01, normal(3, 0.05)),
        {"end": 5},
        rotation,
    ),
    "passage": Case(
        line({"range": [0, 9], "lower": "absorbing"}, -1, 0.5, 1),
        {"end": 3, "save_every": 0.1},
        passage,
    ),
    "integrator": Case(
        line({"range": [-2, 1], "upper": {"reset": 0, "refractory": 0.1}}, 1, 0.1, normal(0, 0.1)),
        None,
        integrator,
    ),
    "self_heating": Case(
        line([-8, 8], "-x", "0.1 + 0.7*q", normal(1, 0.1), fields={"q": "x^2"}),
        {"end": 5, "save_every": 0.5, "scheme": "implicit"},
        by_equations(lambda t, y: [-y[0], 0.2 + 1.4 * (y[1] + y[0] ** 2) - 2 * y[1]], [1, 0.1]),
    ),
    "delayed": Case(
        line([-4, 4], "-delay(m, 1) - (x - m)", 0.1, normal(1, 0.1), fields={"m": "x"}),
        {"end": 8, "save_every": 0.5},
        by_moments(delayed),
    ),
    "diverse": Case(
        line([-7, 7], "-k*x", 0.2, normal(2, 0.05), parameters={"k": 1}),
        {"end": 6, "diversity": {"k": mf.diversity.Uniform(width=1.6)}},
        by_moments(diverse),
    ),
    "burgers": Case(
        line([-4, 7], "rho/2", 0.1, normal(0, 0.04), density="rho"),
        {"end": 4, "scheme": "fifth"},
        by_density(burgers, np.linspace(-4, 7, 441)),
    ),
}


def errors(case):
    """The stated and the true error of one case, and whether it was warned of."""
    model, settings, true_error = case
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mf.errors.AccuracyWarning)
        result = mf.steady(model) if settings is None else mf.solve(model, **settings)
    return result.summary["error"], float(true_error(result)), bool(result.warnings)
