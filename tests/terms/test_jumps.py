"""Jumps within a population and between two, against exact answers."""

import jax
import numpy as np
import pytest
import scipy

import meanfield as mf
from meanfield.errors import DivergenceError, InputError, Interrupted
from meanfield.initial import Normal
from meanfield.models import Equations, Model, Populations, Variable
from tests.support import first_quick, rows
from tests.support.processes import assert_same
from tests.support.terms import last, model, read, run

BETA = [1 / 3, 1 / 2, 2 / 63, 1 / 28, 0.6, 0.4]
SETTLED = {
    "bursts": (12, ("mean", "variance"), [3, 2.25]),
    "shot_noise": (8, ("firing_rate",), [0.295989]),
    "resetting": (8, ("variance",), [0.5]),
    "selection": (30, ("mass", "variance"), [1.6, 0.2]),
    "division": (10, ("mass", "mean", "variance"), [np.exp(10), 1, 1 / 3]),
    "immigration": (24, ("mass", "mean", "variance"), [4, 0.5, 0.62]),
    "telegraph": (10, ("mean", "variance", "population_mass"), BETA),
}
"""For each standard problem an end, some series, and their exact values there."""


@rows(
    "name, scheme",
    [("telegraph", "paper"), ("division", "remap")],
    [(name, "paper") for name in SETTLED if name != "telegraph"]
    + [(name, "remap") for name in SETTLED if name not in ("division", "shot_noise")]
    + [("resetting", "implicit"), ("immigration", "implicit"), ("shot_noise", "fifth")],
)
def test_the_standard_problems(name, scheme):
    end, names, exact = SETTLED[name]
    result = mf.solve(read(name), end=end, scheme=scheme)
    assert last(result, *names) == pytest.approx(exact, rel=5e-3)
    assert result["minimum"].min() >= 0


@first_quick("name", ["immigration", *(name for name in SETTLED if name != "immigration")])
def test_their_stationary_states(name):
    _, names, exact = SETTLED[name]
    result = mf.steady(read(name), eigenvalues=2)
    if name == "division":
        assert result.summary["decay_rate"] == pytest.approx(-1)
        exact = [1, *exact[1:]]
    assert last(result, *names) == pytest.approx(exact, rel=1e-3)
    slowest = {"bursts": -1, "immigration": -0.5, "selection": -0.4, "telegraph": -1}
    if name in slowest:
        assert result.summary["eigenvalues"][0] == pytest.approx([slowest[name], 0], abs=1e-3)


@first_quick("name", ["telegraph", *(name for name in SETTLED if name != "telegraph")])
def test_their_particles(name):
    end, names, exact = SETTLED[name]
    result = mf.simulate(read(name), end=end, count=2000, replicas=16, estimate_error=False)
    # The errors of 32,000 cells, with as much again for the copies among them.
    spread = np.sqrt(result.variance.values[-1] / 32_000)
    errors = {"mean": 2 * spread, "variance": 4 * spread**2 * np.sqrt(32_000)}
    errors |= {"firing_rate": [0.003], "population_mass": [5e-4] * 2}
    errors |= {"mass": result.data.get("mass_error", [0])[-1] + 1e-4 * exact[0]}
    allowed = 3 * np.concatenate([np.ravel(errors[each]) for each in names])
    assert (np.abs(np.subtract(last(result, *names), exact)) < allowed).all()


@first_quick("name", ["bursts", "immigration", "selection", "division"], count=0)
def test_the_order_in_space(name):
    smooth = read(name)
    if name == "division":
        smooth = smooth.replace(initial={"size": Normal(2, variance=0.1)})
    result = mf.converge(smooth, grids=[128, 256, 512, 1024], end=0.5, precision="float64")
    assert result["order"].sel(norm="L1")[-1] > 1.8


@pytest.mark.slow
def test_small_and_frequent_jumps():
    jump = {
        "rate": 400,
        "draw": {"s": {"law": "exponential", "mean": 0.0075}},
        "set": {"x": "x + s"},
    }
    result = mf.solve(model("-x", (0, 25), (2, 0.1), jumps=[jump]), end=10, tolerance=0.005)
    assert last(result, "mean", "variance") == pytest.approx([3, 0.0225], rel=0.01)


LAWS = {
    "a": ({"law": "normal", "mean": "m", "sd": 0.3}, 0.2, 0.13),
    "b": ({"law": "uniform", "lower": -0.6, "upper": 0}, -0.3, 0.12),
    "c": ({"law": "values", "values": [-0.5, "2*m"], "weights": [1, 3]}, 0.175, 0.1825),
}
"""Laws, with their first two moments where m is 0.2."""


@pytest.mark.slow
@first_quick("solver", ["paper", "particles", "remap", "fifth"])
def test_each_law_at_a_rate_that_changes_in_time(solver):
    """A compound Poisson process adds ∫λ E s to the mean and ∫λ E s² to the variance."""
    jumps = [{"rate": "2*(t < 0.3) + t", "draw": {"a": LAWS["a"][0]}, "set": {"x": "x + a"}}]
    jumps += [{"rate": 1, "draw": {k: LAWS[k][0] for k in "bc"}, "set": {"x": "x + b + c"}}]
    result = run(solver, model(parameters={"m": 0.2}, jumps=jumps), 1)
    both = 0.12 + 0.1825 - 2 * 0.3 * 0.175
    exact = [1.1 * 0.2 - 0.125, 0.2 + 1.1 * 0.13 + both]
    assert last(result, "mean", "variance") == pytest.approx(
        exact, abs=0.01 if solver == "particles" else 5e-4
    )


@pytest.mark.slow
@first_quick("solver", ["remap", "particles", "paper", "implicit"])
def test_a_jump_in_two_variables_at_a_rate_that_reads_a_field(solver):
    """The mean of x obeys m′ = m(1 − m)/2, and the same jumps count themselves in y."""
    both = Equations(
        variables={"x": [-3, 3], "y": [-3, 7]},
        fields={"m": "x"},
        drift={"x": 0, "y": 0},
        jumps=[{"rate": "m", "set": {"x": "(x + 1)/2", "y": "y + 0.5"}}],
        initial={"x": {"mean": 0.5, "variance": 0.2}, "y": {"mean": 0, "variance": 0.2}},
    )
    result = (
        run(solver, both, 1, grid=mf.Grid(96)) if solver != "particles" else run(solver, both, 1)
    )
    exact = [1 / (1 + np.exp(-0.5)), np.log((1 + np.exp(0.5)) / 2)]
    assert last(result, "mean") == pytest.approx(
        exact, abs=0.006 if solver == "particles" else 1e-3
    )


@pytest.mark.slow
@first_quick("solver", ["paper", "particles", "remap"])
def test_jumps_round_a_circle(solver):
    circle = {"range": [0, 2 * np.pi], "periodic": True}
    turning = model(0, circle, (3, 0.2), jumps=[{"rate": 1, "set": {"x": "x + 5"}}])
    exact = np.exp(3j - 0.1 + np.exp(5j) - 1)
    found = last(run(solver, turning, 1), "readout", "order_parameter")
    assert found == pytest.approx(
        [exact.real, abs(exact)], abs=0.008 if solver == "particles" else 5e-4
    )


@pytest.mark.filterwarnings("ignore:The grid is too coarse")  # the reset leaves a point mass
@first_quick("solver", ["paper", "particles", "implicit", "steady"])
@pytest.mark.parametrize("wall", ["absorbing", {"reset": 0.05, "refractory": 0.5}])
def test_jumps_past_an_exit(solver, wall):
    """From 0.05, the third jump of 0.4 passes 1. So that takes three waits of ½."""
    jumps = [{"rate": 2, "set": {"x": "x + 0.4"}}]
    counting = model(0, {"range": [-0.5, 1], "upper": wall}, (0.05, 4e-4), jumps=jumps)
    if solver == "steady" and wall == "absorbing":
        counting = model(
            0,
            {"range": [0, 1], "upper": wall},
            (0.5, 0.01),
            jumps=[{"rate": 2, "set": {"x": 2}}],
            diffusion={"x": 0.01},
        )
        assert mf.steady(counting).summary["decay_rate"] > 2
        return
    if solver == "steady":
        counting = model(
            0, {"range": [-0.5, 1], "upper": wall}, (0.05, 0.01), jumps=jumps, diffusion={"x": 1e-4}
        )
        assert mf.steady(counting).summary["firing_rate"] == pytest.approx(0.5, rel=0.01)
        return
    grid = {} if solver == "particles" else {"grid": mf.Grid(400)}
    result = run(solver, counting, 12, discard=9, **grid)
    key, exact = ("mean_passage_time", 1.5) if wall == "absorbing" else ("firing_rate", 0.5)
    assert result.summary[key] == pytest.approx(exact, rel=0.01)
    if solver != "particles":
        gone = (
            result["absorbed"].sum(["variable", "end"])
            if wall == "absorbing"
            else result["refractory"]
        )
        np.testing.assert_allclose(result["mass"] + gone, 1, atol=1e-5)


def epidemic(**shared):
    """The susceptible fall ill at a rate in proportion to the ill, and x is then set back to 0."""
    cell = {"variables": {"x": [-3, 3]}, "drift": {"x": "1 - x"}, "diffusion": {"x": 0.1}}
    cell |= {"initial": {"x": {"mean": 1, "variance": 0.1}}}
    entries = {
        "well": cell
        | {"share": 0.9, "jumps": [{"rate": "beta*N", "to": "ill", "set": {"x": "x - 1"}}]},
        "ill": cell | {"share": 0.1, "totals": {"N": 1}, "jumps": [{"rate": 1, "to": "over"}]},
        "over": cell | {"share": 0},
    }
    return Populations(populations=entries, parameters={"beta": 3} | shared)


def epidemic_course(beta, end):
    """The three shares, and the mean of x among the ill."""

    def rate(_, state):
        well, ill, _, total = state
        new = beta * well * ill
        return [-new, new - ill, ill, ill - 2 * total]

    *shares, total = scipy.integrate.solve_ivp(
        rate, (0, end), [0.9, 0.1, 0, 0.1], rtol=1e-10, atol=1e-12
    ).y[:, -1]
    return shares, total / shares[1]


@first_quick("solver", ["paper", "particles", "remap", "implicit"], count=0)
def test_an_epidemic(solver):
    result, (shares, mean) = run(solver, epidemic(), 2, count=60_000), epidemic_course(3, 2)
    most = 0.01 if solver == "particles" else 2e-3 if solver == "implicit" else 5e-4
    assert last(result, "population_mass") == pytest.approx(shares, abs=most)
    assert last(result, "fields") == pytest.approx([shares[1]], abs=most)
    assert last(result, "mean")[1] == pytest.approx(mean, abs=2 * most)
    np.testing.assert_allclose(result["mass"], 1, atol=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_gradients(mode):
    """The mean is k·b(1 − e⁻ᵗ) + 2e⁻ᵗ."""
    jump = {"rate": "k", "draw": {"s": {"law": "exponential", "mean": "b"}}, "set": {"x": "x + s"}}
    bursts = model("-x", (0, 20), (2, 0.1), parameters={"k": 4, "b": 0.5}, jumps=[jump])
    solver = mf.pure_solve(bursts, end=1, grid=mf.Grid(128), mode=mode)
    slopes = (jax.jacfwd if mode == "forward" else jax.grad)(lambda p: solver(p)["mean"][-1, 0])
    found = slopes({"k": 4.0, "b": 0.5})
    assert [found["k"], found["b"]] == pytest.approx(np.array([0.5, 4]) * (1 - 1 / np.e), rel=0.01)


@pytest.mark.slow
def test_gradients_through_switching():
    solver = mf.pure_solve(epidemic(), end=1, grid=mf.Grid(32), mode="reverse")
    found = jax.grad(lambda beta: solver({"beta": beta})["population_mass"][-1, 1])(3.0)
    exact = (epidemic_course(3.01, 1)[0][1] - epidemic_course(2.99, 1)[0][1]) / 0.02
    assert found == pytest.approx(exact, rel=2e-3)


@pytest.mark.slow
def test_particles_that_jump_have_no_gradient():
    solver = mf.pure_simulate(
        model(parameters={"k": 1}, jumps=[{"rate": "k", "set": {"x": 0}}]), end=1, count=8
    )
    with pytest.raises(InputError, match="pure_solve"):
        jax.grad(lambda k: solver({"k": k})["mean"][-1, 0])(1.0)


class Gene(Model):
    k: float = 4.0
    variables = (Variable("x", 0, 25),)
    initial = {"x": Normal(2, variance=0.1)}  # noqa: RUF012
    processes = {  # noqa: RUF012
        "jumps": [{"rate": "opening", "draw": {"s": {"values": [1]}}, "set": {"x": "x + s"}}],
        "death": 0.5,
    }

    def opening(self, time, state, field):
        return self.k + 0 * state[0]

    def drift(self, time, state, field):
        return (-state[0],)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["remap", "particles"])
def test_a_class(solver):
    exact = [4 - 2 / np.e, 2 - 1.9 / np.e**2, np.exp(-0.5)]
    found = last(run(solver, Gene(), 1), "mean", "variance", "mass")
    assert found == pytest.approx(exact, rel=0.015 if solver == "particles" else 2e-3)


@pytest.mark.slow
def test_jumps_that_are_added_to_a_class():
    added = {"model": Gene(), "jumps": [{"rate": "N", "set": {"x": "x + 1"}}], "totals": {"N": 1}}
    found = last(run("remap", Populations(populations={"a": added}), 1), "mean", "fields")
    assert found == pytest.approx([4 - 4 / np.e + 2 * np.exp(-0.5), np.exp(-0.5)], rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "command, name",
    [
        (mf.simulate, "selection"),
        (mf.solve, "telegraph"),
        (mf.simulate, "telegraph"),
        (mf.solve, "common"),
        (mf.simulate, "shot_noise"),
        (mf.solve, "division"),
    ],
)
def test_a_stopped_run_ends_as_an_unbroken_one(command, name, tmp_path, signalling):
    settings = {"model": read(name), "end": 2, "save_every": 0.1, "estimate_error": False}
    command(**settings, output=tmp_path / "whole")
    signalling(15, 1)
    with pytest.raises(Interrupted):
        command(**settings, output=tmp_path / "broken")
    command(**settings, output=tmp_path / "broken", resume=True)
    assert_same(tmp_path / "whole", tmp_path / "broken")


@first_quick("solver", ["paper", "particles", "remap", "implicit"], count=2)
@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (
            {"jumps": [{"rate": "1 - 2*t", "set": {"x": "x/2"}}]},
            r"t = 0\.5.*jumps\.0\.rate=1 - 2\*t is negative",
        ),
        (
            {"jumps": [{"rate": 5, "set": {"x": "x + 4"}}]},
            r"jumps\.0\.set\.x=x \+ 4 takes cells out",
        ),
        pytest.param(
            {"jumps": [{"rate": 5, "set": {"x": "log(x)"}}]},
            r"set\.x=log\(x\) .* not finite",
            marks=pytest.mark.slow,
        ),
        pytest.param(
            {"death": "sqrt(x)"},
            r"death=sqrt\(x\) is negative or not finite",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_bad_formula_is_named(solver, keys, words):
    with pytest.raises(DivergenceError, match=words):
        run(solver, model(**keys), 1, count=1000)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"jumps": {"rate": 1}}, "must list"),
        ({"jumps": [{"rate": 1}]}, "changes nothing"),
        ({"jumps": [{"set": {"x": 0}}]}, r"jumps\.0\.rate needs a formula"),
        ({"jumps": [{"rate": 1, "sets": {"x": 0}}]}, "did you mean.*set"),
        ({"jumps": [{"rate": 1, "set": {"y": 0}}]}, r"jumps\.0\.set\.y"),
        (
            {"jumps": [{"rate": "s", "draw": {"s": {"values": [1]}}, "set": {"x": 0}}]},
            "cannot use s",
        ),
        ({"jumps": [{"rate": 1, "draw": {"x": {"values": [1]}}, "set": {"x": 0}}]}, "x is drawn"),
        ({"jumps": [{"rate": 1, "draw": {"s": {"law": "gamma"}}, "set": {"x": 0}}]}, "exponential"),
        (
            {"jumps": [{"rate": 1, "draw": {"s": {"law": "uniform"}}, "set": {"x": 0}}]},
            "lower and upper",
        ),
        ({"jumps": [{"rate": 1, "offspring": 1.5}]}, "offspring"),
        ({"jumps": [{"rate": 1, "to": "other"}]}, "no such population"),
        ({"sources": [{"rate": "x", "at": {"x": 0}}]}, "cannot use x"),
        ({"sources": [{"rate": 1}]}, r"sources\.0\.at\.x is missing"),
        ({"sources": [{"rate": 1, "at": {"x": 9}}]}, r"sources\.0\.at\.x"),
        ({"common_diffusion": {"y": 1}}, r"common_diffusion\.y"),
    ],
)
def test_a_mistake_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        mf.solve(model(**keys))


def test_names_that_are_keys_may_still_be_parameters():
    named = model("-death*x", parameters={"death": 2, "jumps": 1})
    assert not named.parsed_processes and named.replace(death=3).parameters["death"] == 3


@pytest.mark.parametrize("name", [*SETTLED, "common", "collapsing_bounds", "keller_segel"])
def test_a_description_gives_the_same_model(name):
    original = read(name)
    again = type(original).from_description(original.describe())
    assert again.describe() == original.describe()
    assert again.parsed_processes == original.parsed_processes
