"""The shapes of the numerical core's arrays. A size marked # may also be 1, and then broadcasts."""

from jaxtyping import Array, Bool, Float

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]

Masses = Float[Array, "*grid"]
"""The mass in each grid cell. With diverse cells, a last axis runs over the quadrature's nodes."""
OnCells = Float[Array, "*#grid"]
"""A value for each grid cell, such as that on its upper face."""
OnFaces = Float[Array, "*#faces"]
"""A value for each face across one axis: along that axis there is one more than of grid cells."""
Marginal = Float[Array, "cells_on_axis"]
PerVariable = Float[Array, "variable"]
Ends = Float[Array, "variable 2"]
"""A value for the lower and the upper end of each axis."""

PerCell = Float[Array, "*replica cell"]
"""A value for each particle of a network, or of a batch of them."""


TINY = 1e-30
"""Added to a divisor that may be 0. It is still a normal number in float32."""
