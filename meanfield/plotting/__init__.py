"""Figures, drawn from a result's data alone."""

from collections.abc import Callable
from pathlib import Path

import matplotlib
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from meanfield.plotting import (
    actogram,
    bifurcations,
    cells,
    crossings,
    cycles,
    densities,
    fits,
    scans,
    series,
    steady,
    style,
    validation,
)

Drawing = Callable[[Figure, xr.Dataset], None]


def drawings(data: xr.Dataset) -> dict[str, Drawing]:
    """The figures that suit `data`, by name."""
    if data.attrs["command"] == "bifurcate":
        more: dict[str, Drawing] = (
            {"thresholds": bifurcations.thresholds} if "threshold" in data else {}
        )
        more |= {"firing_rate": bifurcations.firing_rate} if "firing_rate" in data else {}
        return {"bifurcations": bifurcations.diagram, **more}
    if data.attrs["command"] == "steady":
        return {
            "steady": steady.steady,
            **({"joint": steady.joint} if data.sizes["variable"] > 1 else {}),
        }
    if data.attrs["command"] == "cycle":
        more = {"phase_response": cycles.phase_response} if "phase" in data.dims else {}
        return {"cycle": cycles.orbit, **more} | (
            {"marginals": densities.marginals} if "window" in data else {}
        )
    if data.attrs["command"] == "scan":
        keys = {style.config(data)[key] for key in ("parameter", "second_parameter")}
        lit = keys == {"light.period", "light.level"} and "entrained" in data
        return {"scan": scans.scan, **({"tongue": scans.tongue} if lit else {})}
    if data.attrs["command"] == "fit":
        return {"fit": fits.fit}
    if data.attrs["command"] == "converge":
        return {"convergence": validation.convergence}
    crossed: dict[str, Drawing] = {}
    if "absorbed" in data and data.sizes["time"] > 1:
        crossed["first_passage"] = crossings.first_passage
    if "firing_rate" in data and data.sizes["time"] > 1:
        crossed["firing_rate"] = crossings.firing
    if data.attrs["command"] == "compare":
        return crossed | {
            "means": validation.means,
            "marginals": validation.marginals,
            "divergence": validation.divergence,
            "errors": validation.mean_errors,
        }
    found: dict[str, Drawing] = {"means": series.means, "variances": series.variances, **crossed}
    if data.sizes["time"] > 1:
        found["marginals"] = densities.marginals
    if data.sizes["variable"] > 1:
        found["joint"] = densities.joint
    if "trace" in data:
        found["traces"] = cells.traces
    if "trace" in data and min(data.sizes["time"], data.sizes["cell"]) > 1:
        found["raster"] = cells.raster
    if "position" in data:
        found["tissue"] = cells.tissue
    if actogram.day_length(data):
        found["actogram"] = actogram.actogram
    return found


def draw(data: xr.Dataset, folder: Path | None) -> dict[str, Figure]:
    """Draw every figure: into PNG files in `folder`, or else into pyplot."""
    figures = {}
    with matplotlib.rc_context(style.SETTINGS):
        for name, drawing in drawings(data).items():
            if folder is None:
                from matplotlib import pyplot  # picks a backend, which files do not need

                figure = pyplot.figure()
            else:
                figure = Figure()
            drawing(figure, data)
            if folder is not None:
                folder.mkdir(parents=True, exist_ok=True)
                _write(figure, folder / f"{name}.png")
            figures[name] = figure
    return figures


def _write(figure: Figure, path: Path) -> None:
    """`savefig` would draw everything twice."""
    usual, figure.dpi = figure.dpi, style.SETTINGS["savefig.dpi"]
    FigureCanvasAgg(figure).print_png(path, pil_kwargs={"compress_level": 2})
    figure.dpi = usual
