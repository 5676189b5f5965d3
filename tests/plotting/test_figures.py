import numpy as np
import pytest
from matplotlib import pyplot
from PIL import Image

import meanfield as mf
from tests.support import line


def test_figures_show_the_data_with_units(small_run):
    result, _ = small_run
    figures = result.plot()
    assert list(figures) == ["means", "variances", "marginals", "joint"]
    axes = figures["means"].axes[0]
    assert axes.get_xlabel() == "time (h)"
    np.testing.assert_array_equal(axes.lines[2].get_ydata(), result.mean.sel(variable="z"))
    assert figures["joint"].axes[0].get_ylabel() == "z (dimensionless)"
    pyplot.close("all")


@pytest.mark.parametrize("saves", [1, 2])
def test_a_run_that_has_barely_begun_can_be_drawn(small_run, tmp_path, saves):
    begun = mf.Result(small_run[0].data.isel(time=slice(saves)))
    assert {path.stem for path in map(tmp_path.joinpath, begun.plot(tmp_path))} == {
        path.stem for path in tmp_path.glob("*.png")
    }


def test_one_variable_with_an_awkward_unit(tmp_path):
    model = line(lambda t, x, m: 1 - x, 0.1)
    model = model.replace(variables=(mf.models.Variable("x", -3, 3, unit=r"$\oops$"),))
    result = mf.solve(model, end=2)
    assert list(result.plot(tmp_path)) == ["means", "variances", "marginals"]
    result.animate(tmp_path / "density.gif")
    with Image.open(tmp_path / "density.gif") as animation:
        assert animation.n_frames == 3
