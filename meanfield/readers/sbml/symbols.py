"""What each of an SBML model's ids is here: a variable, a parameter or a definition."""

import collections
import math
import re
from collections.abc import Collection, Iterator
from typing import Any

from meanfield.errors import InputError
from meanfield.formulas.delays import TIME
from meanfield.formulas.texts import names_read, renamed
from meanfield.models.program import RESERVED
from meanfield.readers.sbml.mathml import Scope, Translator, literal


class Symbols:
    """A species stands for what its id means in SBML: its concentration, unless it is an amount.

    Definitions are entered in any order.
    """

    def __init__(self, model: Any):
        self.model, self.math = model, Translator(model, self._named, self._rate_of)
        self.parameters: dict[str, float] = {}
        self.definitions: dict[str, str] = {}
        self.drift: dict[str, str] = {}
        self.initial: dict[str, float | str] = {}
        self.amounts: dict[str, str] = {}
        """By species, the variable that holds its amount, where its volume is not smooth."""
        self._species = {each.getId(): each for each in model.species}
        self._reactions = {each.getId(): each for each in model.reactions}
        others = [*model.compartments, *model.parameters, *(r for _, r, _ in self._references())]
        listed = [each for each in (*model.species, *others, *model.reactions) if each.getId()]
        for name, count in collections.Counter(each.getId() for each in listed).items():
            if count > 1:
                raise InputError(f"the id {name} is given twice.")
        self._elements = {each.getId(): each for each in listed}
        rules = [rule for rule in model.rules if rule.isSetMath()]  # the others have no effect
        self._assigned = {r.getVariable(): r for r in rules if r.isAssignment()}
        self._rates = {r.getVariable(): r for r in rules if r.isRate()}
        self._starts = {x.getSymbol(): x for x in model.initial_assignments if x.isSetMath()}
        self._set = {a.getVariable() for event in model.events for a in event.event_assignments}
        self._taken = {*self._elements, *RESERVED, TIME}
        self._at_start = dict[str, str]()
        self._pending = list[str]()
        self._names = {n: self._fresh(n) if n in (*RESERVED, TIME) else n for n in self._elements}
        for name in {*self._assigned, *self._rates, *self._starts, *self._set}:
            self.name(name)
        self._wanted_rates = dict[tuple[str, bool], str]()
        self._changes = self._changes_by_reactions()
        self._locals = self._local_parameters()
        for name in self._elements:
            self._enter(name)
        if not self.drift:  # a model needs a variable
            name = self._fresh("elapsed")
            self.drift[name], self.initial[name] = "1", 0.0
        self.complete()

    def complete(self) -> None:
        """Enter the first values and the rates of change that formulas have asked for."""
        while self._pending or {*self._wanted_rates.values()} - self.definitions.keys():
            for key, name in [*self._wanted_rates.items()]:
                if name not in self.definitions:
                    self.definitions[name] = self._rate(*key)
            while self._pending:
                name = self._pending.pop()
                self.definitions[self._at_start[name]] = self._start(name)

    def still_before_the_start(self) -> None:
        """Make each rate of change that a delay looks back at 0 before time 0."""
        for name in self._read_by(self.math.delayed) & {*self._wanted_rates.values()}:
            self.definitions[name] = f"({TIME} >= 0)*({self.definitions[name]})"

    def require_plain_history(self, jumping: Collection[str]) -> None:
        """Refuse a delay that looks back at a jump, or at an initial assignment of the time."""
        read = self._read_by(self.math.delayed)
        for name in sorted(read.intersection(jumping)):
            raise InputError(f"a delay of {name} is not supported, since a trigger makes it jump.")
        rules = [rule.getMath() for rule in self._assigned.values()]
        if (early := self.math.delayed_at_start) and any(map(self.math.reads_time, early + rules)):
            raise InputError("a delay in an initial value is not supported where rules read time.")
        for symbol, start in self._starts.items():
            if self.name(symbol) in read and self.math.reads_time(start.getMath()):
                raise InputError(
                    f"a delay of {symbol} is not supported, since its initial assignment gives it "
                    "a history."
                )

    def rescaled_with(self, compartment: str) -> list[str]:
        """The species with a rate rule whose concentrations jump when this `compartment` does."""
        return [symbol for symbol in self._rates if self.volume(symbol) == compartment]

    def _rate_of(self, symbol: str, at_start: bool) -> str:
        if (symbol, at_start) not in self._wanted_rates:
            name = self._fresh(f"{self.name(symbol)}_rate" + "_at_0" * at_start)
            self._wanted_rates[symbol, at_start] = name
        return self._wanted_rates[symbol, at_start]

    def _rate(self, symbol: str, at_start: bool) -> str:
        """A symbol's rate of change, between any events."""
        value, volume = self._first_value if at_start else self.name, self.volume(symbol)
        if symbol in self._rates:
            owner = f"the rate rule of {symbol}"
            return self.formula(self._rates[symbol].getMath(), owner, at_start=at_start)
        if symbol in self._assigned or symbol in self._reactions or volume in self._assigned:
            raise InputError(f"rateOf({symbol}) is not supported, since a rule assigns that.")
        change = self._change(symbol) if symbol in self._species else "0"
        if at_start:
            ids = {name: each for each, name in self._names.items()}
            change = renamed(change, {x: value(ids[x]) for x in names_read([change]) if x in ids})
        if volume in self._rates:
            change = f"({change} - {value(symbol)}*{self._rate_of(volume or '', at_start)})"
        return change if volume is None else f"{change}/{value(volume)}"

    def _change(self, symbol: str) -> str:
        """The rate at which reactions change a species' amount."""
        change = self.math.joined(self._changes.get(symbol, []), " + ", "0")
        factor = self._species[symbol].getConversionFactor() or self.model.getConversionFactor()
        return f"{self.name(factor)}*{change}" if factor else change

    def name(self, symbol: str) -> str:
        if symbol not in self._names:
            raise InputError(f"{symbol} is used, but is not a species, parameter or compartment.")
        return self._names[symbol]

    def formula(self, node: Any, owner: str, *, at_start: bool = False) -> str:
        scope = Scope(owner, self._first_value, "0") if at_start else Scope(owner, self.name, TIME)
        return self.math.text(node, scope)

    def is_constant(self, text: str) -> bool:
        """Whether a formula reads nothing that changes."""
        return self._read_by([text]) <= {*self.parameters, *self.definitions}

    def reads_the_past(self, texts: list[str]) -> bool:
        """Whether there is a delay in some formulas, or in what they read."""
        own = [self.definitions.get(name, "") for name in self._read_by(texts)]
        return any(re.search(r"\bdelay\(", text) for text in (*texts, *own))

    def _read_by(self, texts: list[str]) -> set[str]:
        """The names in some formulas, and in the definitions of those names."""
        read, new = set[str](), names_read(texts)
        while new:
            read |= new
            new = names_read(self.definitions.get(name, "") for name in new) - read
        return read

    def is_time(self, node: Any) -> bool:
        """Whether it is the time itself, or a name that is assigned that."""
        if self.math.kind(node) == "NAME" and node.getName() in self._assigned:
            node = self._assigned[node.getName()].getMath()
        return node is not None and self.math.kind(node) == "NAME_TIME"

    def volume(self, symbol: str) -> str | None:
        """The compartment by which a species' amount is divided, if it is a concentration."""
        species = self._species.get(symbol)
        if species is None or species.getHasOnlySubstanceUnits():
            return None
        compartment = self._elements.get(species.getCompartment())
        if compartment is None:
            raise InputError(f"the species {symbol} is in no compartment.")
        return None if compartment.getSpatialDimensionsAsDouble() == 0 else compartment.getId()

    def _enter(self, symbol: str) -> None:
        name, volume = self.name(symbol), self.volume(symbol)
        diluted = volume in {*self._rates, *self._assigned, *self._set}
        if symbol in self._reactions or symbol in self._assigned:
            self.definitions[name] = self._defined(symbol, at_start=False)
        elif symbol in self._rates:
            self._variable(
                symbol, self.formula(self._rates[symbol].getMath(), f"the rate rule of {symbol}")
            )
        elif symbol in self._changes or diluted:
            self._reacting(symbol, volume if diluted else None)
        elif symbol in self._set:
            self._variable(symbol, "0")
        elif symbol not in self._starts and math.isfinite(value := self._declared(symbol)):
            self.parameters[name] = value
        elif symbol in self._starts or self._has_value(symbol):
            self.definitions[name] = self._start(symbol)

    def _variable(self, symbol: str, drift: str) -> None:
        name = self.name(symbol)
        self.drift[name] = drift
        computed = symbol in self._starts or math.isnan(self._declared(symbol))
        self.initial[name] = self._first_value(symbol) if computed else self._declared(symbol)

    def _reacting(self, symbol: str, changing: str | None) -> None:
        """A species without a rule, whose compartment may be `changing`."""
        name, volume, change = self.name(symbol), self.volume(symbol), self._change(symbol)
        if changing is not None and (changing not in self._rates or changing in self._set):
            self.amounts[symbol] = amount = self._fresh(f"{name}_amount")
            self.drift[amount], self.definitions[name] = change, f"{amount}/{self.name(changing)}"
            self.initial[amount] = f"{self._first_value(symbol)}*{self._first_value(changing)}"
            return
        if changing is not None:
            growth = self.formula(self._rates[changing].getMath(), f"the rate rule of {changing}")
            change = f"({change} - {name}*{growth})"
        self._variable(symbol, change if volume is None else f"{change}/{self.name(volume)}")

    def _defined(self, symbol: str, *, at_start: bool) -> str:
        if symbol in self._assigned:
            return self.formula(
                self._assigned[symbol].getMath(), f"the rule of {symbol}", at_start=at_start
            )
        names = (self._first_value, "0") if at_start else (self.name, TIME)
        scope = Scope(f"the reaction {symbol}", *names, self._locals[symbol])
        return self.math.text(self._reactions[symbol].getKineticLaw().getMath(), scope)

    def _first_value(self, symbol: str) -> str:
        """The name of its value at time 0."""
        name = self.name(symbol)
        changing = (self._assigned, self._rates, self._set, self._reactions, self._changes)
        if not any(symbol in each for each in changing) and self.volume(symbol) is None:
            return name
        if symbol not in self._at_start:
            self._at_start[symbol] = self._fresh(f"{name}_at_0")
            self._pending.append(symbol)
        return self._at_start[symbol]

    def _start(self, symbol: str) -> str:
        if symbol in self._reactions or symbol in self._assigned:
            return self._defined(symbol, at_start=True)
        if symbol in self._starts:
            return self.formula(
                self._starts[symbol].getMath(), f"the initial assignment of {symbol}", at_start=True
            )
        if self.name(symbol) in self.parameters:
            return self.name(symbol)
        value, power = self._given(symbol)
        if not self._has_value(symbol):
            raise InputError(f"{symbol} has no initial value.")
        size = self._first_value(self._species[symbol].getCompartment()) if power else ""
        return literal(value) + {0: "", 1: f"*{size}", -1: f"/{size}"}[power]

    def _given(self, symbol: str) -> tuple[float, int]:
        """Its declared value, and the power of its compartment's size to multiply that by."""
        element = self._elements[symbol]
        if symbol in self._species:
            concentration = self.volume(symbol) is not None
            if element.isSetInitialConcentration():
                return element.getInitialConcentration(), int(not concentration)
            return element.getInitialAmount() if element.isSetInitialAmount() else math.nan, -int(
                concentration
            )
        kind = element.getElementName()
        if kind == "compartment":
            return element.getSize() if element.isSetSize() else 1.0, 0
        if kind == "speciesReference":
            return element.getStoichiometry(), 0
        return element.getValue() if element.isSetValue() else math.nan, 0

    def _has_value(self, symbol: str) -> bool:
        """Whether it is declared with one, though that be NaN."""
        element = self._elements[symbol]
        is_set = element.getElementName() == "parameter" and element.isSetValue()
        return is_set or not math.isnan(self._given(symbol)[0])

    def _declared(self, symbol: str) -> float:
        """Its first value as a number. It is NaN if there is none, or if that takes a formula."""
        value, power = self._given(symbol)
        if not power:
            return value
        compartment = self._species[symbol].getCompartment()
        if compartment in self._starts or compartment in self._assigned:
            return math.nan
        return value * (self._given(compartment)[0] or math.nan) ** power

    def _references(self) -> Iterator[tuple[Any, Any, int]]:
        for reaction in self.model.reactions:
            yield from ((reaction, each, -1) for each in reaction.reactants)
            yield from ((reaction, each, 1) for each in reaction.products)

    def _changes_by_reactions(self) -> dict[str, list[str]]:
        """By species, the terms of the rate of change of its amount."""
        found = collections.defaultdict(list)
        for reaction, reference, sign in self._references():
            self.name(symbol := reference.getSpecies())
            species, owner = self._species.get(symbol), f"the reaction {reaction.getId()}"
            if species is None or species.getBoundaryCondition() or species.getConstant():
                continue
            if reference.isSetStoichiometryMath():
                count = self.formula(reference.getStoichiometryMath().getMath(), owner)
            elif reference.getId():
                count = self.name(reference.getId())
            else:
                count = literal(1 if math.isnan(n := reference.getStoichiometry()) else n)
            factor = "-" * (sign < 0) + ("" if count == "1" else f"{count}*")
            found[symbol].append(f"({factor}{self.name(reaction.getId())})")
        return dict(found)

    def _local_parameters(self) -> dict[str, dict[str, str]]:
        """By reaction. One keeps its id if that is unique, and else takes its reaction's too."""
        laws = {name: reaction.getKineticLaw() for name, reaction in self._reactions.items()}
        own = {
            n: [*map(law.getParameter, range(law.getNumParameters()))] for n, law in laws.items()
        }
        uses = collections.Counter(each.getId() for listed in own.values() for each in listed)
        found: dict[str, dict[str, str]] = {reaction: {} for reaction in own}
        for reaction, each in ((name, each) for name in own for each in own[name]):
            alone = uses[each.getId()] == 1 and each.getId() not in self._taken
            name = self._fresh(each.getId() if alone else f"{reaction}_{each.getId()}")
            if not each.isSetValue():
                raise InputError(f"the parameter {each.getId()} of {reaction} has no value.")
            found[reaction][each.getId()], self.parameters[name] = name, each.getValue()
        return found

    def _fresh(self, name: str) -> str:
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def _named(self, text: str) -> str:
        self.definitions[name := self._fresh(f"part_{len(self._taken)}")] = text
        return name
