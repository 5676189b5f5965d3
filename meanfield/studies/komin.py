"""Gonze cells with diverse periods, under light."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colors

from meanfield.commands.bifurcate import bifurcate
from meanfield.commands.scan import scan
from meanfield.commands.simulate import simulate
from meanfield.models import Gonze
from meanfield.plotting import scans
from meanfield.population import Light
from meanfield.population.diversity import Normal
from meanfield.runs.result import Result
from meanfield.studies import drawing
from meanfield.studies.study import Seen, Study, hopf, shown

TITLE = "Komin, Murza, Hernández-García and Toral (2011): Synchronization and entrainment"

SPREAD = "diversity.time_scale.sd"
LEVEL = 0.005
COUPLINGS = (0.2, 0.4, 0.6)
MEASURES = {"coherence": "coherence ρ", "cell_period": "mean period (h)", "amplification": "gain R"}
LOCKED = "the cells' mean period is within 0.05 h of 24 at some σ, but not at 0"
NEAR_CYCLE = {"X": 0.1, "Y": 0.3, "Z": 2.0, "V": 0.05}
"""The paper gives no start. This one spares a transient of several hundred hours."""


def run(study: Study) -> None:
    _darkness(study)
    _curves(study)
    _maps(study)
    _cells(study)


def _model(K: float, L: float = 0) -> Gonze:
    return Gonze(K=K, L=L, initial=NEAR_CYCLE)


def _diverse(count: int, sd: float = 0) -> dict[str, Any]:
    return {"count": count, "diversity": {"time_scale": Normal(sd, quantiles=True)}}


def _scan(study: Study, name: str, K: float, spreads: Any, **settings: Any) -> xr.Dataset:
    end = study.pick(3600, 7200)
    times = {"end": end, "discard": end * 2 / 3, "save_every": 3}
    settings = _diverse(study.pick(40, 200)) | {"parameter": SPREAD, "values": spreads} | settings
    return study.run(name, scan, _model(K), **times, **settings, traces=study.pick(6, 16)).data


def _stability(study: Study, K: float, level: float, top: float, points: int, count: int) -> Result:
    """The paper's analysis, under constant light at the sine's mean."""
    along = {"parameter": SPREAD, "range": (0, top), "points": points, "eigenvalues": 2}
    model = _model(K, level / 2)
    return study.run(
        f"stability-K{K}-L{level}", bifurcate, model, **along, **_diverse(count), cycles=False
    )


def _darkness(study: Study) -> None:
    plane = {"second_parameter": "K", "second_values": [0, 0.5, 0.6]}
    periods = _scan(study, "dark", 0, [0, 0.02, 0.05], **plane)["period"]
    study.near("Period of one cell, in hours", 23.5, periods[0, 0], 0.1)
    reason = "The paper's transient was too short, or its coupling was not scaled by τ."
    study.near("Period at K = 0.5 and σ = 0.05", 26.5, periods[2, 1], 0.25, reason)
    strong = periods[:, 2].values
    ours = f"{shown(strong, 4)} at σ = 0, 0.02, 0.05"
    study.claim(
        "At K = 0.6 the period hardly depends on σ",
        paper="about 30 h",
        ours=ours,
        test="all are within 1 h of 30",
        holds=(abs(strong - 30) < 1).all(),
        reason=Seen(f"It changes by {np.ptp(strong):.1f} h."),
    )


def _curves(study: Study) -> None:
    spreads = [0, 0.02, 0.04, 0.05, 0.06, 0.07, 0.08, 0.1, 0.12, 0.16, 0.2, 0.25]
    data = _scan(study, "sine", 0.6, spreads, light=Light("sine", LEVEL))
    stability = _stability(study, 0.6, LEVEL, 0.25, 11, study.pick(40, 200))
    *panels, last = study.figure(
        2, "The measures against the diversity, at K = 0.6 and L₀ = 0.005.", 2, 2
    ).flat
    for axes, (name, quantity) in zip(panels, MEASURES.items(), strict=True):
        scans.lines(axes, data[name], quantity, "σ")
    last.plot(stability["value"], stability["growth_rate"][:, 0], "o-", markersize=4)
    last.axhline(0, color="k", linewidth=0.6)
    last.set(xlabel="σ", ylabel="leading Re λ (1/h)")

    rho = data["coherence"]
    dip = float(rho.sel(value=slice(0, 0.06)).min())
    peak = float(rho.sel(value=slice(0.06, 0.12)).max())
    ours = f"it falls to {dip:.4f}, and then peaks at {peak:.4f}"
    study.claim(
        "Coherence recovers as diversity grows",
        paper="yes",
        ours=ours,
        test="the peak is 0.002 over the dip and over the last value",
        holds=peak > max(dip, float(rho[-1])) + 0.002,
    )
    study.near("Period of identical cells under weak light", 30, data["cell_period"][0], 1.5)
    locked = _locking(data).item()
    study.claim(
        "Diversity locks the cells to 24 h",
        paper="yes",
        ours=f"from σ = {shown(locked)}",
        test=LOCKED,
        holds=locked > 0,
    )
    _resonance(study, "The gain peaks at a middling diversity", data["amplification"])
    crossing = hopf(stability)
    ours = f"the fixed point is stable from σ = {shown(crossing)}"
    study.claim(
        "Locking comes with the death of the cells' own rhythm",
        paper="yes",
        ours=ours,
        test="within 0.025 of the σ that locks",
        holds=abs(locked - crossing) < 0.025,
    )

    days: dict[str, Any] = {"second_parameter": "light.day", "second_values": [8, 12, 16]}
    squares = _scan(
        study, "square", 0.6, spreads[:: study.pick(2, 1)], light=Light("square", LEVEL), **days
    )
    row = study.figure(3, "The same measures under square waves, for three lengths of day.", 1, 3)
    for axes, (name, quantity) in zip(row, MEASURES.items(), strict=True):
        scans.lines(axes, squares[name], quantity, "σ", "day (h)")
    drawing.legend(row[0])
    locking = _locking(squares).values
    study.claim(
        "Diversity locks the cells to a square wave too",
        paper="for days of 8, 12 and 16 h",
        ours=f"from σ = {shown(locking)}",
        test=f"for each, {LOCKED}",
        holds=(locking > 0).all(),
    )
    for day in days["second_values"]:
        gain = squares["amplification"].sel(second_value=day)
        _resonance(study, f"The gain peaks under a square wave with days of {day} h", gain)


def _locking(data: xr.Dataset) -> xr.DataArray:
    """The least diversity at which the cells keep the light's period."""
    return data["value"].where(abs(data["cell_period"] - 24) < 0.05).min("value")


def _resonance(study: Study, claim: str, gain: xr.DataArray) -> None:
    ours = (
        f"{float(gain.max()):.3g} at σ = {float(gain.idxmax()):g}, against "
        f"{float(gain[0]):.2g} at 0"
    )
    study.claim(
        claim,
        paper="yes",
        ours=ours,
        test="the peak is 1.3 times the value at both ends",
        holds=gain.max() > 1.3 * max(gain[0], gain[-1]),
    )


def _maps(study: Study) -> None:
    spreads = np.linspace(0, 0.2, study.pick(4, 9)).round(4).tolist()
    levels = study.pick([0.001, 0.009, 0.017], [0.001, 0.004, 0.007, 0.01, 0.013, 0.016, 0.019])
    light = {
        "light": Light("sine", LEVEL),
        "second_parameter": "light.level",
        "second_values": levels,
    }
    maps = [_scan(study, f"map-K{K}", K, spreads, **light) for K in COUPLINGS]
    growth = [_growth(study, K, levels, spreads) for K in COUPLINGS]
    reach = max(float(each.max()) for each in growth)
    figures: dict[int, tuple[str, list[xr.DataArray], dict[str, Any]]] = {
        number: (MEASURES[name], [each[name] for each in maps], options)
        for number, name, options in (
            (1, "coherence", {"vmin": 0.96, "vmax": 1}),
            (4, "cell_period", {"vmin": 23.5, "vmax": 32}),
            (5, "amplification", {"norm": colors.LogNorm(1, 300)}),
        )
    }
    figures[7] = (
        "leading Re λ (1/h)",
        growth,
        {"cmap": "PuOr_r", "vmin": -2 * reach, "vmax": 2 * reach},
    )
    for number, (quantity, arrays, options) in figures.items():
        caption = (
            f"The {quantity.partition(' (')[0]} against diversity and light. The line is "
            "the stability limit."
        )
        for axes, K, array, rate in zip(
            study.figure(number, caption, 1, 3), COUPLINGS, arrays, growth, strict=True
        ):
            scans.colour_map(axes, array, quantity, "σ", "L₀ (nM/h)", **options)
            for colour, width in (("w", 3.5), ("k", 1.5)):  # so that it shows on dark and on light
                axes.contour(spreads, levels, rate.T, [0], colors=colour, linewidths=width)
            axes.set_title(f"K = {K}")

    weak = maps[0]["cell_period"].sel(value=0).values
    ours = f"{shown(weak, 4)} h at L₀ = {shown(levels)}"
    study.claim(
        "Weakly coupled cells lock to any light",
        paper="24 h",
        ours=ours,
        test="all are within 0.1 h",
        holds=(abs(weak - 24) < 0.1).all(),
        reason=Seen(f"They do not at L₀ = {shown(np.array(levels)[~(abs(weak - 24) < 0.1)])}."),
    )
    shares = [float((each > 0).mean()) for each in growth]
    ours = f"unstable share of the map at K = {shown(COUPLINGS)}: {shown(shares, 2)}"
    study.claim(
        "Coupling enlarges the self-sustained region",
        paper="yes",
        ours=ours,
        test="it never falls, and ends higher",
        holds=shares == sorted(shares) and shares[0] < shares[-1],
    )


def _growth(study: Study, K: float, levels: list[float], spreads: list[float]) -> xr.DataArray:
    runs = [
        _stability(study, K, level, spreads[-1], len(spreads), study.pick(20, 60))
        for level in levels
    ]
    rates = [np.interp(spreads, run["value"], run["growth_rate"][:, 0]) for run in runs]
    return xr.DataArray(np.transpose(rates), {"value": spreads, "second_value": levels})


def _cells(study: Study) -> None:
    grid = study.figure(
        6,
        "Single cells under constant light and under a sine, as diversity grows.",
        2,
        3,
        sharey=True,
    )
    for row, light in zip(grid, (Light("constant", LEVEL / 2), Light("sine", LEVEL)), strict=True):
        for axes, sd in zip(row, (0.02, 0.05, 0.1), strict=True):
            settings = {"light": light, "end": 2400, "save_every": 2, "traces": 6, "bins": 4}
            result = study.run(
                f"{light.shape}-sd{sd}", simulate, _model(0.6), **_diverse(100, sd), **settings
            )
            drawing.cells(axes, result, 2280, 2400, f"{light.shape}, σ = {sd}")
            axes.label_outer()
    drawing.legend(axes)
