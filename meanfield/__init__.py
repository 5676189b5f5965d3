"""Positive densities for large populations of noisy, coupled cells.

The public interface is `__all__`, here and in the six namespaces that it lists.
"""

from meanfield import analysis, diversity, errors, initial, models, wiring
from meanfield.bifurcation.bifurcate import bifurcate
from meanfield.density.grid import Grid
from meanfield.density.pure import pure_solve
from meanfield.density.scheme import Scheme
from meanfield.density.solve import solve
from meanfield.fitting.fit import fit
from meanfield.models.forcing import Protocol
from meanfield.models.light import Light
from meanfield.models.tissue import Tissue
from meanfield.particles.fluctuation import Fluctuation
from meanfield.particles.pure import pure_simulate
from meanfield.particles.simulate import simulate
from meanfield.runs.result import Result, load
from meanfield.scanning.scan import scan
from meanfield.storage.models import read_model
from meanfield.storage.tables import read_table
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
    "wiring",
]
