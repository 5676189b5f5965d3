"""Models with jumps and the like, and one way to run any solver on them."""

import meanfield as mf
from tests.support import ROOT

SCHEMES = ["paper", "remap", "fifth", "implicit"]


def read(name):
    folder = "populations" if name == "telegraph" else "terms"
    return mf.read_model(ROOT / "tests" / "problems" / folder / f"{name}.yaml")


def model(drift=0, span=(-6, 6), start=(0, 0.2), **keys):
    """A model of one variable, x, with a Gaussian `start`."""
    initial = {"x": {"mean": start[0], "variance": start[1]}}
    variables = {"x": span if isinstance(span, dict) else list(span)}
    return mf.models.Equations(variables=variables, drift={"x": drift}, initial=initial, **keys)


def run(solver, model, end, count=100_000, **settings):
    """A run by a scheme or by particles, without its estimate of error."""
    settings = {"end": end, "save_every": end / 4, "estimate_error": False} | settings
    if solver == "particles":
        return mf.simulate(model, count=count, **settings)
    return mf.solve(model, scheme=solver, **settings)


def last(result, *names):
    """The last values of some series, in one list."""
    return [float(x) for name in names for x in result[name].values[-1].ravel()]
