import numpy as np
import pytest
from matplotlib import pyplot
from PIL import Image

import meanfield as mf
from tests.support import ROOT, first_quick, line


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


@pytest.mark.slow
def test_one_variable_with_an_awkward_unit(tmp_path):
    model = line(lambda t, x, m: 1 - x, 0.1)
    model = model.replace(variables=(mf.models.Variable("x", -3, 3, unit=r"$\oops$"),))
    result = mf.solve(model, end=2)
    assert list(result.plot(tmp_path)) == ["means", "variances", "marginals"]
    result.animate(tmp_path / "density.gif")
    with Image.open(tmp_path / "density.gif") as animation:
        assert animation.n_frames == 3


@pytest.mark.slow
@first_quick("tissue", ["slice", "lobes"])
def test_a_lit_tissue(tmp_path, tissue):
    gradient = {"omega": mf.diversity.Gradient(0.25, 0.27)}
    light = mf.Light("square", 0.2, day=7.5)
    model = mf.models.Kuramoto(D=0)
    result = mf.simulate(
        model, tissue=tissue, diversity=gradient, light=light, end=144, save_every=3
    )
    figures = result.plot(tmp_path)
    assert {"traces", "raster", "tissue", "actogram"} <= figures.keys()
    level, phase = (axes.collections[0] for axes in figures["tissue"].axes[:2])
    assert len(level.get_offsets()) == len(mf.Tissue.named(tissue))
    # Faster cells, which are higher up, lag less.
    assert np.corrcoef(phase.get_offsets()[:, 1], phase.get_array())[0, 1] < -0.8
    first_day = figures["actogram"].axes[0].collections[0].get_paths()[0].vertices[:, 0]
    assert first_day.max() == pytest.approx(7.5, abs=0.2)
    mf.Result(result.data.isel(time=slice(4))).animate(tmp_path / "tissue.gif")
    with Image.open(tmp_path / "tissue.gif") as animation:
        assert animation.n_frames == 4


def test_a_phase_has_no_plain_mean_and_a_bifurcation_ends_the_stable_line():
    figures = mf.load(ROOT / "tests/released/format-1/solve").plot()
    assert not figures["marginals"].axes[0].lines
    assert figures["means"].axes[0].lines[0].get_label() == "mean cos theta"
    diagram = mf.load(ROOT / "tests/released/format-1/bifurcate").plot()["bifurcations"]
    lines = {line.get_label(): line.get_xydata() for line in diagram.axes[0].lines}
    np.testing.assert_array_equal(lines["stable state"][-1], lines["Hopf at 1.633"][0])
    pyplot.close("all")


def test_a_diagram_does_not_magnify_rounding():
    data = mf.load(ROOT / "tests/released/format-1/bifurcate").data
    for name in ("mean", "bifurcation_mean", "peak", "trough"):
        data[name] = 1e-7 * data[name]
    axes = mf.Result(data.assign(variance=1 + 0 * data["variance"])).plot()["bifurcations"].axes[0]
    assert np.ptp(axes.get_ylim()) == pytest.approx(0.1)
    pyplot.close("all")
