"""What a fit reports."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from meanfield.analysis.periodogram import dominant_period
from meanfield.fitting import optimiser, uncertainty
from meanfield.fitting.calibration import Calibration
from meanfield.fitting.optimiser import Iterate
from meanfield.fitting.starting import Box, Start
from meanfield.fitting.unknowns import Unknowns

AT_BOUND = 5e-3
"""A parameter whose coordinate is this near to a bound is warned of."""


def outcome(
    calibration: Calibration, best: Iterate, box: Box, unknowns: Unknowns, trend: int
) -> tuple[dict[str, Any], dict[str, Any], list[str]]:
    """Return a fit's arrays, its findings and its warnings."""
    names, count, data = unknowns.names, len(unknowns.names), calibration.data
    rhythm, baseline, scale = calibration.predict(best.mean, best.point[-2:])
    residuals, trends = data - rhythm - baseline, calibration.trends
    jacobian = optimiser.jacobian(calibration, best, best.point)[:, box[1] > box[0]]
    covariance = uncertainty.covariance(
        jacobian, residuals, 0 if trends is None else trends.shape[1] + 1
    )
    errors = np.sqrt(np.diag(covariance))[:count] * unknowns.slopes(best.point[:count])
    at_bound = np.minimum(best.point - box[0], box[1] - best.point) < AT_BOUND
    notes = uncertainty.warnings(names, covariance, at_bound)

    # Against the trend alone, which would flatter any fit to a fading recording.
    rest = data - (data.mean() if trends is None else trends @ (trends.T @ data))
    explained = 1 - residuals @ residuals / (rest @ rest)
    if explained < 0.5:
        notes.append(
            f"The fit is poor: it explains {explained:.0%} of what the baseline leaves. Unless the "
            "rest is noise, list other parameters in free, or start them at other values."
        )
    findings: dict[str, Any] = {
        "period": dominant_period(calibration.time, rhythm, trend=trend, least_share=0.3),
        "amplitude": float(np.ptp(rhythm)),
        "parameters": unknowns.values(best.point),
        "uncertainties": dict(zip(names, errors.tolist(), strict=True)),
        "correlation": uncertainty.correlation(covariance)[:count, :count].tolist(),
        "residual": float(np.sqrt(best.loss)),
        "explained": float(explained),
    }
    if trends is not None:
        findings["calibration"] = {
            "scale": float(scale),
            "baseline": np.polynomial.polynomial.polyfit(
                calibration.time, baseline, trend
            ).tolist(),
            "shift": float(best.point[-2] * calibration.period),
            "stretch": float(np.exp(best.point[-1])),
        }
    series = {"data": data, "fit": rhythm + baseline, "baseline": baseline, "residual": residuals}
    return {name: ("time", values) for name, values in series.items()}, findings, notes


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
