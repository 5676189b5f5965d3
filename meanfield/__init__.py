"""Positive densities for large populations of noisy, coupled cells.

The public interface is `__all__`, here and in the six namespaces that it lists. Each name is
imported when it is first used.
"""

import importlib
from typing import TYPE_CHECKING, Any

from meanfield import errors, sources  # noqa: F401

if TYPE_CHECKING:
    from meanfield import analysis, diversity, initial, models, wiring
    from meanfield.backend.cache import enable_cache
    from meanfield.commands.bifurcate import bifurcate
    from meanfield.commands.compare import compare
    from meanfield.commands.control import control
    from meanfield.commands.converge import converge
    from meanfield.commands.cycle import cycle
    from meanfield.commands.fit import fit
    from meanfield.commands.scan import scan
    from meanfield.commands.simulate import simulate
    from meanfield.commands.solve import solve
    from meanfield.commands.steady import steady
    from meanfield.density.methods import Scheme
    from meanfield.density.pure import pure_solve
    from meanfield.errors import AccuracyWarning
    from meanfield.mesh.grid import Grid
    from meanfield.particles.pure import pure_simulate
    from meanfield.population import Fluctuation, Light, Protocol, Tissue
    from meanfield.readers.models import read_model
    from meanfield.readers.schedules import read_protocol
    from meanfield.readers.tables import read_table
    from meanfield.runs.result import Result, load
    from meanfield.studies.reproduce import reproduce

_HOMES = {
    "AccuracyWarning": "errors",
    "Fluctuation": "population",
    "Grid": "mesh.grid",
    "Light": "population",
    "Protocol": "population",
    "Result": "runs.result",
    "Scheme": "density.methods",
    "Tissue": "population",
    "bifurcate": "commands.bifurcate",
    "compare": "commands.compare",
    "control": "commands.control",
    "converge": "commands.converge",
    "cycle": "commands.cycle",
    "enable_cache": "backend.cache",
    "fit": "commands.fit",
    "load": "runs.result",
    "pure_simulate": "particles.pure",
    "pure_solve": "density.pure",
    "read_model": "readers.models",
    "read_protocol": "readers.schedules",
    "read_table": "readers.tables",
    "reproduce": "studies.reproduce",
    "scan": "commands.scan",
    "simulate": "commands.simulate",
    "solve": "commands.solve",
    "steady": "commands.steady",
}

__all__ = [
    "AccuracyWarning",
    "Fluctuation",
    "Grid",
    "Light",
    "Protocol",
    "Result",
    "Scheme",
    "Tissue",
    "analysis",
    "bifurcate",
    "compare",
    "control",
    "converge",
    "cycle",
    "diversity",
    "enable_cache",
    "errors",
    "fit",
    "initial",
    "load",
    "models",
    "pure_simulate",
    "pure_solve",
    "read_model",
    "read_protocol",
    "read_table",
    "reproduce",
    "scan",
    "simulate",
    "solve",
    "steady",
    "wiring",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = importlib.import_module(f"{__name__}.{_HOMES.get(name, name)}")
    globals()[name] = getattr(module, name) if name in _HOMES else module
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
