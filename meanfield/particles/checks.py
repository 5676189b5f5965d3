"""Warnings about a run of particles, which every driver gives from the same series."""

import numpy as np
from numpy.typing import ArrayLike

from meanfield.models import Model
from meanfield.models.composite import Part
from meanfield.population.probing import has_noise


def warnings(model: Model, times: ArrayLike, extremes: ArrayLike) -> list[str]:
    """Return a warning at the first of the `times` with a cell over a domain's length outside it.

    The `extremes` are the least and the greatest value of each variable, at each time.
    """
    (least, most), (lower, upper) = np.swapaxes(extremes, 0, 1), model.domain.T
    far = np.maximum(lower - least, most - upper) > upper - lower
    parts = model.parts if model.populations else [Part(model, slice(0, None))]  # type: ignore[attr-defined]
    for part in parts:  # walls may have moved
        far[:, part.axes][:, [each.axis for each in part.model.parsed_processes.ranges]] = False
    if not (found := np.argwhere(far)).size:
        return []
    save, axis = found[0]
    name = model.names[axis]
    if has_noise(model):
        risk = (
            "A few such cells can dominate the means, and the marginals hold them in their outer "
            "bins. Use weaker noise, or if"
        )
    else:
        risk = "The step was chosen for that domain, so check the error. If"
    return [
        f"At t = {np.asarray(times)[save]:g} some cell's {name} was far outside the model's "
        f"domain. {risk} such values are sound, widen model.variables.{name}."
    ]
