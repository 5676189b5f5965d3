"""Positive densities for large populations of noisy, coupled cells.

The public interface is `__all__`, here and in the six namespaces that it lists. Each name is
imported when it is first used.
"""

import importlib
from typing import TYPE_CHECKING, Any

from meanfield import errors, sources  # noqa: F401

if TYPE_CHECKING:
    from meanfield import analysis, diversity, initial, models, wiring
    from meanfield.bifurcation.bifurcate import bifurcate
    from meanfield.bifurcation.steady import steady
    from meanfield.core.cache import enable_cache
    from meanfield.cycles.cycle import cycle
    from meanfield.density.grid import Grid
    from meanfield.density.methods import Scheme
    from meanfield.density.pure import pure_solve
    from meanfield.density.solve import solve
    from meanfield.errors import AccuracyWarning
    from meanfield.fitting.fit import fit
    from meanfield.particles.pure import pure_simulate
    from meanfield.particles.simulate import simulate
    from meanfield.population import Fluctuation, Light, Protocol, Tissue
    from meanfield.readers.models import read_model
    from meanfield.readers.tables import read_table
    from meanfield.runs.result import Result, load
    from meanfield.scanning.scan import scan
    from meanfield.studies.reproduce import reproduce
    from meanfield.validation.compare import compare
    from meanfield.validation.converge import converge

_HOMES = {
    "AccuracyWarning": "errors",
    "Fluctuation": "population",
    "Grid": "density.grid",
    "Light": "population",
    "Protocol": "population",
    "Result": "runs.result",
    "Scheme": "density.methods",
    "Tissue": "population",
    "bifurcate": "bifurcation.bifurcate",
    "compare": "validation.compare",
    "converge": "validation.converge",
    "cycle": "cycles.cycle",
    "enable_cache": "core.cache",
    "fit": "fitting.fit",
    "load": "runs.result",
    "pure_simulate": "particles.pure",
    "pure_solve": "density.pure",
    "read_model": "readers.models",
    "read_table": "readers.tables",
    "reproduce": "studies.reproduce",
    "scan": "scanning.scan",
    "simulate": "particles.simulate",
    "solve": "density.solve",
    "steady": "bifurcation.steady",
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
