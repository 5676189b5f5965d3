"""A user's code is traced again when what it reads has changed, and only then."""

import os
from unittest import mock

import jax
import numpy as np
import pytest

import meanfield as mf
from meanfield.backend import programs
from meanfield.initial import Normal
from meanfield.models import Equations, Model, Variable
from meanfield.models.boundaries import Boundary
from meanfield.population.contents import edition
from tests.support import first_quick

RATE, RATES, FLOOR = 2.0, np.array([2.0]), 0.25


class Decay(Model):
    variables = (Variable("x", -3, 3),)
    initial = {"x": Normal(1, variance=1e-2)}  # noqa: RUF012
    D: float = 0.05

    def drift(self, time, state, field):
        return (-RATE * state[0],)

    def diffusion(self, time, state, field):
        return (self.D,)


def by_run(command, **settings):
    return lambda: -np.log(command(Decay(), end=0.5, **settings)["mean"][-1, 0]) / 0.5


def by_scan():
    found = mf.scan(Decay(), parameter="D", values=[0.04, 0.05], end=0.5, estimate_error=False)
    return -np.log(found.mean[0, -1, 0]) / 0.5


RATE_FOUND = {
    "solve": by_run(mf.solve, scheme="implicit", estimate_error=False),
    "simulate": by_run(mf.simulate, count=100_000, estimate_error=False),
    "paper": by_run(mf.solve),
    "remap": by_run(mf.solve, scheme="remap"),
    "pure_solve": by_run(lambda *model, **keys: mf.pure_solve(*model, **keys)()),
    "scan": by_scan,
    "steady": lambda: -mf.steady(Decay()).summary["eigenvalues"][0][0],
    "bifurcate": lambda: -mf.bifurcate(Decay(), parameter="D", points=2)["growth_rate"].max(),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:There is no bifurcation")
@first_quick("command", list(RATE_FOUND))
def test_a_class_that_reads_a_global_follows_it(monkeypatch, command):
    for rate in (2.0, 3.0):
        monkeypatch.setitem(globals(), "RATE", rate)
        assert float(RATE_FOUND[command]()) == pytest.approx(rate, rel=0.01)


def test_whatever_a_model_reads_makes_a_new_edition_and_its_parameters_do_not(monkeypatch):
    cell, helper = [1.0], jax.jit(lambda x: RATE * x)

    class Reading(Decay):
        gain = 1.0

        def drift(self, time, state, field):
            factor = cell[0] * self.gain * float(os.environ.get("GAIN", 1))
            return (factor * helper(state[0]) + np.interp(0.5, [0], RATES),)

    seen = [edition(Reading())]
    assert edition(Reading(D=0.3)) == seen[0] and edition(mf.models.Goodwin()) is None
    for change in (
        lambda: cell.insert(0, 1 + 1e-12),
        lambda: monkeypatch.setattr(Reading, "gain", 2.0),
        lambda: monkeypatch.setenv("GAIN", "5"),
        lambda: monkeypatch.setitem(globals(), "RATE", 7.0),
        lambda: monkeypatch.setitem(globals(), "RATES", RATES + 1),
        lambda: monkeypatch.setattr(Reading, "calculus", "stratonovich"),
        lambda: monkeypatch.setattr(Reading, "initial", {"x": Normal(0, variance=1)}),
        lambda: monkeypatch.setattr(Reading, "diffusion", lambda *_: (None,)),
    ):
        change()
        seen.append(edition(Reading()))
    assert len(set(seen)) == len(seen) and all(isinstance(each, str) for each in seen)


@pytest.mark.slow
def test_a_boundary_that_reads_a_global_follows_it_and_compiles_only_then(monkeypatch):
    class Stopping(Boundary):
        def confine(self, x, end):
            return jax.numpy.where(end.passed(x), FLOOR, x)

    x = Variable("x", 0, 1, at_lower=Stopping())
    model = Equations(variables={"x": x}, drift={"x": -1}, initial={"x": 0.05})

    def landed():
        settings = {"end": 0.1, "max_step": 0.1, "count": 1, "estimate_error": False}
        return float(mf.simulate(model, **settings, integrator="euler").mean[-1, 0])

    assert landed() == 0.25
    with mock.patch.object(programs, "_compile", side_effect=AssertionError("compiled")):
        assert landed() == 0.25
    monkeypatch.setitem(globals(), "FLOOR", 0.75)
    assert landed() == 0.75
