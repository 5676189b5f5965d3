"""Damped cells that keep each other ticking."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from meanfield.analysis import (
    cell_periods,
    days_to_reentrain,
    fourier_phase,
    rhythm,
    variance_ratio,
)
from meanfield.commands.bifurcate import bifurcate
from meanfield.commands.scan import scan
from meanfield.commands.simulate import simulate
from meanfield.models import Bernard, Equations
from meanfield.models.bernard import MEANS
from meanfield.plotting import cells, style
from meanfield.population import Light, Protocol, Tissue
from meanfield.population.diversity import Diversity, Mixture, Normal, Radial, Regions, Values
from meanfield.population.wiring import Autocrine, CoreShell, Nearest, Projecting, Random
from meanfield.runs.result import Result
from meanfield.studies import bernard_supplement, drawing
from meanfield.studies.study import Seen, Study, shown

TITLE = "Bernard and colleagues (2007): Synchronization-induced rhythmicity"

PERIOD = 24.0918
"""Of one cell that hears itself, at K = 0.9."""

SPREAD = Normal(0.05)
SCALES = SPREAD * Radial(0.98, 1.02)
"""Periods are 4% shorter at one end of the tissue. The paper does not say about which middle."""

GRADIENT = "The paper's gradient of periods, whose ends it does not give, is steeper."


def run(study: Study) -> None:
    _wirings(study)
    sliced = _slice(study)
    _few_cells(study)
    _random_networks(study)
    _periods(study, sliced)
    _light(study)
    bernard_supplement.run(study)


def _run(
    study: Study, name: str, scales: Diversity, model: Bernard | None = None, **settings: Any
) -> Result:
    settings = {
        "end": 312,
        "discard": 72,
        "bins": 4,
        "diversity": {"time_scale": scales},
    } | settings
    return study.run(name, simulate, model or Bernard(), **settings)


def _levels(result: Result, start: float, stop: float | None) -> tuple[np.ndarray, np.ndarray]:
    late = result["trace_readout"].sel(time=slice(start, stop))
    return late["time"].values, late.values


def _leads(result: Result, start: float, stop: float | None) -> np.ndarray:
    """Each cell's lead over the mean, by the first harmonic. Its highest value would rank
    otherwise.
    """
    (time, traces), period = _levels(result, start, stop), result.summary["period"] or PERIOD
    lead = fourier_phase(time, traces.mean(axis=1), period) - fourier_phase(time, traces, period)
    return (lead + period / 2) % period - period / 2


def _snapshots(study: Study, number: int, result: Result, start: float) -> None:
    grid = study.figure(
        number, "Per/Cry mRNA across the slice, every 4 h. Core cells have black rims.", 2, 3
    )
    grid[0, 0].figure.set_size_inches(12, 4.8)
    for axes, time in zip(grid.flat, start + 4 * np.arange(6), strict=True):
        dots = cells.tissue_panel(axes, result.data, result["trace_readout"].sel(time=time).values)
        dots.set(clim=(0.5, 2.3), sizes=[45])
        axes.set_title(f"t = {time:g} h")
        axes.label_outer()
    axes.figure.colorbar(dots, ax=grid, label="Y1 (nM)")


def _wirings(study: Study) -> None:
    tissue = Tissue.named("bernard_slice")
    wirings = {
        "random": Random(0.1),
        "nearest neighbours": Nearest(),
        "core to shell": Projecting(),
    }
    listener = int(np.abs(tissue.positions - [7, 0]).sum(axis=1).argmin())
    grid = study.figure(2, "The three wirings: one cell's inputs, and every link.", 2, 3)
    for (top, bottom), (name, wiring) in zip(grid.T, wirings.items(), strict=True):
        links = wiring.matrix(len(tissue), tissue, np.random.default_rng(0))
        top.plot(*tissue.positions.T, ".", color="0.8")
        top.plot(*tissue.positions[links.col[links.row == listener]].T, ".", label="its inputs")
        top.plot(*tissue.positions[listener], "*", markersize=10, label="the cell")
        top.set(title=name, aspect="equal", xlabel="x (cell spacings)", ylabel="y")
        bottom.plot(links.col, links.row, "k,")
        bottom.set(xlabel="source cell", ylabel="target cell")
    drawing.legend(top)


def _slice(study: Study) -> Result:
    tissue: dict[str, Any] = {"tissue": "bernard_slice"}
    ttx = [Protocol("K", 0.3, start=84, stop=168)]
    coupled = _run(study, "slice", SCALES, **tissue, wiring=Nearest())
    alone = _run(study, "autocrine", SCALES, **tissue, wiring=Autocrine())
    blocked = _run(study, "ttx", SCALES, **tissue, wiring=Nearest(), protocols=ttx)
    faint = _run(
        study, "vpac2", SCALES, Bernard(K=0.45, initial=MEANS), **tissue, wiring=Nearest(1.01)
    )
    _snapshots(study, 3, coupled, 72)
    periods = cell_periods(*_levels(alone, 72, None))
    grid = study.figure(
        3, "Ten cells under four conditions, and the cells' own periods.", 2, 3
    ).flat
    runs = {
        "coupled": coupled,
        "autocrine": alone,
        "TTX from 84 to 168 h": blocked,
        "weak, close coupling": faint,
    }
    for axes, (title, result) in zip(grid, runs.items(), strict=False):
        drawing.cells(axes, result, 48, 264, title)
    core = alone["core"].values == 1
    grid[4].hist([periods[core], periods[~core]], 14, stacked=True, label=["core", "shell"])
    grid[4].set(xlabel="own period (h)", ylabel="cells")
    grid[4].legend()
    grid[5].axis("off")
    grid[5].legend(*grid[0].get_legend_handles_labels(), loc="center")

    study.near("Mean of the cells' own periods, in hours", 24.3, np.nanmean(periods), 0.3)
    early, late = (variance_ratio(_levels(coupled, *span)[1]) for span in ((72, 120), (216, 312)))
    study.near("Synchrony of the slice, from 72 to 120 h", 0.83, early, 0.05, GRADIENT)
    study.near("Period of the slice, in hours", 24.4, coupled.summary["period"], 0.4)
    study.claim(
        "The slice has settled by 72 h",
        paper="yes",
        ours=f"R is {early:.2f}, and later {late:.2f}",
        test="they are within 0.1",
        holds=abs(early - late) < 0.1,
        reason="The lobes and regions go on drifting apart.",
    )
    spread = np.ptp(_leads(coupled, 87, 113))
    study.claim(
        "Phases spread across the slice",
        paper="over 4 h",
        ours=f"{spread:.1f} h",
        test="over 4 h",
        holds=spread > 4,
        reason=GRADIENT,
    )
    whole = _run(study, "lobes", SCALES, tissue="bernard_lobes", wiring=Nearest(), end=120)
    study.near("Synchrony in three dimensions", 0.97, whole.summary["synchrony"], 0.05)
    swings = [np.ptp(_levels(blocked, day, day + 24)[1], axis=0).mean() for day in (60, 144, 240)]
    ours = f"a cell's swing before, during and after: {shown(swings, 2)} nM"
    study.claim(
        "TTX damps the cells, which then recover",
        paper="yes",
        ours=ours,
        test="it falls below a third of both others",
        holds=3 * swings[1] < min(swings[::2]),
    )
    return coupled


def _few_cells(study: Study) -> None:
    pair: dict[str, Any] = {"count": 2, "end": 720, "discard": 360}
    runs = {
        "coupled": _run(study, "pair", Values([0.96, 1.04]), **pair),
        "autocrine": _run(
            study, "pair-autocrine", Values([0.96, 1.04]), **pair, wiring=Autocrine()
        ),
        "weak, K = 0.3": _run(study, "pair-weak", Values([0.96, 1.04]), Bernard(K=0.3), **pair),
    }
    caption = (
        "The difference between two cells; and one cell's steady state and path under "
        "constant CREB."
    )
    grid = study.figure(4, caption, 2, 3).flat
    for axes, (title, result) in zip(grid, runs.items(), strict=False):
        trace = result["trace"].sel(
            variable=["Y1", "Y2"], time=slice(0 if "weak" in title else 240, None)
        )
        axes.plot(*(trace[:, 0] - trace[:, 1]).values.T, linewidth=0.7)
        axes.set(title=title, xlabel="difference in Y1 (nM)", ylabel="difference in Y2 (nM)")
    together, apart, weak = (cell_periods(*_levels(result, 360, None)) for result in runs.values())
    holds = np.ptp(together) < 0.02 and np.ptp(apart) > 1 and np.isnan(weak).all()
    ours = "; ".join(shown(periods, 4) for periods in (together, apart, weak))
    study.claim(
        "Two cells lock, drift, or die as coupling goes",
        paper="yes",
        ours=f"periods: {ours}",
        test="within 0.02 h; over 1 h apart; no rhythm",
        holds=holds,
    )

    held = held_creb()
    states = study.run("held-creb", bifurcate, held, parameter="X2", range=(0.3, 3), cycles=False)
    grid[3].plot(states["value"], states.mean.sel(variable="Y1"), ".-")
    grid[3].set(xlabel="constant CREB (nM)", ylabel="steady Y1 (nM)")
    path = study.run(
        "held-creb-path", simulate, held, count=1, end=150, save_every=0.25, max_step=0.05
    )
    grid[4].plot(*path.mean.sel(variable=["Y1", "Y2"]).values.T, linewidth=0.8)
    grid[4].set(xlabel="Y1 (nM)", ylabel="Y2 (nM)")
    grid[5].axis("off")
    rate = float(states["growth_rate"].max())
    study.claim(
        "A cell with constant input is damped",
        paper="yes",
        ours=f"Re λ ≤ {rate:.3f} per hour",
        test="below 0 for CREB from 0.3 to 3 nM",
        holds=rate < 0,
    )


def held_creb() -> Equations:
    """The seven variables of the clock itself, with CREB as a parameter."""
    rates = {
        "Y1": "v1b*(Y7 + X2^h)/(k1b*(1 + (Y3/k1i)^p) + Y7 + X2^h) - k1d*Y1",
        "Y2": "k2b*Y1^q - (k2d + k2t)*Y2 + k3t*Y3",
        "Y3": "k2t*Y2 - (k3t + k3d)*Y3",
        "Y4": "v4b*Y3^r/(k4b^r + Y3^r) - k4d*Y4",
        "Y5": "k5b*Y4 - (k5d + k5t)*Y5 + k6t*Y6",
        "Y6": "k5t*Y5 - (k6t + k6d + k6a)*Y6 + k7a*Y7",
        "Y7": "k6a*Y6 - (k7a + k7d)*Y7",
    }
    return Equations(
        variables={v.name: v for v in Bernard().variables if v.name in rates},
        parameters=Bernard().parameters | {"X2": 1.0},
        drift=rates,
        initial={name: MEANS[name] for name in rates},
        time_unit="h",
    )


def _seeds(
    study: Study, name: str, key: str, values: list[Any], seeds: int, **settings: Any
) -> Result:
    plane = {
        "parameter": key,
        "values": values,
        "second_parameter": "seed",
        "second_values": [*range(seeds)],
    }
    settings = {"diversity": {"time_scale": SPREAD}, "wiring": Random(0.1), "traces": 0} | settings
    return study.run(name, scan, Bernard(), **plane, end=312, discard=72, **settings)


def _random_networks(study: Study) -> None:
    counts, seeds = study.pick([12, 42, 101], [12, 24, 42, 63, 101]), study.pick(5, 10)
    links = study.pick([0.005, 0.1, 0.5], [0.005, 0.05, 0.1, 0.15, 0.3, 0.5, 1])
    by_size = _seeds(study, "sizes", "particles.count", counts, seeds, count=12)
    by_links = _seeds(study, "links", "wiring.probability", links, seeds, count=12)
    grid = study.figure(
        5, "Synchrony of random networks, one dot each, and the mean of three of them.", 2, 2
    )
    for (left, right), result, label in zip(
        grid, (by_size, by_links), ("cells", "connectivity"), strict=True
    ):
        left.plot(result["value"], result["synchrony"], ".", color=style.COLOURS[0])
        left.plot(result["value"], result["synchrony"].mean("second_value"), "k")
        left.set(xlabel=label, ylabel="synchrony R", ylim=(0, 1.05))
        for index in (0, result.data.sizes["value"] // 2, -1):
            right.plot(
                result.time,
                result["readout"][index, 0],
                label=f"{label}: {result['value'][index]:g}",
            )
        right.set(xlabel="time (h)", ylabel="mean Y1 (nM)", ylim=(0, 4))
        right.legend(fontsize="small")
    large = by_size["synchrony"].sel(value=slice(41, None))
    ours = (
        f"share of such networks at n = {shown(large['value'])}: "
        f"{shown((large > 0.8).mean('second_value'), 2)}"
    )
    study.claim(
        "Networks of over 40 cells have R > 0.8",
        paper="consistently",
        ours=ours,
        test="every network has",
        holds=(large > 0.8).all(),
        reason=Seen(f"The least R is {float(large.min()):.2f}."),
    )
    means = by_links["synchrony"].mean("second_value").sel(value=[0.005, 0.1, 0.5]).values
    study.claim(
        "Twelve well-connected cells synchronise",
        paper="R > 0.9",
        ours=f"mean R: {means[2]:.2f}",
        test="over 0.9 at a connectivity of 0.5",
        holds=means[2] > 0.9,
    )
    ours = f"mean R is {shown(means[:2], 2)} at 0.005 and 0.1"
    study.claim(
        "R rises again at very low connectivity",
        paper="yes",
        ours=ours,
        test="the first is higher",
        holds=means[0] > means[1],
    )


def _periods(study: Study, sliced: Result) -> None:
    shares = np.array(study.pick([0.2, 0.5, 0.8], [0, 0.1, 0.2, 0.5, 0.8, 1]))
    parts = [Normal(0.1 / PERIOD, mean=period / PERIOD) for period in (20, 24)]
    periods = np.array(
        [
            _seeds(
                study,
                f"mixed{share}",
                "K",
                [0.9],
                5,
                count=100,
                diversity={"time_scale": Mixture(parts, [1 - share, share])},
            )["period"].values[0]
            for share in shares.tolist()
        ]
    )
    excess = periods - (20 + 4 * shares[:, None])
    trio = _run(study, "trio", Values([0.92, 1, 1.08]), count=3)
    network = _run(study, "random", SPREAD, count=100, wiring=Random(0.1))
    caption = (
        "Mixed populations; three coupled cells; phase and swing in the slice; and in a "
        "random network."
    )
    grid = study.figure(6, caption, 2, 3).flat
    grid[0].plot(shares, periods.mean(axis=1), "o", shares, 20 + 4 * shares, "k--")
    grid[0].set(xlabel="share of 24 h cells", ylabel="period (h); dashed: cells' mean")
    grid[1].errorbar(shares, excess.mean(axis=1), excess.std(axis=1), fmt="o-", capsize=3)
    grid[1].set(xlabel="share of 24 h cells", ylabel="excess over the mean (h)")
    grid[2].plot(*_levels(trio, 264, None), label=["fast", "middle", "slow"])
    grid[2].set(xlabel="time (h)", ylabel="Y1 (nM)", ylim=(0.3, 2.8))
    grid[2].legend(fontsize="small", ncols=3, columnspacing=0.8)
    own = PERIOD * sliced["diversity_time_scale"].values
    _scatter(grid[3], own, _leads(sliced, 72, 120), "own period (h)", "phase lead (h)")
    _scatter(
        grid[4], own, np.ptp(_levels(sliced, 72, 120)[1], axis=0), "own period (h)", "swing (nM)"
    )
    swings, leads = np.ptp(_levels(network, 168, None)[1], axis=0), _leads(network, 168, None)
    _scatter(grid[5], leads, swings, "phase lead (h)", "swing (nM)")

    mixed = excess.mean(axis=1)[(shares > 0) & (shares < 1)]
    study.claim(
        "Mixed populations run slower than their mean",
        paper="yes",
        ours=f"by {shown(mixed, 2)} h",
        test="all are over 0",
        holds=(mixed > 0).all(),
    )
    _, swing, lead = np.corrcoef([network["diversity_time_scale"].values, swings, leads])[0]
    study.claim(
        "Slow cells swing further",
        paper="yes",
        ours=f"correlation {swing:.2f}",
        test="over 0.5",
        holds=swing > 0.5,
    )
    study.claim(
        "Slow cells lag",
        paper="yes",
        ours=f"correlation of period and lead {lead:.2f}",
        test="under −0.5",
        holds=lead < -0.5,
    )


def _scatter(axes: Axes, x: np.ndarray, y: np.ndarray, across: str, up: str) -> None:
    axes.plot(x, y, ".", markersize=4)
    axes.set(xlabel=across, ylabel=up)


def _light(study: Study) -> None:
    shift, model = study.pick(360, 720), Bernard(K=1)
    light, end = Light("clipped_sine", cells="core", shifts=[(shift, 12)]), shift + 720
    wired: dict[str, Any] = {"tissue": "bernard_slice", "wiring": Projecting()}
    lit = _run(study, "jet-lag", SCALES, model, **wired, light=light, end=end)
    dark = _run(study, "jet-lag-dark", SCALES, model, **wired, end=shift)
    _snapshots(study, 7, lit, 96)
    caption = f"Each cell, core first, through a 12 h shift of the light at {shift} h."
    cells.raster(study.blank(7, caption), lit.data.sel(time=slice(shift - 96, shift + 360)))

    def region(result: Result, *, core: bool) -> np.ndarray:
        return result["trace_readout"].values[:, result["core"].values == core].mean(axis=1)

    def shell_period(result: Result) -> float:
        signal = region(result, core=False)[:shift]
        return rhythm(result.time[:shift], signal, discard=144).period or np.nan

    synchrony = [variance_ratio(_levels(result, 72, 144)[1]) for result in (lit, dark)]
    study.claim(
        "Synchrony under light, from 72 to 144 h",
        paper="0.92",
        ours=f"{synchrony[0]:.3f}; in darkness {shown(synchrony[1])}",
        test="within 0.05",
        holds=abs(synchrony[0] - 0.92) <= 0.05,
    )
    period, control = shell_period(lit), shell_period(dark)
    study.claim(
        "Light entrains the shell",
        paper="24 h",
        ours=f"period {shown(period, 4)} h; in darkness {shown(control, 4)}",
        test="within 0.05 h of 24, and not so in darkness",
        holds=abs(period - 24) <= 0.05 and not abs(control - 24) <= 0.05,
    )
    fast, slow = (
        days_to_reentrain(lit.time, region(lit, core=core), shift_time=shift, delay=12)
        for core in (True, False)
    )
    study.claim(
        "Days for the core to follow the shift",
        paper="2",
        ours=shown(fast),
        test="2 or fewer",
        holds=fast is not None and fast <= 2,
    )
    study.claim(
        "Days for the shell to follow",
        paper="over 10",
        ours=shown(slow),
        test="over 10, and within the 30 that follow",
        holds=slow is not None and slow > 10,
        reason=GRADIENT,
    )
    ours: dict[str, Any] = {"tissue": "slice", "light": light, "end": shift}
    for projection, words in ((None, "one ordinary input"), (0.5, "half of the input")):
        wiring, scales = CoreShell(projection=projection), SPREAD * Regions(1, 0.96)
        result = _run(study, f"one-projection-{projection}", scales, model, wiring=wiring, **ours)
        altered = f"on another slice, with one projection to a cell as {words}"
        reason = "One projection is diluted among some thirty neighbours."
        study.near(
            "The shell's period under light", 24, shell_period(result), 0.05, reason, altered
        )
