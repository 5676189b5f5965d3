"""The choices for `wiring`, which says who hears whom."""

from meanfield.population.wiring import AllToAll, Autocrine, CoreShell, Custom, Nearest, Random
from meanfield.readers.networks import read_network

__all__ = ["AllToAll", "Autocrine", "CoreShell", "Custom", "Nearest", "Random", "read_network"]
