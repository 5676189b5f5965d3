"""The measures of a run, from series that are made up."""

import numpy as np
import pytest
import xarray as xr

from meanfield.analysis.summary import measures


def summary(lag, end, discard, shifts):
    """The measures of a wave whose peak comes `lag(time)` hours late."""
    time = np.arange(end + 1.0)
    wave = 2 + np.cos(2 * np.pi * (time - lag(time)) / 24)
    by_variable = (("time", "variable"), wave[:, None])
    arrays = {"readout": ("time", wave), "mean": by_variable, "variance": by_variable}
    data = xr.Dataset(arrays, {"time": time, "variable": ["x"]}, {"readout": "x"})
    light = {"shape": "sine", "period": 24, "level": 0.5, "shifts": shifts}
    return measures(data, {"time": {"discard": discard}, "light": light})


@pytest.mark.parametrize(("end", "discard"), [(960, 120), (960, 250), (600, 100), (600, 400)])
@pytest.mark.parametrize("delay", [8, -8])
def test_entrainment_is_not_judged_across_a_shift(end, discard, delay):
    def lag(time):
        return delay * (1 - np.exp(-np.maximum(time - 240, 0) / 120))

    found = summary(lag, end, discard, [[240, delay]])
    assert (found["days_to_reentrain"], found["entrained"]) == (10, 1)
    assert found["amplification"] == pytest.approx(4, rel=0.01)


def test_a_free_rhythm_that_slips_past_the_goal_has_not_reentrained():
    found = summary(lambda time: time / 24 * 0.1, 960, 100, [[240, 2.5]])
    assert (found["days_to_reentrain"], found["entrained"]) == (None, 0)


def test_a_shift_after_the_end_changes_nothing():
    found = summary(np.zeros_like, 240, 48, [[500, 8]])
    assert (found["days_to_reentrain"], found["entrained"]) == (None, 1)
