"""Tiny runs of what a release added. Running this stores those that are not stored yet."""

import contextlib
import itertools
import shlex
from pathlib import Path
from unittest import mock

from meanfield.cli.main import main
from meanfield.runs.journal import Journal
from tests.support import ROOT

FOLDER = Path(__file__).with_name("version-0.2")
PROBLEMS = "tests/problems"

SPAN = "time.end=1 time.save_every=0.5 time.max_step=0.01 time.discard=0.5"
FIRING = "model=examples/inhibition.yaml time.end=4 time.save_every=2 time.max_step=0.02"
EXTENSIBLE = {
    "remap": f"solve model=desai_zwanzig scheme=remap grid.cells=48 {SPAN}",
    "implicit": f"solve model=desai_zwanzig scheme=implicit grid.cells=96 {SPAN}",
    "absorbing": f"solve model=examples/decision.yaml grid.cells=48 {SPAN}",
    "firing": f"solve {FIRING}",
    "firing_cells": f"simulate {FIRING} particles.count=20",
    "sbml": f"simulate model=examples/neurospora.xml particles.count=1 particles.bins=8 {SPAN}",
}
UNFINISHED = {
    "parts": "bifurcate model.D=0 parameter=alpha range=[1.4,2] cycles=false",
}
FINISHED = {
    "tolerance": "solve model=desai_zwanzig time.end=1 tolerance=0.01",
    "steady": "steady model=desai_zwanzig grid.cells=128",
    "cycle": "cycle model.D=0 response=L",
    "density_cycle": "cycle model=tests/problems/van_der_pol_mean.yaml grid.cells=24",
    "cycles": "bifurcate model.D=0 parameter=alpha range=[1.5,1.8] points=4 continue_cycles=true",
    "tongue": "scan model.D=0 light=square light.level=0.1 parameter=light.period values=[20,24] "
    "second_parameter=light.level second_values=[0.01,0.1] time.end=480 time.save_every=4",
}
BY_FIFTH = {
    "density_scan": "scan model=kuramoto points=2 time.end=2 grid.cells=32",
    "density_fit": "fit model=kuramoto data=examples/recording.csv time_range=[0,60] grid.cells=32",
}
"""Runs of the scheme that was then the default. The fit is unfinished."""

CELLS = f"particles.count=20 particles.bins=8 {SPAN}"
EXTENSIBLE_0_3 = {
    "populations": f"solve model={PROBLEMS}/populations/telegraph.yaml grid.cells=32 {SPAN}",
    "bursts": f"solve model={PROBLEMS}/terms/bursts.yaml scheme=remap grid.cells=64 {SPAN}",
    "common_noise": f"solve model={PROBLEMS}/terms/common.yaml scheme=fifth grid.cells=32 {SPAN}",
    "moving_walls": f"solve model={PROBLEMS}/terms/collapsing_bounds.yaml grid.cells=32 {SPAN}",
    "births": f"simulate model={PROBLEMS}/terms/selection.yaml {CELLS}",
    "stiff_events": f"simulate model={PROBLEMS}/terms/dividing_cell.yaml {CELLS}",
}
FINISHED_0_3 = {
    "control": f"control model={PROBLEMS}/terms/steering.yaml free=[u] pieces=4 "
    "\"cost='x^2 + u^2'\" "
    "time.end=1 time.save_every=0.25 grid.cells=32",
    "profile": "fit model.D=0 data=examples/recording.csv time_range=[0,80] free=[alpha] "
    "loss=robust intervals=profile",
}
VERSION_0_3 = EXTENSIBLE_0_3 | FINISHED_0_3
COMMANDS = EXTENSIBLE | UNFINISHED | FINISHED | BY_FIFTH | VERSION_0_3
STOPPED = dict.fromkeys(UNFINISHED, 3) | {"density_fit": 2}
"""The number of parts after which each unfinished run was stopped."""


def folder(name):
    return FOLDER.with_name("version-0.3" if name in VERSION_0_3 else FOLDER.name) / name


def arguments(name, output):
    """They name files from the top of the repository."""
    return [*shlex.split(COMMANDS[name]), f"output={output}", "plots=false"]


@contextlib.contextmanager
def stopped_after(parts):
    kept, calls = Journal.kept, itertools.count()

    def counted(*given):
        if next(calls) == parts:
            raise KeyboardInterrupt
        return kept(*given)

    with mock.patch.object(Journal, "kept", counted), contextlib.suppress(SystemExit):
        yield


if __name__ == "__main__":
    with contextlib.chdir(ROOT):
        for name in (name for name in COMMANDS if not folder(name).exists()):
            with stopped_after(STOPPED[name]) if name in STOPPED else contextlib.nullcontext():
                main(arguments(name, folder(name).relative_to(ROOT)))
