"""A digest of this package's code, so that what was compiled from other code is never used."""

import hashlib
from pathlib import Path


def digest() -> str | None:
    """Of the source files as they are now; `None` if they cannot be read, as in a zip file."""
    package = Path(__file__).parent
    try:
        files = [(str(p.relative_to(package)), p.read_bytes()) for p in package.rglob("*.py")]
    except OSError:
        return None
    parts = (name.encode() + hashlib.sha256(code).digest() for name, code in sorted(files))
    return hashlib.sha256(b"".join(parts)).hexdigest() if files else None


AT_IMPORT = digest()
"""Modules are loaded as they are needed. Once the files have changed, the running code is a mix."""
