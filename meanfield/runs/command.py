"""What every public command does before and after its own work."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax

from meanfield.backend import editions, parallel, runtime
from meanfield.models import Model
from meanfield.population.contents import edition
from meanfield.runs.interruption import stopping_on_signals
from meanfield.runs.job import Output
from meanfield.storage.claims import claimed

P = ParamSpec("P")
T = TypeVar("T")

ACROSS_HOSTS = ("solve", "simulate")
"""The commands that all of several processes run together. Only the first of them writes."""


def command(function: Callable[P, T]) -> Callable[P, T]:
    """Make a `function` claim its `output`, and trace a user's code again if that has changed.

    It also runs in the precision that its model needs.
    """

    @functools.wraps(function)
    def guarded(*arguments: P.args, **settings: P.kwargs) -> T:
        given: dict[str, Any] = dict(zip(["model"], arguments, strict=False)) | settings
        runtime.require_sound_libraries()
        least = getattr(given.get("model"), "least_precision", "float32")
        if least != "float32" and settings.get("precision", "float32") == "float32":
            settings["precision"] = least
        with writing(given.get("output"), function.__name__), editions.current(_edition(given)):
            return function(*arguments, **settings)

    return guarded


@contextlib.contextmanager
def writing(output: Output, name: str) -> Iterator[None]:
    """Hold the claim on an `output` for the command of this `name`. A signal gives it up."""
    with contextlib.ExitStack() as stack:
        together = name in ACROSS_HOSTS
        with parallel.all_or_none() if together else contextlib.nullcontext():
            if output is not None:
                stack.enter_context(stopping_on_signals())
                if not together or parallel.leads():
                    stack.enter_context(claimed(output, name))
        yield


def _edition(given: dict[str, Any]) -> Any:
    if not isinstance(model := given.get("model"), Model):
        return None
    others = [given.get(key) for key in ("scheme", "light", "protocols", "fluctuations")]
    return edition(
        model, *jax.tree.leaves(others, lambda x: not isinstance(x, list | tuple | dict))
    )
