"""The command line in processes of its own, and comparing what they leave."""

import json
import multiprocessing
import os
import subprocess
import sys

import numpy as np

import meanfield as mf
from meanfield.cli.commands import COMMANDS
from meanfield.cli.main import main
from meanfield.runs import journal, run
from meanfield.scanning import batches
from tests.support import ROOT


def start(arguments, folder, *, before="", **environment):
    """`before` is Python that runs first."""
    script = f"{before}\nfrom meanfield.cli.main import main; main()"
    return subprocess.Popen(
        [sys.executable, "-c", script, *map(str, arguments), "plots=false"],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(ROOT)} | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def forked(arguments):
    """Start the command line at once, from a process that has imported it, with brief bursts."""
    context = multiprocessing.get_context("forkserver")
    modules = [f"meanfield.commands.{name}" for name in COMMANDS if name != "reproduce"]
    context.set_forkserver_preload([__name__, "meanfield.cli.launch", *modules])
    process = context.Process(target=_hurried, args=(arguments, dict(os.environ)), daemon=True)
    process.start()
    return process


def _hurried(arguments, environment):
    os.environ.update(environment)
    run.BURST_SECONDS = batches.BURST_SECONDS = journal.EVERY = 0.05
    main([*arguments, "plots=false", "progress=false"])


def finish(process, code=0, timeout=200):
    try:
        output = process.communicate(timeout=timeout)[0]
    finally:
        process.kill()
    assert process.returncode == code, output
    return output


def assert_same(first, second, tolerance=0.0):
    """Two results hold the same arrays: bit for bit, or to a fraction of each array's size."""
    a, b = (mf.load(folder).data for folder in (first, second))
    assert a.variables.keys() == b.variables.keys() and a.attrs["status"] == b.attrs["status"]
    assert a.attrs["steps"] == b.attrs["steps"]
    if not tolerance:
        findings = [json.loads(data.attrs["findings"]) | {"estimate_seconds": 0} for data in (a, b)]
        assert findings[0] == findings[1] and a.attrs["warnings"] == b.attrs["warnings"]
    for name, array in a.variables.items():
        if tolerance and array.dtype.kind == "f" and np.isfinite(array).any():
            most = tolerance * max(np.nanmax(np.abs(array)), 1e-3)
            np.testing.assert_allclose(b[name], array, rtol=0, atol=most, err_msg=name)
        else:
            np.testing.assert_array_equal(b[name], array, err_msg=name, strict=True)
