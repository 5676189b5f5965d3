"""Rewriting `delay(formula, lag)` in terms of the earlier values of variables and fields alone."""

from collections.abc import Collection

from meanfield.errors import InputError
from meanfield.formulas.expressions import DELAY, Expression, Operation, names_in

TIME = "t"
MOST_DELAYS = 64


class Unfolding:
    """Takes the delays out of formulas, and gives each delayed quantity a name of its own."""

    def __init__(self, sources: Collection[str], constants: Collection[str]):
        self._sources, self.constants = sources, set(constants)
        self.delays: dict[str, tuple[str, Expression]] = {}
        """For each new name, the one of the `sources` that it delays, and its lag."""
        self.definitions: dict[str, Expression] = {}
        """The named formulas without their delays. Each uses only those before it."""
        self._names: dict[tuple[str, Expression], str] = {}

    def define(self, key: str, name: str, tree: Expression) -> None:
        self.definitions[name] = tree = self.plain(key, tree)
        if names_in(tree) <= self.constants:
            self.constants.add(name)

    def plain(self, key: str, tree: Expression) -> Expression:
        """Return the formula that was given under `key`, with names for what it delays."""
        if not isinstance(tree, Operation):
            return tree
        parts = tuple(self.plain(key, part) for part in tree.arguments)
        if tree.name != DELAY:
            return Operation(tree.name, parts)
        if not names_in(parts[1]) <= self.constants:
            raise InputError(f"{key}: a delay's lag must be a number or a formula of parameters.")
        return self._earlier(key, *parts)

    def _earlier(self, key: str, tree: Expression, lag: Expression) -> Expression:
        if isinstance(tree, Operation):
            return Operation(tree.name, tuple(self._earlier(key, a, lag) for a in tree.arguments))
        if not isinstance(tree, str) or tree in self.constants:
            return tree
        if tree in self.delays:
            source, first = self.delays[tree]
            return self._earlier(key, source, Operation("add", (first, lag)))
        if (tree, lag) not in self._names:
            self._names[tree, lag] = name = f"{DELAY} {len(self._names)}"
            if tree in self.definitions:
                self.definitions[name] = self._earlier(key, self.definitions[tree], lag)
            elif tree not in self._sources:
                self.definitions[name] = Operation("subtract", (TIME, lag))
            elif len(self.delays) < MOST_DELAYS:
                self.delays[name] = tree, lag
            else:
                raise InputError(f"{key}: a model can have {MOST_DELAYS} delays at most.")
        return self._names[tree, lag]
