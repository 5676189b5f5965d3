"""Text files as editors and spreadsheets save them."""

import codecs
from pathlib import Path

from meanfield.errors import InputError


def read_lines(file: Path, *, max_bytes: int) -> list[str]:
    """The lines of a file in any Unicode encoding, without their trailing blanks.

    Bytes from a legacy code page become U+FFFD. That harms no number, and callers refuse it in any
    text that they use.
    """
    if file.stat().st_size > max_bytes:
        raise InputError(
            f"{file} is larger than {max_bytes // 1024:,} kB; check that it is the right file."
        )
    raw = file.read_bytes()
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = raw.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    return [line.rstrip() for line in text.replace("\xa0", " ").splitlines()]
