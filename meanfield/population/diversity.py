"""Heterogeneity: laws that give each cell its own value of a parameter, or of its `time_scale`."""

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from meanfield.core.refusals import require_choice, require_keys, require_kind, require_number
from meanfield.errors import InputError
from meanfield.models.base import TIME_SCALE, Model
from meanfield.population.tissue import Tissue, require_core, require_tissue

Measure = tuple[np.ndarray, np.ndarray]
"""Values, and their weights."""


class Setting(NamedTuple):
    """What a law may need to know beside its own numbers."""

    key: str
    usual: float
    """The model's own value."""
    positive: bool
    cells: int
    tissue: Tissue | None
    random: np.random.Generator

    @classmethod
    def of(cls, model: Model, name: str) -> "Setting":
        """The setting of a parameter, as yet without cells."""
        scale = name.rpartition(".")[2] == TIME_SCALE
        usual, positive = 1.0 if scale else model.parameter(name), scale or name in model.positive
        return cls(f"diversity.{name}", usual, positive, 0, None, np.random.default_rng(0))


def check_names(model: Model, diversity: Mapping[str, "Diversity"]) -> None:
    require_kind("diversity", diversity, Mapping, '{"K": mf.diversity.Normal(sd=0.1)}')
    require_keys("diversity.", diversity, model.scalable, "parameter")
    for name, law in diversity.items():
        require_kind(f"diversity.{name}", law, Diversity, "mf.diversity.Normal(sd=0.1)")


def admissible(model: Model, name: str, values: np.ndarray) -> np.ndarray:
    """The `values` of a parameter. Where a negative one has no meaning, it becomes 0."""
    if not np.isfinite(values).all() or (Setting.of(model, name).positive and values.min() <= 0):
        raise InputError(
            f"diversity.{name} gives a cell the value {values.min():g}, which {name} cannot have; "
            "narrow the law."
        )
    return np.maximum(values, 0) if name in model.nonnegative else values


def _legendre(lower: float, upper: float) -> Measure:
    points, weights = scipy.special.roots_legendre(200)
    return (lower + upper) / 2 + points * (upper - lower) / 2, weights / 2


@dataclasses.dataclass(frozen=True)
class Diversity(abc.ABC):
    """A law for per-cell values. The product `a * b` of two laws multiplies their values."""

    @abc.abstractmethod
    def draw(self, cells: np.ndarray, setting: Setting) -> np.ndarray:
        """A value for each of the numbered `cells`."""

    def measure(self, setting: Setting) -> Measure:
        """The law of infinitely many cells, as a fine quadrature rule whose weights sum to 1."""
        raise InputError(f"{setting.key} has a law that needs single cells; use simulate.")

    def even_rule(self, setting: Setting, count: int) -> Measure | None:
        """`count` nodes that are close together in the bulk of the law, if it has such a rule.

        Oscillators whose frequencies are Gauss's nodes soon come back into phase. These do not.
        """
        return None

    def __mul__(self, other: "Diversity") -> "Product":
        return Product((self, other))

    def holds(self, kind: type) -> bool:
        """Whether this law, or any part of it, is of that `kind`."""
        return isinstance(self, kind) or any(p.holds(kind) for p in getattr(self, "parts", ()))

    def describe(self) -> dict[str, Any]:
        settings = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        if "parts" in settings:
            settings["parts"] = [part.describe() for part in settings["parts"]]
        return {"law": type(self).__name__.lower(), **settings}


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Spread(Diversity):
    """`mean` defaults to the model's value. `quantiles` takes the (i − ½)/N quantiles, shuffled."""

    mean: float | None = None
    quantiles: bool = False

    def _centre(self, setting: Setting) -> float:
        centre = setting.usual if self.mean is None else self.mean
        require_number(f"{setting.key}.mean", centre, above=0 if setting.positive else -np.inf)
        return centre

    def _levels(self, count: int, setting: Setting) -> np.ndarray:
        require_choice(f"{setting.key}.quantiles", self.quantiles, (True, False))
        random = setting.random
        return (random.permutation(count) + 0.5) / count if self.quantiles else random.random(count)


@dataclasses.dataclass(frozen=True)
class Normal(_Spread):
    """Standard deviation `sd`. For what must be positive, the part below zero is cut off."""

    sd: float

    def draw(self, cells: np.ndarray, setting: Setting) -> np.ndarray:
        require_number(f"{setting.key}.sd", self.sd, at_least=0)
        centre = self._centre(setting)
        cut = scipy.special.ndtr(-centre / self.sd) if setting.positive and self.sd > 0 else 0
        levels = cut + (1 - cut) * self._levels(len(cells), setting)
        return centre + self.sd * scipy.special.ndtri(levels)

    def measure(self, setting: Setting) -> Measure:
        require_number(f"{setting.key}.sd", self.sd, at_least=0)
        centre = self._centre(setting)
        cut = -centre / self.sd if setting.positive and self.sd > 0 else -np.inf
        z, weights = _legendre(max(cut, -9), 9)
        weights = weights * np.exp(-(z**2) / 2)
        return centre + self.sd * z, weights / weights.sum()

    def even_rule(self, setting: Setting, count: int) -> Measure | None:
        require_number(f"{setting.key}.sd", self.sd, at_least=0)
        centre, reach = self._centre(setting), min(np.sqrt(count), 4.5)
        if setting.positive and centre < 1.1 * reach * self.sd:
            return None
        z = np.linspace(-reach, reach, count)
        weights = scipy.special.softmax(-(z**2) / 2)
        return centre + self.sd * z / np.sqrt(weights @ z**2 or 1), weights


@dataclasses.dataclass(frozen=True)
class Cauchy(_Spread):
    """A Lorentzian about `mean`, with a half-width of `width`. It is cut off as `Normal` is."""

    width: float

    def draw(self, cells: np.ndarray, setting: Setting) -> np.ndarray:
        return self._quantile(self._levels(len(cells), setting), setting)

    def measure(self, setting: Setting) -> Measure:
        return self.even_rule(setting, 200)

    def even_rule(self, setting: Setting, count: int) -> Measure:
        """Even in the middle and geometric in the tails, out to those of `count` quantiles."""
        ends = self._quantile(np.array([0.5, count - 0.5]) / count, setting)
        centre, width = self._centre(setting), self.width or 1.0
        first, last = np.arcsinh((ends - centre) / width)
        u = np.linspace(first, last, count)
        cut, inner = self._cut(setting), np.arctan(np.sinh((u[1:] + u[:-1]) / 2)) / np.pi + 0.5
        return centre + width * np.sinh(u), np.diff([cut, *inner, 1]) / (1 - cut)

    def _cut(self, setting: Setting) -> float:
        require_number(f"{setting.key}.width", self.width, at_least=0)
        return np.arctan2(self.width, self._centre(setting)) / np.pi if setting.positive else 0.0

    def _quantile(self, levels: np.ndarray, setting: Setting) -> np.ndarray:
        levels = self._cut(setting) * (1 - levels) + levels
        return self._centre(setting) + self.width * np.tan(np.pi * (levels - 0.5))


@dataclasses.dataclass(frozen=True)
class Uniform(_Spread):
    """Evenly over the whole `width`."""

    width: float

    def draw(self, cells: np.ndarray, setting: Setting) -> np.ndarray:
        require_number(f"{setting.key}.width", self.width, at_least=0)
        return self._centre(setting) + self.width * (self._levels(len(cells), setting) - 0.5)

    def measure(self, setting: Setting) -> Measure:
        require_number(f"{setting.key}.width", self.width, at_least=0)
        offsets, weights = _legendre(-self.width / 2, self.width / 2)
        return self._centre(setting) + offsets, weights


@dataclasses.dataclass(frozen=True)
class Mixture(Diversity):
    """Cells dealt at random among the `parts`, in proportion to `weights` to the nearest cell."""

    parts: Sequence[Diversity]
    weights: Sequence[float]

    def _shares(self, setting: Setting) -> np.ndarray:
        key = f"{setting.key}.weights"
        if np.shape(self.weights) != (len(self.parts),):
            raise InputError(f"{key}={self.weights} needs one number for each of the parts.")
        for weight in self.weights:
            require_number(key, weight, at_least=0)
        require_number(f"The sum of {key}", sum(self.weights), above=0)
        return np.divide(self.weights, sum(self.weights))

    def measure(self, setting: Setting) -> Measure:
        values, weights = zip(*(part.measure(setting) for part in self.parts), strict=True)
        shared = [share * w for share, w in zip(self._shares(setting), weights, strict=True)]
        return np.concatenate(values), np.concatenate(shared)

    def even_rule(self, setting: Setting, count: int) -> Measure | None:
        rules = [part.even_rule(setting, max(1, count // len(self.parts))) for part in self.parts]
        if any(rule is None for rule in rules):
            return None
        values, weights = np.stack([rule for rule in rules if rule], axis=1)
        return values.ravel(), (self._shares(setting)[:, None] * weights).ravel()

    def draw(self, cells: np.ndarray, setting: Setting) -> np.ndarray:
        bounds = np.round(self._shares(setting).cumsum() * len(cells)).astype(int)
        groups = np.split(setting.random.permutation(len(cells)), bounds[:-1])
        values = np.empty(len(cells))
        for part, group in zip(self.parts, groups, strict=True):
            values[group] = part.draw(cells[group], setting)
        return values


@dataclasses.dataclass(frozen=True)
class Gradient(Diversity):
    """Linear along an `axis` of the tissue, from `start` at its lowest cell to `stop`."""

    start: float
    stop: float
    axis: str = "y"

    def draw(self, cells: np.ndarray, setting: Setting) -> np.ndarray:
        positions = require_tissue(setting.tissue, setting.key).positions
        require_choice(f"{setting.key}.axis", self.axis, "xyz"[: positions.shape[1]])
        along = positions[:, "xyz".index(self.axis)]
        return _ramp(along, self.start, self.stop, setting.key)[cells]


@dataclasses.dataclass(frozen=True)
class Radial(Diversity):
    """Linear in the distance from the origin: `start` at the nearest cell, and `stop` furthest."""

    start: float
    stop: float

    def draw(self, cells: np.ndarray, setting: Setting) -> np.ndarray:
        away = np.linalg.norm(require_tissue(setting.tissue, setting.key).positions, axis=1)
        return _ramp(away, self.start, self.stop, setting.key)[cells]


def _ramp(places: np.ndarray, start: float, stop: float, key: str) -> np.ndarray:
    require_number(f"{key}.start", start)
    require_number(f"{key}.stop", stop)
    return np.interp(places, [places.min(), places.max()], [start, stop])


@dataclasses.dataclass(frozen=True)
class Regions(Diversity):
    """One value in the tissue's `core`, and another in its `shell`."""

    core: float
    shell: float

    def draw(self, cells: np.ndarray, setting: Setting) -> np.ndarray:
        require_number(f"{setting.key}.core", self.core)
        require_number(f"{setting.key}.shell", self.shell)
        return np.where(require_core(setting.tissue, setting.key)[cells], self.core, self.shell)


@dataclasses.dataclass(frozen=True)
class Values(Diversity):
    """Your own `values`, one for each cell."""

    values: Sequence[float] | np.ndarray

    def draw(self, cells: np.ndarray, setting: Setting) -> np.ndarray:
        values = np.asarray(self.values)
        if values.shape != (setting.cells,) or values.dtype.kind not in "iuf":
            raise InputError(
                f"{setting.key}.values needs one number for each of {setting.cells} cells."
            )
        return values[cells].astype(float)

    def measure(self, setting: Setting) -> Measure:
        count = max(1, np.size(self.values))
        return self.draw(np.arange(count), setting._replace(cells=count)), np.full(count, 1 / count)


@dataclasses.dataclass(frozen=True)
class Product(Diversity):
    """The product of independent `parts`, such as a random spread and a gradient."""

    parts: Sequence[Diversity]

    def draw(self, cells: np.ndarray, setting: Setting) -> np.ndarray:
        return np.prod([np.ones(len(cells)), *(p.draw(cells, setting) for p in self.parts)], axis=0)


LAWS: dict[str, type[Diversity]] = {
    law.__name__.lower(): law
    for law in (Normal, Cauchy, Uniform, Mixture, Gradient, Radial, Regions, Values, Product)
}
