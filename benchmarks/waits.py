"""The wait for a first answer: whole commands from an empty cache, raced against other code."""

import compileall
import contextlib
import io
import json
import os
import resource
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from benchmarks.timing import Table

ROOT = Path(__file__).parents[1]

WELL = """
variables: {x: [-3, 3]}
parameters: {D: 0.3, theta: 1}
fields: {m: x}
drift: {x: x - x^3 - theta*(x - m)}
diffusion: {x: D}
initial: {x: {mean: 0.5, variance: 0.1}}
"""

COMMANDS = {
    "accuracy case": "solve scheme=remap model.K=0.4 model.D=0.01 time.save_every=2",
    "model file": "solve model=well.yaml time.end=10",
    "steady": "steady model=well.yaml",
    "bifurcate": "bifurcate parameter=K range=[0.1,1] model.D=0.01 time.end=750 scheme=remap",
    "fit": "fit data=recording.csv free=[K,D] model.D=0.01",
    "phase response": "cycle model.K=0.6 model.D=0.01 response=L",
}

FINDINGS = ("error", "response_error")
"""The summary's measures of accuracy, of which a command has at most one."""


@contextlib.contextmanager
def checked_out(commit: str | None) -> Iterator[Path]:
    """Yield a folder with the package as it was at a `commit`, or as it is now."""
    if commit is None:
        yield ROOT
        return
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        if (build := Path(folder, "meanfield/backend/native/build.py")).exists():
            subprocess.run([sys.executable, "-P", build], check=True, capture_output=True)
        compileall.compile_dir(Path(folder, "meanfield"), quiet=1)
        yield Path(folder)


def cpu_seconds(command: Sequence[Any], folder: Path, **variables: str) -> float:
    """Run a `command` in a `folder` that also holds its cache, and return its CPU time."""
    import matplotlib  # It lists the fonts once for all programs, so that is no part of a cold run.

    def used() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    variables |= {"XDG_CACHE_HOME": str(folder), "MPLCONFIGDIR": matplotlib.get_cachedir()}
    before, settings = used(), os.environ | variables | {"PYTHONDONTWRITEBYTECODE": ""}
    done = subprocess.run(command, cwd=folder, env=settings, capture_output=True, text=True)
    if done.returncode and "is not a key" not in done.stderr:
        raise RuntimeError(done.stderr)
    return used() - before


def first_answers(
    names: Sequence[str], rounds: int, against: str | None, python: Path | None = None
) -> Table:
    """Time the `COMMANDS` of these `names` without figures, and count the best of some `rounds`.

    They take turns with the code of the commit `against`, and with this code under another
    `python`, such as one that has a newer JAX.
    """
    rows = []
    with checked_out(against) as earlier:
        entrants: dict[str, tuple[Any, Path]] = {"now": (sys.executable, ROOT)}
        entrants |= {against: (sys.executable, earlier)} if against else {}
        entrants |= {"other Python": (python.absolute(), ROOT)} if python else {}
        for name in names:
            turns = [[_cold(name, *each) for each in entrants.values()] for _ in range(rounds)]
            bests = [min(own, key=lambda run: run[0]) for own in zip(*turns, strict=True)]
            row: dict[str, Any] = {"command": name}
            for entrant, (seconds, error) in zip(entrants, bests, strict=True):
                row |= {f"{entrant}, s": seconds, f"{entrant}: error": error}
                row |= {} if entrant == "now" else {f"{entrant} over now": seconds / bests[0][0]}
            rows.append(row)
    return Table("The wait for a first answer, in CPU time", rows)


def _cold(name: str, python: Any, code: Path) -> tuple[float, Any]:
    """Return a command's time, and the error that it states."""
    with tempfile.TemporaryDirectory() as made:
        folder = Path(made)
        (folder / "well.yaml").write_text(WELL, encoding="utf-8")
        (folder / "recording.csv").write_bytes((ROOT / "examples/recording.csv").read_bytes())
        command = [python, "-m", "meanfield", *COMMANDS[name].split(), "plots=false", "output=run"]
        seconds = cpu_seconds(command, folder, PYTHONPATH=str(code))
        summary = json.loads((folder / "run/summary.json").read_text(encoding="utf-8"))
    return seconds, next((summary[key] for key in FINDINGS if key in summary), "")
