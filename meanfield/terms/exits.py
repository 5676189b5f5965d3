"""Exits: walls that absorb a cell for good, and thresholds at which it fires, rests and is reset.

In a density, an exit takes Scharfetter and Gummel's flux over the half cell to the wall, where the
density is zero. A particle crosses within a step with the chance that a Brownian bridge has.

A start or a reset may lie within that half cell. Its mass is then shared between the cell's centre
and the wall, which keeps its distance, and the wall's share crosses at once.
"""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from meanfield.backend.lowering import kahan_sum, materialise
from meanfield.core.refusals import require_choice
from meanfield.core.shapes import TINY, Masses, OnCells, PerCell, Scalar
from meanfield.errors import InputError
from meanfield.formulas.functions import root
from meanfield.mesh.grid import Mesh
from meanfield.mesh.sampling import interpolated
from meanfield.mesh.weights import fitted
from meanfield.models.base import Model
from meanfield.models.boundaries import Reset
from meanfield.models.faces import ExitFace, by_end, exit_faces
from meanfield.models.fields import SIDES
from meanfield.models.processes import Jump
from meanfield.terms.base import (
    Ability,
    DensityStep,
    ParticleStart,
    ParticleStep,
    Term,
    known_values,
    without_derivative,
)
from meanfield.terms.landings import Landings
from meanfield.terms.operators import Operator, Stage, Transfer, beside, on_grid
from meanfield.terms.queue import Queue

LEAST_BINS = 16
"""A queue has half as many bins as its axis has grid cells, but at least so many."""

LEAST_KEPT = 1e-6
"""Of mass that is put right on an exit, this share stays, so that the density is not empty."""

GOLDEN = 0.381966
"""Each axis shifts a cell's one random number by this much, to give its exits their own."""


class OffGridMass(NamedTuple):
    """The term's state in a density: what has been absorbed, and what rests until its reset."""

    absorbed: jax.Array
    """The share of the population that each exit has taken, as a sum and its rounding error."""
    passage_times: jax.Array
    """The same, with each share multiplied by the time at which it left."""
    queues: list[Queue | None]
    """For each exit that has a refractory time."""


class RefractoryState(NamedTuple):
    """The term's state among particles: each cell's time out of the range."""

    wait: PerCell
    """The time until each cell moves again: infinite once absorbed, negative if it is owed time."""
    passage: PerCell
    """The time at which it last left."""

    def moving_time(self, dt: Scalar) -> PerCell:
        """Return for how long each cell moves in the next step."""
        return jnp.clip(dt - self.wait, 0, 2 * dt)


@dataclasses.dataclass(frozen=True)
class Exits(Term):
    """The absorbing and resetting ends of a model's variables."""

    faces: Sequence[ExitFace]

    name, sets_cells_aside, stream = "exits", True, 0

    @property
    def resets(self) -> dict[int, Reset]:
        """The thresholds, by their numbers among the `faces`."""
        walls = enumerate(face.boundary for face in self.faces)
        return {number: wall for number, wall in walls if isinstance(wall, Reset)}

    @property
    def conserves_cells(self) -> bool:  # type: ignore[override]
        return len(self.resets) == len(self.faces)

    @property
    def description(self) -> str:  # type: ignore[override]
        return "a reset" if self.conserves_cells else "an absorbing wall"

    @property
    def abilities(self) -> Ability:  # type: ignore[override]
        found = Ability.APPLY | Ability.SPARSE | Ability.MOVE
        rests = any(reset.rests for reset in self.resets.values())
        return found | Ability.ORBIT if self.conserves_cells and not rests else found

    @property
    def pins_window(self) -> bool:  # type: ignore[override]
        return any(reset.rests or reset.jump for reset in self.resets.values())

    @property
    def measures(self) -> list[str]:  # type: ignore[override]
        numbers = range(len(self.faces))
        return [f"{kind}_{n}" for kind in ("absorbed", "passage") for n in numbers] + ["resting"]

    def check(self, model: Model) -> None:
        for number, reset in self.resets.items():
            _check_reset(model, self.faces[number], reset)

    def refusal(self, needs: Ability) -> str | None:
        if needs == Ability.ORBIT and self.conserves_cells:
            return "A periodic orbit cannot be found with a refractory time; use solve or simulate."
        return None

    # In a density

    def linear_axes(self, model: Model) -> set[int]:
        """Return the axes with an exit, beside which log diffusion would be first order."""
        return {face.axis for face in self.faces}

    def operators(self, stage: Stage) -> list[Operator]:
        return [_transfer(stage, face) for face in self.faces]

    def face_fluxes(self, stage: Stage) -> dict[tuple[int, int], Scalar]:
        masses, mesh = stage.density
        found: dict[tuple[int, int], Any] = {face[:2]: 0.0 for face in self.faces}
        for face in self.faces:
            transfer, again = _transfer(stage, face), _firings(stage.now.model, mesh, face)
            leaving = transfer.departures(masses)
            found[face[:2]] += (again * leaving).sum()
            if far := _absorbing_opposite(stage.now.model, face):
                found[far[:2]] += ((1 - transfer.kept) * leaving).sum()
        return found

    def start_density(self, model: Model, masses: Masses) -> OffGridMass:
        queues: list[Queue | None] = [None] * len(self.faces)
        for number in (number for number, reset in self.resets.items() if reset.rests):
            face = self.faces[number]
            bins = max(LEAST_BINS, masses.shape[face.axis] // 2)
            queues[number] = Queue.empty(
                bins, masses if _jumps(model, face) else beside(masses, face)
            )
        absorbed, times = (jnp.zeros((2, len(self.faces)), masses.dtype) for _ in range(2))
        return OffGridMass(absorbed, times, queues)

    def at_start(
        self, state: OffGridMass, stage: Stage, step: DensityStep, nearness: jax.Array
    ) -> tuple[OffGridMass, Masses]:
        masses, taken = stage.density.masses, []
        for face in self.faces:
            # The chance of reaching the centre first, if the drift makes that more than the share.
            near, (speed, diffusivity) = nearness[face[:2]], _beside_wall(stage, face)
            ours, theirs = (fitted(-speed, diffusivity / share) for share in (1, near))
            kept = jnp.maximum(near, ours / jnp.where(theirs > 0, theirs, 1))
            taken.append((1 - kept) * beside(stage.density.masses, face))
            masses -= on_grid(taken[-1], face, masses.shape)
            if _jumps(stage.now.model, face):
                taken[-1] = on_grid(taken[-1], face, masses.shape)
        for number in (number for number in self.resets if not state.queues[number]):
            masses += _transfer(stage, self.faces[number]).landed(taken[number])
        return self.after_step(state, taken, step), masses

    def during_step(
        self, state: OffGridMass, operators: list[Any], step: DensityStep
    ) -> list[Operator]:
        found = list(operators)
        for number, rest in self._rests(state, step):
            released = rest.released / jnp.where(step.dt > 0, step.dt, 1)
            found[number] = dataclasses.replace(
                found[number], at_once=rest.at_once, released=released
            )
        return found

    def after_step(
        self, state: OffGridMass, taken: list[jax.Array], step: DensityStep
    ) -> OffGridMass:
        queues, landing = list(state.queues), list(taken)
        for number, rest in self._rests(state, step):
            landing[number] = rest.at_once * taken[number] + rest.released
            queues[number] = rest.queue.joined((1 - rest.at_once) * taken[number], *rest.due)
        if self.conserves_cells:
            return state._replace(queues=queues)
        model = step.equation.at(step.time + step.dt / 2).model
        gone = [float(number not in self.resets) * each.sum() for number, each in enumerate(taken)]
        places = [(face.axis, face.side) for face in self.faces]
        for number, face in enumerate(self.faces):
            if far := _absorbing_opposite(model, face):
                share = 1 - _nearness(model, step.mesh, face, far)
                gone[places.index((far.axis, far.side))] += (share * landing[number]).sum()
        assert step.equation.survival is not None
        lost = step.equation.survival * jnp.stack(gone)
        times = kahan_sum(state.passage_times, (step.time + step.dt / 2) * lost)
        return OffGridMass(kahan_sum(state.absorbed, lost), times, queues)

    def held_mass(self, state: OffGridMass) -> Scalar | float:
        return sum((queue.masses.sum() for queue in state.queues if queue), 0.0)

    def rescaled(self, state: OffGridMass, factor: Scalar) -> OffGridMass:
        queues = [queue and queue._replace(masses=factor * queue.masses) for queue in state.queues]
        return state._replace(queues=queues)

    def density_series(self, state: OffGridMass | None, stage: Stage) -> dict[str, jax.Array]:
        masses = stage.density.masses
        if state is None:
            transfers = [_transfer(stage, self.faces[number]) for number in self.resets]
            away = [(t.lag * t.departures(masses)).sum() for t in transfers if t.lag is not None]
            return {"refractory": sum(away, jnp.zeros((), masses.dtype))} if transfers else {}
        resting = stage.now.surviving * self.held_mass(state)
        sums = state.absorbed.sum(0), state.passage_times.sum(0)
        return self._series(stage.now.model, *sums, resting)

    def _rests(self, state: OffGridMass, step: DensityStep) -> Iterator[tuple[int, "_Rest"]]:
        """Yield the number of each reset that has a queue, and what that does in this `step`."""
        model, dt = step.equation.at(step.time + step.dt / 2).model, step.dt
        for number, reset in self.resets.items():
            if queue := state.queues[number]:
                again = _firings(model, step.mesh, self.faces[number])
                rest = again * jnp.asarray(model.value_of(reset.refractory), dt.dtype)
                rest = jnp.where(rest >= 0, rest, jnp.nan)
                at_once = 1 - jnp.where(rest < dt, rest / jnp.where(dt > 0, dt, 1), 1) + 0 * rest
                longest = step.equation.longest([reset.refractory])
                # Without a rest only a derivative waits, and it must be back in the next step.
                longest = jnp.where(longest > 0, longest, jnp.where(dt > 0, dt, 1))
                width = jax.lax.stop_gradient(jnp.max(again) * longest) / (len(queue.masses) - 2)
                due = jnp.maximum(rest - dt, 0) / width, rest / width
                yield number, _Rest(at_once, *queue.released(dt / width), due)

    # Among particles

    def start_particles(self, start: ParticleStart) -> RefractoryState:
        return RefractoryState(start.zeros, start.zeros)

    def present(self, state: RefractoryState) -> PerCell:
        return state.wait <= 0

    def before_move(
        self, state: RefractoryState, step: ParticleStep
    ) -> tuple[RefractoryState, ParticleStep]:
        """Slow a cell that waits to a halt, and hurry one that is owed time."""
        own = step.network.equation.time_scale
        scale = (1 if own is None else own) * step.dt / state.moving_time(step.dt)
        step = step.with_equation(time_scale=scale)
        step = step.with_network(present=self.present(state).astype(step.time.dtype))
        # The model may mean nothing on the wall where the absorbed lie.
        cells = zip(step.network.model.variables, step.start, strict=True)
        start = [jnp.where(jnp.isinf(state.wait), (v.lower + v.upper) / 2, x) for v, x in cells]
        return state, step._replace(start=start, cells=start)

    def move(
        self, state: RefractoryState, step: ParticleStep
    ) -> tuple[RefractoryState, ParticleStep]:
        levels = None
        if any(normal is not None for normal in step.noise):
            shape = () if step.network.common_noise else state.wait.shape
            levels = materialise(lambda: jax.random.uniform(step.random_key(), shape), on_gpu=False)
        free = step._replace(cells=materialise(lambda: step.cells, on_gpu=False))
        crossing = functools.partial(self._crossed, state, free, levels)
        cells, state, hits = materialise(crossing, on_gpu=False)
        return state, step._replace(cells=cells, crossed=hits)

    def cell_values(self, state: RefractoryState, cells: jax.Array) -> list[PerCell]:
        absorbed = jnp.isinf(state.wait)
        gone = [absorbed & (cells[face.axis] == face.end.position) for face in self.faces]
        times = [jnp.where(each, state.passage, 0) for each in gone]
        return [*gone, *times, ~self.present(state) & ~absorbed]

    def particle_series(self, model: Model, means: Any, lapse: Any) -> dict[str, Any]:
        count = len(self.faces)
        return self._series(model, means[..., :count], means[..., count:-1], means[..., -1])

    def _crossed(
        self, state: RefractoryState, step: ParticleStep, levels: jax.Array | None
    ) -> tuple[list[PerCell], RefractoryState, list[PerCell]]:
        """Return the cells and their state after a step, and for each exit which cells took it.

        A crossing is timed within the step. `levels` is a uniform random number for each cell.
        """
        own, moving, path = state.moving_time(step.dt), state.wait < step.dt, step.before
        cells = [jnp.where(moving, b, a) for a, b in zip(path, step.cells, strict=True)]
        wait, passage, hits = jnp.maximum(state.wait - step.dt + own, 0), state.passage, []
        walls = zip(
            self.faces, *(step.exits_at(step.time + lapse) for lapse in (0, step.dt)), strict=True
        )
        for face, *moved in walls:
            before, after = (
                face.end.outward * (wall.end.position - x[face.axis])
                for wall, x in zip(moved, (path, step.cells), strict=True)
            )
            spread = _spread(face, step)
            hit = moving & ((after <= 0) | _bridge_touches(face, before * after, spread, levels))
            moving &= ~hit
            share = 1 - _share_before_crossing(jnp.abs(before), jnp.abs(after), spread)
            since = share * own
            landing: list = [b + share * (a - b) for a, b in zip(path, step.cells, strict=True)]
            landing[face.axis], rest = face.end.position, jnp.inf
            if isinstance(face.boundary, Reset):
                landing, rest = _reset(step.now.model, face.axis, face.boundary, landing)
            cells = [jnp.where(hit, new, x) for new, x in zip(landing, cells, strict=True)]
            wait = jnp.where(hit, rest - since, wait)
            passage = jnp.where(hit, step.time + step.dt - since, passage)
            hits.append(hit)
        return (
            without_derivative(cells, "that are absorbed or reset"),
            RefractoryState(wait, passage),
            hits,
        )

    def _series(self, model: Model, absorbed: Any, times: Any, resting: Any) -> dict[str, Any]:
        """Return the saved series, from each exit's `absorbed` share and summed `times`."""
        found = {"refractory": resting} if self.resets else {}
        if not self.conserves_cells:
            passage = times / absorbed.__array_namespace__().where(absorbed > 0, absorbed, 1)
            found["absorbed"] = by_end(model.variables, absorbed)
            found["passage_time"] = by_end(model.variables, passage)
        return found


class _Rest(NamedTuple):
    """What one reset's queue does in one step."""

    at_once: OnCells
    """The share of the mass that fires in the step and is back before its end."""
    queue: Queue
    released: jax.Array
    due: tuple[OnCells, OnCells]
    """The first and the last time, in bins after the step, at which the other share comes back."""


def _transfer(stage: Stage, face: ExitFace) -> Transfer:
    """Return the operator of one exit."""
    model, mesh, rate = stage.now.model, stage.density.mesh, fitted(*_beside_wall(stage, face))
    sources: ExitFace | None = face
    if leading := _jumps(model, face):
        rate, sources = (
            on_grid(rate + jnp.zeros_like(beside(stage.density.masses, face)), face, mesh.shape),
            None,
        )
        rate += sum(Landings(stage, jump).crossing_rate(face.axis, face.side) for jump in leading)
    if not isinstance(reset := face.boundary, Reset):
        return Transfer(stage, rate, face=sources)
    value_of, again, far = (
        model.value_of,
        _firings(model, mesh, face),
        _absorbing_opposite(model, face),
    )
    jumps = {
        model.names.index(name): again * value_of(size) for name, size in dict(reset.jump).items()
    }
    lag = again * value_of(reset.refractory) if reset.rests else None
    kept = _nearness(model, mesh, face, far) if far else 1.0
    return Transfer(stage, rate, {face.axis: value_of(reset.to)}, jumps, sources, lag, kept=kept)


def _jumps(model: Model, face: ExitFace) -> list[Jump]:
    """Return the jumps that may take a cell past an exit, from anywhere on the grid."""
    return [jump for jump in model.parsed_processes.jumps if face.axis in jump.axes]


def _beside_wall(stage: Stage, face: ExitFace) -> tuple[OnCells, OnCells]:
    """Return the outward drift and twice the diffusion beside an exit, with lengths in cells."""
    mesh, axis = stage.density.mesh, face.axis
    state, places = list(mesh.centres()), [mesh.index(i) + 0.5 for i in mesh.axes]
    state[axis], places[axis] = beside(state[axis], face), beside(places[axis], face)
    fields, spacing = interpolated(stage.fields, places), mesh.spacing(axis)
    ((drift, diffusion),) = stage.now.drift_diffusion(state, fields, "ito", [axis])
    speed = face.end.outward * drift / spacing + jnp.zeros_like(state[axis])
    return speed, 0 * speed if diffusion is None else 2 * diffusion / spacing**2


def _nearness(model: Model, mesh: Mesh, face: ExitFace, wall: ExitFace) -> jax.Array:
    """Return how far the reset of a `face` is from a `wall`, over half a cell, but at most 1."""
    distance = jnp.abs(model.value_of(face.boundary.to) - wall.end.position)  # type: ignore[attr-defined]
    share = jnp.asarray(distance, mesh.ends.dtype) / (mesh.spacing(face.axis) / 2)
    return jnp.clip(share, LEAST_KEPT, 1)


def _firings(model: Model, mesh: Mesh, face: ExitFace) -> jax.Array | float:
    """Return how often, on average, a cell that leaves by a `face` fires before it gets clear.

    That is once, unless it is reset to within half a grid cell of its threshold.
    """
    return 1 / _nearness(model, mesh, face, face) if isinstance(face.boundary, Reset) else 1.0


def _absorbing_opposite(model: Model, face: ExitFace) -> ExitFace | None:
    """Return the other end of a reset's axis, if that absorbs."""
    ends = (each for each in exit_faces(model.variables) if each.axis == face.axis)
    found = next((each for each in ends if not isinstance(each.boundary, Reset)), None)
    return found if isinstance(face.boundary, Reset) else None


def _spread(face: ExitFace, step: ParticleStep) -> PerCell | float:
    """Return DΔt, with the geometric mean of D at the cell and on the wall, where it may vanish."""
    along = step.network.diffusion_along(step.time, step.start, face.axis)
    if (here := along(start := step.before[face.axis])) is None:
        return 0.0
    return root(here) * root(along(0 * start + face.end.position)) * step.dt


def _bridge_touches(
    face: ExitFace, product: PerCell, spread: PerCell | float, levels: jax.Array | None
) -> PerCell | bool:
    """Whether the Brownian bridge between two places, both inside, touched the wall.

    At the distances a and b, whose `product` is given, its chance is exp(−ab/(DΔt)).
    """
    if levels is None:
        return False
    own = ((levels if face.side else 1 - levels) + face.axis * GOLDEN) % 1
    return (spread > 0) & (own < jnp.exp(-product / spread))


def _share_before_crossing(before: PerCell, after: PerCell, spread: PerCell | float) -> PerCell:
    """Return the mean share of the step that a bridge takes to reach the wall, if it does.

    That is a Mills ratio, here in Boyd's approximation, which is good to 1.2%.
    """
    both = before + after
    reach = (jnp.pi - 1) * both + jnp.sqrt(both**2 + 4 * jnp.pi * spread)
    return jnp.pi * before / (reach + TINY)


def _reset(model: Model, axis: int, reset: Reset, state: list) -> tuple[list, Any]:
    """Return where cells that fire in this `state` start again, and for how long they rest."""
    state[axis] = model.value_of(reset.to)
    for name, size in dict(reset.jump).items():
        variable = model.variables[other := model.names.index(name)]
        moved = state[other] + model.value_of(size)
        state[other] = moved if variable.periodic else jnp.clip(moved, *variable.limits)
    rest = model.value_of(reset.refractory)
    return state, jnp.where(rest >= 0, rest, jnp.nan)


def _check_reset(model: Model, face: ExitFace, reset: Reset) -> None:
    variable = model.variables[face.axis]
    key, to = f"model.variables.{variable.name}.{SIDES[face.side]}", known_values(model, reset.to)
    walls = [each.end.position for each in exit_faces([variable])]
    if not ((to >= variable.lower) & (to <= variable.upper)).all() or np.isin(to, walls).any():
        raise InputError(
            f"{key}.reset={reset.to} must lie between {variable.lower:g} and {variable.upper:g}, "
            "and not on a wall that lets cells out."
        )
    if not (known_values(model, reset.refractory) >= 0).all():
        raise InputError(f"{key}.refractory={reset.refractory} must be 0 or more.")
    for name, size in dict(reset.jump).items():
        require_choice(f"{key}.jump", name, [n for n in model.names if n != variable.name])
        if not np.isfinite(known_values(model, size)).all():
            raise InputError(f"{key}.jump.{name}={size} must be finite.")
        if exit_faces([model.variables[model.names.index(name)]]):
            raise InputError(f"{key}.jump cannot move {name}, which has an exit of its own.")
