"""Failures, said in one line that names the key and the remedy."""

import errno
import sys
from typing import NoReturn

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
