"""The types of the configuration's keys. Their values and meanings are in configs/."""

import dataclasses
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import MISSING

from meanfield import models


@dataclasses.dataclass
class GridConfig:
    cells: Any = MISSING
    window: str = MISSING
    tail: float = MISSING
    min_width: float = MISSING


@dataclasses.dataclass
class SchemeConfig:
    reconstruction: str = MISSING
    diffusion: str = MISSING


@dataclasses.dataclass
class TimeConfig:
    end: float = MISSING
    save_every: float = MISSING
    discard: float | None = MISSING
    snapshots: list[float] = MISSING
    max_step: float | None = MISSING


@dataclasses.dataclass
class RunConfig:
    model: Any = MISSING
    precision: str = MISSING
    output: str = MISSING
    overwrite: bool = MISSING
    plots: bool = MISSING
    progress: bool = MISSING


@dataclasses.dataclass
class SolveConfig(RunConfig):
    grid: GridConfig = dataclasses.field(default_factory=GridConfig)
    scheme: SchemeConfig = dataclasses.field(default_factory=SchemeConfig)
    time: TimeConfig = dataclasses.field(default_factory=TimeConfig)


def model_schema(model: type[models.Model]) -> type:
    """A model's keys: one number per parameter, the domain, and the start."""
    types = {
        "name": str,
        **dict.fromkeys(model().parameters, float),  # type: ignore[call-arg]
        # OmegaConf refuses 1 for 1.0 inside nested containers, so the model checks these.
        "variables": dict[str, Any],
        "initial": dict[str, Any],
    }
    fields = [(name, kind, dataclasses.field(default=MISSING)) for name, kind in types.items()]
    return dataclasses.make_dataclass(f"{model.__name__}Config", fields)


def register() -> None:
    store = ConfigStore.instance()
    store.store(name="solve_schema", node=SolveConfig)
    for name, model in models.BUILT_IN.items():
        store.store(group="schema", name=name, node=model_schema(model), package="model")
