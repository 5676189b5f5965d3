"""Laws for `diversity`, which gives each cell its own value of a parameter."""

from meanfield.population.diversity import (
    Gradient,
    Mixture,
    Normal,
    Product,
    Regions,
    Uniform,
    Values,
)

__all__ = ["Gradient", "Mixture", "Normal", "Product", "Regions", "Uniform", "Values"]
