"""Damped cells that keep each other ticking."""

import numpy as np
import pytest

import meanfield as mf
from meanfield import wiring
from meanfield.analysis import (
    cell_periods,
    days_to_reentrain,
    fourier_phase,
    rhythm,
    variance_ratio,
)
from meanfield.diversity import Mixture, Normal, Regions, Values
from meanfield.models import Bernard
from meanfield.models.bernard import MEANS
from tests.support import rows

PERIOD = 24.0918
SPREAD = Normal(0.05)


def run(time_scale=SPREAD, *, K=0.9, discard=72, end=312, **settings):
    diversity = {"time_scale": time_scale}
    return mf.simulate(
        Bernard(K=K), diversity=diversity, discard=discard, end=end, bins=4, **settings
    )


def levels(result, start, stop):
    late = result["trace_readout"].sel(time=slice(start, stop))
    return late["time"].values, late.values


def phase_leads(time, traces, period):
    lead = fourier_phase(time, traces.mean(axis=1), period) - fourier_phase(time, traces, period)
    return (lead + period / 2) % period - period / 2


@rows("K, period", [(0.9, PERIOD)], [(1, 24.2955)])
def test_one_cell_that_hears_itself(K, period):
    result = run(Normal(0), K=K, count=1, end=720, discard=480, save_every=0.5)
    assert result.summary["period"] == pytest.approx(period, abs=0.005)
    if K == 0.9:
        assert result.summary["amplitude"] == pytest.approx(1.9489 - 0.6470, abs=0.002)
        means = result.mean.sel(time=slice(720 - 9 * PERIOD, None)).mean("time")
        np.testing.assert_allclose(means, list(MEANS.values()), rtol=0.005)


@pytest.mark.slow
def test_an_uncoupled_cell_decays_to_zero():
    result = mf.simulate(Bernard(K=0, initial=MEANS), count=1, end=240, discard=0)
    assert result.summary["period"] is None
    assert result["readout"].sel(time=slice(108, None)).max() < 0.04


@pytest.mark.slow
@rows("hours, recovers", [(84, True), (120, False)])
def test_one_cell_recovers_from_a_short_block_but_not_a_long_one(hours, recovers):
    block = [mf.Protocol("K", 0.3, start=84, stop=84 + hours)]
    result = mf.simulate(Bernard(initial=MEANS), count=1, protocols=block, end=600, discard=400)
    assert (result.summary["period"] is not None) == recovers


@pytest.mark.slow
@rows(
    "links, periods",
    [(wiring.AllToAll(), [24.183, 24.183]), (wiring.Autocrine(), [23.13, 25.06])],
    [(wiring.Random(0), [np.nan, np.nan])],
)
def test_two_cells_lock_drift_or_die(links, periods):
    result = run(Values([0.96, 1.04]), count=2, wiring=links, end=960, discard=480)
    found = cell_periods(*levels(result, 480, None))
    assert found.tolist() == pytest.approx(periods, abs=0.01, nan_ok=True)


@pytest.mark.slow
def test_the_slice():
    result = run(SPREAD * Regions(1.04, 1), tissue="slice", wiring=wiring.Nearest())
    assert variance_ratio(levels(result, 72, 120)[1]) == pytest.approx(0.825, abs=0.125)
    assert result.summary["synchrony"] == pytest.approx(variance_ratio(levels(result, 72, None)[1]))
    assert result.summary["period"] == pytest.approx(24.36, abs=0.4)
    spread = np.ptp(phase_leads(*levels(result, 87, 113), result.summary["period"]))
    assert spread == pytest.approx(6, abs=3)


@rows("K, regions, period", [], [(0.9, Regions(1.04, 1), 24.39), (1, Regions(1, 0.96), 23.64)])
def test_autocrine_cells_on_the_slice(K, regions, period):
    result = run(SPREAD * regions, K=K, tissue="slice", wiring=wiring.Autocrine())
    assert result.summary["cell_period"] == pytest.approx(period, abs=0.2)


@pytest.mark.slow
def test_three_dimensions_synchronise_better_than_two():
    whole, sliced = (
        run(SPREAD * Regions(1, 0.96), tissue=name, wiring=wiring.Nearest(), end=120, replicas=3)
        for name in ("lobes", "slice")
    )
    assert whole.summary["synchrony"] > max(0.9, sliced.summary["synchrony"])


@pytest.mark.slow
def test_the_slice_is_damped_by_ttx_and_overshoots_after():
    ttx = [mf.Protocol("K", 0.3, start=84, stop=168)]
    result = run(SPREAD * Regions(1.04, 1), tissue="slice", wiring=wiring.Nearest(), protocols=ttx)
    days = (60, 96, 120, 144, 168, 192, 216)
    ranges = [np.ptp(levels(result, day, day + 24)[1], axis=0).mean() for day in days]
    assert ranges == pytest.approx([1.06, 0.65, 0.28, 0.18, 2.76, 1.83, 1.38], rel=0.2)


@pytest.mark.slow
@rows(
    "count, probability, R, tolerance",
    [(42, 0.1, 0.79, 0.12)],
    [
        (27, 0.1, 0.43, 0.2),
        (63, 0.1, 0.93, 0.06),
        (101, 0.1, 0.97, 0.06),
        (12, 0.005, 0.77, 0.12),
        (12, 0.05, 0.50, 0.12),
        (12, 0.1, 0.51, 0.12),
        (12, 0.5, 0.97, 0.06),
    ],
)
def test_random_networks(count, probability, R, tolerance):
    replicas = 200 if count == 12 else 40  # R scatters by 0.17 between the smallest networks
    result = run(count=count, wiring=wiring.Random(probability), replicas=replicas, traces=0)
    assert result.summary["synchrony"] == pytest.approx(R, abs=tolerance)


@pytest.mark.slow
@rows("slow, excess", [(0.5, 0.40)], [(0.1, 0.16), (0.2, 0.33), (0.8, 0.21)])
def test_slow_cells_pull_harder_on_the_period(slow, excess):
    parts = [Normal(0.1 / PERIOD, mean=period / PERIOD) for period in (20, 24)]
    settings = {"count": 100, "wiring": wiring.Random(0.1), "traces": 0}
    found = [run(Mixture(parts, [1 - slow, slow]), seed=s, **settings).summary for s in range(5)]
    periods, synchronies = ([run[key] for run in found] for key in ("period", "synchrony"))
    assert np.mean(periods) - (20 + 4 * slow) == pytest.approx(excess, abs=0.15)
    assert np.mean(synchronies) > 0.8


@pytest.mark.slow
def test_slow_cells_swing_further_and_lag():
    result = run(count=100, wiring=wiring.Random(0.1))
    time, traces = levels(result, 168, None)
    slowness, swing = result["diversity_time_scale"].values, np.ptp(traces, axis=0)
    leads = phase_leads(time, traces, result.summary["period"])
    assert np.corrcoef(slowness, swing)[0, 1] > 0.8
    assert max(np.corrcoef(slowness, leads)[0, 1], np.corrcoef(swing, leads)[0, 1]) < -0.6


def jet_lag(projection):
    light = mf.Light("clipped_sine", cells="core", shifts=[(720, 12)])
    links = wiring.CoreShell(projection=projection)
    result = run(
        SPREAD * Regions(1, 0.96), K=1, tissue="slice", wiring=links, light=light, end=1200
    )
    core = result["core"].values == 1
    time, traces = levels(result, 0, None)
    assert variance_ratio(levels(result, 72, 144)[1]) == pytest.approx(0.885, abs=0.085)
    return time, traces[:, core].mean(axis=1), traces[:, ~core].mean(axis=1)


@pytest.mark.slow
def test_the_shell_follows_the_core_after_jet_lag_but_more_slowly():
    time, core, shell = jet_lag(0.5)
    assert rhythm(time[:720], shell[:720], discard=240).period == pytest.approx(24, abs=0.02)
    days = [days_to_reentrain(time, mean, shift_time=720, delay=12) for mean in (core, shell)]
    assert days[0] <= 2 and days[1] == pytest.approx(6, abs=2)


@pytest.mark.slow
def test_the_papers_literal_wiring_does_not_entrain_the_shell():
    time, _, shell = jet_lag(None)
    assert rhythm(time[:720], shell[:720], discard=240).period == pytest.approx(23.23, abs=0.4)
    assert days_to_reentrain(time, shell, shift_time=720, delay=12) is None
