"""The densities in the manual's table of exits, delays and general diffusion."""

import pytest

import meanfield as mf
from tests.support import manual
from tests.support.problems import read


def last(name):
    return lambda result: result[name][-1].item()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("row", "name", "changes", "end", "measure"),
    [
        (0, "first_passage", {}, 16, lambda result: result["mass"][1].item()),
        (1, "first_passage", {}, 16, lambda result: result.summary["mean_passage_time"]),
        (2, "integrate_and_fire", {"b": 0}, 20, last("firing_rate")),
        (3, "integrate_and_fire", {"b": 0.5}, 20, last("firing_rate")),
        (4, "integrate_and_fire", {"b": 1.5}, 20, last("firing_rate")),
        (5, "integrate_and_fire", {"b": 0, "pause": 0.5}, 20, last("firing_rate")),
        (6, "porous", {}, 6, last("variance")),
    ],
)
def test_a_default_run_is_as_accurate_as_stated(row, name, changes, end, measure):
    *_, exact, error, _ = manual.table("validation.md", "Density | Particles")[row]
    found = measure(mf.solve(read(name).replace(**changes), end=end))
    assert found == pytest.approx(float(exact), abs=5e-7 + float(exact) * manual.at_most(error))
