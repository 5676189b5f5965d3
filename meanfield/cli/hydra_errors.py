"""Hydra's and OmegaConf's errors, said in one line that names the key and the remedy."""

import dataclasses
import re
from typing import Any

from hydra.errors import MissingConfigException, OverrideParseException
from omegaconf import OmegaConf
from omegaconf.errors import ConfigAttributeError, ConfigKeyError, OmegaConfBaseException

from meanfield.core.refusals import suggestion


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
        if inner := _within(cause.parent_node, str(cause.key)):
            return f"{cause.full_key} is not a key; did you mean {inner}?"
        return f"{cause.full_key} is not a key; {suggestion(str(cause.key), known)}"
    if re.search("is not a subclass of .*Config", str(cause)):
        names = ", ".join(f"{cause.full_key}.{key}" for key in cause.parent_node[cause.key])  # type: ignore[index]
        return f"{cause.full_key} is a group of keys; set one of {names}."
    if "is not a ListConfig" in str(cause):
        return f"{cause.full_key} must be a list; write '{cause.full_key}=[{cause.value}]'."
    return f"{cause.full_key}: {_first_line(cause)}; see --help for the keys and their values."


def _within(config: Any, key: str) -> str | None:
    """The full name of a `key` that was given without its section."""
    plain = OmegaConf.to_container(config) if OmegaConf.is_dict(config) else None
    sections = plain.items() if isinstance(plain, dict) else ()
    found = (name for name, keys in sections if isinstance(keys, dict) and key in keys)
    return next((f"{name!s}.{key}" for name in found if name != "hydra"), None)


def _first_line(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0].rstrip(".")
