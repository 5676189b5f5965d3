"""Failures, said in one line that names the key and the remedy."""

import dataclasses
import errno
import re
import sys
from typing import NoReturn

from hydra.errors import MissingConfigException, OverrideParseException
from omegaconf.errors import ConfigAttributeError, ConfigKeyError, OmegaConfBaseException

from meanfield.core.refusals import suggestion
from meanfield.errors import InputError


def describe(error: Exception) -> str:
    if not isinstance(error, OSError):
        return str(error)
    place = f" ({error.filename})" if error.filename else ""
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return (
            f"{error.strerror}{place}. What was written before is whole; make room, and "
            "add resume=true."
        )
    return f"{error.strerror or error}{place}; check the path and its permissions."


def fail(error: Exception) -> NoReturn:
    """Print the error and exit: with 2 for bad input, and otherwise with 1."""
    print(f"error: {describe(error)}", file=sys.stderr)
    sys.exit(2 if isinstance(error, InputError) else 1)


def explain(error: BaseException) -> str:
    """One of Hydra's or OmegaConf's errors, in this program's words."""
    if isinstance(error, OverrideParseException):
        return (
            f"{error.override!r} cannot be read; write key=value, and quote a value that holds "
            """brackets or commas, as in "output='run (2)'"."""
        )
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = (error.missing_cfg_file or "").rpartition("/")
        return f"{group}={name} is not known; {suggestion(name, error.options)}"
    if match := re.match(r"Ambiguous value for argument '(.*)'", str(error)):
        return f"{match[1]} gives several values; add -m to sweep them, or use [ ] for a list."

    if match := re.search(r"InputError raised while resolving interpolation: (.*)", str(error)):
        return f"{match[1]}."

    cause: BaseException | None = error
    while cause is not None and not isinstance(cause, OmegaConfBaseException):
        cause = cause.__cause__ or cause.__context__
    if cause is None or not cause.full_key:
        return f"{_first_line(error)}; see --help for the keys."
    if isinstance(cause, ConfigAttributeError | ConfigKeyError):
        if dataclasses.is_dataclass(cause.object_type):
            known = [field.name for field in dataclasses.fields(cause.object_type)]
        else:
            known = list(cause.parent_node or ())
        if str(cause.full_key).startswith(("diversity.", "fluctuations.", "bounds.")):
            return f"{cause.full_key} is a new key; put + before it."
        return f"{cause.full_key} is not a key; {suggestion(str(cause.key), known)}"
    return f"{cause.full_key}: {_first_line(cause)}; see --help for the keys and their values."


def _first_line(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0].rstrip(".")
