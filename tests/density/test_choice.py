"""`scheme=auto`."""

import numpy as np
import pytest

import meanfield as mf
from meanfield.cli import build
from meanfield.density.choice import chosen_scheme
from meanfield.errors import InputError
from meanfield.models import Equations, Goodwin
from meanfield.population import Population
from tests.support import ROOT, problems

PASSAGE = Equations(
    variables={"x": {"range": [-1, 1], "lower": "absorbing", "upper": "absorbing"}},
    parameters={"v": 0.8},
    drift={"x": "v"},
    diffusion={"x": 0.5},
    initial={"x": 0},
)

BISTABLE = Equations(
    variables={"x": [-3, 3]},
    parameters={"D": 0.3},
    fields={"m": "x"},
    drift={"x": "m - x^3"},
    diffusion={"x": "D"},
    initial={"x": {"mean": 0.1, "variance": 0.1}},
)


def relaxing(rate):
    return Equations(
        variables={"x": [-3, 3], "y": [-3, 3]},
        parameters={"rate": rate},
        drift={"x": "-rate*x", "y": "x - y"},
        diffusion={"x": "rate", "y": 1},
    )


@pytest.mark.parametrize(
    ("models", "name"),
    [
        ([Goodwin()], "remap"),
        ([mf.models.Kuramoto()], "remap"),
        ([mf.read_model(ROOT / "examples/inhibition.yaml")], "fifth"),
        ([PASSAGE], "implicit"),
        ([relaxing(1)], "remap"),
        ([relaxing(1), relaxing(1000)], "implicit"),
        ([problems.read("exponential_neuron")], "implicit"),
    ],
)
def test_the_choice(models, name):
    assert chosen_scheme("auto", [Population(model) for model in models], 10).name == name


@pytest.mark.slow
def test_the_choice_follows_a_mean_that_leaves_an_unstable_state():
    chosen, explicit = (mf.solve(BISTABLE, end=40, scheme=name) for name in ("auto", "fifth"))
    assert chosen.config["scheme"]["method"] == "implicit"
    np.testing.assert_allclose(chosen.mean, explicit.mean, atol=0.002)


def test_a_wrong_name_is_refused_with_the_right_one():
    with pytest.raises(InputError, match="did you mean auto"):
        mf.solve(Goodwin(), scheme="aut")


def test_a_key_of_the_explicit_schemes_means_fifth():
    keys = {"method": "auto", "diffusion": None, "cap_fluxes": None}
    assert build.arguments({"scheme": keys})["scheme"] == "auto"
    found = build.arguments({"scheme": keys | {"cap_fluxes": False}})["scheme"]
    assert found == mf.Scheme.named("fifth", cap_fluxes=False)


def test_a_longer_run_that_resumes_keeps_its_scheme(tmp_path):
    model, keys = relaxing(20), {"grid": mf.Grid(24), "estimate_error": False, "scheme": "auto"}
    assert chosen_scheme("auto", [Population(model)], 16).name == "implicit"
    for end in (1, 16):
        result = mf.solve(model, end=end, **keys, output=tmp_path, resume=True)
        assert result.config["scheme"]["method"] == "remap"
    assert result.variance[-1, 0] == pytest.approx(0.973, abs=0.02)  # of a normal law cut at 3σ


def upper_share(v):
    return 1 / (1 + np.exp(-2 * v))


@pytest.mark.slow
@pytest.mark.parametrize("command", ["scan", "solve", "tolerance", "pure_solve"])
def test_a_first_passage_by_each_command(command):
    keys = {"end": 12, "save_every": 0.1, "scheme": "auto"}
    if command == "scan":
        result = mf.scan(PASSAGE, parameter="v", values=[0.2, 0.8], end=12, save_every=0.1)
        assert result.config["scheme"]["method"] == "implicit"
        found = result["absorbed"][1]
    elif command == "pure_solve":
        found = mf.pure_solve(PASSAGE, **keys, mode="forward")()["absorbed"]
    else:
        tolerance = 0.01 if command == "tolerance" else None
        found = mf.solve(PASSAGE, **keys, tolerance=tolerance)["absorbed"]
    assert found[-1, 0, 1] == pytest.approx(upper_share(0.8), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 2])
def test_a_fit_under_the_implicit_scheme(size):
    """The mean of x decays at the fitted rate, however stiff its neighbour is."""
    names = "xy"[:size]
    model = Equations(
        variables={name: [-4, 4] for name in names},
        parameters={"k": 0.7},
        drift=dict(zip(names, ["-k*x", "-200*y"], strict=False)),
        diffusion=dict(zip(names, [0.3, 100], strict=False)),
        initial={name: {"mean": 1, "variance": 0.3} for name in names},
    )
    time = np.linspace(0, 4, 41)
    keys = {"free": "k", "calibrate": False, "estimate_error": False}
    result = mf.fit(model, (time, np.exp(-0.5 * time)), **keys)
    assert result.config["scheme"]["method"] == "implicit"
    assert result.summary["parameters"]["k"] == pytest.approx(0.5, rel=0.01)


@pytest.mark.slow
def test_a_scan_whose_steps_are_too_long_names_a_remedy_that_works():
    keys = {"parameter": "D", "values": [0.3, 0.31], "end": 40}
    with pytest.warns(mf.AccuracyWarning, match="smaller scheme.step_error"):
        mf.scan(BISTABLE, **keys, scheme=mf.Scheme.named("implicit", step_error=2e-2))
    mf.scan(BISTABLE, **keys, scheme=mf.Scheme.named("implicit", step_error=2e-4))
