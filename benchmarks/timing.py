"""Timing on machines whose speed drifts, peak memory, and tables of the outcome."""

import concurrent.futures
import multiprocessing
import resource
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax

from meanfield.backend import runtime

Entrant = Callable[[], float]
"""Does a fixed piece of work, and returns how much of it it does in a second."""


class Table(NamedTuple):
    title: str
    rows: list[dict[str, Any]]

    def markdown(self) -> str:
        columns = list(dict.fromkeys(name for row in self.rows for name in row))
        lines = [columns, ["---"] * len(columns)]
        lines += [[_text(row.get(name, "")) for name in columns] for row in self.rows]
        return f"## {self.title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.3g}" if value < 999 else f"{value:,.0f}"
    return str(value)


def timed(work: Callable[[], Any], amount: float) -> Entrant:
    """An entrant that does `work`, which counts as `amount`."""

    def entrant() -> float:
        start = time.perf_counter()
        jax.block_until_ready(work())
        return amount / (time.perf_counter() - start)

    return entrant


def race(entrants: Mapping[str, Entrant], rounds: int) -> dict[str, float]:
    """Each entrant's best rate. They take turns, so that all meet the same spells of noise."""
    best = dict.fromkeys(entrants, 0.0)
    for _ in range(rounds + 1):  # the first round also compiles
        for name, entrant in entrants.items():
            best[name] = max(best[name], entrant())
    return best


def in_own_process(work: Callable[..., Any], *arguments: Any) -> Any:
    """`work(*arguments)`, in a process whose peak memory owes nothing to earlier work."""
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def peak_memory() -> int:
    """The most bytes that this process has held: on its device, or else in main memory."""
    if statistics := runtime.device().memory_stats():
        return statistics["peak_bytes_in_use"]
    status = Path("/proc/self/status")
    if status.exists():  # Linux's ru_maxrss would include the parent's peak
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
