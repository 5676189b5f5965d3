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
        """A 2D slice of 309 cells with 102 in its core, or 625 cells in 3D, on a unit grid.

        `"bernard_slice"` and `"bernard_lobes"` are those of the first author's programs. `"slice"`
        and `"lobes"` are other shapes with the same counts.
        """
        require_choice("tissue", name, ("slice", "lobes", "bernard_slice", "bernard_lobes"))
        if name.startswith("bernard"):
            return cls(*_ellipsoids(flat=name == "bernard_slice"), name)
        if name == "slice":
            x, y = points = np.mgrid[-14:15, -8:9].reshape(2, -1)
            inside = (abs(x) - 6) ** 2 + y**2 <= 50
            core = (abs(x) - 6) ** 2 + (y + 7) ** 2 <= 37
        else:
            x, y, z = points = np.mgrid[-9:10, -5:6, -5:6].reshape(3, -1)
            inside = 4 * (abs(x) - 4) ** 2 + 3 * y**2 + 4 * z**2 <= 64
            core = y <= -2
        return cls(points.T[inside], core[inside], name)


def _ellipsoids(*, flat: bool) -> tuple[np.ndarray, np.ndarray]:
    """Two lobes in a lattice on [−1, 1]³. The origin is where the cells' periods are shortest."""
    side = 25 if flat else 13
    i, j, k = np.mgrid[1 : side + 1, 1 : side + 1, 1 : side + 1].reshape(3, -1)
    x, y, z = (2 * (index - 1) / (side - 1) - 1 for index in (i, j, k))
    inside = (abs(x) - 0.45) ** 2 / 0.25 + y**2 + z**2 / 0.49 < 1
    middle = np.ceil(side / 2)
    if flat:
        inside, j = inside & (j == side // 2), np.full_like(j, middle)
    across = np.minimum(abs(i - np.ceil(0.22 * side)), abs(i - np.ceil(0.78 * side)))
    core = 2 * across**2 + (j - middle) ** 2 + (k - np.ceil(0.68 * side)) ** 2 < (0.2 * side) ** 2
    # The core is ventral, so it is drawn at the bottom.
    positions = np.column_stack([i - middle, np.ceil(side / 3) - k, j - middle])
    return positions[inside, : 2 if flat else 3], core[inside]


def require_tissue(tissue: Tissue | None, what: str) -> Tissue:
    if tissue is None:
        raise InputError(f"{what} needs cells with positions; add tissue=slice or tissue=lobes.")
    return tissue


def require_core(tissue: Tissue | None, what: str) -> np.ndarray:
    core = require_tissue(tissue, what).core
    if core is None or not core.any():
        raise InputError(f"{what} needs a tissue with a core; mark some of its cells as such.")
    return core
