"""Systems of several populations, and their answers from outside the package."""

import numpy as np
import scipy

import meanfield as mf
from tests.support import ROOT

FOLDER = ROOT / "tests" / "problems" / "populations"
CORE_LIGHT = mf.Light("sine", 0.03, cells="core")


def read(name):
    return mf.read_model(FOLDER / f"{name}.yaml")


def pair_means(time):
    """The means of a.x, b.y and b.w in `linear_pair`."""
    rates = np.array([[-1, 1.5, 0, 0], [-2, -0.5, 0, 1], [0, 1, -1, 0], [0, 0, 0, 0]])
    return np.array([scipy.linalg.expm(rates * t)[:3] @ [1, 0, 0, 1] for t in np.ravel(time)])


def siegert(drive, D, refractory):
    """The rate of dv = (drive − v) dt + √(2D) dW, which is reset from 1 to 0."""
    ends = (np.array([0, 1]) - drive) / np.sqrt(2 * D)
    passage = np.sqrt(np.pi) * scipy.integrate.quad(lambda u: scipy.special.erfcx(-u), *ends)[0]
    return 1 / (refractory + passage)


def balanced_rates():
    """The stationary rates of `excitation_inhibition`."""

    def answer(rates):
        E, I = rates  # noqa: E741
        return np.array(
            [siegert(1 + 0.6 * E - 1.5 * I, 0.2, 0.1), siegert(0.7 + E - 0.8 * I, 0.3, 0.05)]
        )

    return scipy.optimize.fsolve(lambda rates: answer(rates) - rates, [0.3, 0.4], xtol=1e-12)


def core_shell_gap(result):
    """The greatest gap between a run's means of x and those of two million particles."""
    table = np.loadtxt(ROOT / "tests" / "reference" / "core_shell.csv", delimiter=",", skiprows=1)
    means = result.mean.sel(variable=["core.x", "shell.x"], time=table[:, 0])
    return float(np.abs(means - table[:, 1:]).max())


def ring(count):
    """Goodwin populations with their own periods, of which each hears the one before it."""
    entries = {
        f"p{i}": {
            "model": "goodwin",
            "parameters": {"K": 0.5, "D": 0.01, "tau": 6.2 + 0.05 * i},
            "fields": {f"m{i}": "x"},
            "inputs": {"x": f"C*(m{(i - 1) % count} - 1)/tau"},
        }
        for i in range(count)
    }
    return mf.models.Populations(populations=entries, parameters={"C": 0.1})


def cell(drift, start=0.0, **more):
    """The keys of a population with one variable, x, and a diffusion of 0.2."""
    keys = {"variables": {"x": [-4, 4]}, "drift": {"x": drift}, "diffusion": {"x": 0.2}}
    return keys | {"initial": {"x": {"mean": start, "variance": 0.2}}} | more


def loop(heard="m_b", **shared):
    """Two populations of one form, of which a excites b, and b inhibits a."""
    own = {"parameters": {"k": 1, "L": 0}}
    entries = {
        "a": cell(f"L - k*x - C*{heard}", 1, share=0.25, fields={"m_a": "x"}, **own),
        "b": cell("L - k*x + C*m_a", 0, fields={"m_b": "x"}, **own),
    }
    return mf.models.Populations(populations=entries, parameters={"C": 1.5} | shared)


def loop_means(time, rate):
    """The means of a loop, by time and population, where `rate(t, a, b)` gives their slopes."""
    time = np.asarray(time, float)
    keys = {"t_eval": time, "rtol": 1e-10, "atol": 1e-12, "max_step": 0.01}
    return scipy.integrate.solve_ivp(lambda t, m: rate(t, *m), (0, time[-1]), [1, 0], **keys).y.T
