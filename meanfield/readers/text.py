"""Text files as editors and spreadsheets save them."""

import codecs
from pathlib import Path

from meanfield.errors import InputError


def read_lines(file: Path, *, max_bytes: int, legacy: str = "utf-8") -> list[str]:
    """The lines of `read_text`, without their trailing blanks."""
    return [
        line.rstrip() for line in read_text(file, max_bytes=max_bytes, legacy=legacy).split("\n")
    ]


def read_text(file: Path, *, max_bytes: int, legacy: str = "utf-8") -> str:
    """A file in any Unicode encoding, with plain line ends.

    Any other file is read in the `legacy` code page. By default its odd bytes become U+FFFD, which
    harms no number, and which callers refuse in any text that they use.
    """
    if file.stat().st_size > max_bytes:
        raise InputError(
            f"{file} is larger than {max_bytes // 1024:,} kB; check that it is the right file."
        )
    raw = file.read_bytes()
    try:
        text = raw.decode(_unicode_encoding(raw))
    except UnicodeDecodeError:
        text = raw.decode(legacy, errors="replace")
    text = text.replace("\xa0", " ").strip("\ufeff\x00\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _unicode_encoding(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # Without a mark, UTF-16 shows in the zero that comes with each ASCII character.
    even, odd = raw[0:200:2].count(0), raw[1:200:2].count(0)
    if 4 * max(even, odd) > len(raw[:200]):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
