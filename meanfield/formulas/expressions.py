"""Formulas as users type them, parsed into trees of whitelisted operations. Nothing is executed."""

import ast
import functools
import math
import operator
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from meanfield.core.refusals import require_single, suggestion
from meanfield.errors import InputError
from meanfield.formulas.functions import power, root

MAX_LENGTH = 4000
MAX_DEPTH = 100


def _raised(base: Any, exponent: Any) -> jax.Array:
    """Return base^exponent. A negative base needs a whole exponent."""
    base = _real(base)
    if isinstance(exponent, float) and exponent.is_integer() and abs(exponent) <= 64:
        return base ** int(exponent)
    sign = jnp.where(exponent % 1 == 0, 1 - 2 * (exponent % 2), jnp.nan)
    return power(jnp.abs(base), exponent) * jnp.where(base < 0, sign, 1)


def _divided(a: Any, b: Any) -> jax.Array:
    # Most divisors are parameters, and one reciprocal is cheaper than many divisions.
    return a * (1 / _real(b)) if jnp.ndim(b) < jnp.ndim(a) else a / _real(b)


def _real(value: Any) -> jax.Array:
    return jnp.asarray(value, float)


PLAIN = "sin cos tan asin acos atan sinh cosh tanh exp log log10 abs sign floor ceil sqrt erf"
PLAIN += " asinh acosh atanh factorial"
FUNCTIONS = {name: (name, 1) for name in PLAIN.split()} | {
    "ln": ("log", 1),
    "heav": ("heav", 1),
    "atan2": ("atan2", 2),
    "min": ("minimum", 2),
    "max": ("maximum", 2),
    "mod": ("mod", 2),
    "pow": ("power", 2),
    "if": ("where", 3),
}
"""Each function's operation, and the number of its arguments. Operations bear NumPy's names."""

OPERATORS: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Pow: "power",
    ast.USub: "negative",
    ast.UAdd: "positive",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
}

OWN: dict[str, Callable[..., Any]] = {
    "power": _raised,
    "divide": _divided,
    "sqrt": lambda x: root(_real(x)),
    "erf": lambda x: jax.lax.erf(_real(x)),
    "heav": lambda x: x >= 0,
    "factorial": lambda x: jax.scipy.special.gamma(_real(x) + 1),
    "where": lambda test, a, b: jnp.where(test != 0, a, b),
}
"""The operations that are not `jax.numpy`'s."""

ON_NUMBERS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": lambda a, b: a / b if b else np.divide(a, b),
    "negative": operator.neg,
    "erf": math.erf,
    "heav": OWN["heav"],
    "factorial": lambda x: scipy.special.gamma(x + 1),
}
"""For plain numbers, the operations that are not NumPy's, or are quicker."""

CONSTANTS = {"pi": math.pi, "π": math.pi}
SPELLINGS = {"^": "**", "²": "**2", "³": "**3", "−": "-", "–": "-", "·": "*", "×": "*", "⋅": "*"}
NUMBER_OR_NAME = re.compile(r"((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|[^\W\d]\w*")


class Operation(NamedTuple):
    name: str
    arguments: tuple["Expression", ...]


Expression = float | str | Operation
"""A number, a name, or an operation on other expressions."""


DELAY = "delay"
"""An operation that `evaluate` does not know: `formulas.delays` takes it out."""


def parse(key: str, text: object, known: Collection[str], *, delays: bool = False) -> Expression:
    """Parse the formula `text`, which was given under `key` and may use the `known` names."""
    if isinstance(text, bool) or not isinstance(text, str | int | float) or not str(text).strip():
        raise InputError(f"{key} needs a formula; quote one that holds a comma or a colon.")
    if len(source := " ".join(str(text).split())) > MAX_LENGTH:
        raise InputError(f"{key} is over {MAX_LENGTH:,} characters; split it with definitions.")
    shown, words = source, []

    def refusal(problem: str) -> InputError:
        return InputError(f"{key}: {shown[:80]!r} {problem}")

    def hidden(match: re.Match[str]) -> str:
        # Python's parser sees only stand-ins, so that no name is a keyword to it.
        words.append(float(match[0]) if match[1] else match[0])
        return f" w{len(words) - 1} "

    def word(node: ast.Name) -> Any:
        return words[int(node.id[1:])]

    def tree(node: ast.expr, depth: int) -> Expression:
        if depth > MAX_DEPTH:
            raise refusal(f"is nested over {MAX_DEPTH} deep; split it with definitions.")
        match node:
            case ast.Name() if isinstance(word(node), float) or word(node) in known:
                return word(node)
            case ast.Name() if word(node) in CONSTANTS:
                return CONSTANTS[word(node)]
            case ast.Name() if not known:
                raise refusal(
                    f"must be a number, so it cannot use {word(node)}. Formulas of parameters "
                    "belong in definitions, or are the whole of a variable's initial value."
                )
            case ast.Name():
                raise refusal(f"cannot use {word(node)}; {suggestion(word(node), known)}")
            case ast.UnaryOp(op, inner) if type(op) in OPERATORS:
                function, parts = OPERATORS[type(op)], [inner]
            case ast.BinOp(a, op, b) | ast.Compare(a, [op], [b]) if type(op) in OPERATORS:
                function, parts = OPERATORS[type(op)], [a, b]
            case ast.Call(ast.Name() as name, parts, []) if word(name) in FUNCTIONS:
                function, count = FUNCTIONS[word(name)]
                if len(parts) != count:
                    raise refusal(f"must give {word(name)} {count} argument{'s' * (count > 1)}.")
            case ast.Call(ast.Name() as name, [_, _] as parts, []) if word(name) == DELAY:
                if not delays:
                    raise refusal("cannot hold a delay; put that in the drift or the diffusion.")
                return Operation(DELAY, tuple(tree(part, depth + 1) for part in parts))
            case ast.Call(ast.Name() as name) if word(name) == DELAY and DELAY not in known:
                raise refusal('must give delay 2 arguments, in quotes: "delay(m, lag)".')
            case ast.Call(ast.Name() as name) if word(name) in known or type(word(name)) is float:
                raise refusal(f"needs a * between {word(name)} and its bracket.")
            case ast.Call(ast.Name() as name):
                raise refusal(f"has no function {word(name)}; {suggestion(word(name), FUNCTIONS)}")
            case _:
                raise refusal("is not plain arithmetic; use + - * / ^ < > and functions.")
        return _folded(Operation(function, tuple(tree(part, depth + 1) for part in parts)))

    dotted = any("." in name for name in known)  # such as core.x, among several populations
    pattern = re.compile(NUMBER_OR_NAME.pattern + r"(?:\.\w+)?") if dotted else NUMBER_OR_NAME
    source = pattern.sub(hidden, source.translate(str.maketrans(SPELLINGS)))
    try:
        if re.search(r"[^w0-9 +\-*/(),<>=!]", source):
            raise refusal("is not plain arithmetic; use + - * / ^ < > and functions.")
        return tree(ast.parse(source.strip(), mode="eval").body, 0)
    except (SyntaxError, RecursionError, MemoryError):
        raise refusal(
            "cannot be read; match its brackets, write products with *, "
            "and quote a formula that holds a comma."
        ) from None


def _folded(operation: Operation) -> Expression:
    """Return the operation's value if all of its arguments are numbers, or else the operation."""
    if not all(isinstance(argument, float) for argument in operation.arguments):
        return operation
    with np.errstate(all="ignore"):
        return float(on_numbers(operation)({}))


def on_numbers(expression: Expression) -> Callable[[Mapping[str, float]], float]:
    """Evaluate an expression for plain numbers. Unlike `evaluate`, this compiles nothing."""
    if not isinstance(expression, Operation):
        named = isinstance(expression, str)
        return operator.itemgetter(expression) if named else lambda _: expression  # type: ignore[return-value]
    function = ON_NUMBERS.get(expression.name) or getattr(np, expression.name)
    parts = [on_numbers(part) for part in expression.arguments]
    if expression.name in ("add", "subtract", "multiply"):
        first, second = parts
        return lambda values: function(first(values), second(values))
    return lambda values: float(function(*[part(values) for part in parts]))


def evaluate(expression: Expression, values: Mapping[str, Any]) -> Any:
    if isinstance(expression, Operation):
        function = OWN.get(expression.name) or getattr(jnp, expression.name)
        result = function(*(evaluate(part, values) for part in expression.arguments))
        return _real(result)  # a comparison counts as 0 or 1
    return values[expression] if isinstance(expression, str) else expression


def names_in(expression: Expression) -> set[str]:
    if isinstance(expression, Operation):
        return functools.reduce(operator.or_, map(names_in, expression.arguments))
    return {expression} if isinstance(expression, str) else set()


def number(key: str, value: Any) -> Any:
    """Return a `value`, worked out if it is text such as "1e-2" or "2*pi/24"."""
    require_single(key, value)
    if not isinstance(value, str):
        return value
    try:
        return float(value)
    except ValueError:
        return parse(key, value, ())
