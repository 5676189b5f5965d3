"""Compiling the native library, once for each set of instructions.

The installer runs this file by its path, before the package or its dependencies can be imported.
In a checkout, `python -m meanfield.backend.native.build` compiles it again.
"""

import hashlib
import importlib.util
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

SOURCES = Path(__file__).parent

INSTRUCTIONS = {
    "portable": [],
    "avx2": ["-mavx2", "-mfma"],
    "avx512": ["-mavx2", "-mfma", "-mavx512f", "-mavx512dq"],
}
"""The compiler's flags for each library, from the narrowest vectors to the widest.

They are separate files, so that no function with wide instructions can stand in for a plain one.
"""

FLAGS = ["-std=c++17", "-O2", "-ffp-contract=fast", "-fPIC", "-shared", "-fvisibility=hidden"]

FAILURE = "not-built.txt"
"""The file that says why there is no library."""


class NotBuilt(Exception):
    """The library cannot be compiled here."""


def library_name(instructions: str) -> str:
    """Return a library's file name, which changes with its sources so that no stale one is used."""
    files = sorted(path for path in SOURCES.iterdir() if path.suffix in (".h", ".cc"))
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()
    return f"kernels-{instructions}-{digest[:12]}.so"


def compile_library(folder: Path, instructions: str, more_flags: Sequence[str] = ()) -> Path:
    """Compile one library into a `folder`, with the compiler that `CXX` names or the usual one."""
    usual = next(filter(shutil.which, ("c++", "g++", "clang++")), "")
    compiler = shlex.split(os.environ.get("CXX") or usual)
    if not compiler:
        raise NotBuilt("there was no C++ compiler")
    if not (jaxlib := importlib.util.find_spec("jaxlib")):
        raise NotBuilt("there was no jaxlib, whose headers it needs")
    headers = Path(jaxlib.origin or "").with_name("include")
    flags = [*FLAGS, *INSTRUCTIONS[instructions], *more_flags, "-isystem", str(headers)]
    # Moved into place whole, since a running job may have the old one mapped.
    with tempfile.TemporaryDirectory(dir=folder) as apart:
        made = Path(apart, library_name(instructions))
        command = [*compiler, *flags, str(SOURCES / "library.cc"), "-o", str(made)]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
        if done.returncode:
            print(done.stderr, file=sys.stderr)
            first = next((line for line in done.stderr.splitlines() if "error" in line), "")
            raise NotBuilt(f"{compiler[0]} failed" + f" with '{first[:200]}'" * bool(first))
        return made.replace(folder / made.name)


def build(folder: Path, more_flags: Sequence[str] = ()) -> list[Path]:
    """Put the libraries that this kind of processor may use in a `folder`, and return them.

    If none can be compiled, a file with the cause takes their place.
    """
    wanted = [*INSTRUCTIONS] if platform.machine() in ("x86_64", "AMD64") else ["portable"]
    with ThreadPoolExecutor() as threads:
        jobs = [threads.submit(compile_library, folder, each, more_flags) for each in wanted]
    made = [job.result() for job in jobs if not job.exception()]
    for old in {*folder.glob("kernels-*.so"), *folder.glob(FAILURE)} - {*made}:
        old.unlink()
    if failure := jobs[0].exception():
        (folder / FAILURE).write_text(str(failure), encoding="utf-8")
        return [folder / FAILURE]
    return made


if __name__ == "__main__":
    built = build(SOURCES, sys.argv[1:])
    if built[0].name == FAILURE:
        sys.exit(f"The native library was not built: {built[0].read_text(encoding='utf-8')}.")
    print(*built, sep="\n")
