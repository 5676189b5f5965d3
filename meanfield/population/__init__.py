"""Who the cells are, how they are wired, and what is done to them. Both solvers start here."""

from meanfield.equation.forcing import Protocol
from meanfield.equation.light import Light
from meanfield.population.diversity import Diversity
from meanfield.population.fluctuation import Fluctuation
from meanfield.population.population import Population
from meanfield.population.tissue import Tissue

__all__ = ["Diversity", "Fluctuation", "Light", "Population", "Protocol", "Tissue"]
