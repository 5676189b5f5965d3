"""The readout day under day, plotted twice so that a drifting phase can be followed."""

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.figure import Figure

from meanfield.plotting import style
from meanfield.population import Light

MAX_DAYS = 60


def day_length(data: xr.Dataset) -> float | None:
    """The light's period, or 24 for a model in hours; `None` if the run is not four days long."""
    light = style.config(data)["light"]
    day = light["period"] if light else 24.0 if data.attrs["time_unit"] == "h" else None
    return day if day and data["time"][-1] >= 4 * day else None


def actogram(figure: Figure, data: xr.Dataset) -> None:
    """The part of the readout that is above its mean, over the last days, with the light."""
    day, time, values = day_length(data), data["time"].values, data["readout"].values
    assert day is not None
    last = int(np.ceil(time[-1] / day))
    days = np.arange(max(0, last - MAX_DAYS), last)
    late = style.settled(data)["readout"].values
    heights = np.clip((values - late.mean()) / (late.max() - late.mean() or 1), 0, 1)
    clock = np.linspace(0, 2 * day, 385)

    figure.set_size_inches(7.5, max(3.5, 1 + 0.16 * len(days)))
    axes = figure.subplots()
    for row in days:
        named, now = row == days[0], row * day + clock
        if "light" in data:
            lit = _light(data, now) > data["light"].values.max() / 20
            label = "light" if named else None
            axes.fill_between(
                clock, row, row + 1, lit, color="#F0E442", alpha=0.5, lw=0, label=label
            )
        height = 0.9 * np.interp(now, time, heights, right=0)
        label = f"mean {style.readout(data)}\nabove its average" if named else None
        axes.fill_between(
            clock, row + 1 - height, row + 1, color=style.COLOURS[0], lw=0, label=label
        )
    axes.set(
        xlim=(0, 2 * day),
        ylim=(last, days[0]),
        xticks=np.linspace(0, 2 * day, 9),
        xlabel=style.label("time of day, plotted twice", data.attrs["time_unit"]),
        ylabel="day",
    )
    axes.yaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    style.legend(figure, axes)


def _light(data: xr.Dataset, times: np.ndarray) -> np.ndarray:
    """The light between the saves, where it may well have switched."""
    light = Light(**style.config(data)["light"])
    return np.where(times <= data["time"].values[-1], light.value(times, times), 0)
