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
    nodes: int = MISSING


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
class CountConfig:
    count: int | None = MISSING


@dataclasses.dataclass
class ScanParticlesConfig(CountConfig):
    integrator: str = MISSING
    traces: int = MISSING


@dataclasses.dataclass
class ParticlesConfig(CountConfig):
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
class OpenEndConfig:
    end: float | None = MISSING


@dataclasses.dataclass
class HostsConfig:
    count: int = MISSING
    rank: int | None = MISSING
    coordinator: str | None = MISSING


def _section(kind: type) -> Any:
    return dataclasses.field(default_factory=kind)


@dataclasses.dataclass
class JobConfig:
    device: str = MISSING
    output: str = MISSING
    overwrite: bool = MISSING
    resume: bool = MISSING
    plots: bool = MISSING
    progress: bool = MISSING
    cache: bool = MISSING


@dataclasses.dataclass
class RunConfig(JobConfig):
    model: Any = MISSING
    start: str | None = MISSING
    diversity: dict[str, Any] = MISSING
    precision: str = MISSING


@dataclasses.dataclass
class ForcedConfig(RunConfig):
    light: LightConfig = _section(LightConfig)
    protocols: list[Any] = MISSING


@dataclasses.dataclass
class DensityConfig(RunConfig):
    grid: GridConfig = _section(GridConfig)
    scheme: SchemeConfig = _section(SchemeConfig)


@dataclasses.dataclass
class CellsConfig(RunConfig):
    particles: CountConfig = _section(CountConfig)
    seed: int = MISSING


@dataclasses.dataclass
class WiredConfig(CellsConfig):
    tissue: str | None = MISSING
    wiring: Any = MISSING


@dataclasses.dataclass
class NetworkConfig(WiredConfig):
    fluctuations: dict[str, Any] = MISSING
    common_noise: bool = MISSING


@dataclasses.dataclass
class LongConfig(RunConfig):
    checkpoint_every: float | None = MISSING
    devices: int = MISSING
    hosts: HostsConfig = _section(HostsConfig)


@dataclasses.dataclass
class PlaneConfig(RunConfig):
    parameter: str = MISSING
    range: list[Any] = MISSING
    points: int = MISSING
    second_parameter: str | None = MISSING
    second_values: list[Any] = MISSING
    system: str = MISSING


@dataclasses.dataclass
class SolveConfig(LongConfig, ForcedConfig, DensityConfig):
    time: SolveTimeConfig = _section(SolveTimeConfig)


@dataclasses.dataclass
class SimulateConfig(LongConfig, ForcedConfig, NetworkConfig):
    particles: TracedParticlesConfig = _section(TracedParticlesConfig)
    time: TimeConfig = _section(TimeConfig)


@dataclasses.dataclass
class CompareConfig(ForcedConfig, DensityConfig, CellsConfig):
    particles: ParticlesConfig = _section(ParticlesConfig)
    time: TimeConfig = _section(TimeConfig)
    counts: list[int] | None = MISSING
    grids: list[int] | None = MISSING


@dataclasses.dataclass
class ConvergeConfig(ForcedConfig, DensityConfig):
    time: SpanConfig = _section(SpanConfig)
    grids: list[int] | None = MISSING
    exact: bool = MISSING


@dataclasses.dataclass
class BifurcateConfig(PlaneConfig, DensityConfig, WiredConfig):
    eigenvalues: int = MISSING
    cycles: bool = MISSING
    time: OpenEndConfig = _section(OpenEndConfig)


@dataclasses.dataclass
class ScanConfig(PlaneConfig, ForcedConfig, DensityConfig, NetworkConfig):
    values: list[Any] = MISSING
    particles: ScanParticlesConfig = _section(ScanParticlesConfig)
    time: TimeConfig = _section(TimeConfig)


@dataclasses.dataclass
class FitConfig(ForcedConfig, DensityConfig, CellsConfig):
    data: str | None = MISSING
    column: str | None = MISSING
    time_column: str | None = MISSING
    time_range: Any = MISSING
    time_unit: str | None = MISSING
    decimal: str | None = MISSING
    day_first: bool | None = MISSING
    sheet: str | None = MISSING
    free: Any = MISSING
    bounds: dict[str, Any] = MISSING
    readout: str | None = MISSING
    calibrate: bool = MISSING
    trend: int = MISSING
    iterations: int = MISSING
    system: str = MISSING


@dataclasses.dataclass
class ReproduceConfig(JobConfig):
    study: Any = MISSING
    full: bool = MISSING


COMMANDS = {
    "solve": SolveConfig,
    "simulate": SimulateConfig,
    "compare": CompareConfig,
    "converge": ConvergeConfig,
    "bifurcate": BifurcateConfig,
    "scan": ScanConfig,
    "fit": FitConfig,
    "reproduce": ReproduceConfig,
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
