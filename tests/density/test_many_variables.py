"""Densities of five and six variables."""

import numpy as np
import pytest

import meanfield as mf
from meanfield.errors import InputError
from tests.support import manual, problems, rows


def chain(size, **more):
    """Each variable follows the one before, and the first decays."""
    names = "abcdefg"[:size]
    return mf.models.Equations(
        variables={name: [-4, 6] for name in names},
        drift={
            name: f"{before} - {name}" for before, name in zip("0" + names, names, strict=False)
        },
        diffusion=dict.fromkeys(names, 0.05),
        initial={name: {"mean": 2 * (name == "a"), "variance": 0.05} for name in names},
        **more,
    )


def true_error(result):
    size = result.mean.shape[1]
    drift, each = np.eye(size, k=-1) - np.eye(size), np.full(size, 0.05)
    return problems.gap(
        result, *problems.linear(result.time.values, drift, each, 2 * np.eye(size)[0], each)
    )


def assert_as_stated(start, result, true):
    stated = manual.row("validation.md", "With default cells", start)[-2:]
    assert true < result.summary["error"]
    found = result.summary["error"], true
    assert found == pytest.approx([float(cell.split(",")[0]) for cell in stated], rel=0.2)


@rows("size, start", [], [(5, "A linear chain of five"), (6, "A linear chain of six")])
def test_a_linear_chain_has_its_exact_moments(size, start):
    result = mf.solve(chain(size), end=6, save_every=0.5, scheme="remap")
    assert true_error(result) < 0.01 and result["minimum"].min() >= 0
    assert_as_stated(start, result, true_error(result))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::meanfield.errors.AccuracyWarning")
def test_goldbeters_clock_agrees_with_particles_within_its_error(tmp_path):
    model = problems.read("drosophila")
    density = mf.solve(model, end=24, scheme="remap")
    cells = mf.simulate(model, end=24, count=100_000)
    true = problems.gap(density, cells.mean.values, cells.variance.values)
    assert_as_stated("Goldbeter", density, true)
    assert "joint" in density.plot(tmp_path)


@pytest.mark.slow
def test_a_tolerance_chooses_remap():
    result = mf.solve(chain(5), end=1, tolerance=0.02)
    assert result.summary["chosen"]["scheme"] == "remap" and true_error(result) < 0.02


@pytest.mark.parametrize(
    ("command", "size", "keys", "message"),
    [
        (mf.solve, 6, {"scheme": "remap", "grid": mf.Grid(128)}, r"GB.*use grid.cells=\d\d or"),
        (mf.solve, 5, {}, "takes 4 variables at most.*use scheme=remap"),
        (mf.solve, 7, {"scheme": "remap"}, "6 in a run of scheme=remap"),
        (mf.steady, 5, {}, "4 at most"),
    ],
)
def test_what_cannot_run_is_refused_at_once(command, size, keys, message):
    with pytest.raises(InputError, match=message):
        command(chain(size), **keys)


def test_a_term_that_only_other_schemes_follow_is_left_to_particles():
    with pytest.raises(InputError, match="use simulate"):
        mf.solve(chain(5, correlations=[["a", "b", 0.5]]), scheme="remap")
