"""One cell of a model file, followed on plain numbers so that nothing has to be compiled."""

import bisect
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from meanfield.errors import InputError
from meanfield.formulas.delays import TIME
from meanfield.formulas.expressions import Expression, Operation, names_in, on_numbers
from meanfield.models.equations import Equations
from meanfield.models.fields import Delay
from meanfield.models.processes import Trigger, Written

MOST_AT_ONCE = 1000


class Waiting(NamedTuple):
    """An event that has been set off."""

    due: float
    number: int
    values: list[float]


class LoneCell:
    """A cell's path so far, the values of its formulas, and its events.

    Whoever moves it calls `next_change` over each stretch, and then `arrive`.
    """

    def __init__(self, model: Equations):
        self.model, program = model, model.program
        self._constants = dict(model.parameters)
        self._changing: list[tuple[str, Callable]] = []
        for name, tree in program.definitions:
            if name in program.constants:
                self._constants[name] = self.constant(tree)
            else:
                self._changing.append((name, on_numbers(tree)))
        self._delays = [
            (name, model.names.index(extra.source), self.constant(extra.lag))
            for name, extra in program.extras
            if isinstance(extra, Delay) and isinstance(extra.source, str)
        ]
        self.shortest_lag = min((lag for *_, lag in self._delays if lag > 0), default=np.inf)
        self.events = events_of(model)
        conditions = [event.when.tree for event in self.events]
        read = reads(model, conditions)
        conditions += [tree for name, tree in program.definitions if name in read]
        self._branches = [on_numbers(part) for tree in conditions for part in _branching(tree)]
        self._held = [not event.at_start for event in self.events]
        self._waiting: list[Waiting] = []
        self.most_waiting, self.tied = 0, False
        self.times, self.states = list[float](), list[np.ndarray]()
        self.arrive(0.0, np.array([model.initial[name].span(0.5)[0] for name in model.names]))

    def constant(self, formula: Expression) -> float:
        known = isinstance(formula, float) or str(formula) in self._constants
        tree = formula if known else self.model.parsed(formula)
        return on_numbers(tree)(self._constants)

    def values(self, time: float, state: np.ndarray) -> dict[str, float]:
        """Return the value of every name, but for the fields and what reads them."""
        known = self._constants | dict(zip(self.model.names, state.tolist(), strict=True))
        known[TIME] = time
        for name, axis, lag in self._delays:
            first = max(bisect.bisect(self.times, time - lag) - 1, 0)
            near = slice(first, first + 2)
            past = [each[axis] for each in self.states[near]]
            known[name] = np.interp(time - lag, self.times[near], past) if lag else state[axis]
        for name, function in self._changing:
            known[name] = function(known)
        return known

    def next_change(self, until: float, path: Callable[[float], np.ndarray]) -> float | None:
        """Return the first time up to `until` at which an event may be set off or is due."""

        def branches(time: float, state: np.ndarray) -> list[float]:
            known = self.values(time, state)
            return [0 if math.isnan(x := branch(known)) else x for branch in self._branches]

        if not self.events:
            return None
        due = min((each.due for each in self._waiting), default=np.inf)
        lower, upper = self.times[-1], min(until, due)
        before = branches(lower, self.states[-1])
        if branches(upper, path(upper)) == before:
            return due if due <= until else None
        for _ in range(64):
            if (middle := (lower + upper) / 2) in (lower, upper):
                break
            same = branches(middle, path(middle)) == before
            lower, upper = (middle, upper) if same else (lower, middle)
        return upper

    def arrive(self, time: float, state: np.ndarray) -> None:
        """Extend the path, and carry out the events that are due there."""
        self.times.append(time)
        self.states.append(state)
        for _ in range(MOST_AT_ONCE if self.events else 0):
            known = self.values(time, state)
            self._note(time, known)
            if not (ready := [each for each in self._waiting if each.due <= time]):
                return
            ranks = [_value(self.events[x.number].priority, known, -np.inf) for x in ready]
            foremost = [x for x, rank in zip(ready, ranks, strict=True) if not rank < max(ranks)]
            self.tied |= max(ranks) > -np.inf and len({x.number for x in foremost}) > 1
            self._waiting.remove(first := min(foremost))
            event, state = self.events[first.number], state.copy()
            fresh = [_value(formula, known) for formula in event.values]
            state[list(event.axes)] = first.values if event.values_from_trigger else fresh
            self.times.append(time)
            self.states.append(state)
        if self.events:
            raise InputError(f"The events set each other off without end at t = {time:g}.")

    def _note(self, time: float, known: dict[str, float]) -> None:
        for number, event in enumerate(self.events):
            true = _value(event.when, known) != 0
            if true and not self._held[number]:
                due = time + max(_value(event.delay, known), 0)
                self._waiting.append(Waiting(due, number, [_value(x, known) for x in event.values]))
                own = sum(each.number == number for each in self._waiting)
                self.most_waiting = max(self.most_waiting, own)
            elif not (true or event.persistent):
                self._waiting = [each for each in self._waiting if each.number != number]
            self._held[number] = true


def events_of(model: Equations) -> list[Trigger]:
    """Return all of a model's events. One at a fixed time gets that time as its trigger."""
    timed = [
        Trigger(
            Written("", "", Operation("greater_equal", (TIME, model.parsed(time)))),
            tuple(model.names.index(name) for name, _ in new),
            tuple(Written("", "", tree) for _, tree in new),
            delay=None,
            priority=None,
            waiting=1,
            persistent=True,
            at_start=False,
            values_from_trigger=True,
        )
        for time, new in model.program.events
    ]
    return [*timed, *model.parsed_processes.triggers]


def reads(model: Equations, trees: list[Expression]) -> set[str]:
    """Return the names that some formulas read, if only through definitions."""
    found = set[str]().union(*map(names_in, trees))
    for name, tree in reversed(model.program.definitions):
        found |= names_in(tree) if name in found else set()
    return found


def _value(formula: Written | None, known: dict[str, float], missing: float = 0.0) -> float:
    return missing if formula is None else on_numbers(formula.tree)(known)


def _branching(tree: Expression) -> Iterator[Expression]:
    """Yield the parts of a formula that keep one value until the formula jumps."""
    if isinstance(tree, Operation):
        if tree.name == "mod":
            yield Operation("floor", (Operation("divide", tree.arguments),))
        elif tree.name.startswith(("less", "greater", "floor", "ceil", "heav", "sign")):
            yield tree
        yield from (part for argument in tree.arguments for part in _branching(argument))
