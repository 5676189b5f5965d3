"""A periodic orbit, its multipliers, and its phase response."""

import json

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from meanfield.plotting import style


def orbit(figure: Figure, data: xr.Dataset) -> None:
    figure.set_size_inches(11.5, 3.6)
    course, loop, circle = figure.subplots(1, 3)
    findings, name = json.loads(data.attrs["findings"]), data.attrs["readout"]
    course.plot(data["time"], data["readout"])
    course.set(xlabel=style.time_label(data), ylabel=f"mean {style.readout_label(data)}")
    course.set_title(style.literal(f"period {findings['period']:.6g} {data.time_unit}"))
    if others := [each for each in style.names(data) if each != name]:
        loop.plot(*(data["mean"].sel(variable=each) for each in (name, others[-1])))
        loop.set_ylabel(f"mean {style.variable_label(data, others[-1])}")
    else:
        loop.plot(data["mean"], data["variance"])
        loop.set_ylabel(style.label("variance", style.unit(data, name), "²"))
    loop.set(xlabel=f"mean {style.variable_label(data, name)}", title="the orbit")
    angles = np.linspace(0, 2 * np.pi, 200)
    circle.plot(np.cos(angles), np.sin(angles), color="0.6", linewidth=0.8)
    circle.plot(*np.transpose(findings["multipliers"]), "o", color=style.COLOURS[1])
    circle.set(xlabel="real part", ylabel="imaginary part", title="Floquet multipliers")
    circle.set_aspect("equal", "datalim")


def phase_response(figure: Figure, data: xr.Dataset) -> None:
    axes, name, unit = figure.subplots(), style.config(data)["response"], data.attrs["time_unit"]
    axes.axhline(0, color="k", linewidth=0.6)
    axes.plot(data["phase"], data["phase_response"])
    axes.set_xlabel(f"phase (cycles from the peak of mean {style.readout(data)})")
    axes.set_ylabel(style.label("advance", unit) + f" per unit of ∫{name} dt")
    axes.set_xlim(0, 1)
