"""Formulas as text, before they are parsed: the names that they read, and changes to those."""

import graphlib
import re
from collections.abc import Iterable, Mapping
from typing import Any

from meanfield.errors import InputError
from meanfield.formulas.expressions import NUMBER_OR_NAME, SPELLINGS

GAP = "\0"
"""Stands for a word in a formula's skeleton."""


def taken_apart(text: Any) -> tuple[str, list[str | float]]:
    """Return a formula's skeleton, and the names and numbers that fill its gaps.

    The names of functions belong to the skeleton.
    """
    words: list[str | float] = []

    def gap(match: re.Match[str]) -> str:
        if not match[1] and match.string[match.end() :].lstrip().startswith("("):
            return match[0]
        words.append(float(match[0]) if match[1] else match[0])
        return GAP

    plain = str(text).replace(GAP, "?").translate(str.maketrans(SPELLINGS))
    return NUMBER_OR_NAME.sub(gap, plain), words


def put_together(skeleton: str, words: Iterable[str | float]) -> str:
    """Return the formula that `taken_apart` made this `skeleton` of, with these `words`."""
    first, *rest = skeleton.split(GAP)
    return first + "".join(f"{word}{after}" for word, after in zip(words, rest, strict=True))


def names_read(texts: Iterable[Any]) -> set[str]:
    """Return the names in some formulas, apart from those of functions."""
    return {word for text in texts for word in taken_apart(text)[1] if isinstance(word, str)}


def renamed(text: Any, names: Mapping[Any, str]) -> Any:
    """Return a formula with new `names` in place of some of its own."""
    skeleton, words = taken_apart(text)
    changes = any(word in names for word in words)
    return put_together(skeleton, (names.get(word, word) for word in words)) if changes else text


def in_order(definitions: Mapping[str, Any]) -> dict[str, Any]:
    """Return named formulas in an order in which each reads only those before it."""
    needs = {
        name: sorted(names_read([text]) & definitions.keys()) for name, text in definitions.items()
    }
    try:
        return {
            name: definitions[name] for name in graphlib.TopologicalSorter(needs).static_order()
        }
    except graphlib.CycleError as error:
        raise InputError(f"{', '.join(error.args[1][1:6])} are defined by each other.") from None
