"""The delayed variables of a finished run, read back from its saved paths."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy

from meanfield.errors import AccuracyWarning
from meanfield.formulas.delays import TIME
from meanfield.formulas.expressions import evaluate, names_in
from meanfield.formulas.texts import names_read
from meanfield.models import Delay, Equations
from meanfield.models.lone_cell import reads

DOUBT = 1e-4
"""A warning is given if two splines through the saves differ by this share of the variable."""


def along_paths(model: Equations, values: Mapping[str, Any], formula: str) -> dict[str, np.ndarray]:
    """Return each delayed variable that a `formula` needs, given the `values` by save and cell."""
    needed, found = reads(model, [*names_read([formula])]), {}
    constants, times = model.defined(values), values[TIME][:, 0]
    for name, delay in model.program.extras:
        if name not in needed or not isinstance(delay, Delay) or delay.source not in model.names:
            continue
        if not names_in(delay.lag) <= constants.keys():
            continue
        paths, lags = values[str(delay.source)], np.asarray(evaluate(delay.lag, constants))
        then = np.broadcast_to(np.maximum(times[:, None] - lags, 0), paths.shape)
        found[name], other = (_between(times, paths, then, degree) for degree in (3, 2))
        if np.abs(found[name] - other).max() > DOUBT * np.abs(paths).max():
            warnings.warn(
                f"The saves lie too far apart to show {delay.source} a lag earlier; choose a "
                "time.save_every that divides the lag.",
                AccuracyWarning,
                stacklevel=3,
            )
    return found


def _between(times: np.ndarray, paths: np.ndarray, then: np.ndarray, degree: int) -> np.ndarray:
    degree = min(degree, max(times.size - 4 + degree, 0))
    splines = (scipy.interpolate.make_interp_spline(times, path, degree) for path in paths.T)
    return np.transpose([spline(own) for spline, own in zip(splines, then.T, strict=True)])
