"""The free parameters, in coordinates in which a unit step is a large one for each."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from meanfield.core.refusals import require_choice, require_keys, require_number
from meanfield.errors import InputError
from meanfield.models import Model


class Unknowns:
    """The free parameters of a fit, and the coordinates in which they are searched.

    That of a parameter which stays positive is its logarithm. For any other it is thirds of its
    range.
    """

    def __init__(
        self, model: Model, free: str | Sequence[str], bounds: Mapping[str, Sequence[float]]
    ):
        self.names = free_names(free)
        for name in self.names:
            require_choice("free", name, model.parameters)
        require_keys("bounds.", bounds, self.names, "free parameter")
        self.bounds = {name: _bounds(model, name, bounds.get(name)) for name in self.names}
        lower, upper = np.array([*self.bounds.values()]).T
        self._log, self._unit = lower > 0, (upper - lower) / 3
        self.lower, self.upper = self._encoded(lower), self._encoded(upper)
        self.start = self._encoded(np.array([model.parameters[name] for name in self.names], float))

    def values(self, point: np.ndarray) -> dict[str, float]:
        """Return the parameters at a `point`, whose first entries are their coordinates."""
        own = point[: len(self.names)]
        found = np.where(self._log, np.exp(own * self._log), own * self._unit)
        return dict(zip(self.names, found.tolist(), strict=True))

    def slopes(self, point: np.ndarray) -> np.ndarray:
        """Return each parameter's derivative in its coordinate."""
        return np.where(self._log, np.exp(point * self._log), self._unit)

    def _encoded(self, values: np.ndarray) -> np.ndarray:
        return np.where(self._log, np.log(np.where(self._log, values, 1)), values / self._unit)


def free_names(free: str | Sequence[str]) -> list[str]:
    if not (names := list(dict.fromkeys([free] if isinstance(free, str) else free))):
        raise InputError("free needs one or more parameters, such as free=[K,D].")
    return names


def _bounds(model: Model, name: str, given: Sequence[float] | None) -> tuple[float, float]:
    key, start = f"bounds.{name}", float(model.parameters[name])
    if given is None and start == 0:
        raise InputError(
            f"model.{name} starts at 0, which gives no scale; add +{key}=[lower,upper]."
        )
    if given is None:
        return min(start / 10, start * 10), max(start / 10, start * 10)
    return checked_bounds(model, name, start, given)


def checked_bounds(model: Model, name: str, start: float, given: Any) -> tuple[float, float]:
    """Return the bounds that were `given` for a parameter, if they hold its `start`."""
    key = f"bounds.{name}"
    if np.shape(given) != (2,):
        raise InputError(f"{key}={given} must be [lower,upper].")
    model.check_parameter(key, name, given[0])
    require_number(key, given[1], above=given[0])
    if not given[0] <= start <= given[1]:
        raise InputError(f"model.{name}={start:g} starts outside {key}; move one of them.")
    return float(given[0]), float(given[1])
