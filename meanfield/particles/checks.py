"""Warnings about a run of particles, which every driver gives from the same series."""

import numpy as np
from numpy.typing import ArrayLike

from meanfield.models import Model


def warnings(model: Model, times: ArrayLike, extremes: ArrayLike) -> list[str]:
    """Return a warning at the first of the `times` with a cell over a domain's length outside it.

    The `extremes` are the least and the greatest value of each variable, at each time.
    """
    (least, most), (lower, upper) = np.swapaxes(extremes, 0, 1), model.domain.T
    far = np.maximum(lower - least, most - upper) > upper - lower
    far[:, [each.axis for each in model.parsed_processes.ranges]] = (
        False  # its walls may have moved
    )
    found = np.argwhere(far)
    return [
        f"At t = {np.asarray(times)[save]:g} some cell's {model.names[axis]} was far outside the "
        "model's domain. A few such cells can dominate the means, and the marginals hold them in "
        "their outer bins. Use weaker noise, or if such values are sound, "
        f"widen model.variables.{model.names[axis]}."
        for save, axis in found[:1]
    ]
