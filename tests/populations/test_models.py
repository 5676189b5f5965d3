"""Describing several populations: names, shares, what each is made from, and refusals."""

import equinox as eqx
import numpy as np
import pytest
import yaml

import meanfield as mf
from meanfield.density.problem import Problem
from meanfield.errors import InputError
from meanfield.initial import Normal
from meanfield.models import Model, Populations, Variable
from meanfield.population import Population
from tests.support import ROOT
from tests.support.populations import cell, loop, read, ring


class Leak(Model):
    k: float = 1.0
    variables: tuple = eqx.field(static=True, default=(Variable("x", -4, 4),))
    initial = {"x": Normal(1, variance=0.2)}  # noqa: RUF012

    def drift(self, time, state, field):
        return (-self.k * state[0],)

    def diffusion(self, time, state, field):
        return (0.2,)


def test_names_and_shares():
    model = read("core_shell")
    assert model.names == tuple(f"{p}.{v}" for p in ("core", "shell") for v in "xyz")
    assert model.shares == (0.25, 0.75) and loop().shares == (0.25, 0.75)
    changed = model.replace(**{"C": 0.1, "core.K": 0.7, "alpha": 2})
    values = [
        changed.parameters[k] for k in ("C", "core.K", "shell.K", "core.alpha", "shell.alpha")
    ]
    assert values == [0.1, 0.7, 0.5, 2, 2]


@pytest.mark.parametrize("name", ["core_shell", "linear_pair", "excitation_inhibition"])
def test_a_description_gives_the_same_model(name):
    described = read(name).describe()
    assert Populations.from_description(described).describe() == described


@pytest.mark.parametrize(
    ("entries", "shared", "words"),
    [
        (
            {"a": cell("-x", fields={"m": "x"}), "b": cell("m", fields={"m": "x"})},
            {},
            "m .* a .* b",
        ),
        ({"a": cell("-x", fields={"m": "x"}), "b": cell("m")}, {"m": 1}, "m .* a .* top level"),
        ({"a": cell("-x", parameters={"k": 1}), "b": cell("k")}, {}, "b reads k, .* private to a"),
        ({"a": cell("-x", fields={"m_a": "x"}), "b": cell("m_c")}, {}, "b reads m_c, .* a, b"),
        ({"a": cell("-x", share=1), "b": cell("-x")}, {}, "nothing for b"),
        ({"a": cell("-x", share=0), "b": cell("-x")}, {}, r"model\.a\.share"),
        ({"a": {"model": "godwin"}}, {}, "goodwin"),
        ({"a": {"model": "goodwin", "parameters": {"D": -1}}}, {}, r"model\.a\.D"),
        ({"a": {"model": "goodwin", "inputs": {"w": 1}}}, {}, r"model\.a\.inputs\.w"),
        ({"a": {"model": "goodwin"}, "b": cell("-x", time_unit="s")}, {}, "h in a and s in b"),
        ({"a": {"model": loop()}}, {}, "cannot hold populations"),
        ({"a": {"variables": {"x": [0, 1]}}}, {}, r"model\.a\.drift"),
        ({"a.b": cell("-x")}, {}, r"a\.b"),
        ({"C": cell("-x")}, {"C": 1}, "rename"),
        ({f"p{i}": cell("-x") for i in range(65)}, {}, "64"),
        ({}, {}, "from 1"),
    ],
)
def test_a_mistake_is_refused_in_one_line(entries, shared, words):
    with pytest.raises(InputError, match=words) as refusal:
        Populations(populations=entries, parameters=shared)
    assert "\n" not in str(refusal.value)


@pytest.mark.parametrize(
    ("command", "settings", "words"),
    [
        (mf.solve, {"light": mf.Light("sine", 1, cells="c")}, "light.cells.*a"),
        (mf.solve, {"grid": mf.Grid({"c": 16})}, "grid.cells.c"),
        (mf.solve, {"diversity": {"c.k": mf.diversity.Normal(sd=0.1)}}, "diversity.c.k"),
        (mf.simulate, {"count": 1}, "no cell for a"),
        (mf.simulate, {"wiring": mf.wiring.Nearest()}, "wiring is for a model of one"),
        (mf.simulate, {"common_noise": True}, "several populations"),
        (mf.converge, {"exact": lambda t, x: x}, "each of a, b"),
    ],
)
def test_a_setting_that_cannot_apply_is_refused(command, settings, words):
    with pytest.raises(InputError, match=words):
        command(loop(), **settings)


def test_files_are_found_beside_the_one_that_names_them(tmp_path):
    (tmp_path / "one.yaml").write_text(yaml.safe_dump(cell("m - 2*x", 1, fields={"m": "x"})))
    entries = {"a": "one.yaml", "b": {"model": "one.yaml", "inputs": {"x": "m_a"}}}
    (tmp_path / "two.yaml").write_text(yaml.safe_dump({"populations": entries}))
    result = mf.solve(mf.read_model(tmp_path / "two.yaml"), end=1, estimate_error=False)
    assert result["field"].values.tolist() == ["m_a", "m_b"]
    np.testing.assert_allclose(result["fields"][-1], np.array([1, 2]) / np.e, atol=3e-4)


@pytest.mark.slow
@pytest.mark.parametrize("command", [mf.solve, pytest.param(mf.simulate, marks=pytest.mark.slow)])
def test_a_class_hears_and_is_heard_and_a_change_in_it_is_noticed(command, tmp_path):
    def model(base):
        entries = {
            "a": {"model": base, "fields": {"m_a": "x"}},
            "b": {"model": Leak(2.0), "inputs": {"x": "m_a"}},
        }
        return Populations(populations=entries)

    result = command(model(Leak()), end=1, output=tmp_path, estimate_error=False)
    np.testing.assert_allclose(
        result.mean[-1], 1 / np.e, atol=3e-4 if command is mf.solve else 0.02
    )

    class Faster(Leak):
        def drift(self, time, state, field):
            return (-2 * self.k * state[0],)

    Faster.__name__ = "Leak"
    with pytest.raises(InputError, match="code"):
        command(model(Faster()), end=2, output=tmp_path, resume=True, estimate_error=False)


@pytest.mark.slow
def test_a_population_from_sbml_follows_the_same_file_alone():
    path = ROOT / "examples" / "neurospora_population.yaml"
    keys = yaml.safe_load(path.read_text()) | {"sbml": path.parent / "neurospora.xml"}
    model = Populations(populations={"mould": keys, "listener": cell("mean_M - x")})
    settings = {"end": 12, "max_step": 0.02, "estimate_error": False}
    together = mf.simulate(model, count=2000, **settings)
    alone = mf.simulate(mf.read_model(path), count=1000, **settings)
    np.testing.assert_allclose(together.mean[:, :3], alone.mean, atol=1e-4)
    np.testing.assert_allclose(together["fields"].sel(field="mean_M"), alone.mean[:, 0], atol=1e-4)


def test_populations_of_one_form_share_their_code():
    problem = Problem.of(Population(ring(8)), mf.Grid(8), "paper")
    flow, _ = problem.start(1.0, np.dtype("float32"))
    assert [group.numbers for group in flow.groups] == [tuple(range(8))]
