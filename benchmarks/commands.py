"""The whole wait for a command, from the start of Python to its exit."""

import functools
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

import meanfield as mf
from benchmarks.timing import Table
from benchmarks.waits import cpu_seconds

UNIT = "import jax, h5py, hydra; jax.numpy.ones(3).block_until_ready()"
"""The least that any program on these libraries takes."""

CASE = "solve scheme=remap model.D=0.01 time.save_every=2"
ONE_CELL = "simulate model=gonze particles.count=1 time.end=7000 time.save_every=0.25 plots=false"
RING = "simulate particles.count=100 time.end=1 plots=false model=ring"
EVERY_STEP = {
    "solve": "solve time.end=24 time.max_step=0.02 scheme=fifth",
    "simulate": "simulate time.end=96 time.max_step=0.02",
}


def whole_commands(quick: bool, rounds: int) -> Table:
    """Each command's least CPU time, over the least of the units that were timed between them."""
    commands = {
        "--help": ("--help", None),
        "--version": ("--version", None),
        "solve --help": ("solve --help", None),
        "an unknown key": ("solve model.k=1", None),
        "the accuracy case": (
            f"{CASE} model.K=0.4 plots=false",
            f"{CASE} model.K=0.41 plots=false",
        ),
        "the same, with figures": (f"{CASE} model.K=0.4", f"{CASE} model.K=0.41"),
        "one Gonze cell, 28,000 saves": (ONE_CELL, ONE_CELL),
        **{f"{n} variables, 100 cells": (f"{RING}{n}.yaml",) * 2 for n in (20, 200)},
    }
    for name, command in EVERY_STEP.items():
        for label, every in (("every step", 0.02), ("every 12 h", 12)):
            commands[f"{name}, saving {label}"] = (
                f"{command} time.save_every={every} plots=false",
            ) * 2
    rows = []
    for name, (cold, warm) in list(commands.items())[: 5 if quick else None]:
        unit, *times = np.min([_round(cold, warm) for _ in range(rounds)], axis=0).tolist()
        row = {"command": name, "unit, s": unit}
        for state, seconds in zip(("cold", "warm"), times, strict=False):
            row |= {f"{state}, s": seconds, f"{state}, units": seconds / unit}
        rows.append(row)
    return Table("Whole commands, in CPU time", rows)


def _round(cold: str, warm: str | None) -> list[float]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for size in (20, 200):
            (folder / f"ring{size}.yaml").write_text(yaml.safe_dump(_ring(size), sort_keys=False))
        times = [_seconds(["-c", UNIT], folder)]
        for command in filter(None, (cold, warm)):
            times.append(_seconds(["-m", "meanfield", *command.split()], folder))
        return [(times[0] + _seconds(["-c", UNIT], folder)) / 2, *times[1:]]


def _seconds(arguments: list[str], folder: Path) -> float:
    return cpu_seconds([sys.executable, *arguments], folder)


def _ring(size: int) -> dict:
    names = [f"x{i}" for i in range(size)]
    return {
        "variables": {name: [0, 3] for name in names},
        "parameters": {"k": 1, "K": 0.2, "D": 0.01},
        "fields": {"m": "x0"},
        "drift": {x: f"k/(1 + {names[i - 1]}^2) - {x} + K*(m - {x})" for i, x in enumerate(names)},
        "diffusion": dict.fromkeys(names, "D"),
    }


def tables(size: int, rounds: int) -> Table:
    values, rows = np.random.default_rng(0).normal(size=size), []
    columns = {
        "hours": np.arange(size) / 60,
        "timestamps": pd.date_range("2026", periods=size, freq="min"),
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, column in columns.items():
            path, dates = Path(folder, "table.csv"), ["time"] * (name == "timestamps")
            pd.DataFrame({"time": column, "y": values}).to_csv(
                path, index=False, float_format="%.4f"
            )
            theirs = _least(functools.partial(pd.read_csv, path, parse_dates=dates), rounds)
            ours = _least(functools.partial(mf.read_table, path), rounds)
            rows.append({"times": name, "read_table, s": ours, "over pandas": ours / theirs})
    return Table(f"Reading a table of {size:,} rows", rows)


def _least(work: Callable[[], object], rounds: int) -> float:
    times = []
    for _ in range(rounds):
        started = time.process_time()
        work()
        times.append(time.process_time() - started)
    return min(times)
