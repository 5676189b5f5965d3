"""A problem has the same answer, and the same `error`, in any units and from any origin."""

import functools

import numpy as np
import pytest

import meanfield as mf
from meanfield.errors import InputError
from meanfield.models import Equations
from tests.support import rows


def posed(kind, unit, origin, hour):
    """One problem, with lengths in a `unit` from an `origin`, and times in an `hour`."""
    span = [origin * unit, (origin + 3) * unit]
    parameters = {
        "S": unit,
        "c": origin * unit,
        "k": 1 / hour,
        "D": 0.02 * unit**2 / hour,
        "T": hour,
    }
    start = {"mean": (origin + 1.8) * unit, "variance": 0.03 * unit**2}
    firing = {"range": span, "upper": {"reset": "c + S", "refractory": "T/5"}}
    keys = {
        "coupled": {"fields": {"m": "x"}, "drift": {"x": "k*(c + S - x) + k*(m - x)/2"}},
        "varying": {"drift": {"x": "k*(c + S - x)"}, "diffusion": {"x": "D*(5*((x - c)/S))"}},
        "firing": {
            "variables": {"x": firing},
            "fluxes": {"N": "x"},
            "drift": {"x": "k*(c + 4*S - x) + 0.2*S*N"},
            "diffusion": {"x": "10*D"},
        },
        "space": {
            "variables": dict.fromkeys("xyz", span),
            "drift": {"x": "k*(y - x)", "y": "k*(z - y)", "z": "k*(c + S - z)"},
            "diffusion": dict.fromkeys("xyz", "D"),
            "initial": dict.fromkeys("xyz", start),
        },
    }[kind]
    usual = {"variables": {"x": span}, "diffusion": {"x": "D"}, "initial": {"x": start}}
    return Equations(parameters=parameters, **usual | keys)


@functools.cache
def outcome(kind, solver, unit=1.0, origin=0, hour=1.0):
    model, times = posed(kind, unit, origin, hour), {"end": 2 * hour, "save_every": hour / 4}
    if solver == "steady":
        result = mf.steady(model)
    elif solver == "particles":
        result = mf.simulate(model, **times, count=6000, max_step=hour / 100)
    else:
        result = mf.solve(model, **times, scheme=solver)
        assert all(np.isfinite(values).all() for values in result.data.data_vars.values())
    moments = result.mean.astype(float) / unit - origin, result.variance.astype(float) ** 0.5 / unit
    return np.array(moments), result.summary["error"]


@pytest.mark.slow
@rows(
    "kind, solver",
    [("coupled", "remap")],
    [("coupled", scheme) for scheme in ("paper", "fifth", "implicit")]
    + [("varying", solver) for solver in ("remap", "paper", "particles")]
    + [("firing", solver) for solver in ("paper", "implicit", "steady")]
    + [("space", "remap")],
)
def test_units_and_origin_change_nothing(kind, solver, request):
    random = np.random.default_rng(list(f"{kind}{solver}".encode()))
    slow = request.node.get_closest_marker("slow")
    moments, error = outcome(kind, solver)
    trials = [(1e-12, 0, 1.0), (1.0, 0, 1e-12), (1.0, 0, 1e12)]
    if slow:
        trials += [
            (1e12, 0, 1.0),
            (
                10 ** random.uniform(-12, 12),
                random.uniform(-1000, 1000),
                10 ** random.uniform(-3, 3),
            ),
        ]
    for unit, origin, hour in trials:
        found, stated = outcome(kind, solver, unit, origin, hour)
        # A mean is stored in float32, so far from zero it loses digits, and `error` says so.
        rounding = 2e-6 + 3e-7 * abs(origin)
        np.testing.assert_allclose(found, moments, atol=rounding)
        assert stated == pytest.approx(error, rel=0.1, abs=rounding / moments[1].mean())


@pytest.mark.parametrize("command", [mf.solve, mf.simulate])
def test_a_formula_that_underflows_is_refused(command):
    with pytest.raises(InputError, match=r"drift of x .* underflows .* precision=float64"):
        command(hill())


def hill():
    formulas = {"parameters": {"K": 1e-12}, "drift": {"x": "K*K^4/(K^4 + x^4) - x/2"}}
    return Equations(variables={"x": [0, 3e-12]}, diffusion={"x": 1e-28}, **formulas)


@pytest.mark.slow
def test_and_runs_in_float64():
    result = mf.solve(hill(), end=20, precision="float64", scheme="remap", estimate_error=False)
    assert float(result.mean[-1, 0]) == pytest.approx(1e-12, rel=1e-3, abs=0)


def test_a_snapshot_that_would_overflow_is_refused():
    with pytest.raises(InputError, match=r"The density overflows.*precision=float64"):
        mf.solve(posed("space", 1e-12, 0, 1), end=1, snapshots=[1])
