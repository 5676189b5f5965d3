"""The choices for `wiring`, which says who hears whom."""

from meanfield.population.wiring import (
    AllToAll,
    Autocrine,
    CoreShell,
    Custom,
    Nearest,
    Projecting,
    Random,
)
from meanfield.readers.networks import read_network

__all__ = [
    "AllToAll",
    "Autocrine",
    "CoreShell",
    "Custom",
    "Nearest",
    "Projecting",
    "Random",
    "read_network",
]
