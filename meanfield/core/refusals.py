"""The checks that turn bad input into a message that names the key and the remedy."""

import difflib
import math
import numbers
import reprlib
from collections.abc import Iterable
from typing import Any

from meanfield.errors import InputError


def suggestion(name: str, known: Iterable[str]) -> str:
    """Say which of the `known` names was probably meant, or else list them."""
    known = list(known)
    if not known:
        return "there are none."
    by_lower_case = {option.lower(): option for option in known}
    close = difflib.get_close_matches(name.lower(), by_lower_case, n=1)
    return f"did you mean {by_lower_case[close[0]]}?" if close else f"use {', '.join(known)}."


def require_choice(key: str, value: object, choices: Iterable[object]) -> None:
    """Refuse a `value` that is not among the `choices`."""
    choices = list(choices)
    if value not in choices:
        raise InputError(f"{key}={value} is not known; {suggestion(str(value), map(str, choices))}")


def require_single(key: str, value: object) -> None:
    """Refuse several values where one number belongs."""
    if isinstance(value, list | tuple | dict):
        raise InputError(
            f"{key}={str(value)[:80]} is not a number; give a single number. To try several, use "
            "scan or a sweep; to give cells their own, use diversity."
        )


def require_keys(
    prefix: str, given: Iterable[str], known: Iterable[str], what: str = "key"
) -> None:
    """Refuse a `given` name that is not among the `known` ones."""
    known = list(known)
    for name in given:
        if name not in known:
            raise InputError(f"{prefix}{name} is not a {what}; {suggestion(str(name), known)}")


def require_number(
    key: str,
    value: object,
    *,
    above: float = -math.inf,
    at_least: float = -math.inf,
    at_most: float = math.inf,
) -> None:
    """Refuse a `value` that is not a finite number within the given bounds."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{key}={value!r} is not a number; give a single number.")
    number = float(value)
    if not math.isfinite(number):
        raise InputError(f"{key}={value} is not finite; give a finite number.")
    if number <= above:
        raise InputError(f"{key}={value} is too small; give a number above {above:g}.")
    if number < at_least:
        raise InputError(f"{key}={value} is too small; give {at_least:g} or more.")
    if number > at_most:
        raise InputError(f"{key}={value} is too large; give {at_most:.10g} or less.")


def require_count(key: str, value: object, *, at_least: int = 1, at_most: float = math.inf) -> None:
    """Refuse a `value` that is not a whole number of at least the given size."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{key}={value} is not a whole number; give one of {at_least} or more.")
    require_number(key, value, at_least=at_least, at_most=at_most)


def require_range(key: str, value: Any, *, above: float = -math.inf) -> None:
    """Refuse a `value` that is not two rising numbers."""
    if isinstance(value, str) or not hasattr(value, "__len__") or len(value) != 2:
        raise InputError(f"{key}={value} must be [first,last].")
    require_number(key, value[0], above=above)
    require_number(key, value[1], above=value[0])


def require_kind(key: str, value: object, kind: Any, example: str) -> None:
    """Refuse, from Python, a `value` that is not an instance of `kind`."""
    if not isinstance(value, kind):
        raise InputError(f"{key} cannot be {reprlib.repr(value)}; give one such as {example}.")
