import gc
import os
import signal
from types import SimpleNamespace

# Each worker keeps to its own cores, or the threads of XLA and BLAS wait for each other's. They
# count the cores as they are imported.
if hasattr(os, "sched_setaffinity") and "PYTEST_XDIST_WORKER" in os.environ:
    cores = sorted(os.sched_getaffinity(0))
    shares = min(int(os.environ["PYTEST_XDIST_WORKER_COUNT"]), len(cores))
    os.sched_setaffinity(0, cores[int(os.environ["PYTEST_XDIST_WORKER"][2:]) % shares :: shares])

import hypothesis
import jax
import matplotlib
import pytest

import meanfield as mf
from meanfield.backend import lowering, programs
from meanfield.cli import gpus
from meanfield.cli.main import main
from meanfield.runs.run import Run

# Several workers cannot share a card's memory, and some tests divide the CPU into devices.
os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
os.environ["JAX_PLATFORMS"] = os.environ.get("MEANFIELD_TEST_PLATFORMS", "cpu")
jax.config.update("jax_platforms", os.environ["JAX_PLATFORMS"])
if os.environ["JAX_PLATFORMS"] == "cpu":
    os.environ["CUDA_VISIBLE_DEVICES"] = ""
    for name in ("MEANFIELD_DEVICE", *gpus.SLURM_GPUS, *gpus.SLURM_COUNTS):
        os.environ.pop(name, None)
gc.set_threshold(100_000)  # as on the command line
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job would ignore it
matplotlib.use("agg")
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None
)
hypothesis.settings.load_profile("seeded")
# An unplanned promotion would silently turn a float32 run into a float64 one.
jax.config.update("jax_numpy_dtype_promotion", "strict")


def pytest_configure(config):
    """Most of a quick test's time is compiling, which a modest effort halves."""
    if config.getoption("markexpr") == "not slow":
        options = lowering.MODEST.items()
        os.environ.setdefault("XLA_FLAGS", " ".join(f"--{k}={str(v).lower()}" for k, v in options))


@pytest.fixture(autouse=True, scope="session")
def private_cache(tmp_path_factory):
    """Share compiled code between the workers and their subprocesses, but not with the user."""
    shared = tmp_path_factory.getbasetemp()
    shared = shared.parent if shared.name.startswith("popen-") else shared
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(shared / "cache"))
        mf.enable_cache()
        yield


@pytest.fixture(autouse=True)
def room_for_compiled_code():
    """Some tests compile with `jax.jit` alone, and the package leaves that code in memory."""
    if programs.short_of_mappings():
        jax.clear_caches()
        programs.make_room()


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def small_run(tmp_path_factory):
    """A short Goodwin solve on unequal axes, and its folder."""
    folder = tmp_path_factory.mktemp("small run")
    result = mf.solve(
        mf.models.Goodwin(), end=3, grid=mf.Grid([32, 28, 24]), snapshots=[0, 1.5], output=folder
    )
    return result, folder


@pytest.fixture
def meanfield(capsys, monkeypatch, tmp_path):
    """Run the command line in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        try:
            main([str(argument) for argument in arguments])
            code = 0
        except SystemExit as stop:
            code = stop.code or 0
        out, err = capsys.readouterr()
        return SimpleNamespace(code=code, out=out, err=err)

    return run


@pytest.fixture
def signalling(monkeypatch):
    """Send this process a signal at a numbered burst."""

    def arm(number, burst):
        count, bursts = Run.count, iter(range(10**9))

        def counted(self, steps):
            count(self, steps)
            self.burst = min(self.burst, 50)
            if next(bursts) == burst:
                signal.raise_signal(number)

        monkeypatch.setattr(Run, "count", counted)

    return arm
