"""Where cells sit: a slice of the suprachiasmatic nuclei, or the whole of both."""

import dataclasses
from typing import Self

import numpy as np

from meanfield.core.refusals import require_choice
from meanfield.errors import InputError


@dataclasses.dataclass(frozen=True, eq=False)
class Tissue:
    """Cells' `positions` (cell × axis), and which belong to the light-receiving `core`.

    Negative x is the left lobe, and the rest is the right one.
    """

    positions: np.ndarray
    core: np.ndarray | None = None
    name: str = "custom"

    def __post_init__(self) -> None:
        positions = np.asarray(self.positions, float)
        if positions.ndim != 2 or positions.shape[1] not in (2, 3) or not positions.size:
            raise InputError("tissue needs positions with a row for each cell and 2 or 3 columns.")
        core = np.zeros(len(positions), bool) if self.core is None else np.asarray(self.core, bool)
        if core.shape != (len(positions),) or not np.isfinite(positions).all():
            raise InputError("tissue needs finite positions, and one entry of core for each cell.")
        object.__setattr__(self, "positions", positions)
        object.__setattr__(self, "core", core)

    def __len__(self) -> int:
        return len(self.positions)

    @classmethod
    def named(cls, name: str) -> Self:
        """The 2D `"slice"` of 309 cells, or the 3D `"lobes"` of 625, on a unit grid.

        Bernard and colleagues give these counts and a picture, but no coordinates. These shapes
        meet the counts, with 102 cells in the slice's ventrolateral core.
        """
        require_choice("tissue", name, ("slice", "lobes"))
        if name == "slice":
            x, y = points = np.mgrid[-14:15, -8:9].reshape(2, -1)
            inside = (abs(x) - 6) ** 2 + y**2 <= 50
            core = (abs(x) - 6) ** 2 + (y + 7) ** 2 <= 37
        else:
            x, y, z = points = np.mgrid[-9:10, -5:6, -5:6].reshape(3, -1)
            inside = 4 * (abs(x) - 4) ** 2 + 3 * y**2 + 4 * z**2 <= 64
            core = y <= -2
        return cls(points.T[inside], core[inside], name)


def require_tissue(tissue: Tissue | None, what: str) -> Tissue:
    if tissue is None:
        raise InputError(f"{what} needs cells with positions; add tissue=slice or tissue=lobes.")
    return tissue


def require_core(tissue: Tissue | None, what: str) -> np.ndarray:
    core = require_tissue(tissue, what).core
    if core is None or not core.any():
        raise InputError(f"{what} needs a tissue with a core; mark some of its cells as such.")
    return core
