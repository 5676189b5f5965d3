"""How a command ends: with its table, or with one line that names the key and the remedy."""

import errno
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from meanfield.errors import InputError

if TYPE_CHECKING:
    from rich.table import Table


def show(table: "Table", warnings: Sequence[str], folder: Path) -> None:
    from rich.console import Console  # a refusal need not wait for it

    Console(markup=False, highlight=False).print(table)
    for message in warnings:
        print(f"warning: {message}", file=sys.stderr)
    print(f"Results are in {folder}")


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
