"""The faces of a model's box that cells can cross: its exits, and the seams of its circles."""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

from meanfield.core.shapes import PerCell
from meanfield.models.base import Variable
from meanfield.models.boundaries import Boundary, End, Exit


class ExitFace(NamedTuple):
    """One end of one variable's range. `side` is 0 for the lower end and 1 for the upper.

    The two ends of a periodic variable are one face, its seam, which counts as the upper end.
    """

    axis: int
    side: int
    boundary: Boundary
    end: End


def exit_faces(variables: Sequence[Variable]) -> list[ExitFace]:
    """Return the faces at which cells are taken out: each absorbing or resetting end."""
    ends = ((i, side, *each) for i, v in enumerate(variables) for side, each in enumerate(v.ends()))
    return [face for face in map(ExitFace._make, ends) if isinstance(face.boundary, Exit)]


def past_an_exit(variables: Sequence[Variable], cells: Sequence[PerCell]) -> Any:
    """Return whether each cell has passed an absorbing or resetting end."""
    passed = (face.end.passed(cells[face.axis]) for face in exit_faces(variables))
    return functools.reduce(operator.or_, passed, False)


def crossable_faces(variables: Sequence[Variable]) -> list[ExitFace]:
    """Return the faces that mass can cross: each exit, then the seam of each periodic axis."""
    seams = [ExitFace(i, 1, *[*v.ends()][1]) for i, v in enumerate(variables) if v.periodic]
    return exit_faces(variables) + seams


def by_end(variables: Sequence[Variable], values: Any) -> Any:
    """Lay out values that belong to faces as a table by variable and end, as results store them.

    The last axis of `values` runs over the first few `crossable_faces`. Other ends get 0, and a
    seam fills both ends of its variable. It works in NumPy and in JAX.
    """
    xp, count = values.__array_namespace__(), values.shape[-1]
    numbers = [[count, count] for _ in variables]
    for number, face in enumerate(crossable_faces(variables)[:count]):
        for side in (0, 1) if variables[face.axis].periodic else (face.side,):
            numbers[face.axis][side] = number
    zero = xp.zeros((*values.shape[:-1], 1), values.dtype)
    return xp.concat([values, zero], axis=-1)[..., xp.asarray(numbers)]
