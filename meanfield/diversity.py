"""Laws for `diversity`, which gives each cell its own value of a parameter."""

from meanfield.population.diversity import (
    Cauchy,
    Gradient,
    Mixture,
    Normal,
    Product,
    Radial,
    Regions,
    Uniform,
    Values,
)

__all__ = [
    "Cauchy",
    "Gradient",
    "Mixture",
    "Normal",
    "Product",
    "Radial",
    "Regions",
    "Uniform",
    "Values",
]
