"""A stationary density on its mesh: fitting the window to it, moving it, and its symmetries."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from meanfield.analysis.remap import remap
from meanfield.density import window
from meanfield.mesh.grid import Grid, Mesh
from meanfield.models import Model, Variable
from meanfield.stationary.system import Point

TAIL, LINE_TAIL = 1e-5, 1e-8
"""The mass that the window leaves out at each end by default: in general, and with one variable."""

SLACK = 0.1
"""The window is fitted again once an end is off by this fraction of its width."""

MARGIN, PUSH, PUSH_PER_DECADE = 0.03, 0.1, 0.08
"""A fitted window reaches this share of its width beyond a tail. If mass presses on the end, it
grows by the second share, and by the third for each power of ten of that mass."""

RIPPLES, PRESSING = 3, 10
"""A tail is at least so many times any negative ripple. An end cell with so many tails presses."""

ASYMMETRIC = 0.2
"""A state that a shift or a turn changes by less than this is symmetric."""


def masses(point: Point) -> list[np.ndarray]:
    """Return each population's masses at a `point`."""
    parts = np.split(point.state, np.cumsum([math.prod(mesh.shape) for mesh in point.frame])[:-1])
    return [part.reshape(mesh.shape) for part, mesh in zip(parts, point.frame, strict=True)]


def refitted(masses: np.ndarray, mesh: Mesh, model: Model, grid: Grid) -> Mesh | None:
    """Return a mesh that suits the `masses` better, if their own will not do."""
    ends, wanted = np.asarray(mesh.ends), np.array(mesh.ends)
    tail = grid.tail or (TAIL if len(grid.shape) > 1 else LINE_TAIL)
    for axis in window.moving_axes(grid, model):
        line = masses.sum(tuple(i for i in range(masses.ndim) if i != axis))
        span = ends[axis, 0] + np.ptp(ends[axis]) * _span(line, tail)
        wanted[axis] = window.confine(span, model.variables[axis], grid)
    if (np.abs(wanted - ends) <= SLACK * np.ptp(ends, axis=1, keepdims=True)).all():
        return None
    return Mesh(wanted, masses.shape)  # type: ignore[arg-type]


def _span(line: np.ndarray, tail: float) -> np.ndarray:
    """Return where the tails end, as fractions of the window; beyond it if mass presses there."""
    reaches = []
    for inward in (line, line[::-1]):
        # Ripples of either sign may lie in the tails, and cancel in the sum.
        edge = np.argmax(inward.cumsum() > max(tail, -RIPPLES * inward.cumsum().min()))
        pressing = np.log10(max(abs(inward[0]) / (PRESSING * tail), 1))
        reaches.append(
            edge / line.size - MARGIN - (PUSH + PUSH_PER_DECADE * pressing) * (pressing > 0)
        )
    return np.array([reaches[0], 1 - reaches[1]])


def remapped(masses: np.ndarray, old: Mesh, new: Mesh) -> np.ndarray:
    """Return the `masses` on the cells of a `new` mesh, at their own nodes."""
    for axis in new.axes:
        masses = remap(masses, _edges(old, axis), _edges(new, axis), axis)
    return masses


def symmetries(
    masses: np.ndarray, mesh: Mesh, variables: Sequence[Variable]
) -> dict[int | tuple[int, int], np.ndarray]:
    """Return the changes from a shift round each circle, by its number; and from a turn in the
    plane of two other variables, by their axes.
    """
    centres = [(edges[1:] + edges[:-1]) / 2 for edges in (_edges(mesh, i) for i in mesh.axes)]
    slopes = [np.gradient(masses, x, axis=axis) for axis, x in enumerate(centres)]
    places = [x.reshape(-1, *[1] * (masses.ndim - 1 - axis)) for axis, x in enumerate(centres)]
    lines = [axis for axis, variable in enumerate(variables) if not variable.periodic]
    shifts = enumerate(slopes[axis] * v.length for axis, v in enumerate(variables) if v.periodic)
    turns = (
        ((i, j), places[i] * slopes[j] - places[j] * slopes[i])
        for i, j in itertools.combinations(lines, 2)
    )
    # A state that they hardly change is symmetric, and there the same mode is a true one.
    changes: list[tuple[int | tuple[int, int], np.ndarray]] = [*shifts, *turns]
    return {kind: x.ravel() for kind, x in changes if np.abs(x).sum() > ASYMMETRIC}


def _edges(mesh: Mesh, axis: int) -> np.ndarray:
    lower, upper = np.asarray(mesh.ends)[axis]
    return np.linspace(lower, upper, mesh.shape[axis] + 1)
