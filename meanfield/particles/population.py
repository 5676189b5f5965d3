"""The make-up of a network as a user describes it, and the arrays that are drawn from that."""

import dataclasses
import numbers
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr

from meanfield.core import runtime
from meanfield.core.refusals import (
    require_choice,
    require_count,
    require_keys,
    require_kind,
    require_number,
)
from meanfield.errors import InputError
from meanfield.models import Model
from meanfield.models.checks import require_model
from meanfield.models.diversity import (
    TIME_SCALE,
    Diversity,
    Setting,
    admissible,
    check_names,
    described,
)
from meanfield.models.forcing import Forcing, Protocol
from meanfield.models.light import Light
from meanfield.models.tissue import Tissue, require_core
from meanfield.particles.fluctuation import Fluctuation
from meanfield.particles.links import Links, best_width, bundled
from meanfield.particles.network import Draw, Network
from meanfield.particles.wiring import AllToAll, Custom, Matrix, Wiring

DEFAULT_COUNT = 10_000
LINK_BYTES = 100
"""What one link costs at the peak of building it."""


def _cell_count(count: int | None, tissue: Tissue | None, wiring: Wiring) -> int:
    """The `count` asked for, or else the one that the tissue or the wiring implies."""
    if tissue is not None and count not in (None, len(tissue)):
        raise InputError(
            f"particles.count={count} does not fit the tissue's {len(tissue)} cells; leave it out."
        )
    if count is None:
        implied = wiring.weights.shape[0] if isinstance(wiring, Custom) else DEFAULT_COUNT
        count = implied if tissue is None else len(tissue)
    require_count("particles.count", count, at_most=2**30)
    return int(count)


def is_network(settings: Mapping[str, Any]) -> bool:
    """Whether a command's keyword `settings` ask for something that only single cells have."""
    particular = any(map(settings.get, ("count", "tissue", "fluctuations", "common_noise")))
    return particular or settings.get("wiring", AllToAll()) != AllToAll()


@dataclasses.dataclass(frozen=True)
class Population:
    model: Model
    count: int
    seed: int
    tissue: Tissue | None
    wiring: Wiring
    diversity: Mapping[str, Diversity]
    fluctuations: Mapping[str, Fluctuation]
    common_noise: bool
    forcing: Forcing

    @classmethod
    def of(
        cls,
        model: Model,
        *,
        count: int | None = None,
        seed: int = 0,
        tissue: Tissue | str | None = None,
        wiring: Wiring = AllToAll(),
        diversity: Mapping[str, Diversity] | None = None,
        fluctuations: Mapping[str, Fluctuation] | None = None,
        common_noise: bool = False,
        light: Light | None = None,
        protocols: Sequence[Protocol] = (),
    ) -> "Population":
        """The population that these arguments of `simulate` describe."""
        require_model(model)
        require_kind("wiring", wiring, Wiring, "mf.wiring.Nearest()")
        require_kind("tissue", tissue, Tissue | str | None, '"slice" or mf.Tissue(positions)')
        require_count("seed", seed, at_least=0, at_most=2**32 - 1)
        tissue = Tissue.named(tissue) if isinstance(tissue, str) else tissue
        count, forcing = _cell_count(count, tissue, wiring), Forcing.on(model, light, protocols)
        parts = (wiring, diversity or {}, fluctuations or {}, common_noise, forcing)
        return cls(model, count, seed, tissue, *parts)

    def __post_init__(self) -> None:
        check_names(self.model, self.diversity)
        known = [*self.model.parameters, TIME_SCALE]
        require_keys("fluctuations.", self.fluctuations, known, "parameter")
        for name, fluctuation in self.fluctuations.items():
            key = f"fluctuations.{name}"
            require_kind(key, fluctuation, Fluctuation, "mf.Fluctuation(0.03, 12)")
            require_number(f"{key}.sd", fluctuation.sd, at_least=0)
            require_number(f"{key}.correlation_time", fluctuation.correlation_time, above=0)
            require_choice(f"{key}.common", fluctuation.common, (True, False))
        runtime.require_memory(
            f"wiring={self.wiring.kind} on {self.count:,} cells",
            LINK_BYTES * self.links,
            runtime.host_memory(),
            "use fewer cells or fewer links",
        )

    @property
    def links(self) -> float:
        """About how many links one network stores."""
        return self.wiring.most_links(self.count, self.tissue)

    def network(self, dtype: np.dtype) -> Network:
        """What all replicas share."""
        dense = isinstance(self.wiring, AllToAll) and self.wiring.decay is None
        shared = None if dense or self.wiring.random else self._links([0], dtype)
        model, forcing, lit = runtime.on_device((self.model, self.forcing, self._lit()), dtype)
        return Network(
            model,
            forcing,
            lit,
            links=jax.tree.map(lambda array: array[0], shared),
            fluctuations=runtime.on_device(dict(self.fluctuations), dtype),
            common_noise=self.common_noise,
        )

    def draw(self, replicas: Sequence[int] | np.ndarray, dtype: np.dtype) -> Draw:
        """What is particular to each of the numbered `replicas`."""
        values = {
            name: np.stack([self.values(name, r) for r in replicas]) for name in self.diversity
        }
        links = self._links(replicas, dtype) if self.wiring.random else None
        return Draw(runtime.on_device(values, dtype), links)

    def values(self, name: str, replica: int) -> np.ndarray:
        """Each cell's value of a parameter."""
        setting = Setting.of(self.model, name)
        random = self._random(setting.key, replica)
        setting = setting._replace(cells=self.count, tissue=self.tissue, random=random)
        values = self.diversity[name].draw(np.arange(self.count), setting)
        return admissible(self.model, name, values)

    def describe(self) -> dict[str, Any]:
        """The population as plain data, in the shape of its configuration."""
        return {
            "tissue": None if self.tissue is None else self.tissue.name,
            "wiring": self.wiring.describe(),
            "diversity": described(self.diversity),
            "fluctuations": {name: dataclasses.asdict(f) for name, f in self.fluctuations.items()},
            "common_noise": self.common_noise,
            **self.forcing.describe(),
        }

    def traced(self, traces: int) -> xr.Dataset:
        """What does not change about the first `traces` cells of the first replica."""
        arrays: dict[str, Any] = {
            f"diversity_{n}": ("cell", self.values(n, 0)) for n in self.diversity
        }
        if self.tissue is not None:
            arrays["position"] = (("cell", "axis"), self.tissue.positions)
            arrays["core"] = ("cell", np.asarray(self.tissue.core, np.int8))
        return xr.Dataset(arrays).head(cell=traces) if arrays and traces else xr.Dataset()

    def _random(self, purpose: str, replica: int) -> np.random.Generator:
        """A stream of its own, so that adding one random part leaves the others as they were."""
        return np.random.default_rng([self.seed, replica, zlib.crc32(purpose.encode())])

    def _matrix(self, replica: int) -> Matrix:
        return self.wiring.matrix(self.count, self.tissue, self._random("wiring", replica))

    def _links(self, replicas: Sequence[int] | np.ndarray, dtype: np.dtype) -> Links:
        matrices = [self._matrix(replica) for replica in replicas]
        # Always the first replica's width, so that rounding does not depend on the batch.
        first = matrices[0] if replicas[0] == 0 else self._matrix(0)
        return bundled(matrices, best_width(first), dtype)

    def _lit(self) -> np.ndarray | float:
        cells = "all" if self.forcing.light is None else self.forcing.light.cells
        if cells == "all":
            return 1.0
        if cells == "core":
            return require_core(self.tissue, "light.cells=core").astype(float)
        numbered = np.arange(self.count)
        if isinstance(cells, numbers.Real):
            return (numbered < round(float(cells) * self.count)).astype(float)
        for cell in cells:  # type: ignore[union-attr]
            require_count("light.cells", cell, at_least=0, at_most=self.count - 1)
        return np.isin(numbered, cells).astype(float)
