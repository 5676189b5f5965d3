"""Figures, drawn from a result's data alone."""

import functools
import io
from collections.abc import Callable
from pathlib import Path

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from meanfield.analysis import views
from meanfield.plotting import (
    actogram,
    bifurcations,
    cells,
    crossings,
    cycles,
    densities,
    fits,
    populations,
    scans,
    schedules,
    series,
    steady,
    style,
    validation,
)

Drawing = Callable[[Figure, xr.Dataset], None]

POOLED = {"first_passage", "firing_rate", "actogram", "cycle", "phase_response", "convergence"}
POOLED |= {"size", "bifurcations", "thresholds", "scan", "tongue", "fit", "control"}
"""The figures that show several populations together. The others are drawn for each."""

MAX_POPULATIONS = 4
"""So many of a result's populations get figures of their own."""


def drawings(data: xr.Dataset) -> dict[str, Drawing]:
    """The figures that suit `data`, by name, with the most telling one first."""
    found = {name: drawing for name, drawing, suits in _candidates(data) if suits}
    if not (names := views.populations(data)) or not (own := found.keys() - POOLED):
        return found
    pooled = {name: drawing for name, drawing in found.items() if name in POOLED}
    if "firing_rate" in pooled and data.attrs["command"] in ("solve", "simulate", "control"):
        pooled["firing_rate"] = populations.firing
    if "population_readout" in data and data.sizes["time"] > 1:
        rhythmic = not pooled.keys() & {"first_passage", "firing_rate", "cycle", "control"}
        readouts: dict[str, Drawing] = {"populations": populations.readouts}
        pooled = readouts | pooled if rhythmic else pooled | readouts
    for population in names[:MAX_POPULATIONS]:
        for name, drawing in drawings(views.of_population(data, population)).items():
            if name in own | {"actogram"}:
                pooled[f"{name}_{population}"] = functools.partial(_within, population, drawing)
    return pooled


def _within(population: str, drawing: Drawing, figure: Figure, data: xr.Dataset) -> None:
    drawing(figure, views.of_population(data, population))


def _candidates(data: xr.Dataset) -> list[tuple[str, Drawing, object]]:
    lasts, several = data.sizes.get("time", 0) > 1, data.sizes.get("variable", 0) > 1
    crossed: list[tuple[str, Drawing, object]] = [
        ("first_passage", crossings.first_passage, lasts and "absorbed" in data),
        ("firing_rate", crossings.firing, lasts and "firing_rate" in data),
        ("size", series.size, lasts and _changes_size(data)),
    ]
    match data.attrs["command"]:
        case "bifurcate":
            return [
                ("bifurcations", bifurcations.diagram, True),
                ("thresholds", bifurcations.thresholds, "threshold" in data),
                ("firing_rate", bifurcations.firing_rate, "firing_rate" in data),
            ]
        case "steady":
            return [("steady", steady.steady, True), ("joint", steady.joint, several)]
        case "cycle":
            return [
                ("cycle", cycles.orbit, True),
                ("phase_response", cycles.phase_response, "phase" in data.dims),
                ("marginals", densities.marginals, "window" in data),
            ]
        case "scan":
            keys = {style.config(data)[key] for key in ("parameter", "second_parameter")}
            lit = keys == {"light.period", "light.level"} and "entrained" in data
            return [("scan", scans.scan, True), ("tongue", scans.tongue, lit)]
        case "fit":
            return [("fit", fits.wells if "well" in data.dims else fits.fit, True)]
        case "converge":
            return [("convergence", validation.convergence, True)]
        case "compare":
            return [
                *crossed,
                ("means", validation.means, True),
                ("marginals", validation.marginals, True),
                ("divergence", validation.divergence, True),
                ("errors", validation.mean_errors, True),
            ]
    return [
        ("control", schedules.control, "piece" in data.dims),
        *crossed,
        ("means", series.means, True),
        ("variances", series.variances, True),
        ("marginals", densities.marginals, lasts),
        ("joint", densities.joint, several),
        ("traces", cells.traces, "trace" in data),
        ("raster", cells.raster, "trace" in data and lasts and data.sizes["cell"] > 1),
        ("tissue", cells.tissue, "position" in data),
        ("actogram", actogram.actogram, actogram.day_length(data)),
    ]


def _changes_size(data: xr.Dataset) -> bool:
    shares = data.get("population_mass")
    switches = (
        shares is not None and "absorbed" not in data and np.ptp(shares.values, 0).max() > 1e-3
    )
    return "mass" in data and (switches or "turnover" in data.attrs)


def preview(data: xr.Dataset) -> tuple[str, bytes]:
    """The first figure's name, and its PNG image."""
    (name, drawing), stream = next(iter(drawings(data).items())), io.BytesIO()
    with matplotlib.rc_context(style.SETTINGS):
        figure = Figure()
        drawing(figure, data)
        _write(figure, stream)
    return name, stream.getvalue()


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


def _write(figure: Figure, path: Path | io.BytesIO) -> None:
    """`savefig` would draw everything twice."""
    usual, figure.dpi = figure.dpi, style.SETTINGS["savefig.dpi"]
    FigureCanvasAgg(figure).print_png(path, pil_kwargs={"compress_level": 2})
    figure.dpi = usual
