"""All of these features as classes, in files and checkpoints, and where they are refused."""

import signal
from typing import ClassVar

import jax
import numpy as np
import pytest

import meanfield as mf
from meanfield.core.timeline import Interval
from meanfield.density.problem import Problem
from meanfield.density.stepping import advance
from meanfield.initial import Normal
from meanfield.models import Absorbing, Delay, Equations, Flux, LocalDensity, Model, Reset, Variable
from meanfield.particles import flow
from meanfield.particles.network import Draw, Network
from meanfield.population import Population
from tests.support import assert_stays_on_a_gpu
from tests.support.problems import FOLDER, read
from tests.support.processes import assert_same

pytestmark = pytest.mark.filterwarnings("ignore:The grid is too coarse")

KEYS = {
    "variables": {
        "v": {
            "range": [-2, 1],
            "lower": "absorbing",
            "upper": {"reset": 0, "refractory": "2*rest", "jump": {"w": 0.2}},
        },
        "w": [-1, 1],
    },
    "parameters": {"rest": 0.1, "lag": 0.3, "c": 0.5},
    "fields": {"m": "v"},
    "fluxes": {"N": "v.upper"},
    "drift": {"v": "1 - v - delay(N, lag)", "w": "delay(m, 0.2) - w"},
    "diffusion": {"v": 0.5, "w": 0.1},
    "correlations": [["v", "w", "c"]],
    "initial": {"v": {"mean": 0, "variance": 0.05}, "w": {"mean": 0, "variance": 0.05}},
}


class Neuron(Model):
    rest: float = 0.1
    lag: float = 0.3
    c: float = 0.5

    variables = (
        Variable("v", -2, 1, at_lower=Absorbing(), at_upper=Reset(0, "2*rest", jump={"w": 0.2})),
        Variable("w", -1, 1),
    )
    initial: ClassVar = {"v": Normal(0, variance=0.05), "w": Normal(0, variance=0.05)}
    extra_fields = (Flux("v", "upper"), Delay(1, "lag"), Delay(0, 0.2))
    noise_correlations = (("v", "w", "c"),)

    def signal(self, state):
        return (state[0],)

    def drift(self, time, state, field):
        (v, w), (_, _, rate, mean) = state, field
        return 1 - v - rate, mean - w

    def diffusion(self, time, state, field):
        return 0.5, 0.1


class Porous(Model):
    variables = (Variable("x", -4, 4),)
    initial: ClassVar = {"x": Normal(0, variance=0.1)}
    extra_fields = (LocalDensity(),)

    def drift(self, time, state, field):
        return (-state[0],)

    def diffusion(self, time, state, field):
        return field


SOLVERS = {
    "simulate": lambda model, **more: mf.simulate(model, end=2, count=300, replicas=2, **more),
    "solve": lambda model, **more: mf.solve(model, end=2, grid=mf.Grid(24), **more),
}


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.filterwarnings("ignore:The error in a mean")  # it is coarse on purpose
def test_a_class_equals_its_file(solver):
    ours, theirs = (SOLVERS[solver](m, precision="float64") for m in (Neuron(), Equations(**KEYS)))
    for name in ("mean", "variance", "flux", "absorbed", "refractory"):
        np.testing.assert_allclose(ours[name], theirs[name], atol=1e-9)
    assert ours["refractory"][-1] > 0.01


@pytest.mark.slow
def test_a_local_density_in_a_class():
    assert mf.solve(Porous(), end=4).variance[-1].item() == pytest.approx(0.416017, rel=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.filterwarnings("ignore:The error in a mean")  # it is coarse on purpose
def test_resuming(tmp_path, signalling, solver):
    model = Equations(**KEYS)
    SOLVERS[solver](model, output=tmp_path / "whole")
    signalling(signal.SIGTERM, 4)
    with pytest.raises(mf.errors.Interrupted):
        SOLVERS[solver](model, output=tmp_path / "broken")
    SOLVERS[solver](model, output=tmp_path / "broken", resume=True)
    assert_same(tmp_path / "whole", tmp_path / "broken")


@pytest.mark.slow
def test_both_loops_lower_for_cuda_with_no_call_to_the_host():
    population, dtype = Population(Neuron(), count=8), np.dtype("f4")
    density = Problem.of(population, mf.Grid(8), "paper").start(1, dtype)
    assert_stays_on_a_gpu(advance, *density, Interval(*np.float32([0, 1, 0])), 9)
    cells = flow.Flow(Network.of(population, dtype), 8, "heun", slots=32)
    keys, interval = flow.replica_keys(0, np.arange(2)), flow.Interval(1, 9, 0.0, 0.1, 0.5)
    state = jax.eval_shape(flow.start, cells, Draw({}, None), keys)
    assert_stays_on_a_gpu(flow.advance, cells, Draw({}, None), keys, state, interval, 0)


def test_a_description_gives_the_model_back():
    model = Equations(**KEYS)
    again = Equations.from_description(model.describe())
    assert (again.variables, again.program) == (model.variables, model.program)


def test_the_command_line(meanfield, tmp_path):
    run = meanfield(
        "solve",
        f"model={FOLDER}/integrate_and_fire.yaml",
        "model.pause=0.5",
        "time.end=12",
        "output=a",
    )
    assert "firing rate" in run.out and "0.113" in run.out
    assert (tmp_path / "a" / "firing_rate.png").exists()
    meanfield("export", "a")
    assert "flux_v_upper" in (tmp_path / "a" / "series.csv").read_text()


def test_the_new_words_are_still_names():
    names = {"delay": 1, "density": 2, "fluxes": 3, "correlations": 4}
    drift = {"x": "delay*density + fluxes*correlations + delay(m, delay)"}
    model = Equations(variables={"x": [0, 1]}, parameters=names, fields={"m": "x"}, drift=drift)
    state = [np.float32(0.5)]
    assert Equations.from_description(model.describe()).drift(
        0, state, model.lone_field(state)
    ) == [14.5]


def variable(**keys):
    return {"variables": {**KEYS["variables"], "v": {"range": [-2, 1], **keys}}}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (variable(upper="absorb"), "must be reflecting, absorbing"),
        (variable(upper={"refractory": 1}), "must be reflecting, absorbing"),
        (variable(upper={"reset": 1}), "must lie between -2 and 1, and not on a wall"),
        (variable(upper={"reset": "w"}), "cannot use w"),
        (variable(upper={"reset": [0]}), "needs a number"),
        (variable(upper={"reset": 0, "refactory": 1}), "refractory"),
        (variable(upper={"reset": 0, "refractory": -1}), "must be 0 or more"),
        (variable(upper={"reset": 0, "jump": {"v": 1}}), "jump"),
        (variable(upper="absorbing", periodic=True), "is periodic"),
        (variable(lower="absorbing"), "no cell crosses the upper end of v"),
        ({"fluxes": {"N": "u"}}, "model.fluxes"),
        ({"density": "m"}, "m is in both fields and density"),
        ({"density": ["rho"]}, "one name"),
        ({"parameters": {"rest": 0, "lag": -1, "c": 0}}, "model.lag"),
        (
            {"drift": {"v": "delay(m, w)", "w": 0}},
            "lag must be a number or a formula of parameters",
        ),
        ({"drift": {"v": "delay(m)", "w": 0}}, "2 arguments"),
        ({"fields": {"m": "delay(v, 1)"}}, "cannot hold a delay"),
        ({"correlations": ["v", "w", 0.5]}, r"such as \[\[x, y"),
        ({"correlations": [["v", "v", 0.5]]}, "once too often"),
        ({"correlations": [["v", "w", 1.01]]}, "between -1 and 1"),
    ],
)
def test_bad_keys(changes, message):
    with pytest.raises(mf.errors.InputError, match=message):
        Equations(**KEYS | changes)


def line(**keys):
    return Equations(
        **{"variables": {"x": [0, 1]}, "drift": {"x": 0}, "diffusion": {"x": 1}} | keys
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mf.simulate(read("porous")), "Particles have no local density"),
        (lambda: mf.compare(read("porous")), "Particles have no local density"),
        (lambda: mf.scan(read("porous"), parameter="seed", values=[1, 2]), "no local density"),
        (lambda: mf.solve(line(drift={"x": "delay(x, 1)"})), "delayed variable.*use simulate"),
        (lambda: mf.steady(line(drift={"x": "delay(x, 1)"})), "delayed variable"),
        (lambda: mf.solve(line(kernels={"h": "x"}, drift={"x": "delay(h, 1)"})), "kernel's field"),
        (lambda: mf.solve(line(density="r", drift={"x": "r"}, diffusion={})), "shocks"),
        (lambda: mf.solve(line(density="r", diffusion={"x": "r"}, calculus="stratonovich")), "Itô"),
        (
            lambda: mf.solve(read("first_passage"), scheme="remap"),
            "absorbing wall; use scheme=fifth",
        ),
        (
            lambda: mf.solve(read("correlated"), scheme="remap"),
            "correlated noise; use scheme=fifth",
        ),
        (
            lambda: Problem.of(
                Population(read("first_passage")), mf.Grid(), "paper"
            ).require_runnable(np.dtype(float), devices=2),
            "needs devices=1",
        ),
        (
            lambda: mf.solve(Equations(**KEYS | {"diffusion": {"v": 1}})),
            "w, which has no diffusion",
        ),
        (lambda: mf.steady(Neuron()), "use solve or scan"),
        (lambda: mf.converge(read("delayed"), exact=True), "does without a delay"),
        (
            lambda: mf.solve(read("delayed"), light=mf.Light("sine", level=1, parameter="lag")),
            "sets a lag",
        ),
        (lambda: mf.solve(read("correlated"), protocols=[mf.Protocol("c", 2)]), "between -1 and 1"),
        (
            lambda: mf.bifurcate(read("integrate_and_fire"), parameter="b", system="particles"),
            "singly",
        ),
        (
            lambda: jax.jacfwd(
                lambda c: mf.pure_simulate(read("integrate_and_fire"), end=1, mode="forward")(
                    {"b": c}
                )["mean"].sum()
            )(0.1),
            "no derivative",
        ),
    ],
)
def test_what_cannot_work_is_refused(call, message):
    with pytest.raises(mf.errors.InputError, match=message):
        call()
