"""Light and protocols, in both solvers, on cells whose position is the integral of their input."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import meanfield as mf
from meanfield.core import timeline
from meanfield.initial import Normal
from meanfield.models import Goodwin, Model, Variable
from tests.support import first_quick


class Meter(Model):
    L: float = 0.0
    variables = (Variable("x", -5, 60),)
    initial = {"x": Normal(0, variance=0.25)}  # noqa: RUF012

    def drift(self, time, state, field):
        return (self.L,)


CASES = [
    ({"light": mf.Light("constant", 0.5)}, 25),
    ({"light": mf.Light("sine", 1, period=25)}, 25),
    ({"light": mf.Light("square", 1, day=7.3)}, 7.3 + 7.3 + 2),
    ({"light": mf.Light("clipped_sine", 1, period=25, day=10)}, 2 * 20 / np.pi),
    ({"light": mf.Light("square", 1, shifts=[(30.1, 9)])}, 12 + 6.1 + 12),
    ({"light": mf.Light("square", 1, shifts=[(20.5, -6)])}, 12 + 9.5 + 8),
    ({"protocols": [mf.Protocol("L", 1000, 17.123, 17.133)]}, 10),
    ({"protocols": [mf.Protocol("L", 1, 10), mf.Protocol("L", 0, 20.3, 45)]}, 15.3),
]


@pytest.mark.slow
@pytest.mark.parametrize(("forcing", "dose"), CASES)
def test_steps_land_on_every_switch(forcing, dose):
    settings = {"end": 50, "save_every": 25, **forcing}
    for result, tolerance in (
        (mf.simulate(Meter(), count=1, **settings), 1e-4),
        (mf.solve(Meter(), scheme="fifth", **settings), 1e-3),
    ):
        assert result.time.values.tolist() == [0, 25, 50]
        assert float(result.mean[-1, 0] - result.mean[0, 0]) == pytest.approx(dose, abs=tolerance)


@first_quick(("cells", "lit"), [(0.5, [1, 1, 0, 0]), ([1, 3], [0, 1, 0, 1])])
def test_light_on_some_cells(cells, lit):
    result = mf.simulate(Meter(), count=4, end=1, light=mf.Light("constant", 1, cells=cells))
    np.testing.assert_allclose(result["trace_readout"].diff("time")[0], lit, atol=1e-4)


@given(
    day=st.floats(0, 24),
    shifts=st.lists(st.tuples(st.floats(0, 100), st.floats(-30, 30)), max_size=3),
)
def test_a_square_wave_is_constant_between_its_stops(day, shifts):
    light = mf.Light("square", 1.0, day=day, shifts=shifts)
    stops = timeline.Schedule(100, 100).stops(light.switches(100)).times
    wide = np.diff(stops) > 0.01
    inside = np.linspace(stops[:-1][wide] + 1e-3, stops[1:][wide] - 1e-3, 9).astype("float32")
    assert not np.ptp(np.asarray(light.value(inside, inside)), axis=0).any()


@pytest.mark.slow
def test_the_density_and_the_cells_agree_under_light_and_a_drug():
    forcing = {"light": mf.Light("square", 0.2), "protocols": [mf.Protocol("K", 0.1, 10.5, 30)]}
    density = mf.solve(Goodwin(), scheme="fifth", end=48, estimate_error=False, **forcing)
    cells = mf.simulate(Goodwin(), count=10**5, end=48, **forcing)
    np.testing.assert_allclose(density.mean, cells.mean, atol=0.004)
    assert abs(density.mean - mf.solve(Goodwin(), scheme="fifth", end=48).mean).max() > 0.05
