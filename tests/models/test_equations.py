import math

import jax.numpy as jnp
import numpy as np
import pytest

import meanfield as mf
from meanfield.formulas.expressions import evaluate, parse
from meanfield.models import Equations, Goodwin, Locke
from tests.support import ROOT

NAMES = {"x": -2.0, "n": 3.0, "lambda": 0.5, "gamma": 2.0, "I": 4.0, "N": 5.0, "θ": 0.25, "ϕ": 7.0}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("x^3 + 2^-1", -7.5),
        ("-x^2", -4),
        ("2^3^2", 512),
        ("x^n + x**(n - 1)", -4),
        ("x^lambda", math.nan),
        ("lambda*gamma + I/N", 1.8),
        ("θ·ϕ − x²", -2.25),
        ("1e-2*.5E1 + 007", 7.05),
        ("max(x, 0) + heav(I) + (x < 0) + (x >= 0)", 2),
        ("sin(pi/2)*sqrt(I) + ln(exp(n)) + abs(x)", 7),
    ],
)
def test_formulas(float64, text, value):
    found = evaluate(parse("key", text, NAMES), {k: jnp.array(v) for k, v in NAMES.items()})
    assert float(found) == pytest.approx(value, rel=1e-13, nan_ok=True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').getcwd()", "not plain arithmetic"),
        ("x.real", "not plain arithmetic"),
        ("x[0]", "not plain arithmetic"),
        ("x // 2", "not plain arithmetic"),
        ("exec(x)", "has no function exec"),
        ("x if n else I", "cannot be read"),
        ("2x", "write products with"),
        ("gamma(x - 1)", r"needs a \* between gamma"),
        ("gama*x", "did you mean gamma"),
        ("min(x)", "2 arguments"),
        ("(" * 900 + "x" + ")" * 900, "cannot be read"),
        ("-" * 200 + "x", "nested over 100"),
        ("x+" * 3000 + "x", "over 4,000 characters"),
    ],
    ids=lambda text: text[:20],
)
def test_what_is_not_a_formula_is_refused(text, message):
    with pytest.raises(mf.errors.InputError, match=message):
        parse("key", text, NAMES)


@pytest.mark.parametrize(("file", "built_in"), [("goodwin", Goodwin()), ("locke", Locke(D=0.1))])
def test_files_equal_the_built_in_models(float64, file, built_in):
    model = mf.read_model(ROOT / "examples" / f"{file}.yaml")
    state = list(jnp.array(np.random.default_rng(0).uniform(0, 2, (len(model.names), 9))))
    for name in ("drift", "diffusion"):
        ours, theirs = (
            getattr(m, name)(0.0, state, m.lone_field(state)) for m in (model, built_in)
        )
        for a, b in zip(ours, theirs, strict=True):
            assert a is b is None or np.allclose(a, b, rtol=1e-12)
    assert (model.calculus, model.readout_axis) == (built_in.calculus, built_in.readout_axis)


def test_names_stay_names_and_numbers_are_numbers(tmp_path):
    (tmp_path / "m.yaml").write_text(
        "variables: {y: [0, 2*pi], n: [0, 1], on: [0, 1]}\nparameters: "
        "{no: 1e-2, t: 1, values: 2}\n"
        "drift: {y: no*t, n: on*values, on: 0}\ninitial: {on: 0.5}"
    )
    model = mf.read_model(tmp_path / "m.yaml").replace(t=3)
    assert model.names == ("y", "n", "on") and model.variables[0].upper == 2 * math.pi
    assert model.drift(9.0, [jnp.ones(())] * 3, []) == pytest.approx([0.03, 2, 0])
    assert Equations.from_description(model.describe()).describe() == model.describe()


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("drifts: {x: 1}", "did you mean drift"),
        ("drift: {}", "drift.x is missing"),
        ("drift: {x: 1, z: 1}", "z is not a variable"),
        ("drift: {x: 1, x: 2}", "line 2: x is given twice"),
        ("drift: {x: max(x, 0)}", "quote a formula that holds a comma"),
        ("drift: {x: 1}\nparameters: {x: 1}", "both variables and parameters"),
        ("drift: {x: 1}\nparameters: {a: fast}", "model.a"),
        ("drift: {x: a}\nparameters: {a: [1, 2]}", "not a number.*scan"),
        ("drift: {x: a}\nparameters: {b: 1, a: 2*b}", "must be a number.*definitions"),
        ("drift: {x: m}\nfields: {m: x*m}", "cannot use m"),
        ("drift: {x: 1}\nparameters: {D: -1}\ndiffusion: {x: D}", "model.D=-1"),
        ("drift: {x: 1}\ninitial: {x: {mean: 0, sd: 1}}", "sd is not a key"),
        ("drift: {x: 1}\ncalculus: stratonovitch", "did you mean stratonovich"),
    ],
)
def test_bad_files_name_their_fault(tmp_path, lines, message):
    (tmp_path / "m.yaml").write_text(f"variables: {{x: [-1, 1]}}\n{lines}")
    with pytest.raises(mf.errors.InputError, match=f"m.yaml.*{message}"):
        mf.read_model(tmp_path / "m.yaml")


def test_a_built_in_model_refuses_a_list_for_a_parameter():
    with pytest.raises(mf.errors.InputError, match=r"model.K=.* is not a number"):
        mf.models.Goodwin(K=[0.4, 0.6])
