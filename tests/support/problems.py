"""The field's standard problems in tests/problems/, with their exact moments."""

import functools
import warnings
from pathlib import Path

import numpy as np
from scipy import integrate, linalg, special

import meanfield as mf

FOLDER = Path(__file__).parents[1] / "problems"

SETTINGS: dict[str, dict] = {
    "neutral": {"end": 6},
    "wright_fisher": {"end": 20},
    "cir": {"end": 10},
    "sticky": {"end": 8},
    "wealth": {"end": 96},
    "thin": {"end": 5},
    "no_walls": {"end": 10},
    "drifting": {"end": 1000, "save_every": 100},
    "escape": {"end": 1000, "save_every": 100, "grid": mf.Grid(window="fixed")},
    "kuramoto_freq": {"end": 60, "diversity": {"omega": mf.diversity.Normal(sd=1)}},
    "pulse": {"end": 20},
    "gbm": {"end": 5},
    "opinion": {"end": 96},
    "hk": {"end": 96},
    "granular": {"end": 96},
    "point": {"end": 96},
    "vdp": {"end": 96},
    "washboard": {"end": 96},
    "stiff_ou": {"end": 1},
}

HARD, EASY = list(SETTINGS)[:11], list(SETTINGS)[11:-1]
"""Those that trip plain schemes, and those that must raise no false alarm."""

ESCAPE_RATE = 2.539e-8
"""The slowest eigenvalue of `escape`: twice the inverse of the mean passage time, by quadrature."""
ESCAPED = 1.27e-5
"""Its mass beyond the barrier at the end."""


def read(name):
    model = mf.read_model(FOLDER / f"{name}.yaml")
    return model.replace(K=1.4) if name == "kuramoto_freq" else model


def times(name):
    settings = SETTINGS[name]
    return np.arange(0, settings["end"] + 1, settings.get("save_every", 1), float)


def exact(name):
    """The means and the variances, by save and variable. Some have no closed form."""
    t = times(name)
    if name in POLYNOMIAL:
        found = _polynomial(t, *POLYNOMIAL[name])
    elif name in LINEAR:
        return linear(t, *map(np.array, LINEAR[name]))
    elif name == "pulse":
        mean = np.exp(-t) * (1 + 20 * (np.exp(np.clip(t, 1, 1.05)) - np.e))
        found = mean, 0.01 * -np.expm1(-2 * t)
    else:
        found = {"sticky": _sticky, "escape": _escape}[name](t)
    return tuple(values[:, None] for values in found)


POLYNOMIAL = {
    "neutral": (0.2, 0, (0, 0), (0, 0.5, -0.5)),
    "wright_fisher": (0.3, 0.001, (0.1, -0.4), (0, 0.5, -0.5)),
    "cir": (1, 0.01, (1, -1), (0, 2, 0)),
    "wealth": (1, 0.01, (1, -1), (0, 0, 0.2)),
    "no_walls": (0, 0.1, (1, 0), (0.5, 0, 0)),
    "drifting": (0, 0, (3, 0), (0.005, 0, 0)),
    "gbm": (1, 0, (0, 0.05), (0, 0, 0.08)),
    "point": (2, 0, (0, -1), (1, 0, 0)),
}
"""The first mean and variance, and the coefficients of the drift and the diffusion."""

LINEAR = {
    "thin": ([[-1, 0], [17, -17]], [1, 0], [0, 0], [1, 1]),
    "stiff_ou": ([[-1, 1], [0, -1000]], [1, 1000], [1, 0], [0.1, 1]),
}
"""The drift's matrix, the diffusions, and the first means and variances."""


def _polynomial(t, mean, variance, f, D):
    """The first two moments obey closed linear equations."""
    matrix = np.array([[0, 0, 0], [*f, 0], [2 * D[0], 2 * (f[0] + D[1]), 2 * (f[1] + D[2])]])
    _, first, second = (linalg.expm(matrix * t[:, None, None]) @ [1, mean, variance + mean**2]).T
    return first, np.maximum(second - first**2, 0)


def linear(t, A, D, mean, variance):
    flows, still = (
        linalg.expm(A * t[:, None, None]),
        linalg.solve_continuous_lyapunov(A, -2 * np.diag(D)),
    )
    covariance = still + flows @ (np.diag(variance) - still) @ flows.transpose(0, 2, 1)
    return flows @ mean, np.diagonal(covariance, axis1=1, axis2=2)


def _sticky(t):
    """Brownian motion with unit drift, stopped at ±1. Its moments sum over the survivors."""
    x, k = np.linspace(-1, 1, 2001), (np.arange(2000) + 0.5) * np.pi
    rates, modes = (1 + k**2) / 2, np.exp(x) * np.cos(k[:, None] * x)
    spent = -np.expm1(-t[:, None] * rates) / rates
    mean, square = (spent @ integrate.simpson(modes * w, x=x) for w in (1, 2 * x + 1))
    return mean, square - mean**2


def _escape(t):
    """From the first save on, each well is in equilibrium and they exchange mass at one rate."""
    x = np.linspace(-2, 0, 4001)
    well = special.softmax(-(x**4 / 4 - x**2 / 2) / 0.015)
    mean = np.where(t > 0, (well @ x) * np.exp(-ESCAPE_RATE * t), -1)
    return mean, np.where(t > 0, well @ x**2 - mean**2, 0.01)


FINE = {
    "kuramoto_freq": {"scheme": "remap", "grid": mf.Grid(128, nodes=200), "max_step": 0.02},
    "opinion": {"scheme": mf.Scheme.named("implicit", step_error=1e-5), "grid": mf.Grid(2048)},
    "hk": {"scheme": "fifth", "grid": mf.Grid(384)},
    "granular": {"scheme": mf.Scheme.named("implicit", step_error=1e-4), "grid": mf.Grid(1024)},
    "vdp": {"scheme": "remap", "grid": mf.Grid(128)},
    "washboard": {"scheme": mf.Scheme.named("implicit", step_error=1e-4), "grid": mf.Grid(512)},
}
"""Without closed moments, a far finer run by another scheme than the default is the reference."""


def solve(name, **changes):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mf.errors.AccuracyWarning)
        return mf.solve(read(name), **SETTINGS[name] | changes)


def true_error(name, result):
    """What the `result`'s own `error` estimates."""
    if name not in FINE:
        return gap(result, *exact(name))
    fine = _fine(name)
    if "order_parameter" in fine.data:
        return float(np.abs(harmonics(result) - harmonics(fine, exactly=True))[1:].max())
    return gap(result, fine.mean.values, fine.variance.values)


def harmonics(result, *, exactly=False):
    """The first 40 of a phase, by save. To have them `exactly`, undo the averaging over cells."""
    masses, k = result["marginal_" + result.data.attrs["readout"]].values, np.arange(1, 41)
    count = masses.shape[1]
    found = masses @ np.exp(2j * np.pi * np.outer(np.arange(count) + 0.5, k) / count)
    return found / masses.sum(axis=1, keepdims=True) / (np.sinc(k / count) if exactly else 1)


def gap(result, mean, variance):
    """The largest after the start, in a mean or a standard deviation, over the spread."""
    spread = np.sqrt(variance.mean(axis=0) + mean.var(axis=0))
    gaps = result.mean.values - mean, np.sqrt(result.variance.values) - np.sqrt(variance)
    return float((np.abs(gaps) / spread)[:, 1:].max())


@functools.cache
def _fine(name):
    return solve(name, **FINE[name], estimate_error=False)
