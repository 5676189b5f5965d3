"""Measures against one or two settings: of a scan, or of a sweep's jobs."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colors
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from meanfield.analysis.summary import HEADLINE
from meanfield.plotting import style

MAX_LINES = len(style.COLOURS)
MARKERS = "osD^v<>"


def scan(figure: Figure, data: xr.Dataset) -> None:
    config = style.config(data)
    keys = {"value": config["parameter"], "second_value": config["second_parameter"]}
    panels(figure, data[[name for name in HEADLINE if name in data]], keys, units(data))
    if "population" in data.dims and "second_value" not in data.dims:
        _add_populations(figure, data)


def _add_populations(figure: Figure, data: xr.Dataset) -> None:
    """Add each population's own measures to the panels of those of all cells."""
    shown = [name for name in HEADLINE if name in data and np.isfinite(data[name]).any()]
    for axes, name in zip(figure.axes, shown, strict=False):
        axes.lines[0].set(color="black", linestyle=":", label="all cells")
        own = data[f"population_{name}"].transpose("population", "value")
        for row, colour, marker in zip(own, style.COLOURS[:-1], MARKERS[1:], strict=False):
            label = row["population"].item()
            axes.plot(data["value"], row, color=colour, marker=marker, markersize=4, label=label)
    if shown:
        style.legend(figure, figure.axes[0])


def tongue(figure: Figure, data: xr.Dataset) -> None:
    """Arnold's: where the light entrains, against its period and its level."""
    data, axes = data.sortby(["value", "second_value"]), figure.subplots()
    swapped = style.config(data)["parameter"] == "light.level"
    table = data["entrained"].transpose(
        *(("value", "second_value") if swapped else ("second_value", "value"))
    )
    colours = colors.ListedColormap(["0.92", style.COLOURS[0]])
    axes.pcolormesh(table[table.dims[1]], table[table.dims[0]], table, cmap=colours, vmin=0, vmax=1)
    for number, words in ((1, "entrained"), (0, "not entrained")):
        axes.fill_between([], [], color=colours(number), label=words)
    axes.set(
        xlabel=style.label("period of the light", data.attrs["time_unit"]),
        ylabel="level of the light",
    )
    style.legend(figure, axes)


def units(data: xr.Dataset) -> dict[str, str]:
    swing = "1" if "order_parameter" in data else style.unit(data, data.attrs["readout"])
    return {"period": data.attrs["time_unit"], "amplitude": swing}


def panels(figure: Figure, data: xr.Dataset, keys: dict[str, str], units: dict[str, str]) -> None:
    """A panel for each array over `value` and perhaps `second_value`, which the `keys` name."""
    names = [str(name) for name in data if np.isfinite(data[name]).any()] or [str(next(iter(data)))]
    figure.set_size_inches(1.6 + 3.5 * len(names), 3.5)
    row = figure.subplots(1, len(names), squeeze=False)[0]
    mapped = data.sizes.get("second_value", 1) > MAX_LINES
    for axes, name in zip(row, names, strict=True):
        quantity = style.label(name.replace("_", " "), units.get(name, ""))
        labels = (style.literal(keys["value"]), style.literal(keys["second_value"] or ""))
        (colour_map if mapped else lines)(axes, data[name], quantity, *labels)
    if "second_value" in data.dims and not mapped:
        style.legend(figure, row[0])


def lines(axes: Axes, array: xr.DataArray, quantity: str, first: str, second: str = "") -> None:
    """An array against `value`, with a line for each `second_value`."""
    rows = array if "second_value" in array.dims else array.expand_dims(second_value=[""])
    for index, value in enumerate(rows["second_value"].values.tolist()):
        label = (
            style.literal(f"{second} = {value if isinstance(value, str) else format(value, 'g')}")
            if second
            else None
        )
        one = rows.isel(second_value=index)
        axes.plot(
            one["value"].values,
            one.values,
            marker=MARKERS[index % len(MARKERS)],
            markersize=4,
            label=label,
        )
    axes.set(xlabel=first, ylabel=quantity)


def colour_map(
    axes: Axes, array: xr.DataArray, quantity: str, first: str, second: str, **options: Any
) -> None:
    """An array over `value` and `second_value`, in grey where it has no value."""
    options = {"cmap": style.DENSITY_COLOURS, **options}
    values = array.transpose("second_value", "value").values
    image = axes.pcolormesh(
        array["value"].values, array["second_value"].values, values, shading="nearest", **options
    )
    axes.set(xlabel=first, ylabel=second, facecolor="0.85")
    axes.figure.colorbar(image, ax=axes, label=quantity)
