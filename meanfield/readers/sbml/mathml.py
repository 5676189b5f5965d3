"""MathML, as the text of a formula."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from meanfield.errors import InputError
from meanfield.readers.sbml.document import library

MAX_NODES = 200_000
MAX_CALLS = 20
LONGEST, DEEPEST, MOST_TERMS = 240, 8, 8
"""Beyond these a part of a formula gets a name, so that the whole is within a formula's limits."""

SAME = "abs exp factorial ln floor sin cos tan sinh cosh tanh"
INVERSES = {
    "sec": "cos",
    "csc": "sin",
    "cot": "tan",
    "sech": "cosh",
    "csch": "sinh",
    "coth": "tanh",
}
FORMS = {
    **{f"FUNCTION_{name.upper()}": name + "({0})" for name in SAME.split()},
    **{f"FUNCTION_ARC{name.upper()}": "a" + name + "({0})" for name in INVERSES.values()},
    **{f"FUNCTION_{name.upper()}": f"(1/{of}({{0}}))" for name, of in INVERSES.items()},
    **{f"FUNCTION_ARC{name.upper()}": f"a{of}(1/{{0}})" for name, of in INVERSES.items()},
    **dict.fromkeys(("POWER", "FUNCTION_POWER"), "({0}^{1})"),
    "DIVIDE": "({0}/{1})",
    "FUNCTION_CEILING": "ceil({0})",
    "FUNCTION_LOG": "(ln({1})/ln({0}))",
    "FUNCTION_ROOT": "({1}^(1/{0}))",
    "FUNCTION_DELAY": "delay({0}, {1})",
    "FUNCTION_REM": "(sign({0})*mod(abs({0}), abs({1})))",
    "FUNCTION_QUOTIENT": "(sign({0}/{1})*floor(abs({0}/{1})))",
    "LOGICAL_NOT": "({0} == 0)",
    "LOGICAL_IMPLIES": "max({0} == 0, {1} != 0)",
    "CONSTANT_E": repr(math.e),
    "CONSTANT_PI": repr(math.pi),
    "CONSTANT_TRUE": "1",
    "CONSTANT_FALSE": "0",
    "NAME_AVOGADRO": "6.02214179e23",
}
"""By libSBML's name for a node. Each part is a name, a call or in brackets."""

RELATIONS = {"EQ": "==", "NEQ": "!=", "LT": "<", "LEQ": "<=", "GT": ">", "GEQ": ">="}
LOGIC = {"AND": "({0} == {1})", "OR": "({0} > 0)", "XOR": "mod({0}, 2)"}
"""From how many of the parts are true, and how many there are."""


class Scope(NamedTuple):
    """What the names in one piece of mathematics stand for."""

    owner: str
    symbol: Callable[[str], str]
    time: str
    local: Mapping[str, str] = {}
    calls: int = 0


class Translator:
    """Function definitions are written out where they are called.

    `named` enters a formula as a definition, and gives its name. `rate_of` gives the name of a
    symbol's rate of change, or with a flag that of its first one.
    """

    def __init__(
        self, model: Any, named: Callable[[str], str], rate_of: Callable[[str, bool], str]
    ):
        sbml, self._named, self._nodes = library(), named, 0
        self._rate_of, self.delayed = rate_of, list[str]()
        self.delayed_at_start = list[Any]()
        self._kinds = {
            getattr(sbml, name): name[4:] for name in dir(sbml) if name.startswith("AST_")
        }
        self._functions = {each.getId(): each for each in model.function_definitions}

    def kind(self, node: Any) -> str:
        return self._kinds.get(node.getType(), "UNKNOWN")

    def text(self, node: Any, scope: Scope) -> str:
        if node is None:
            raise InputError(f"{scope.owner} has no mathematics, which is not supported.")
        if (nodes := self._nodes + 1) > MAX_NODES or scope.calls > MAX_CALLS:
            raise InputError(
                f"{scope.owner} is too intricate; functions may call each other {MAX_CALLS} deep, "
                f"and the model may have {MAX_NODES:,} operations when they are written out."
            )
        self._nodes, kind = nodes, self.kind(node)
        if node.isNumber():
            return literal(node.getValue())
        if kind == "NAME":
            return scope.local.get(node.getName()) or scope.symbol(node.getName())
        if kind == "NAME_TIME":
            return scope.time
        if kind == "FUNCTION_RATE_OF" and node.getNumChildren() == 1:
            return self._rate(node.getChild(0), scope)
        parts = [self.text(child, scope) for child in children(node)]
        if kind == "FUNCTION":
            return self._called(node.getName(), parts, scope)
        if kind == "FUNCTION_DELAY" and scope.time == "0" and parts:
            self.delayed_at_start.append(node.getChild(0))
            return parts[0]
        self.delayed += parts[: kind == "FUNCTION_DELAY"]
        try:
            return self.short(self._applied(kind, parts))
        except (KeyError, IndexError, ValueError):
            name = node.getName() or node.getOperatorName() or kind.lower()
            name = "rateOf" if kind == "FUNCTION_RATE_OF" else name
            raise InputError(
                f"{name} with {len(parts)} arguments, in {scope.owner}, is not supported."
            ) from None

    def _rate(self, node: Any, scope: Scope) -> str:
        if self.kind(node) != "NAME" or scope.calls:
            raise InputError(f"rateOf, in {scope.owner}, must be given an id of the model itself.")
        name = node.getName()
        return "0" if name in scope.local else self._rate_of(name, scope.time == "0")

    def reads_time(self, node: Any) -> bool:
        """Whether it reads the time, or a rate of change."""
        timed = self.kind(node) in ("NAME_TIME", "FUNCTION_RATE_OF")
        return timed or any(map(self.reads_time, children(node)))

    def joined(self, parts: Sequence[str], sign: str, empty: str) -> str:
        """Their sum or product."""
        while len(parts) > MOST_TERMS:
            groups = (parts[i : i + MOST_TERMS] for i in range(0, len(parts), MOST_TERMS))
            parts = [self.joined(group, sign, empty) for group in groups]
        return (
            self.short(f"({sign.join(parts)})") if len(parts) > 1 else parts[0] if parts else empty
        )

    def short(self, text: str) -> str:
        depths = itertools.accumulate((c == "(") - (c == ")") for c in text)
        return self._named(text) if len(text) > LONGEST or max(depths) > DEEPEST else text

    def _applied(self, kind: str, parts: list[str]) -> str:
        group, _, name = kind.partition("_")
        if kind in ("PLUS", "TIMES"):
            return self.joined(parts, *((" + ", "0") if kind == "PLUS" else ("*", "1")))
        if kind == "MINUS":
            return f"(-{parts[0]})" if len(parts) == 1 else "({} - {})".format(*parts)
        if group == "RELATIONAL":
            tests = [f"({a} {RELATIONS[name]} {b})" for a, b in itertools.pairwise(parts)]
            return self.joined(tests, "*", "1")
        if group == "LOGICAL" and name in LOGIC:
            return LOGIC[name].format(
                self.joined([f"({p} != 0)" for p in parts], " + ", "0"), len(parts)
            )
        if name == "PIECEWISE":
            found = parts.pop() if len(parts) % 2 else literal(math.nan)
            for value, test in reversed([*zip(parts[::2], parts[1::2], strict=True)]):
                found = self.short(f"if({test}, {value}, {found})")
            return found
        if name in ("MIN", "MAX"):
            found = parts.pop()
            for part in parts:
                found = self.short(f"{name.lower()}({part}, {found})")
            return found
        if len(parts) == 1 and name in ("LOG", "ROOT"):
            parts.insert(0, "10" if name == "LOG" else "2")
        return (
            f"sqrt({parts[1]})"
            if name == "ROOT" and parts[0] == "2"
            else FORMS[kind].format(*parts)
        )

    def _called(self, name: str, parts: list[str], scope: Scope) -> str:
        function = self._functions.get(name)
        if function is None or function.getNumArguments() != len(parts):
            raise InputError(f"{scope.owner} calls {name}, and no function definition fits.")
        local = {function.getArgument(i).getName(): part for i, part in enumerate(parts)}
        inner = scope._replace(owner=f"function {name}", local=local, calls=scope.calls + 1)
        return self.text(function.getBody(), inner)


def children(node: Any) -> list[Any]:
    """libSBML turns a long sum or product into nested pairs, which are taken flat again."""
    found, kind = [], node.getType()
    while (
        node.getNumChildren() == 2
        and node.getCharacter() in ("+", "*")
        and node.getChild(0).getType() == kind
    ):
        found.append(node.getChild(1))
        node = node.getChild(0)
    return [*map(node.getChild, range(node.getNumChildren())), *reversed(found)]


def literal(value: float) -> str:
    if math.isnan(value):
        return "(0/0)"
    text = "1e999" if math.isinf(value) else repr(abs(float(value))).removesuffix(".0")
    return f"(-{text})" if value < 0 else text
