"""Fifteen more problems with exact answers, which had no part in the design of the estimate."""

import numpy as np
from scipy import integrate, special, stats

import meanfield as mf
from meanfield.models import Equations
from tests.support.fresh import Case, by_density, by_equations, by_moments, line, linear, normal

CIRCLE = {"range": ["-pi", "pi"], "periodic": True}


def stationary(mean, variance):
    def true_error(result):
        gaps = result.mean.values - mean, result.variance.values**0.5 - variance**0.5
        return np.abs(gaps).max() / variance**0.5

    return true_error


def by_raw_moments(slopes, mean, variance):
    """From equations for the mean and the mean square."""

    def exact(t):
        start = [mean, variance + mean**2]
        m, s = integrate.solve_ivp(slopes, (0, t[-1]), start, t_eval=t, rtol=1e-10, atol=1e-12).y
        return m, s - m**2

    return by_moments(exact)


def covariances(A, noise, mean, variance, pull=0):
    """Of dx = (Ax + pull·Ex) dt + dW, where W has the covariance `noise` in unit time."""
    A, size = np.array(A, float), len(mean)

    def slopes(t, y):
        C = y[size:].reshape(size, size)
        return np.append((A + pull) @ y[:size], A @ C + C @ A.T + noise)

    def exact(t):
        start = np.append(mean, np.diag(variance))
        y = integrate.solve_ivp(slopes, (0, t[-1]), start, t_eval=t, rtol=1e-10, atol=1e-12).y.T
        return y[:, :size], y[:, size :: size + 1]

    return exact


def with_exits(survivors, x, D):
    """From the density of those that are left, and its slopes at the ends of `x`."""

    def true_error(result):
        values = survivors(result.time.values[1:, None], x)
        flux = D * np.abs(np.gradient(values, x, axis=1, edge_order=2)[:, [0, -1]])
        return max(
            np.abs(result["flux"].values[1:, 0] - flux).max() / flux.max(),
            np.abs(result["mass"].values[1:] - integrate.simpson(values, x=x)).max(),
            by_density(survivors, x)(result),
        )

    return true_error


def strip(t, x):
    k = np.pi * np.arange(1, 200)[:, None, None]
    return (2 * np.sin(0.3 * k) * np.exp(-0.1 * k**2 * t) * np.sin(k * x)).sum(axis=0)


def pulled_in(t, x):
    """An Ornstein-Uhlenbeck process that is absorbed at its own centre, by an image."""
    centre, sd = 2 * np.exp(-t), np.sqrt(-0.5 * np.expm1(-2 * t))
    return stats.norm.pdf(x, centre, sd) - stats.norm.pdf(x, -centre, sd)


def harmonics(result):
    masses, x = result["marginal_x"].values, result["centres_x"].values[0]
    k = np.arange(1, 20)
    return k, masses @ np.exp(1j * x[:, None] * k) / masses.sum(axis=1, keepdims=True)


def von_mises(result):
    k, found = harmonics(result)
    return np.abs(found - special.iv(k, 10) / special.iv(0, 10)).max()


def rotor(result):
    """The angle is a normal variable, wrapped round the circle."""
    t, (k, found) = result.time.values, harmonics(result)
    mean, variance = covariances([[0, 1], [0, -1]], np.diag([0, 0.4]), [0, 2], [0.1, 0.1])(t)
    exact = np.exp(1j * k * mean[:, :1] - k**2 * variance[:, :1] / 2)
    spread = np.sqrt(variance[:, 1].mean() + mean[:, 1].var())
    gaps = result.mean.values - mean, result.variance.values**0.5 - variance**0.5
    return max(np.abs(found - exact)[1:].max(), np.abs(gaps)[:, 1:, 1].max() / spread)


def ring_variance():
    square = np.linspace(0, 9, 90001)
    return np.average(square, weights=np.exp(-((square - 1) ** 2) / 0.4)) / 2


def barenblatt(t):
    """The stationary density is a parabola with feet at ±3^⅓."""
    return 0 * t, 3 ** (2 / 3) / 5 + 0 * t


def days(t):
    """A unit light for the first half of each period of 4, which decays at unit rate."""
    dawns = 4 * np.arange(6)[:, None]
    since = [np.maximum(t - switch, 0) for switch in (dawns, dawns + 2)]
    return (np.exp(-since[1]) - np.exp(-since[0])).sum(axis=0), 0.02 + 0 * t


CHAIN = np.eye(4, k=-1) - np.eye(4)

CASES = {
    "student": Case(
        line([-12, 12], "-x", "0.1 + 0.05*x^2", normal(2, 0.1)),
        {"end": 4, "save_every": 0.25},
        by_raw_moments(lambda t, y: [-y[0], 0.2 - 1.9 * y[1]], 2, 0.1),
    ),
    "bridge": Case(
        line([-4, 4], "(1 - x)/(2.1 - t)", 0.3, normal(-1, 0.05)),
        {"end": 2, "save_every": 0.1, "scheme": "fifth"},
        by_equations(lambda t, y: [(1 - y[0]) / (2.1 - t), 0.6 - 2 * y[1] / (2.1 - t)], [-1, 0.05]),
    ),
    "chirp": Case(
        line([-4, 4], "2*sin(t^2) - x", 0.1, normal(0, 0.1)),
        {"end": 8, "save_every": 0.25, "scheme": "implicit"},
        by_equations(lambda t, y: [2 * np.sin(t**2) - y[0], 0], [0, 0.1]),
    ),
    "strip": Case(
        line({"range": [0, 1], "lower": "absorbing", "upper": "absorbing"}, 0, 0.1, 0.3),
        {"end": 2, "save_every": 0.1},
        with_exits(strip, np.linspace(0, 1, 2001), 0.1),
    ),
    "pulled_in": Case(
        line({"range": [0, 6], "lower": "absorbing"}, "-x", 0.5, 2),
        {"end": 3, "save_every": 0.25, "scheme": "implicit"},
        with_exits(pulled_in, np.linspace(0, 6, 6001), 0.5),
    ),
    "logistic": Case(
        line([0, 4], "x*(1 - x)", "0.1*x^2", normal(1, 0.05)), None, stationary(0.9, 0.09)
    ),
    "von_mises": Case(line(CIRCLE, "-sin(x)", 0.1, normal(0, 0.2)), None, von_mises),
    "ring": Case(
        Equations(
            variables={"x": [-2.5, 2.5], "y": [-2.5, 2.5]},
            drift={"x": "x*(1 - x^2 - y^2) - y", "y": "y*(1 - x^2 - y^2) + x"},
            diffusion={"x": 0.1, "y": 0.1},
            initial={"x": normal(0, 0.4), "y": normal(0, 0.4)},
        ),
        None,
        stationary(0, ring_variance()),
    ),
    "stratonovich": Case(
        line([0, 14], "1 - x", "0.1*x^2", normal(3, 0.1), calculus="stratonovich"),
        {"end": 4, "save_every": 0.5, "scheme": "remap"},
        by_raw_moments(lambda t, y: [1 - 0.9 * y[0], 2 * y[0] - 1.6 * y[1]], 3, 0.1),
    ),
    "correlated": Case(
        Equations(
            variables={"x": [-5, 5], "y": [-5, 5]},
            drift={"x": "-x", "y": "x - y"},
            diffusion={"x": 0.2, "y": 0.2},
            correlations=[["x", "y", -0.6]],
            initial={"x": normal(2, 0.1), "y": normal(0, 0.1)},
        ),
        {"end": 4, "save_every": 0.5},
        by_moments(
            covariances([[-1, 0], [1, -1]], [[0.4, -0.24], [-0.24, 0.4]], [2, 0], [0.1] * 2)
        ),
    ),
    "flock": Case(
        Equations(
            variables={"x": [-10, 20], "v": [-5, 7]},
            fields={"u": "v"},
            drift={"x": "v", "v": "2*(u - v)"},
            diffusion={"v": 0.2},
            initial={"x": normal(0, 0.1), "v": normal(1, 1)},
        ),
        {"end": 6, "save_every": 0.5, "scheme": "remap"},
        by_moments(
            covariances([[0, 1], [0, -2]], np.diag([0, 0.4]), [0, 1], [0.1, 1], np.diag([0, 2]))
        ),
    ),
    "rotor": Case(
        Equations(
            variables={"x": CIRCLE, "v": [-4, 5]},
            drift={"x": "v", "v": "-v"},
            diffusion={"v": 0.2},
            initial={"x": normal(0, 0.1), "v": normal(2, 0.1)},
        ),
        {"end": 4, "save_every": 0.5, "scheme": "fifth"},
        rotor,
    ),
    "cascade": Case(
        Equations(
            variables={name: [-4, 6] for name in "abcd"},
            drift={"a": "-a", "b": "a - b", "c": "b - c", "d": "c - d"},
            diffusion=dict.fromkeys("abcd", 0.05),
            initial={"a": normal(3, 0.05)} | dict.fromkeys("bcd", normal(0, 0.05)),
        ),
        {"end": 4, "save_every": 0.5, "scheme": "remap"},
        linear(CHAIN, [0.05] * 4, [3, 0, 0, 0], [0.05] * 4),
    ),
    "barenblatt": Case(
        line([-3, 3], "-x", "rho", normal(0, 0.4), density="rho"),
        {"end": 20, "save_every": 10},
        by_moments(barenblatt),
    ),
    "days": Case(
        line([-1.5, 2.5], "L - x", 0.02, normal(0, 0.02), parameters={"L": 0}),
        {"end": 12, "save_every": 0.5, "light": mf.Light("square", 1, period=4)},
        by_moments(days),
    ),
}
