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
    tail: float | None = MISSING
    min_width: float = MISSING


@dataclasses.dataclass
class SchemeConfig:
    reconstruction: str = MISSING
    diffusion: str = MISSING
    integrator: str = MISSING
    cap_fluxes: bool = MISSING


@dataclasses.dataclass
class LightConfig:
    shape: str | None = MISSING
    level: float | None = MISSING
    period: float = MISSING
    day: float | None = MISSING
    shifts: list[Any] = MISSING
    cells: Any = MISSING
    parameter: str = MISSING


@dataclasses.dataclass
class ParticlesConfig:
    count: int | None = MISSING
    replicas: int = MISSING
    integrator: str = MISSING
    chunk: int | None = MISSING
    bins: int = MISSING


@dataclasses.dataclass
class TracedParticlesConfig(ParticlesConfig):
    traces: int | None = MISSING


@dataclasses.dataclass
class SpanConfig:
    end: float = MISSING
    max_step: float | None = MISSING


@dataclasses.dataclass
class TimeConfig(SpanConfig):
    save_every: float = MISSING
    discard: float | None = MISSING


@dataclasses.dataclass
class SolveTimeConfig(TimeConfig):
    snapshots: list[float] = MISSING


@dataclasses.dataclass
class RunConfig:
    model: Any = MISSING
    light: LightConfig = dataclasses.field(default_factory=LightConfig)
    protocols: list[Any] = MISSING
    precision: str = MISSING
    output: str = MISSING
    overwrite: bool = MISSING
    plots: bool = MISSING
    progress: bool = MISSING
    cache: bool = MISSING


@dataclasses.dataclass
class DensityConfig(RunConfig):
    grid: GridConfig = dataclasses.field(default_factory=GridConfig)
    scheme: SchemeConfig = dataclasses.field(default_factory=SchemeConfig)


@dataclasses.dataclass
class SolveConfig(DensityConfig):
    time: SolveTimeConfig = dataclasses.field(default_factory=SolveTimeConfig)


@dataclasses.dataclass
class CellsConfig(RunConfig):
    particles: ParticlesConfig = dataclasses.field(default_factory=ParticlesConfig)
    seed: int = MISSING
    time: TimeConfig = dataclasses.field(default_factory=TimeConfig)


@dataclasses.dataclass
class SimulateConfig(CellsConfig):
    particles: TracedParticlesConfig = dataclasses.field(default_factory=TracedParticlesConfig)
    tissue: str | None = MISSING
    wiring: Any = MISSING
    diversity: dict[str, Any] = MISSING
    fluctuations: dict[str, Any] = MISSING
    common_noise: bool = MISSING


@dataclasses.dataclass
class CompareConfig(DensityConfig, CellsConfig):
    sizes: list[int] | None = MISSING
    meshes: list[int] | None = MISSING


@dataclasses.dataclass
class ConvergeConfig(DensityConfig):
    time: SpanConfig = dataclasses.field(default_factory=SpanConfig)
    meshes: list[int] | None = MISSING
    exact: bool = MISSING


COMMANDS = {
    "solve": SolveConfig,
    "simulate": SimulateConfig,
    "compare": CompareConfig,
    "converge": ConvergeConfig,
}


def model_schema(model: type[models.Model]) -> type:
    """A model's keys: one number per parameter, the domain, and the start."""
    default = model()  # type: ignore[call-arg]
    types = {
        "name": str,
        **dict.fromkeys(default.parameters, float),
        **dict.fromkeys(default.options, str),
        # OmegaConf refuses 1 for 1.0 inside nested containers, so the model checks these.
        "variables": dict[str, Any],
        "initial": dict[str, Any],
    }
    fields = [(name, kind, dataclasses.field(default=MISSING)) for name, kind in types.items()]
    return dataclasses.make_dataclass(f"{model.__name__}Config", fields)


def register() -> None:
    store = ConfigStore.instance()
    for command, keys in COMMANDS.items():
        store.store(name=f"{command}_schema", node=keys)
    for name, model in models.BUILT_IN.items():
        store.store(group="schema", name=name, node=model_schema(model), package="model")
