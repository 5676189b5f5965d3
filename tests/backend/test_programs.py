"""The cache of whole programs must never serve code for anything else."""

import collections
import errno
import functools
import os
import shutil
import subprocess
import sys
from unittest import mock

import jax
import numpy as np
import psutil
import pytest

import meanfield as mf
from meanfield import sources
from meanfield.backend import cache, fingerprint, lowering, programs, runtime
from meanfield.equation.equation import Equation
from meanfield.models import Equations, Goodwin
from meanfield.population.probing import local_terms
from tests.support import ROOT


def decay(rate=1.0, drift="-k*x", upper=3, **more):
    return Equations(
        variables={"x": [0, upper]}, parameters={"k": rate}, drift={"x": drift}, **more
    )


def name(model):
    return fingerprint.of_call(mf.load, (runtime.on_device(model, np.dtype("f4")),), {})


def drift_at_1(model):
    equation = runtime.on_device(Equation(model), np.dtype("f4"))
    points = np.ones((1, len(model.names)), "f4")
    return float(local_terms(equation, {}, np.zeros(1, "f4"), points)[0][0, 0])


@pytest.fixture
def later_process(monkeypatch, tmp_path):
    """A cache of its own, and a way to forget what this process holds in memory."""
    monkeypatch.setattr(cache, "folder", tmp_path)
    monkeypatch.setattr(programs, "_loaded", collections.OrderedDict())
    return programs._loaded.clear


def test_other_values_are_served_without_tracing_and_other_formulas_are_not(later_process):
    assert drift_at_1(decay()) == -1
    later_process()
    with mock.patch.object(programs.Program, "lower", side_effect=AssertionError):
        assert drift_at_1(decay(2.5)) == -2.5
    assert drift_at_1(decay(drift="-k*x - 1")) == -2
    assert drift_at_1(decay(drift="-k*x - 1.5")) == -2.5


def test_a_stored_programs_results_have_the_types_of_a_fresh_ones(later_process):
    def drifts():
        equation = runtime.on_device(Equation(decay()), np.dtype("f4"))
        return local_terms(equation, {}, np.zeros(1, "f4"), np.ones((1, 1), "f4"))[0]

    fresh = drifts()
    later_process()
    stored = drifts()
    assert jax.typeof(stored) == jax.typeof(fresh)
    assert jax.lax.fori_loop(0, 2, lambda _, x: x + fresh, stored) == -3


def test_all_that_bears_on_the_code_is_in_its_name(monkeypatch):
    names = [name(decay()), name(decay(upper=4)), name(decay(calculus="stratonovich"))]
    for context in (
        jax.enable_x64(True),
        lowering.target("gpu"),
        jax.threefry_partitionable(False),
    ):
        with context:
            names.append(name(decay()))
    for change in (
        lambda: monkeypatch.setenv("XLA_FLAGS", "--other"),
        lambda: monkeypatch.setattr(sources, "AT_IMPORT", "other code"),
        lambda: monkeypatch.setattr(fingerprint, "_versions", lambda: ["another JAX"]),
    ):
        change()
        names.append(name(decay()))
    assert None not in names and len({*names}) == len(names)


def test_users_code_is_always_traced(monkeypatch):
    class Mine(Goodwin):
        pass

    usual = name(Goodwin())
    assert usual and name(Mine()) is None
    monkeypatch.setattr(Goodwin, "readout", "y", raising=False)
    assert name(Goodwin()) not in (usual, None)
    monkeypatch.setattr(Goodwin, "drift", lambda *_: (0, 0, 0))
    assert name(Goodwin()) is None


def test_code_that_only_claims_to_be_a_librarys_is_traced(monkeypatch):
    made, space = type("Decay", (Goodwin,), {}), {"Goodwin": Goodwin}
    exec("class Decay(Goodwin): pass\ndef drift(*_): return 0, 0, 0", space)
    disguised = type("Goodwin", (Goodwin,), {"__module__": Goodwin.__module__})
    assert [name(kind()) for kind in (made, space["Decay"], disguised)] == [None] * 3
    for drift in (space["drift"], functools.wraps(Goodwin.drift)(lambda *_: (0, 0, 0))):
        monkeypatch.setattr(Goodwin, "drift", drift)
        assert name(Goodwin()) is None


def test_where_files_cannot_be_locked_no_lock_of_a_dead_job_is_waited_for(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(cache, "jax", mock.Mock(**{"config.jax_compilation_cache_dir": None}))
    monkeypatch.setattr(cache, "folder", None)
    with mock.patch("fcntl.flock", side_effect=OSError(errno.ENOSYS, "not implemented")):
        cache.enable_cache()
        cache.write("entry", b"code")
        assert cache.read("entry") == b"code" and not cache.jax.config.update.called


def test_nothing_is_stored_once_the_files_differ_from_the_running_code(later_process, monkeypatch):
    monkeypatch.setattr(sources, "digest", lambda: "edited")
    assert drift_at_1(decay()) == -1 and not list(cache.folder.iterdir())


def test_a_spoilt_entry_is_replaced_and_the_oldest_make_room(later_process, monkeypatch):
    drift_at_1(decay())
    (entry,) = cache.folder.iterdir()
    entry.write_bytes(entry.read_bytes()[:-9])
    later_process()
    assert drift_at_1(decay()) == -1 and cache.read(entry.name)
    os.utime(entry, (0, 0))
    monkeypatch.setattr(cache, "MAX_BYTES", 1000)
    cache.write("new", b"small")
    assert [path.name for path in cache.folder.iterdir()] == ["new"]


def test_a_half_written_entry_of_jaxs_does_not_stop_later_ones(tmp_path):
    from jax._src.lru_cache import LRUCache

    entries = LRUCache(str(tmp_path), max_size=10**6)
    entries.put("whole", b"code")
    (tmp_path / "half-cache").write_bytes(b"co")
    if jax.__version_info__ < (0, 11):
        with pytest.raises(FileNotFoundError):
            entries.put("later", b"code")
    cache._remove_unfinished(tmp_path)
    entries.put("later", b"code")
    assert [entries.get(key) for key in ("whole", "half", "later")] == [b"code", None, b"code"]


def test_code_compiled_for_one_core_is_not_served_to_two(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(cache, "jax", mock.Mock(**{"config.jax_compilation_cache_dir": None}))
    for cores in ({0}, {1}, {0, 1}):
        monkeypatch.setattr(os, "sched_getaffinity", lambda _, cores=cores: cores, raising=False)
        monkeypatch.setattr(cache, "folder", None)
        cache.enable_cache()
    assert len(list((tmp_path / "meanfield").iterdir())) == 2


@pytest.mark.slow
def test_an_edit_to_the_package_takes_effect_in_the_next_process(tmp_path):
    shutil.copytree(ROOT / "meanfield", tmp_path / "meanfield")
    script = (
        "import meanfield as mf; mf.enable_cache()\n"
        "run = mf.simulate(mf.models.Goodwin(), end=1, count=4, estimate_error=False)\n"
        "print(run.mean[-1, 1].item())"
    )

    def run():
        environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "PYTHONPATH": str(tmp_path)}
        return subprocess.check_output(
            [sys.executable, "-c", script], cwd=tmp_path, env=environment
        )

    first, source = run(), tmp_path / "meanfield/models/goodwin.py"
    assert run() == first
    source.write_text(
        source.read_text(encoding="utf-8").replace(", x - y,", ", 2 * x - y,"), "utf-8"
    )
    assert float(run()) > float(first) + 0.05


@pytest.mark.slow
def test_a_later_process_can_run_a_program_that_calls_lapack(tmp_path):
    script = (
        "import numpy as np, meanfield as mf; mf.enable_cache()\n"
        "from meanfield.backend.programs import brief\n"
        "from meanfield.density.fluxes import generator\n"
        "from meanfield.density.methods.implicit import linear\n"
        "rates = np.array([[1, 1, 0]], 'f4'), np.zeros((1, 3), 'f4')\n"
        "given = generator.Generator(*rates), np.array([4, 0, 0], 'f4')\n"
        "print(brief(linear._tridiagonal)(*given, back=False))"
    )
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    for _ in range(2):
        found = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, env=environment)
        assert found.split() == [b"[2.", b"1.", b"1.]"]
        assert len(list(tmp_path.glob("meanfield/*/programs/*"))) == 1


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_compiled_code_is_dropped_before_the_mappings_run_out(monkeypatch):
    def solved(cells):
        return mf.solve(mf.models.Kuramoto(), end=1, grid=mf.Grid(cells))["readout"].values

    first = solved(41)
    for cells in (42, 43):
        solved(cells)
    mappings = len(psutil.Process().memory_maps(grouped=False))
    monkeypatch.setattr(programs, "MAPPED_SHARE", 0)
    programs._make_room.cache_clear()
    solved(44)
    assert len(psutil.Process().memory_maps(grouped=False)) < mappings
    np.testing.assert_array_equal(solved(41), first)


def test_making_room_keeps_what_the_user_has_compiled(monkeypatch):
    traces = collections.Counter()

    def ours(x):
        traces["ours"] += 1
        return x + 1

    theirs = jax.jit(lambda x: traces.update(["theirs"]) or x + 2)
    monkeypatch.setattr(cache, "folder", None)
    monkeypatch.setattr(programs, "MAPPED_SHARE", 0)
    for _ in range(2):
        programs._make_room.cache_clear()
        assert programs.Program(ours)(1.0) == 2 and theirs(1.0) == 3
    assert traces == {"ours": 2, "theirs": 1}
