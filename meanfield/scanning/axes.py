"""The one or two settings that a scan varies."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from meanfield.core.refusals import require_count, require_number
from meanfield.population import Population
from meanfield.population.variation import check_plane, varied

MAX_RUNS = 100_000


class Axes:
    """The one or two settings that a scan varies. In its runs the second changes fastest."""

    def __init__(
        self,
        parameter: str,
        ends: Sequence[float],
        points: int,
        values: Sequence[float],
        second_parameter: str | None,
        second_values: Sequence[float],
    ):
        check_plane(parameter, ends, second_parameter, second_values)
        require_count("points", points, at_most=MAX_RUNS)
        for value in values:
            require_number("values", value)
        spaced = [float(f"{value:.12g}") for value in np.linspace(ends[0], ends[1], points)]
        self._values = {parameter: np.array(values).tolist() or spaced}
        if second_parameter:
            self._values[second_parameter] = np.array(second_values).tolist()
        runs = math.prod(map(len, self._values.values()))
        require_count("The number of runs", runs, at_most=MAX_RUNS)
        self._places = list(itertools.product(*self._values.values()))

    @property
    def coordinates(self) -> dict[str, list]:
        return dict(zip(("value", "second_value"), self._values.values(), strict=False))

    def each(self, base: Population) -> list[Population]:
        """Return the population of every run."""
        return [self._at(base, place) for place in self._places]

    def corners(self, base: Population) -> list[Population]:
        """Return the populations at the least and greatest values, which stand for all the runs."""
        ends = ((min(values), max(values)) for values in self._values.values())
        return [self._at(base, place) for place in itertools.product(*ends)]

    def label(self, run: int) -> str:
        pairs = zip(self._values, self._places[run], strict=True)
        return ", ".join(f"{key}={value:g}" for key, value in pairs)

    def _at(self, population: Population, place: Sequence[Any]) -> Population:
        for key, value in zip(self._values, place, strict=True):
            population = varied(population, key, value)
        return population
