"""`meanfield check`: what a node has, and whether the solvers are right on it."""

import argparse
import os
import warnings
from collections.abc import Sequence

import jax
import numpy as np

import meanfield as mf
from meanfield.cli import hardware
from meanfield.core import runtime
from meanfield.core.versions import versions

MODEL = mf.models.Goodwin(D=0.01)
MEANS = (1.009408, 1.099820, 1.037873)
"""At 12 h on the fixed 48³ box, from an independent program of the paper's scheme."""


def run(parser: argparse.ArgumentParser, arguments: Sequence[str]) -> None:
    usual = os.environ.get("MEANFIELD_DEVICE", "auto")
    choices = [f"device={kind}" for kind in ("auto", "cpu", "gpu")]
    parser.add_argument("device", nargs="?", choices=choices, default=f"device={usual}")
    found = hardware.of_kind(parser.parse_args(arguments).device.removeprefix("device="))
    print(", ".join(f"{name} {version}" for name, version in versions().items()))
    if found[0].platform == "cpu" and hardware.gpus():
        print("This node has GPUs that JAX is not using.")
    passed = []
    for device in found:
        with jax.default_device(device):
            print(f"{runtime.device_name()}, {runtime.device_memory() / 1e9:.1f} GB")
            passed.append(_verdict("the paper's scheme", _fixed_box(1), 2e-5))
            passed.append(_verdict("particles against the density", _particles(), 5e-3))
    if len(found) > 1:
        count = max(n for n in range(2, min(len(found), 16) + 1) if 48 % n == 0)
        with jax.default_device(found[0]):
            print(f"{count} devices together")
            passed.append(_verdict("the paper's scheme", _fixed_box(count), 2e-5))
    if not all(passed):
        raise mf.errors.MeanfieldError(
            "A check failed, so results from this node cannot be trusted."
        )


def _fixed_box(devices: int) -> float:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mf.errors.AccuracyWarning)
        result = mf.solve(
            MODEL,
            end=12,
            save_every=12,
            grid=mf.Grid(48, "fixed"),
            devices=devices,
            estimate_error=False,
        )
    return float(np.abs(result.mean[-1] - MEANS).max())


def _particles() -> float:
    density = mf.solve(MODEL, end=12, save_every=12, scheme="fifth", estimate_error=False)
    cells = mf.simulate(MODEL, end=12, save_every=12, count=100_000, estimate_error=False)
    return float(abs(density.mean - cells.mean).max())


def _verdict(name: str, error: float, tolerance: float) -> bool:
    passed = error <= tolerance
    print(
        f"  {name}: off by {error:.1e} of {tolerance:.0e} allowed: {'ok' if passed else 'FAILED'}",
        flush=True,
    )
    return passed
