"""Events with a trigger: when a condition turns true in a cell, its variables take new values.

The rules are SBML's. A step in which something happens to a cell is gone over again: the moment is
found by bisection along the step's path, the event is carried out there, and the integrator takes
the cell through the rest of the step. Each cell has its own moments.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from meanfield.backend import tracing
from meanfield.core.shapes import Flag, PerCell, Scalar
from meanfield.equation.equation import Instant
from meanfield.errors import InputError
from meanfield.models.base import Model, State
from meanfield.models.fields import Heard
from meanfield.models.processes import Trigger, Written
from meanfield.terms.base import (
    Ability,
    Integrator,
    ParticleStart,
    ParticleStep,
    Term,
    without_derivative,
)
from meanfield.terms.events import NO_DENSITY, ROUNDING_UNITS

MOST_IN_A_STEP = 1000

COMPLAINTS = (
    f"events came over {MOST_IN_A_STEP:,} times in one step. If they do not set each other off "
    "without end, lower time.max_step",
    "an event was set off too often while it was still waiting; raise its key waiting",
    "an event's delay was negative, or not a number",
    "two events with the same priority were due together, and their order would be random",
)


class Agenda(NamedTuple):
    """What each cell remembers of its events. The cells lie along the last axis."""

    held: jax.Array
    """Whether each event's condition was true when it was last looked at."""
    due: jax.Array
    """By slot, the time at which an event will happen; or infinity. Each event has some slots."""
    values: jax.Array
    """By slot, the values that were worked out at the trigger."""
    latest: Scalar
    """The end of the last step. Rounding must not take the next one's start back before it."""
    faults: jax.Array


class Remainder(NamedTuple):
    """The part of a step that each cell has still to be checked over."""

    agenda: Agenda
    lapse: PerCell
    """The time from the start of the step to that of the remainder."""
    start: State
    end: State
    busy: PerCell
    """Whether something may happen at the `start`."""
    rounds: jax.Array


@dataclasses.dataclass(frozen=True)
class Triggers(Term):
    """A model's events that have a condition. Its state is an `Agenda`."""

    events: Sequence[Trigger]

    name, description, abilities = "triggers", "an event", Ability.MOVE

    def check(self, model: Model) -> None:
        if any(event.at_start for event in self.events) and model.extra_fields_of(Heard):
            raise InputError("model.events.at_start cannot be used where others' fields are read.")

    def refusal(self, needs: Ability) -> str | None:
        return NO_DENSITY if needs == Ability.APPLY else None

    def complaints(self, model: Model) -> list[str]:
        return list(COMPLAINTS)

    @property
    def _owners(self) -> np.ndarray:
        """The number of the event to which each slot belongs."""
        return np.repeat(range(len(self.events)), [event.waiting for event in self.events])

    def _each(self, flag: str) -> np.ndarray:
        return np.array([[getattr(event, flag)] for event in self.events])

    def start_particles(self, start: ParticleStart) -> Agenda:
        zeros, slots = start.zeros, self._owners.size
        widest = max(len(event.axes) for event in self.events)
        return Agenda(
            held=jnp.broadcast_to(~self._each("at_start"), (len(self.events), zeros.size)),
            due=jnp.full((slots, zeros.size), np.inf, zeros.dtype),
            values=jnp.zeros((slots, widest, zeros.size), zeros.dtype),
            latest=zeros[0],
            faults=jnp.zeros(len(COMPLAINTS), bool),
        )

    def first_move(self, state: Agenda, step: ParticleStep) -> tuple[Agenda, ParticleStep]:
        if not self._each("at_start").any():
            return state, step
        times, busy = jnp.zeros_like(step.cells[0]), jnp.ones(step.cells[0].shape, bool)
        state, cells, _ = self._settled(state, step, times, step.cells, busy)
        return state, step._replace(cells=cells)

    def interrupt(
        self, state: Agenda, step: ParticleStep, integrator: Integrator
    ) -> tuple[Agenda, ParticleStep]:
        inputs = step.start, step.cells, step.now.model.parameters
        without_derivative(inputs, "with events that have a trigger")
        zeros, margin = 0 * step.cells[0], 1 + ROUNDING_UNITS * jnp.finfo(step.dt.dtype).eps.item()

        def clock(lapse: PerCell) -> PerCell:
            """A little ahead, so that what is due at a save comes before it."""
            return jnp.maximum(margin * (step.time + lapse), state.latest)

        def stirs(now: Remainder, lapse: PerCell, cells: State, branches: jax.Array) -> PerCell:
            """Whether anything has happened by a `lapse`, when the cells have reached there."""
            changed = (self._branches(step, clock(lapse), cells) != branches).any(axis=0)
            return changed | (now.agenda.due <= clock(lapse)).any(axis=0)

        def next_round(now: Remainder) -> Remainder:
            agenda, start, fired = self._settled(
                now.agenda, step, clock(now.lapse), now.start, now.busy
            )
            rest = step.dt - now.lapse
            noise = [z if z is None else z * jnp.sqrt(rest / step.dt) for z in step.noise]
            again = integrator.move(step.network, step.time + now.lapse, start, rest, noise)
            end = _where(fired, _where(rest > 0, again, start), now.end)
            now = now._replace(agenda=agenda, start=start, end=end)
            branches = self._branches(step, clock(now.lapse), start)
            busy = stirs(now, zeros + step.dt, end, branches) & (rest > 0)
            path = Path.of(step, now, smooth=integrator.smooth)

            def halved(_: int, ends: tuple[PerCell, PerCell]) -> tuple[PerCell, PerCell]:
                middle = (ends[0] + ends[1]) / 2
                sooner = stirs(now, now.lapse + middle * rest, path.at(middle), branches)
                return jnp.where(sooner, ends[0], middle), jnp.where(sooner, middle, ends[1])

            digits = jnp.where(busy.any(), jnp.finfo(zeros.dtype).nmant, 0)
            share = lax.fori_loop(0, digits, halved, (zeros, zeros + 1))[1]
            at_the_end = (1 - share) * rest <= 2 * (margin - 1) * (step.time + step.dt)
            share = jnp.where(at_the_end, 1, share)
            lapse = jnp.where(share < 1, now.lapse + share * rest, step.dt)
            start = _where(busy, _where(share < 1, path.at(share), end), start)
            lapse = jnp.where(busy, jnp.minimum(lapse, step.dt), now.lapse)
            return Remainder(agenda, lapse, start, end, busy, now.rounds + 1)

        first = Remainder(state, zeros, [*step.start], [*step.cells], zeros == 0, jnp.int32(0))
        branches = self._branches(step, clock(zeros), step.start)
        eventful = (branches[: len(self.events)] != 0) != state.held
        eventful = eventful.any() | stirs(first, zeros + step.dt, step.cells, branches).any()
        last = lax.while_loop(
            lambda now: now.busy.any() & (now.rounds < MOST_IN_A_STEP) & ~now.agenda.faults.any(),
            next_round,
            first._replace(busy=first.busy & eventful),
        )
        faults = last.agenda.faults
        faults = faults.at[0].set(faults[0] | (last.rounds >= MOST_IN_A_STEP))
        state = last.agenda._replace(latest=clock(step.dt), faults=faults)
        return state, step._replace(start=last.start, cells=last.end).failing(faults.any())

    def _read(
        self, step: ParticleStep, times: PerCell, cells: State, formulas: Sequence[Written | None]
    ) -> jax.Array:
        """Return some `formulas` by cell, with 0 for any that is missing."""
        now = _instant(step, times)
        read = now.reader(cells, step.network.fields(now.model, cells))
        zeros = jnp.zeros_like(cells[0])
        return jnp.array([zeros + read(x) if x else zeros for x in formulas], zeros.dtype)

    def _branches(self, step: ParticleStep, times: PerCell, cells: State) -> jax.Array:
        """Return the conditions, and after them the outcome of each comparison within them.

        A condition such as a < x < b may be false at both ends of a step, but not so its parts.
        """
        now = _instant(step, times)
        fields = now.with_delays(cells, step.network.fields(now.model, cells))

        def conditions(*given: Any) -> list[Any]:
            return [jnp.asarray(now.model.process_value(e.when, *given)) != 0 for e in self.events]

        def visit(operation: str, arguments: list[Any], _: list[int]) -> None:
            if operation in tracing.BRANCHES and operation not in ("min", "max", "abs"):
                parts.append(tracing.BRANCHES[operation](*arguments))

        given, parts = (times, list(cells), fields), list[Any]()
        marked = [(leaf, 1) for leaf in jax.tree.leaves(given)]
        tracing.partly_evaluated(jax.make_jaxpr(conditions)(*given), marked, visit)
        found = [x for x in (*conditions(*given), *parts) if jnp.shape(x) in ((), times.shape)]
        rows = [jnp.broadcast_to(x, times.shape).astype(times.dtype) for x in found]
        return jnp.nan_to_num(jnp.stack(rows))

    def _new_values(self, step: ParticleStep, times: PerCell, cells: State, widest: int) -> Any:
        """Return what each event would set, by event, place in its list and cell."""
        formulas = [x for e in self.events for x in (*e.values, *[None] * widest)[:widest]]
        found = self._read(step, times, cells, formulas)
        return found.reshape(len(self.events), widest, times.size)

    def _noted(
        self, agenda: Agenda, step: ParticleStep, times: PerCell, cells: State, busy: PerCell
    ) -> Agenda:
        """Return the `agenda` with the events that have just been set off, or cancelled."""
        owners, events = self._owners, self.events
        true = self._read(step, times, cells, [event.when for event in events]) != 0
        true = jnp.where(busy, true, agenda.held)
        rising = true & ~agenda.held
        due = jnp.where((~true & ~self._each("persistent"))[owners], np.inf, agenda.due)
        free = jnp.isinf(due)
        counts = jnp.cumsum(free, axis=0)
        earlier = (counts - free.astype(counts.dtype))[np.searchsorted(owners, owners)]
        taken = rising[owners] & free & (counts == earlier + 1)
        delays = self._read(step, times, cells, [event.delay for event in events])
        values = self._new_values(step, times, cells, agenda.values.shape[1])
        # The clock is ahead, and must not be so twice over.
        late = times / (1 + ROUNDING_UNITS * jnp.finfo(times.dtype).eps.item()) + delays
        faults = [False, taken.sum() < rising.sum(), (rising & ~(delays >= 0)).any(), False]
        return agenda._replace(
            held=true,
            due=jnp.where(taken, late[owners], due),
            values=jnp.where(taken[:, None], values[owners], agenda.values),
            faults=agenda.faults | jnp.array(faults),
        )

    def _settled(
        self, agenda: Agenda, step: ParticleStep, times: PerCell, cells: State, busy: PerCell
    ) -> tuple[Agenda, State, PerCell]:
        """Carry out, one by one, all that is due in the `busy` cells at their `times`.

        Return also which of them had an event.
        """
        owners, events = self._owners, self.events
        ranked = np.array([[event.priority is not None] for event in events])[owners]

        def one_more(now: tuple) -> tuple:
            agenda, cells, fired, busy, count = now
            agenda, cells = self._noted(agenda, step, times, cells, busy), list(cells)
            ready = busy & (agenda.due <= times)
            ranks = self._read(step, times, cells, [event.priority for event in events])[owners]
            ranks = jnp.where(ready & ranked, ranks, -np.inf)
            foremost = ready & (ranks == ranks.max(axis=0))
            slot, busy = jnp.where(foremost, agenda.due, np.inf).argmin(axis=0), ready.any(axis=0)
            chosen = busy & (jnp.arange(owners.size)[:, None] == slot)
            owner = jnp.asarray(owners)[slot]
            tied = (foremost & ranked & (jnp.asarray(owners)[:, None] != owner)).any()
            kept = jnp.take_along_axis(agenda.values, slot[None, None], axis=0)[0]
            fresh = self._new_values(step, times, cells, len(kept))
            for number, event in enumerate(events):
                values = kept if event.values_from_trigger else fresh[number]
                for axis, value in zip(event.axes, values, strict=False):
                    cells[axis] = jnp.where(busy & (owner == number), value, cells[axis])
            faults = agenda.faults | jnp.array([count >= MOST_IN_A_STEP, False, False, tied])
            agenda = agenda._replace(due=jnp.where(chosen, np.inf, agenda.due), faults=faults)
            return agenda, cells, fired | busy, busy, count + 1

        first = agenda, list(cells), jnp.zeros_like(busy), busy, jnp.int32(0)
        last = lax.while_loop(lambda now: now[3].any() & ~now[0].faults.any(), one_more, first)
        return last[:3]


class Path(NamedTuple):
    """The cells over a `Remainder`: on a straight line, or on a cubic with the drifts as slopes."""

    start: State
    end: State
    slopes: tuple[State, State] | None

    @classmethod
    def of(cls, step: ParticleStep, now: Remainder, *, smooth: bool) -> "Path":
        def slopes(lapse: Any, cells: State) -> State:
            found = step.network.drift_diffusion(step.time + lapse, cells)
            return [(step.dt - now.lapse) * drift for drift, _ in found]

        both = (slopes(now.lapse, now.start), slopes(step.dt, now.end)) if smooth else None
        return cls(now.start, now.end, both)

    def at(self, s: PerCell) -> State:
        """Return the cells at the share `s` of the way."""
        changes = [b - a for a, b in zip(self.start, self.end, strict=True)]
        if self.slopes:
            parts = zip(changes, *self.slopes, strict=True)
            changes = [d + (1 - s) * ((1 - s) * (a - d) + s * (d - b)) for d, a, b in parts]
        return [x + s * change for x, change in zip(self.start, changes, strict=True)]


def _instant(step: ParticleStep, times: PerCell) -> Instant:
    """Return the equation at each cell's time, which may be just past a switch."""
    return step.network.equation.at(times)._replace(time=times)


def _where(chosen: Flag, first: State, second: State) -> State:
    return [jnp.where(chosen, a, b) for a, b in zip(first, second, strict=True)]
