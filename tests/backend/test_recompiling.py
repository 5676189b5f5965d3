"""New numbers need no new code, and code that was compiled for others gives the right answer."""

import collections
import functools
from unittest import mock

import numpy as np
import pytest

import meanfield as mf
from meanfield.backend import cache, executables, programs
from meanfield.models import Equations
from meanfield.runs.run import Run
from tests.support import first_quick


def no_compiling():
    return mock.patch.object(programs.Program, "lower", side_effect=AssertionError("compiled"))


def wiener(low, high, start, **ends):
    return Equations(
        variables={"x": {"range": [low, high], **ends}},
        drift={"x": 0.5},
        diffusion={"x": 0.5},
        initial={"x": start},
    )


def density(name, step_error=None):
    scheme = mf.Scheme.named(name, **{"step_error": step_error} if step_error else {})
    return functools.partial(mf.solve, grid=mf.Grid(64), scheme=scheme, estimate_error=False)


CELLS = functools.partial(mf.simulate, count=20_000, max_step=0.01, estimate_error=False)


@first_quick(
    "first, second, within",
    [
        (density("implicit"), density("implicit", 1e-3), 0.003),
        (density("paper"), density("paper"), 0.003),
        (CELLS, CELLS, 0.012),
    ],
    count=2,
    ids=["implicit", "paper", "particles"],
)
def test_a_second_first_passage_has_its_own_bounds_start_and_end(first, second, within):
    exits = {"lower": "absorbing", "upper": "absorbing"}
    first(wiener(-1, 1, 0.1, **exits), end=5)
    with no_compiling():
        result = second(wiener(-0.5, 1.5, -0.1, **exits), end=7)
    # Wald's chance of reaching the upper bound first.
    assert result["absorbed"][-1, 0, 1] == pytest.approx(np.expm1(-0.4) / np.expm1(-2), abs=within)


def test_a_moving_window_stops_at_the_second_runs_walls_and_takes_its_step_error():
    density("remap")(wiener(-1, 1, {"mean": 0, "variance": 0.01}), end=1)
    model = wiener(2, 5, {"lower": 2.5, "upper": 3})
    with no_compiling():
        loose, tight = (density("remap", error)(model, end=20) for error in (1e-3, 1e-5))
    assert tight.summary["steps"] > 2 * loose.summary["steps"]
    # The density settles on exp(x) between the walls.
    assert tight.mean[-1, 0] == pytest.approx(4 + 3 / np.expm1(3), abs=0.005)


@pytest.mark.slow
def test_a_second_stationary_density_has_its_own_walls():
    mf.steady(wiener(-1, 1, 0.1))
    with no_compiling():
        result = mf.steady(wiener(2, 5, {"lower": 2.5, "upper": 3}))
    assert result.mean.values.ravel()[0] == pytest.approx(4 + 3 / np.expm1(3), abs=0.001)


def test_a_second_scan_of_cells_has_its_own_walls():
    settings = {"parameter": "seed", "values": [0, 1], "count": 2000, "max_step": 0.01, "end": 12}
    mf.scan(wiener(-1, 1, 0.1), **settings, estimate_error=False)
    with no_compiling():
        result = mf.scan(wiener(2, 5, 3), **settings, estimate_error=False)
    assert result.mean[:, -1].mean() == pytest.approx(4 + 3 / np.expm1(3), abs=0.04)


@pytest.mark.slow
def test_a_second_orbit_has_its_own_range():
    def orbit(low, high):
        model = Equations(
            variables={"x": [low, high]},
            parameters={"L": 0},
            drift={"x": "L - x"},
            diffusion={"x": 0.05},
            initial={"x": {"mean": 0, "variance": 0.05}},
        )
        light = mf.Light("square", level=1, period=2)
        return mf.cycle(model, light=light, grid=mf.Grid(96), estimate_error=False)

    orbit(-0.5, 0.6)
    with no_compiling():
        result = orbit(-2, 3)
    assert result.summary["amplitude"] == pytest.approx(np.tanh(0.5), abs=0.002)


def test_a_users_class_still_reads_its_ranges_as_plain_numbers():
    class Mine(Equations):
        def drift(self, time, state, field):
            return [float(self.domain.mean()) - state[0]]

    model = Mine(variables={"x": [2, 6]}, drift={"x": 0}, diffusion={"x": 0.1})
    assert density("implicit")(model, end=10).mean[-1, 0] == pytest.approx(4, abs=0.001)


@pytest.mark.slow
@pytest.mark.parametrize(
    "run, precision",
    [(functools.partial(mf.solve, scheme="implicit"), "float64"), (mf.simulate, "float32")],
    ids=["density", "particles"],
)
def test_a_second_core_compiles_the_check_before_the_first_step(run, precision, monkeypatch):
    monkeypatch.setattr(programs, "_loaded", collections.OrderedDict())
    monkeypatch.setattr(executables, "read", lambda *_: None)
    monkeypatch.setattr(cache, "cores", lambda: 2)
    compile_, stepping, events = programs._compile, Run.stepping, []

    def noted(lowered, large):
        events.append("loop" if "stablehlo.while" in lowered.as_text() else "other")
        return compile_(lowered, large)

    monkeypatch.setattr(programs, "_compile", noted)
    monkeypatch.setattr(Run, "stepping", lambda self: events.append("step") or stepping(self))
    result = run(wiener(-1, 1, 0.1), end=4, precision=precision)
    before, after = events[: events.index("step")], events[events.index("step") :]
    assert before.count("loop") >= 2 and "loop" not in after
    assert result.mean.dtype == precision and 0 < result.summary["error"] < 0.02
    assert result.mean[-1, 0] == pytest.approx(1 / np.tanh(1) - 1, abs=0.02)
