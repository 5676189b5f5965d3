"""A density's equation and its discretisation, as a user describes them."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Self

from meanfield.core.refusals import require_kind
from meanfield.density.grid import Grid
from meanfield.density.nodes import Nodes, quadrature
from meanfield.density.scheme import Scheme
from meanfield.errors import InputError
from meanfield.models import Model
from meanfield.models.checks import check_functions, require_model
from meanfield.models.diversity import Diversity, described
from meanfield.models.forcing import Forcing, Protocol
from meanfield.models.light import Light


@dataclasses.dataclass(frozen=True)
class Problem:
    model: Model
    grid: Grid
    """With the cells of every axis filled in."""
    scheme: Scheme
    forcing: Forcing
    diversity: Mapping[str, Diversity]
    nodes: Nodes

    @classmethod
    def of(
        cls,
        model: Model,
        *,
        grid: Grid,
        scheme: Scheme | str,
        light: Light | None,
        protocols: Sequence[Protocol],
        diversity: Mapping[str, Diversity] | None,
    ) -> Self:
        """The problem that these arguments of `solve` describe."""
        require_model(model)
        require_kind("grid", grid, Grid, "mf.Grid(48)")
        scheme, size = Scheme.named(scheme), len(model.variables)
        grid = grid.filled(size, scheme.default_cells(size))
        forcing = Forcing.on(model, light, protocols)
        if light is not None and light.cells != "all":
            raise InputError(
                f"light.cells={light.cells} needs single cells; use simulate, or light.cells=all."
            )
        check_functions(model)
        nodes = quadrature(model, diversity, grid.nodes)
        return cls(model, grid, scheme, forcing, diversity or {}, nodes)

    def describe(self) -> dict[str, Any]:
        """The problem as plain data, in the shape of its configuration."""
        return {
            "grid": dataclasses.asdict(self.grid) | {"tail": self.grid.tail_for(self.grid.shape)},
            "scheme": dataclasses.asdict(self.scheme),
            "diversity": described(self.diversity),
            **self.forcing.describe(),
        }
