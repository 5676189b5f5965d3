"""The manual's table of what works with what, found by asking each command."""

import contextlib
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import jax

import meanfield as mf
from meanfield.models import Equations
from meanfield.runs.journal import Journal

PAGE = Path(__file__).parents[1] / "docs" / "equations.md"

PLAIN: dict[str, Any] = {
    "variables": {"x": [-3, 3]},
    "parameters": {"u": 0.1, "D": 0.3},
    "fields": {"m": "x"},
    "drift": {"x": "u - x"},
    "diffusion": {"x": "D"},
    "initial": {"x": {"mean": 0, "variance": 0.1}},
}
PLANE = {"variables": {"x": [-3, 3], "y": [-3, 3]}, "drift": {"x": "u - x", "y": "-y"}}


def _upper(wall: Any) -> dict[str, Any]:
    return {"variables": {"x": {"range": [-3, 3], "upper": wall}}}


TERMS: dict[str, dict[str, Any]] = {
    "[Mean field](#fields)": {"drift": {"x": "u - x - m"}},
    "[Kernel](#kernels)": {"kernels": {"h": "exp(-x^2)"}, "drift": {"x": "u - x - h"}},
    "[Singular kernel](#singular-kernels)": {
        "kernels": {"h": "log(abs(x))"},
        "drift": {"x": "u - x - h"},
    },
    "[Local density](#the-local-density)": {"density": "rho", "diffusion": {"x": "D*(1 + rho)"}},
    "[Delayed field](#delays)": {"drift": {"x": "u - x - delay(m, 1)"}},
    "[Delayed variable](#delays)": {"drift": {"x": "u - delay(x, 1)"}},
    "[Correlated noise](#correlated-noise)": PLANE
    | {"diffusion": {"x": "D", "y": "D"}, "correlations": [["x", "y", 0.5]]},
    "[Common noise](#a-noise-that-all-cells-share)": {"common_diffusion": {"x": 0.1}},
    "[Absorbing wall](#absorbing-walls)": _upper("absorbing"),
    "[Reset](#threshold-and-reset)": _upper({"reset": 0}),
    "[Reset with a rest](#threshold-and-reset)": _upper({"reset": 0, "refractory": 0.2}),
    "[Moving wall](#moving-walls)": {"variables": {"x": [-3, "3 + sin(t)"]}},
    "[Jump](#jumps)": {"jumps": [{"rate": 1, "set": {"x": "x/2"}}]},
    "[Birth, death and arrival](#births-deaths-and-arrivals)": {"birth": 1, "death": "x^2"},
    "[Event at a fixed time](#events)": {"events": [{"time": 0.5, "set": {"x": "x/2"}}]},
    "[Event with a trigger](#events)": {"events": [{"when": "x > 1", "set": {"x": 0}}]},
}

SCHEMES = ("paper", "fifth", "remap", "implicit")


class Accepted(Exception):
    """A command has checked its input, and would now begin."""


def accepts(command: Callable[..., Any], *arguments: Any, **settings: Any) -> bool:
    with mock.patch.object(Journal, "begin", side_effect=Accepted), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            with contextlib.suppress(Accepted):
                command(*arguments, **settings)
        except mf.errors.InputError:
            return False
    return True


def _steered_cells(model: Equations) -> None:
    """`control` needs the gradient, which is refused only when it is traced."""
    run = mf.pure_simulate(model, count=4, end=1, mode="forward")
    jax.eval_shape(jax.jacfwd(lambda u: run({"u": u})["mean"]), 0.1)
    mf.control(model, free="u", cost="x^2", end=1, system="particles")


def row(keys: dict[str, Any]) -> list[str]:
    """Return what each scheme and command does with a model that has these `keys`."""
    model = Equations(**PLAIN | keys)
    quiet = model.replace(D=0)
    plain = [accepts(mf.pure_solve, model, end=1, scheme=name) for name in SCHEMES]
    plain += [accepts(mf.pure_simulate, model, count=4, end=1), accepts(mf.steady, model)]
    along: dict[str, Any] = {"parameter": "u", "range": (0, 1)}
    pairs = [
        [
            accepts(mf.bifurcate, m, system=s, **along)
            for m, s in ((model, "density"), (quiet, "particles"))
        ],
        [
            accepts(mf.cycle, m, system=s, scheme="fifth")
            for m, s in ((model, "density"), (quiet, "particles"))
        ],
        [
            accepts(mf.control, model, free="u", cost="x^2", end=1, system="density"),
            accepts(_steered_cells, model),
        ],
    ]
    words = {(1, 1): "both", (1, 0): "density", (0, 1): "particles", (0, 0): "–"}
    return ["yes" if each else "–" for each in plain] + [words[a, b] for a, b in pairs]


def table() -> str:
    commands = (*SCHEMES, "simulate", "steady", "bifurcate", "cycle", "control")
    rows = [["Term", *(f"`{name}`" for name in commands)], ["---"] * (len(commands) + 1)]
    rows += [[name, *row(keys)] for name, keys in TERMS.items()]
    return "".join(f"| {' | '.join(each)} |\n" for each in rows)


def rewrite(folder: Path) -> None:
    page = PAGE.read_text(encoding="utf-8")
    PAGE.write_text(re.sub(r"(?m)^\| Term \|.*\n(\|.*\n)*", table(), page), encoding="utf-8")
