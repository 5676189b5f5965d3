"""Positive densities for large populations of noisy, coupled cells.

The public interface is `__all__`, here and in the six namespaces that it lists.
"""

from meanfield import analysis, diversity, errors, initial, models, wiring
from meanfield.bifurcation.bifurcate import bifurcate
from meanfield.bifurcation.steady import steady
from meanfield.density.grid import Grid
from meanfield.density.methods import Scheme
from meanfield.density.pure import pure_solve
from meanfield.density.solve import solve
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

__all__ = [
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
    "diversity",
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
