"""Small SBML models with exact solutions, built here by libSBML."""

import libsbml
import numpy as np
import pytest
from scipy import integrate

import meanfield as mf
from tests.support import ROOT

NEUROSPORA = ROOT / "examples" / "neurospora.xml"


class Built:
    """A model with one compartment, `cell`, of size 2."""

    def __init__(self, level=3, version=2):
        self.document = libsbml.SBMLDocument(level, version)
        self.model = self.document.createModel()
        self.make("Compartment", Id="cell", Size=2.0, Constant=True)

    def make(self, kind, parent=None, **attributes):
        made = getattr(parent or self.model, f"create{kind}")()
        for name, value in attributes.items():
            getattr(made, f"set{name}")(libsbml.parseL3Formula(value) if name == "Math" else value)
        return made

    def species(self, name, **more):
        plain = {"HasOnlySubstanceUnits": False, "BoundaryCondition": False, "Constant": False}
        self.make("Species", Id=name, Compartment="cell", **plain | more)

    def parameters(self, **values):
        for name, value in values.items():
            self.make("Parameter", Id=name, Value=float(value), Constant=False)

    def growing(self, name, rate, start=0):
        self.parameters(**{name: start})
        self.make("RateRule", Variable=name, Math=rate)
        return self

    def reaction(self, name, law, changes, **local):
        made = self.make("Reaction", Id=name, Reversible=False)
        for species, count in changes.items():
            kind = "Product" if count > 0 else "Reactant"
            self.make(kind, made, Species=species, Stoichiometry=float(abs(count)), Constant=True)
        law = self.make("KineticLaw", made, Math=law)
        for key, value in local.items():
            kind = "LocalParameter" if self.document.getLevel() == 3 else "Parameter"
            self.make(kind, law, Id=key, Value=float(value))
        return made

    def event(self, trigger, delay=None, **values):
        made = self.make("Event", Id=f"e{self.model.getNumEvents()}", UseValuesFromTriggerTime=True)
        self.make("Trigger", made, Math=trigger, InitialValue=True, Persistent=True)
        if delay:
            self.make("Delay", made, Math=delay)
        for name, value in values.items():
            self.make("EventAssignment", made, Variable=name, Math=value)
        return made

    def read(self, folder):
        (folder / "m.xml").write_text(libsbml.writeSBMLToString(self.document), encoding="utf-8")
        return mf.read_model(folder / "m.xml")


def run(model, end=4):
    return mf.simulate(model, count=1, end=end, save_every=0.5, precision="float64")


def drift(model, time=0.0):
    state = [np.float64(model.initial[name].mean) for name in model.names]
    return dict(zip(model.names, model.drift(time, state, model.lone_field(state)), strict=True))


@pytest.mark.parametrize("level", [(2, 4), (3, 2)])
def test_reactions_and_their_names(tmp_path, float64, level):
    built = Built(*level)
    built.species("A", InitialAmount=6.0)
    built.species("B", InitialConcentration=1.0, HasOnlySubstanceUnits=True)
    built.species("E", InitialConcentration=5.0, BoundaryCondition=True)
    built.make("FunctionDefinition", Id="twice", Math="lambda(A, 2*A)")
    built.parameters(k=100, t=7, name=1)
    built.reaction("one", "cell*k*A*E", {"A": -2, "B": 1, "E": -1}, k=0.1)
    built.reaction("two", "twice(B)*k*own + t*name", {"B": -1}, k=0.5, own=3)
    model = built.read(tmp_path)
    assert model.parameters == {
        "E": 5,
        "cell": 2,
        "k": 100,
        "t_": 7,
        "name_": 1,
        "one_k": 0.1,
        "two_k": 0.5,
        "own": 3,
    }
    assert drift(model) == pytest.approx({"A": -2 * 3 / 2, "B": 3 - 13})


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("piecewise(1, a < 1, 2, a == 2 && !(a > 3), 3)", 2),
        ("piecewise(ln(-a), a < 0, 4)", 4),
        ("xor(a > 1, a > 0, a != 5) + (1 < a < 3)", 2),
        ("root(3, 4*a) + log(a, 8) + log10(50*a) + sqrt(2*a)", 9),
        ("factorial(a + 1) + ceil(a/3) + rem(-7, a) + quotient(-7, a)", 3),
        ("sec(a)*cos(a) + arccoth(a) - arctanh(1/a) + min(a, 5, -1) + (-a)^a", 4),
        (" + ".join(["a*exponentiale"] * 300), 600 * np.e),
        ("a" + "/(1 + 0*a" * 60 + ")" * 60, 2),
    ],
    ids=range(8),
)
def test_mathematics(tmp_path, float64, formula, value):
    built = Built().growing("x", formula)
    built.parameters(a=2)
    assert drift(built.read(tmp_path))["x"] == pytest.approx(value)


def test_starts_follow_the_parameters(tmp_path, meanfield):
    built = Built().growing("x", "0")
    built.parameters(a=2, b=0, c=0)
    built.make("AssignmentRule", Variable="c", Math="3*a + time")
    built.make("InitialAssignment", Symbol="x", Math="c")
    built.make("InitialAssignment", Symbol="b", Math="x + 1")
    assert built.read(tmp_path).replace(a=1).initial["x"].mean == 3
    meanfield(
        "simulate",
        "model=m.xml",
        "model.a=0.5",
        "particles.count=1",
        "time.end=1",
        "output=a",
        "plots=false",
    )
    assert mf.load(tmp_path / "a").evaluate("b + 10*c").values.ravel() == pytest.approx(
        [17.5, 27.5]
    )


def test_events_and_a_volume_that_changes(tmp_path):
    built = Built().growing("x", "rate", start=1)
    built.parameters(rate=0, when=1.25)
    built.species("S", InitialConcentration=3.0)
    built.reaction("made", "1", {"S": 1})
    built.event("time >= when", x="2*x", rate="x")
    built.event("1 < time && time < 9", delay="2", cell="10")
    result = run(built.read(tmp_path))
    time = result.time.values
    np.testing.assert_allclose(result.evaluate("x")[:, 0], np.where(time < 1.25, 1, 0.75 + time))
    np.testing.assert_allclose(result.evaluate("S")[:, 0], (6 + time) / np.where(time < 3, 2, 10))
    with pytest.raises(mf.errors.InputError, match="cannot follow an event; use simulate"):
        mf.solve(built.read(tmp_path))


@pytest.mark.slow
def test_a_delay_and_dilution(tmp_path):
    built = Built().growing("x", "-delay(x, 1)", start=1)
    built.species("S", InitialConcentration=3.0)
    built.make("RateRule", Variable="cell", Math="cell")
    last = run(built.read(tmp_path), end=3).mean[-1]
    assert last.sel(variable=["x", "S"]).values == pytest.approx([-1 / 6, 3 * np.exp(-3)], rel=1e-4)


@pytest.mark.slow
def test_a_published_cell_and_its_population():
    def rates(_, u):
        M, FC, FN = u
        carried = 0.5 * FC - 0.6 * FN
        return (
            1.6 / (1 + FN**4) - 0.505 * M / (0.5 + M),
            0.5 * M - 1.4 * FC / (0.13 + FC) - carried,
            carried,
        )

    cell = mf.simulate(mf.read_model(NEUROSPORA), count=1)
    exact = integrate.solve_ivp(rates, (0, 96), [1, 1, 1], t_eval=cell.time, rtol=1e-10, atol=1e-12)
    np.testing.assert_allclose(cell.mean, exact.y.T, atol=1e-3)
    model = mf.read_model(ROOT / "examples" / "neurospora_population.yaml")
    settings = {"count": 1000, "end": 480, "diversity": {"time_scale": mf.diversity.Normal(0.05)}}
    lit = mf.simulate(model, light=mf.Light("square", level=0.2), **settings)
    assert lit.summary["period"] == pytest.approx(24, abs=0.05)


def test_what_a_user_adds(tmp_path, float64):
    (tmp_path / "p.yaml").write_text(
        f"sbml: '{NEUROSPORA}'\nparameters: {{K: 3, vm: 0}}\nfields: {{F: FC}}\n"
        "definitions: {vs: K + 1}\ninputs: {M: K*F}\ndiffusion: {M: 0.1}\nvariables: {FN: [0, 50]}"
    )
    model = mf.read_model(tmp_path / "p.yaml")
    assert drift(model)["M"] == pytest.approx(4 / 2 + 3)
    assert (model.variables[0].limits, model.variables[2].upper) == ((0, np.inf), 50)
    assert (model.time_unit, model.variables[0].unit) == ("h", "nM")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_as_windows_saves_it(tmp_path, encoding):
    text = "\n" + NEUROSPORA.read_text().replace("frq mRNA", "µ-RNA")
    (tmp_path / "Model.XML").write_text(text, encoding=encoding, newline="\r\n")
    assert mf.read_model(tmp_path / "Model.XML").describe() == mf.read_model(NEUROSPORA).describe()


def test_amounts_are_kept_when_a_compartment_changes(tmp_path):
    """The cell grows from 2 to 4, and is then halved."""
    built = Built()
    built.model.getCompartment("cell").setConstant(False)
    built.make("RateRule", Variable="cell", Math="1")
    built.species("fixed", InitialConcentration=3.0, Constant=True)
    built.species("ruled", InitialConcentration=1.0)
    built.make("RateRule", Variable="ruled", Math="1")
    built.event("time > 2", cell="cell/2")
    result = run(built.read(tmp_path), 3)
    assert [result.evaluate(name)[-1].item() for name in ("fixed", "ruled")] == pytest.approx(
        [2, 7]
    )


def test_rates_of_change_can_be_read(tmp_path):
    built = Built().growing("y", "rateOf(A) + rateOf(k)")
    built.parameters(k=0.5, first=0)
    built.species("A", InitialConcentration=3.0)
    built.reaction("decay", "k*A*cell", {"A": -1})
    built.make("InitialAssignment", Symbol="first", Math="rateOf(A)")
    result = run(built.read(tmp_path))
    assert [result.evaluate(name)[-1].item() for name in ("y", "first")] == pytest.approx(
        [3 * np.exp(-2) - 3, -1.5]
    )


def test_a_model_in_which_nothing_changes(tmp_path):
    (built := Built()).parameters(k=2, y=0)
    built.make("AssignmentRule", Variable="y", Math="k*time")
    assert run(built.read(tmp_path)).evaluate("y")[-1].item() == 8


@pytest.mark.slow
def test_general_events(tmp_path):
    built = Built().growing("x", "1")
    built.parameters(early=0, late=0, cancelled=0, first=0, never=0)
    built.event("x > 0.7", "x + 0.5", early="x")
    built.event("x > 0.7", "x + 0.5", late="x").setUseValuesFromTriggerTime(False)
    built.event("time > 1 && time < 2", "1.5", cancelled="1").getTrigger().setPersistent(False)
    built.event("x < 1", first="first + 1").getTrigger().setInitialValue(False)
    built.event("time > 2 && time < 1", never="1")
    result = run(built.read(tmp_path))
    names = ["early", "late", "cancelled", "first", "never"]
    assert result.mean.sel(variable=names)[-1].values == pytest.approx([0.7, 1.9, 0, 1, 0])
    assert result.mean.sel(variable="first")[0] == 1


@pytest.mark.slow
def test_daily_light_for_a_cell_and_for_a_density(tmp_path):
    built = Built().growing("A", "light - 0.2*A")
    built.parameters(light=1, day=0)
    built.event("time >= 24*day + 12", light="0")
    built.event("time >= 24*(day + 1)", light="1", day="day + 1")
    fade = np.exp(-2.4)
    exact = (5 + (5 * (1 - fade) * fade - 5) * fade) * fade
    cell = mf.simulate(built.read(tmp_path), count=1, end=48)
    assert cell.evaluate("A")[-1].item() == pytest.approx(exact, rel=1e-5)
    (tmp_path / "p.yaml").write_text(
        "sbml: m.xml\ndiffusion: {A: 0.001}\ninitial: {A: {mean: 1, variance: 0.01}}"
    )
    density = mf.solve(mf.read_model(tmp_path / "p.yaml"), end=48, scheme="fifth")
    assert density.mean[-1].item() == pytest.approx(exact, rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("unit", "size", "start"),
    [(1e-9, 1e-15, 0), (1, 1, 1e-16), (1, 1, 1e-200), (1e-22, 1, 0), (1e21, 1e3, 1)],
)
def test_any_scale_and_a_start_near_zero(tmp_path, unit, size, start):
    (built := Built()).model.getCompartment("cell").setSize(size)
    built.species("A", InitialConcentration=start)
    built.parameters(v=unit, K=unit, S=2 * unit)
    built.reaction("made", "cell*v*S^2/(K^2 + S^2)", {"A": 1})
    built.reaction("lost", "cell*0.2*A", {"A": -1})
    result = mf.simulate(built.read(tmp_path), count=1, end=24)
    assert result.mean[-1].item() / unit == pytest.approx(-4 * np.expm1(-4.8), rel=1e-5)
    assert result.summary["steps"] < 1000


@pytest.mark.slow
def test_growth_from_a_tiny_seed(tmp_path):
    model = Built().growing("x", "x*(1 - x)", 1e-16).read(tmp_path)
    result = mf.simulate(model, count=1, end=38)
    assert result.mean[-1].item() == pytest.approx(1 / (1 + 1e16 * np.exp(-38)), rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("start", [0, 30])
def test_a_stiff_model_on_default_settings(tmp_path, start):
    """With the higher start, it is not stiff until A has been used up."""

    def rates(t, u):
        return 1 + np.sin(t / 4) - 20 * u[0] / (1e-4 + u[0]), 1e4 * u[0] - 0.1 * u[1]

    built = Built().growing("A", "1 + sin(time/4) - 20*A/(1e-4 + A)", start)
    model = built.growing("B", "1e4*A - 0.1*B", 1).read(tmp_path)
    exact = integrate.solve_ivp(
        rates, (0, 24), [start, 1], "Radau", rtol=1e-10, atol=1e-14, max_step=0.01
    )
    result = mf.simulate(model, count=1, end=24)
    np.testing.assert_allclose(result.mean[-1], exact.y[:, -1], rtol=1e-3)


@pytest.mark.slow
def test_a_rule_with_a_delay_can_be_evaluated(tmp_path):
    built = Built().growing("x", "-x", 1)
    built.parameters(y=0, z=0, lag=1)
    built.make("AssignmentRule", Variable="z", Math="delay(rateOf(x), lag)")
    built.make("AssignmentRule", Variable="y", Math="delay(x, lag)")
    result = run(model := built.read(tmp_path))
    exact = np.exp(-np.maximum(result.time - 1, 0))
    np.testing.assert_allclose(result.evaluate("y")[:, 0], exact, rtol=1e-4)
    np.testing.assert_allclose(result.evaluate("z")[:, 0], -exact * (result.time >= 1), rtol=1e-4)
    with pytest.warns(mf.AccuracyWarning, match="divides the lag"):
        run(model.replace(lag=0.7)).evaluate("y")


def composed(folder, source, name="whole.xml"):
    """A file with two copies of the model in the `source`."""
    space = "http://www.sbml.org/sbml/level3/version1"
    (folder / name).write_text(
        f'<sbml xmlns="{space}/core" xmlns:comp="{space}/comp/version1" level="3" version="1" '
        'comp:required="true"><model id="whole"><comp:listOfSubmodels>'
        + "".join(f'<comp:submodel comp:id="{x}" comp:modelRef="part"/>' for x in "ab")
        + "</comp:listOfSubmodels></model><comp:listOfExternalModelDefinitions>"
        f'<comp:externalModelDefinition comp:id="part" comp:source="{source}"/>'
        "</comp:listOfExternalModelDefinitions></sbml>"
    )
    return folder / name


def test_submodels_come_only_from_the_same_folder(tmp_path, float64):
    (inner := tmp_path / "my models").mkdir()
    for folder in (tmp_path, inner):
        (built := Built(3, 1).growing("x", "-x", 1)).model.setId("cell_model")
        built.read(folder)
    assert drift(mf.read_model(composed(inner, "m.xml"))) == {"a__x": -1, "b__x": -1}
    for source in ("../m.xml", tmp_path / "m.xml", (tmp_path / "m.xml").as_uri(), "none.xml"):
        with pytest.raises(mf.errors.InputError, match="not a file in its own folder"):
            mf.read_model(composed(inner, source))
    composed(inner, "../m.xml", "middle.xml")
    with pytest.raises(mf.errors.InputError, match="not a file in its own folder"):
        mf.read_model(composed(inner, "middle.xml"))
    with pytest.raises(mf.errors.InputError, match="hold themselves"):
        mf.read_model(composed(inner, "whole.xml"))


def doubling(built):
    built.make("FunctionDefinition", Id="f0", Math="lambda(y, y)")
    for n in range(1, 19):
        built.make("FunctionDefinition", Id=f"f{n}", Math=f"lambda(y, f{n - 1}(y) + f{n - 1}(y))")
    built.growing("y", "f18(x)")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda b: b.make("AlgebraicRule", Math="x - 1"), "an algebraic rule is not supported"),
        (lambda b: b.make("Constraint", Math="x < 1"), "a constraint"),
        (lambda b: b.make("Reaction", Id="r", Reversible=False), "r, which has no kinetic law"),
        (
            lambda b: [b.make("Priority", b.event("time > 1", x=n), Math="1") for n in "01"],
            "equal priorities",
        ),
        (lambda b: (b.event("x > 1", x="0"), b.growing("y", "delay(x, 1)")), "makes it jump"),
        (lambda b: (b.reaction("r", "x", {}), b.growing("y", "rateOf(r)")), r"rateOf\(r\)"),
        (
            lambda b: (
                b.make("InitialAssignment", Symbol="x", Math="time"),
                b.growing("y", "delay(x, 1)"),
            ),
            "gives it a history",
        ),
        (lambda b: b.growing("y", "delay(x, y)"), "lag must be a number"),
        (lambda b: b.growing("y", "ghost"), "ghost is used"),
        (
            lambda b: (b.make("Parameter", Id="p", Constant=True), b.growing("y", "p")),
            "p has no value",
        ),
        (lambda b: b.parameters(x=1), "x is given twice"),
        (
            lambda b: (b.parameters(p=1), b.make("AssignmentRule", Variable="p", Math="p")),
            "by each other",
        ),
        (
            lambda b: (
                b.make("FunctionDefinition", Id="f", Math="lambda(y, f(y))"),
                b.growing("y", "f(x)"),
            ),
            "too intricate",
        ),
        pytest.param(doubling, "too intricate", marks=pytest.mark.slow),
    ],
)
def test_what_is_refused_is_named(tmp_path, change, message):
    change(built := Built().growing("x", "1"))
    with pytest.raises(mf.errors.InputError, match=message):
        built.read(tmp_path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "not well-formed"),
        ("<html></html>", "not SBML"),
        ('<!DOCTYPE sbml [<!ENTITY a "b">]><sbml>&a;</sbml>', "no DOCTYPE"),
        ("<sbml>" + "<a>" * 10**5, "nested 200 deep"),
        (NEUROSPORA.read_text()[:2000], "not well-formed"),
    ],
    ids=range(5),
)
def test_files_that_are_no_models(tmp_path, text, message):
    (tmp_path / "m.xml").write_text(text)
    with pytest.raises(mf.errors.InputError, match=message):
        mf.read_model(tmp_path / "m.xml")
