"""What a fit reports."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from meanfield.analysis.damping import damped_rhythm
from meanfield.analysis.periodogram import NEAREST_CUT, baselines, dominant_period
from meanfield.fitting import dropouts, uncertainty
from meanfield.fitting.starting import Start
from meanfield.fitting.unknowns import Unknowns
from meanfield.fitting.well import Well

SWAY = 1 / 3
"""Dropouts are warned of if they make over this share of the misfit."""

MOST_DROPOUTS = 10
"""A warning lists the samples to exclude, if there are up to so many stretches of them."""


class Outcome(NamedTuple):
    """What the fit of one recording has found."""

    series: dict[str, np.ndarray]
    findings: dict[str, Any]
    notes: list[str]


def of_well(
    well: Well,
    covariance: np.ndarray,
    ends: np.ndarray,
    unknowns: Unknowns,
    trend: int,
    rates: Sequence[str],
) -> Outcome:
    """Return the outcome of a fit, given the lower and the upper `ends` of its intervals.

    The parameters that are named in `rates` are per unit of time.
    """
    calibration, best, data, residuals = well.calibration, well.best, well.data, well.residuals
    names, count, trends = unknowns.names, len(unknowns.names), calibration.trends
    rhythm, baseline, scale = calibration.predict(best.mean, best.point[-2:])
    slopes = unknowns.slopes(best.point[:count])
    notes = uncertainty.warnings(names, covariance[:count, :count], well.at_bound)

    # Against the trend alone, which would flatter any fit to a fading recording.
    fitted = calibration.data
    rest = fitted - (fitted.mean() if trends is None else trends @ (trends.T @ fitted))
    explained = 1 - well.pulls @ well.pulls / (rest @ rest)
    if explained < 0.5:
        notes.append(
            f"The fit is poor: it explains {explained:.0%} of what the baseline leaves. Unless the "
            "rest is noise, list other parameters in free, or start them at other values."
        )
    errors = np.sqrt(np.diag(covariance))[:count] * slopes
    findings: dict[str, Any] = {
        **_periods(well, rhythm, covariance, trend),
        "amplitude": float(np.ptp(rhythm)),
        "parameters": unknowns.values(best.point),
        "uncertainties": dict(zip(names, errors.tolist(), strict=True)),
        "intervals": {name: [unknowns.values(end)[name] for end in ends] for name in names},
        "correlation": uncertainty.correlation(covariance[:count, :count]).tolist(),
        "residual": float(np.sqrt(np.mean(residuals**2))),
        "explained": float(explained),
        "converged": well.converged,
    }
    if trends is not None:
        polynomial = np.polynomial.polynomial.polyfit(calibration.time, baseline, trend)
        findings["calibration"] = {
            "scale": float(scale),
            "baseline": polynomial.tolist(),
            "shift": float(best.point[-2] * calibration.period),
            "stretch": (stretch := float(np.exp(best.point[-1]))),
        }
    if well.movable[-1]:
        findings["rates_per_hour"], findings["rate_uncertainties"] = {}, {}
        for name in rates:
            place, value = names.index(name), findings["parameters"][name]
            gradient = np.zeros(best.point.size)
            gradient[[place, -1]] = slopes[place] / stretch, -value / stretch
            findings["rates_per_hour"][name] = value / stretch
            findings["rate_uncertainties"][name] = float(np.sqrt(gradient @ covariance @ gradient))
    series = {"data": data, "fit": rhythm + baseline, "baseline": baseline, "residual": residuals}
    return Outcome(series, findings, notes)


def _periods(well: Well, rhythm: np.ndarray, covariance: np.ndarray, trend: int) -> dict[str, Any]:
    """Return the periods of the fitted `rhythm` and of the data, with their standard errors."""
    time, start = well.calibration.time, well.start
    found = dict.fromkeys(("period", "period_error", "data_period", "data_period_error"))
    trends = baselines(time, trend, start.rhythm.slower_than)
    if guess := dominant_period(time, rhythm, trend=trend, least_share=0.3):
        period, influence, _ = damped_rhythm(time, rhythm, trends, guess)
        found["period"] = period
        if np.isfinite(influence).all():
            gradient = influence @ well.jacobian
            found["period_error"] = float(np.sqrt(max(gradient @ covariance @ gradient, 0)))
    if guess := start.rhythm.period:
        kept = start.bridged == well.data
        # On a wandering baseline, a cut nearer to the rhythm leaks less. Their gap is an error.
        choices = (
            [trends, baselines(time, trend, NEAREST_CUT * guess)]
            if start.rhythm.slower_than
            else [trends]
        )
        fits = [damped_rhythm(time[kept], well.data[kept], x[kept], guess) for x in choices]
        period, influence, left = fits[-1]
        variance = uncertainty.variance(left, choices[-1].shape[1] + 7) * (influence @ influence)
        variance += (period - fits[0].period) ** 2
        found |= {"data_period": period, "data_period_error": float(np.sqrt(variance))}
    return found


def about_dropouts(well: Well, time: np.ndarray) -> list[str]:
    """Return a warning of samples that have dropped out, if they sway a fit that is not robust."""
    out = well.start.bridged != well.data
    if well.scale is not None or (well.residuals[out] ** 2).sum() <= SWAY * well.misfit:
        return []
    stretches = dropouts.in_words(time, out)
    remedy = f", or 'exclude={stretches}'" * (stretches.count("[") <= MOST_DROPOUTS + 1)
    return [
        f"The recording leaves its course in {out.sum()} of its samples, the first at "
        f"t = {time[out][0]:.4g}. Those pull on the fit. Use loss=robust{remedy}."
    ]


def about_the_rhythm(
    start: Start, period_range: Sequence[float] | None, calibrate: bool
) -> list[str]:
    """Return what a user should know of the search for the data's period."""
    (period, slower_than), own = start.rhythm, start.own_period
    if period is None and period_range is not None:
        return [f"The data show no rhythm of {period_range[0]:g} to {period_range[1]:g} h."]
    if period is None and own and calibrate:
        return [
            f"The data show no rhythm near the model's period of {own:.3g}, so the fit means "
            "little. If you expect another period, give period_range; or choose a time_range."
        ]
    if slower_than and calibrate:
        return [
            f"The rhythm of {period:.3g} h lies on a baseline that the trend cannot follow, so all "
            f"that is slower than {slower_than:.3g} h was fitted as baseline."
        ]
    return []


def arrays_of(own: Outcome, time: np.ndarray) -> xr.Dataset:
    return xr.Dataset({name: ("time", x) for name, x in own.series.items()}, {"time": time})


def together(
    outcomes: Mapping[str, Outcome], times: Sequence[np.ndarray], shared: Sequence[str]
) -> tuple[xr.Dataset, dict[str, Any], list[str]]:
    """Return the arrays, findings and warnings of several wells, from their `outcomes` by name."""
    time, names = np.unique(np.concatenate(times)), [*outcomes]
    each = [arrays_of(*pair) for pair in zip(outcomes.values(), times, strict=True)]
    arrays = xr.concat([x.drop_duplicates("time").reindex(time=time) for x in each], "well")
    wells = {name: own.findings for name, own in outcomes.items()}
    first = wells[names[0]]
    findings = {
        key: {name: first[key][name] for name in shared}
        for key in ("parameters", "uncertainties", "intervals")
    }
    for key in ("period", "data_period"):  # the wells' own scatter gives the error of their mean
        values = [own[key] for own in wells.values() if own[key] and own["data_period"]]
        findings[key] = float(np.mean(values)) if values else None  # type: ignore[assignment]
        error = np.std(values, ddof=1) / len(values) ** 0.5 if values[1:] else None
        findings[f"{key}_error"] = first[f"{key}_error"] if len(wells) == 1 else error  # type: ignore[assignment]
    said: dict[str, list[str]] = {}
    for name, own in outcomes.items():
        for note in own.notes:
            said.setdefault(note, []).append(name)
    notes = [
        note if len(whose) == len(names) else f"Column {', '.join(whose)}: {note}"
        for note, whose in said.items()
    ]
    return (
        arrays.assign_coords(well=names).transpose("time", "well"),
        findings | {"wells": wells},
        notes,
    )
